"""Continuous distributions on an interval or on the circle."""

from collections.abc import Iterable
from itertools import accumulate
from math import inf, pi

from pfcore.dispatch import Value, apply
from pfcore.distributions.base import Noise, Requirement, finite, not_negative, positive
from pfcore.distributions.terms import (
    LOG_ROOT_TWO_PI,
    ScalarLaw,
    divide,
    exp,
    expm1,
    log,
    log_binomial,
    maximum,
    minimum,
    or_infinite,
    polynomial,
    sqrt,
)
from pfcore.math import where

_BESSEL_NEAR = list(accumulate(range(1, 36), lambda term, k: term / (k * k), initial=1.0))
_BESSEL_FAR = list(accumulate(range(1, 20), lambda term, k: term * (2 * k - 1) ** 2 / (8 * k), initial=1.0))
_NARROW = 1e-5
"""Over an interval this narrow, measured in standard deviations, the normal density is nearly linear."""


def draw_log_odds(a: Value, b: Value, noise: Noise) -> Value:
    """The log-odds of a Beta(a, b) draw. A gamma draw of small shape underflows, but its log does not."""
    boost = divide(log(noise.uniform()), a) - divide(log(noise.uniform()), b)
    return log(divide(noise.gamma(a + 1), noise.gamma(b + 1))) + boost


class Beta(ScalarLaw):
    """The law on (0, 1) with density proportional to x^(a - 1) (1 - x)^(b - 1).

    Parameters
    ----------
    a, b : float
        The mean is a / (a + b).

    Examples
    --------
    >>> round(Beta(2, 3).log_density(0.5), 4)
    0.4055
    """

    a: Value
    b: Value

    def draw(self, noise: Noise) -> Value:
        log_odds = draw_log_odds(self.a, self.b, noise)
        # A draw is rounded into the open interval, since the density may be infinite at its ends.
        return minimum(maximum(divide(1.0, 1 + exp(-log_odds)), 2.0**-1022), 1 - 2.0**-53)

    def log_density(self, value: Value) -> Value:
        a, b, rest = self.a, self.b, 1 - value
        inner = log(a * divide(b, a + b)) + log_binomial(a, b, value, rest) - log(value * rest)
        near, far = where(value == 0, a, b), where(value == 0, b, a)
        at_end = where(near < 1, inf, where(near == 1, log(far), -inf))
        density = where((value > 0) & (value < 1), inner, where((value == 0) | (value == 1), at_end, -inf))
        return where(a + b < inf, density, -inf)

    def requirements(self) -> Iterable[Requirement]:
        return positive("a", self.a), positive("b", self.b)

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "a", "b")

    def support(self) -> tuple[Value, Value]:
        return 0.0, 1.0

    def mean_and_variance(self) -> tuple[Value, Value]:
        total = self.a + self.b
        return self.a / total, self.a / total * (self.b / total) / (total + 1)


class VonMises(ScalarLaw):
    """The law of an angle, with density proportional to exp(concentration cos(x - mean)).

    Draws lie between -pi and pi. The density has period 2 pi, so an observed angle needs no wrapping.

    Parameters
    ----------
    mean : float
        In radians.
    concentration : float
        Zero gives the uniform law. When it is large, the variance is about its reciprocal.

    Examples
    --------
    >>> round(VonMises(mean=3, concentration=50).log_density(-3.0), 4)
    -0.9569
    """

    mean: Value
    concentration: Value

    def draw(self, noise: Noise) -> Value:
        angle = self.mean + noise.von_mises(self.concentration)
        return minimum(maximum(angle - 2 * pi * apply("rint", angle / (2 * pi)), -pi), pi)

    def log_density(self, value: Value) -> Value:
        k, half_sine = self.concentration, apply("sin", (value - self.mean) / 2)
        near = log(2 * pi * polynomial(_BESSEL_NEAR, k * k / 4)) - k
        far = log(sqrt(divide(2 * pi, k)) * polynomial(_BESSEL_FAR, divide(1.0, k)))
        return where(k < inf, -2 * k * half_sine * half_sine - where(k < 20, near, far), -inf)

    def requirements(self) -> Iterable[Requirement]:
        return finite("mean", self.mean), not_negative("concentration", self.concentration)

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "concentration")

    def support(self) -> tuple[Value, Value]:
        return -pi, pi

    def moments(self) -> None:
        """An angle has no mean and variance that a Gaussian filter could use across the cut at pi."""


class TruncatedNormal(ScalarLaw):
    """A normal law, given that it lies in an interval. The interval may be far out in a tail.

    Parameters
    ----------
    mean, sd : float
        Those of the normal law before it is truncated.
    low, high : float, optional
        The ends of the interval. Either may be infinite.

    Examples
    --------
    >>> round(TruncatedNormal(mean=0, sd=1, low=0, high=float("inf")).log_density(1.0), 4)
    -0.7258
    """

    mean: Value
    sd: Value
    low: Value = -inf
    high: Value = inf

    def draw(self, noise: Noise) -> Value:
        (sign, a, b), u = self._standard_ends(), noise.uniform()
        v, log_b = where(sign < 0, 1 - u, u), apply("log_ndtr", b)
        z = apply("ndtri_exp", log_b + log(v + (1 - v) * exp(apply("log_ndtr", a) - log_b)))
        tilted = u - sign * (b - a) * (a + b) / 4 * u * (1 - u)
        narrow = self.low + (self.high - self.low) * tilted
        drawn = where(self._is_narrow(), narrow, self.mean + sign * self.sd * z)
        return self._held(where(self.sd == 0, self.mean, drawn))

    def log_density(self, value: Value) -> Value:
        z = self._standard(value)
        inside = (value >= self.low) & (value <= self.high)
        density = where(inside, -0.5 * z * z - (LOG_ROOT_TWO_PI + log(self.sd) + self._log_mass()), -inf)
        return where(self.sd == 0, where(value == self._held(self.mean), 0.0, -inf), density)

    def requirements(self) -> Iterable[Requirement]:
        yield from (finite("mean", self.mean), not_negative("sd", self.sd))
        yield Requirement(
            self.low < self.high, "high - low is {value}, but must be positive", self.high - self.low
        )

    def support(self) -> tuple[Value, Value]:
        return self.low, self.high

    def mean_and_variance(self) -> tuple[Value, Value]:
        (sign, a, b), constant = self._standard_ends(), LOG_ROOT_TWO_PI + self._log_mass()
        at_a, at_b = (exp(-0.5 * end * end - constant) for end in (a, b))
        shift = at_a - at_b
        spread = 1 + where(at_a == 0, 0.0, (a - shift) * at_a) - where(at_b == 0, 0.0, (b - shift) * at_b)
        # Those terms cancel on a short interval and far out, where the law is an exponential cut short.
        width, rate = divide(self.high - self.low, self.sd), -where(b - a < 0.01, (a + b) / 2, b)
        decay, tail = rate * width, divide(width, expm1(rate * width))
        gap = where(
            abs(decay) < 0.01, width * (0.5 - decay / 12), divide(1.0, rate) - where(decay < 700, tail, 0.0)
        )
        cut = divide(1.0, rate * rate) - where(decay < 700, tail * (tail + width), 0.0)
        cut = where(abs(decay) < 0.01, width * width / 12, cut)
        exponential = (width < 0.01) | (b < -60)
        inner = where(sign < 0, self.low, self.high) - sign * self.sd * gap
        mean = where(exponential, inner, self.mean + sign * self.sd * shift)
        variance = self.sd * self.sd * where(exponential, cut, spread)
        return self._held(where(self.sd == 0, self.mean, mean)), where(self.sd == 0, 0.0, variance)

    def _held(self, value: Value) -> Value:
        return minimum(maximum(value, self.low), self.high)

    def _standard(self, value: Value) -> Value:
        return (value - self.mean) * divide(1.0, self.sd)

    def _standard_ends(self) -> tuple[Value, Value, Value]:
        """A sign and the standardised ends, mirrored into the lower tail, which keeps more digits."""
        a, b = self._standard(self.low), self._standard(self.high)
        mirrored = a > -b
        return where(mirrored, -1.0, 1.0), where(mirrored, -b, a), where(mirrored, -a, b)

    def _is_narrow(self) -> Value:
        return (self.high - self.low) * (1 + abs(self._standard(self.low))) < _NARROW * self.sd

    def _log_mass(self) -> Value:
        _, a, b = self._standard_ends()
        log_b, middle = apply("log_ndtr", b), (a + b) / 2
        narrow = log(divide(self.high - self.low, self.sd)) - 0.5 * middle * middle - LOG_ROOT_TWO_PI
        return where(self._is_narrow(), narrow, log_b + log(-expm1(apply("log_ndtr", a) - log_b)))
