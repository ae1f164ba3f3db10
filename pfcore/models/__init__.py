"""The model interface and the built-in models."""

from pfcore.models.base import ArrayModel, Diffusion, Matrix, Model, NonNegative, Positive, Vector
from pfcore.models.built_in.diffusions import Benes, OrnsteinUhlenbeck
from pfcore.models.built_in.hidden_markov import HiddenMarkov
from pfcore.models.built_in.linear_gaussian import LinearGaussian
from pfcore.models.built_in.nonlinear import (
    BearingsOnly,
    Growth,
    GrowthLaplace,
    GrowthUniform,
    StochasticVolatility,
)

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
    "ArrayModel",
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
