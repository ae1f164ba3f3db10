"""The model interface and the built-in models."""

from pfcore.models.base import Diffusion, Model
from pfcore.models.diffusions import Benes, OrnsteinUhlenbeck
from pfcore.models.growth import Growth
from pfcore.models.linear_gaussian import LinearGaussian
from pfcore.models.parameters import Matrix, NonNegative, Positive, Vector

BUILT_IN: dict[str, type[Model] | type[Diffusion]] = {
    "growth": Growth,
    "linear_gaussian": LinearGaussian,
    "benes": Benes,
    "ornstein_uhlenbeck": OrnsteinUhlenbeck,
}

__all__ = [
    "Benes",
    "Diffusion",
    "Growth",
    "LinearGaussian",
    "Matrix",
    "Model",
    "NonNegative",
    "OrnsteinUhlenbeck",
    "Positive",
    "Vector",
]
