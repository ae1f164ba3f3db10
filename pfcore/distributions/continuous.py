"""Continuous distributions on the real line or on its positive half."""

from collections.abc import Iterable
from math import inf, nan, pi

from pfcore.dispatch import Value, apply
from pfcore.distributions.base import Gaussian, Noise, Requirement, finite, not_negative, positive
from pfcore.distributions.terms import (
    LOG_ROOT_TWO_PI,
    ScalarLaw,
    all_of,
    divide,
    exp,
    expm1,
    lgamma,
    log,
    log1p,
    log_poisson,
    minimum,
    or_infinite,
    sqrt,
    times_log,
)
from pfcore.math import where


def _standardised(value: Value, location: Value, scale: Value) -> Value:
    # The reciprocal leaves the particle loop whenever the scale does.
    return (value - location) * divide(1.0, scale)


def _scaled(log_kernel: Value, log_constant: Value, scale: Value, at_location: Value) -> Value:
    density = log_kernel + (log_constant - log(scale))
    return where((scale == 0) | (scale == inf), where(at_location & (scale == 0), 0.0, -inf), density)


def _log1p_square(z: Value, divisor: Value) -> Value:
    """log(1 + z^2 / divisor), also where z^2 overflows."""
    far = abs(z) > 1e140
    logarithm = log1p(where(far, abs(z), z * z * divide(1.0, divisor)))
    return where(far, 2 * logarithm - log(divisor), logarithm)


class Normal(ScalarLaw):
    """The normal law.

    Parameters
    ----------
    mean : float
    sd : float
        The standard deviation, not the variance.

    Examples
    --------
    >>> round(Normal(mean=0, sd=2).log_density(1.0), 4)
    -1.7371
    """

    mean: Value
    sd: Value

    def draw(self, noise: Noise) -> Value:
        return self.mean + self.sd * noise.normal()

    def log_density(self, value: Value) -> Value:
        z = _standardised(value, self.mean, self.sd)
        return _scaled(-0.5 * z * z, -LOG_ROOT_TWO_PI, self.sd, value == self.mean)

    def requirements(self) -> Iterable[Requirement]:
        return finite("mean", self.mean), not_negative("sd", self.sd)

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "mean", "sd")

    def mean_and_variance(self) -> tuple[Value, Value]:
        return self.mean, self.sd * self.sd

    def gaussian(self) -> Gaussian | None:
        return self.moments()


class Uniform(ScalarLaw):
    """The uniform law on an interval.

    Parameters
    ----------
    low, high : float
        The ends, which belong to the interval.

    Examples
    --------
    >>> round(Uniform(0, 4).log_density(1.0), 4)
    -1.3863
    """

    low: Value
    high: Value

    def draw(self, noise: Noise) -> Value:
        return minimum(self.low + (self.high - self.low) * noise.uniform(), self.high)

    def log_density(self, value: Value) -> Value:
        inside = (value >= self.low) & (value <= self.high)
        return where(inside, _scaled(0.0, 0.0, self.high - self.low, True), -inf)

    def requirements(self) -> Iterable[Requirement]:
        return finite("low", self.low), not_negative("high - low", self.high - self.low)

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "low", "high - low")

    def support(self) -> tuple[Value, Value]:
        return self.low, self.high

    def mean_and_variance(self) -> tuple[Value, Value]:
        width = self.high - self.low
        return self.low + width / 2, width * width / 12


class Laplace(ScalarLaw):
    """The law with density exp(-abs(x - location) / scale) / (2 scale).

    Parameters
    ----------
    location, scale : float

    Examples
    --------
    >>> Laplace(location=0, scale=0.5).log_density(1.0)
    -2.0
    """

    location: Value
    scale: Value

    def draw(self, noise: Noise) -> Value:
        u = noise.uniform()
        tail = self.scale * log(2 * minimum(u, 1 - u))
        return self.location + where(u < 0.5, tail, -tail)

    def log_density(self, value: Value) -> Value:
        z = _standardised(value, self.location, self.scale)
        return _scaled(-abs(z), -log(2.0), self.scale, value == self.location)

    def requirements(self) -> Iterable[Requirement]:
        return finite("location", self.location), not_negative("scale", self.scale)

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "location", "scale")

    def mean_and_variance(self) -> tuple[Value, Value]:
        return self.location, 2 * self.scale * self.scale


class StudentT(ScalarLaw):
    """Student's t law, shifted and scaled.

    Parameters
    ----------
    df : float
        The degrees of freedom. Moments of this order and above are infinite.
    location, scale : float, optional

    Examples
    --------
    >>> round(StudentT(df=3, location=0, scale=1).log_density(1.0), 4)
    -1.5763
    """

    df: Value
    location: Value = 0.0
    scale: Value = 1.0

    def draw(self, noise: Noise) -> Value:
        # Bailey's polar formula, which needs no rejection.
        radius = sqrt(self.df * expm1(log(noise.uniform()) * divide(-2.0, self.df)))
        return self.location + self.scale * radius * apply("cos", 2 * pi * noise.uniform())

    def log_density(self, value: Value) -> Value:
        z, df = _standardised(value, self.location, self.scale), self.df
        # The two lgammas cancel to rounding noise when df is large, and their series takes over.
        direct = lgamma((df + 1) / 2) - lgamma(df / 2) - 0.5 * log(df * pi)
        constant = where(df > 1e4, -LOG_ROOT_TWO_PI - divide(0.25, df), direct)
        return _scaled(-(df + 1) / 2 * _log1p_square(z, df), constant, self.scale, value == self.location)

    def requirements(self) -> Iterable[Requirement]:
        return positive("df", self.df), finite("location", self.location), not_negative("scale", self.scale)

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "location", "scale")

    def mean_and_variance(self) -> tuple[Value, Value]:
        variance = where(self.df > 2, self.scale * self.scale * divide(self.df, self.df - 2), inf)
        return where(self.tail_index() > 1, self.location, nan), where(self.scale == 0, 0.0, variance)

    def tail_index(self) -> Value:
        return where(self.scale == 0, inf, self.df)


class Cauchy(ScalarLaw):
    """The Cauchy law. It has no mean.

    Parameters
    ----------
    location : float
        The median.
    scale : float
        Half the distance between the quartiles.

    Examples
    --------
    >>> round(Cauchy(location=0, scale=1).log_density(1.0), 4)
    -1.8379
    """

    location: Value
    scale: Value

    def draw(self, noise: Noise) -> Value:
        return self.location + self.scale * apply("tan", pi * (noise.uniform() - 0.5))

    def log_density(self, value: Value) -> Value:
        z = _standardised(value, self.location, self.scale)
        return _scaled(-_log1p_square(z, 1.0), -log(pi), self.scale, value == self.location)

    def requirements(self) -> Iterable[Requirement]:
        return finite("location", self.location), not_negative("scale", self.scale)

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "location", "scale")

    def mean_and_variance(self) -> tuple[Value, Value]:
        return where(self.scale == 0, self.location, nan), where(self.scale == 0, 0.0, inf)

    def tail_index(self) -> Value:
        return where(self.scale == 0, inf, 1.0)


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
