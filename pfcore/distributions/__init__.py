"""The laws that a model's methods return."""

from pfcore.distributions.base import Distribution, Noise, Requirement
from pfcore.distributions.continuous import Gamma, Laplace, LogNormal, Normal, StudentT, Uniform
from pfcore.distributions.discrete import Binomial, Categorical, Dirac, Poisson
from pfcore.distributions.vector import Independent, MultivariateNormal

__all__ = [
    "Binomial",
    "Categorical",
    "Dirac",
    "Distribution",
    "Gamma",
    "Independent",
    "Laplace",
    "LogNormal",
    "MultivariateNormal",
    "Noise",
    "Normal",
    "Poisson",
    "Requirement",
    "StudentT",
    "Uniform",
]
