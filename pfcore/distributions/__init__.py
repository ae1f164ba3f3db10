"""The distributions that a model's methods return."""

from pfcore.distributions.base import Distribution, Noise, Requirement
from pfcore.distributions.bounded import Beta, TruncatedNormal, VonMises
from pfcore.distributions.continuous import (
    Cauchy,
    Exponential,
    Gamma,
    Laplace,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
)
from pfcore.distributions.counts import (
    BetaBinomial,
    Binomial,
    EulerMultinomial,
    Multinomial,
    NegativeBinomial,
    Poisson,
)
from pfcore.distributions.discrete import Bernoulli, Categorical, Dirac
from pfcore.distributions.mixture import Mixture
from pfcore.distributions.multivariate_normal import MultivariateNormal
from pfcore.distributions.vector import Independent

__all__ = [
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Dirac",
    "Distribution",
    "EulerMultinomial",
    "Exponential",
    "Gamma",
    "Independent",
    "Laplace",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "Poisson",
    "Requirement",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "VonMises",
]
