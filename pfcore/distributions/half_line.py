"""Laws with a density on the positive numbers."""

from collections.abc import Iterable
from math import inf

from pfcore.dispatch import Value
from pfcore.distributions.base import Noise, Requirement, finite, not_negative, positive
from pfcore.distributions.scalar import ScalarLaw, or_infinite
from pfcore.distributions.terms import (
    LOG_ROOT_TWO_PI,
    all_of,
    divide,
    exp,
    expm1,
    lgamma,
    log,
    log_poisson,
    times_log,
)
from pfcore.math import where


class Exponential(ScalarLaw):
    """The exponential law.

    Parameters
    ----------
    rate : float
        One over the mean. NumPy's `exponential` takes the mean instead.

    Examples
    --------
    >>> round(Exponential(rate=2).log_density(1.0), 4)
    -1.3069
    """

    rate: Value

    def draw(self, noise: Noise) -> Value:
        return log(1 - noise.uniform()) * divide(-1.0, self.rate)

    def log_density(self, value: Value) -> Value:
        inside = all_of(value >= 0, self.rate > 0, self.rate < inf)
        return where(inside, log(self.rate) - self.rate * value, -inf)

    def requirements(self) -> Iterable[Requirement]:
        return [positive("rate", self.rate)]

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite([not_negative("rate", self.rate)], "rate")

    def support(self) -> tuple[Value, Value]:
        return 0.0, inf

    def mean_and_variance(self) -> tuple[Value, Value]:
        mean = divide(1.0, self.rate)
        return mean, mean * mean


class Gamma(ScalarLaw):
    """The law with density proportional to x^(shape - 1) exp(-x / scale).

    Parameters
    ----------
    shape : float
    scale : float, optional
        The mean is shape times scale.

    Examples
    --------
    >>> round(Gamma(shape=2, scale=3).log_density(1.0), 4)
    -2.5306
    """

    shape: Value
    scale: Value = 1.0

    def draw(self, noise: Noise) -> Value:
        return self.scale * noise.gamma(self.shape)

    def log_density(self, value: Value) -> Value:
        shape, z, log_scale = self.shape, value * divide(1.0, self.scale), log(self.scale)
        direct = times_log(shape - 1, log(value) - log_scale) - z - (lgamma(shape) + log_scale)
        density = where(shape > 100, log_poisson(shape - 1, z) - log_scale, direct)
        inside = all_of(value >= 0, z < inf, shape < inf, self.scale < inf)
        return where(inside, density, -inf)

    def requirements(self) -> Iterable[Requirement]:
        return positive("shape", self.shape), positive("scale", self.scale)

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "shape", "scale")

    def support(self) -> tuple[Value, Value]:
        return 0.0, inf

    def mean_and_variance(self) -> tuple[Value, Value]:
        return self.shape * self.scale, self.shape * self.scale * self.scale


class LogNormal(ScalarLaw):
    """The law of exp(Normal(mean, sd)).

    Parameters
    ----------
    mean, sd : float
        Those of the logarithm.

    Examples
    --------
    >>> round(LogNormal(mean=0, sd=1).log_density(2.0), 4)
    -1.8523
    """

    mean: Value
    sd: Value

    def draw(self, noise: Noise) -> Value:
        return exp(self.mean + self.sd * noise.normal())

    def log_density(self, value: Value) -> Value:
        logarithm = log(value)
        z = (logarithm - self.mean) * divide(1.0, self.sd)
        density = -0.5 * z * z + (-LOG_ROOT_TWO_PI - log(self.sd)) - logarithm
        return where((value > 0) & (self.sd < inf), density, -inf)

    def requirements(self) -> Iterable[Requirement]:
        return finite("mean", self.mean), positive("sd", self.sd)

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "mean", "sd")

    def support(self) -> tuple[Value, Value]:
        return 0.0, inf

    def mean_and_variance(self) -> tuple[Value, Value]:
        mean = exp(self.mean + self.sd * self.sd / 2)
        return mean, mean * mean * expm1(self.sd * self.sd)
