"""The model interface and the built-in models."""

from pfcore.models.base import Diffusion, Model
from pfcore.models.bearings_only import BearingsOnly
from pfcore.models.diffusions import Benes, OrnsteinUhlenbeck
from pfcore.models.growth import Growth
from pfcore.models.growth_noises import GrowthLaplace, GrowthUniform
from pfcore.models.hidden_markov import HiddenMarkov
from pfcore.models.linear_gaussian import LinearGaussian
from pfcore.models.parameters import Matrix, NonNegative, Positive, Vector
from pfcore.models.stochastic_volatility import StochasticVolatility

BUILT_IN: dict[str, type[Model] | type[Diffusion]] = {
    "growth": Growth,
    "linear_gaussian": LinearGaussian,
    "growth_laplace": GrowthLaplace,
    "growth_uniform": GrowthUniform,
    "hidden_markov": HiddenMarkov,
    "stochastic_volatility": StochasticVolatility,
    "bearings_only": BearingsOnly,
    "benes": Benes,
    "ornstein_uhlenbeck": OrnsteinUhlenbeck,
}

__all__ = [
    "BearingsOnly",
    "Benes",
    "Diffusion",
    "Growth",
    "GrowthLaplace",
    "GrowthUniform",
    "HiddenMarkov",
    "LinearGaussian",
    "Matrix",
    "Model",
    "NonNegative",
    "OrnsteinUhlenbeck",
    "Positive",
    "StochasticVolatility",
    "Vector",
]
