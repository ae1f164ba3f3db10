"""Scalar laws with a density. A scale of zero gives a point mass."""

from collections.abc import Iterable

import numpy as np

from pfcore.compiler.tracing.graph import Value, apply
from pfcore.distributions.base import (
    Distribution,
    Gaussian,
    Noise,
    Requirement,
    finite,
    not_negative,
    positive,
)
from pfcore.math import cos, exp, inf, lgamma, log, log1p, minimum, pi, sqrt, where

LOG_ROOT_TWO_PI = 0.9189385332046728


def times_log(factor: Value, value: Value) -> Value:
    """factor * log(value), with 0 * log(0) = 0."""
    return where(factor == 0, 0.0, factor * apply("log", value))


def _standardised(value: Value, location: Value, scale: Value) -> Value:
    # The reciprocal leaves the particle loop whenever the scale does.
    return (value - location) * apply("divide", 1.0, scale)


def _scaled(log_kernel: Value, log_constant: Value, scale: Value, at_location: Value) -> Value:
    density = log_kernel + (log_constant - apply("log", scale))
    return where(scale == 0, where(at_location, 0.0, -inf), density)


class Normal(Distribution):
    mean: Value
    sd: Value

    def draw(self, noise: Noise) -> Value:
        return self.mean + self.sd * noise.normal()

    def log_density(self, value: Value) -> Value:
        z = _standardised(value, self.mean, self.sd)
        return _scaled(-0.5 * z * z, -LOG_ROOT_TWO_PI, self.sd, value == self.mean)

    def requirements(self) -> Iterable[Requirement]:
        return finite("mean", self.mean), not_negative("sd", self.sd)

    def gaussian(self) -> Gaussian:
        return (self.mean,), ((self.sd * self.sd,),)


class Uniform(Distribution):
    low: Value
    high: Value

    def draw(self, noise: Noise) -> Value:
        return minimum(self.low + (self.high - self.low) * noise.uniform(), self.high)

    def log_density(self, value: Value) -> Value:
        inside = (value >= self.low) & (value <= self.high)
        return where(inside, _scaled(0.0, 0.0, self.high - self.low, True), -inf)

    def requirements(self) -> Iterable[Requirement]:
        return finite("low", self.low), not_negative("high - low", self.high - self.low)

    def support(self) -> tuple[Value, Value]:
        return self.low, self.high


class Laplace(Distribution):
    """Density exp(-|x - location| / scale) / (2 scale)."""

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


class StudentT(Distribution):
    df: Value
    location: Value = 0.0
    scale: Value = 1.0

    def draw(self, noise: Noise) -> Value:
        # Bailey's polar formula, which needs no rejection.
        radius = sqrt(self.df * np.expm1(log(noise.uniform()) * apply("divide", -2.0, self.df)))
        return self.location + self.scale * radius * cos(2 * pi * noise.uniform())

    def log_density(self, value: Value) -> Value:
        z, df = _standardised(value, self.location, self.scale), self.df
        # The two lgammas cancel to rounding noise when df is large, and their series takes over.
        direct = lgamma((df + 1) / 2) - lgamma(df / 2) - 0.5 * apply("log", df * pi)
        constant = where(df > 1e4, -LOG_ROOT_TWO_PI - apply("divide", 0.25, df), direct)
        kernel = -(df + 1) / 2 * log1p(z * z * apply("divide", 1.0, df))
        return _scaled(kernel, constant, self.scale, value == self.location)

    def requirements(self) -> Iterable[Requirement]:
        return positive("df", self.df), finite("location", self.location), not_negative("scale", self.scale)


class LogNormal(Distribution):
    """The law of exp(Normal(mean, sd))."""

    mean: Value
    sd: Value

    def draw(self, noise: Noise) -> Value:
        return exp(self.mean + self.sd * noise.normal())

    def log_density(self, value: Value) -> Value:
        logarithm = apply("log", value)
        return where(value > 0, Normal(self.mean, self.sd).log_density(logarithm) - logarithm, -inf)

    def requirements(self) -> Iterable[Requirement]:
        return finite("mean", self.mean), positive("sd", self.sd)

    def support(self) -> tuple[Value, Value]:
        return 0.0, inf


class Gamma(Distribution):
    """Density proportional to x^(shape - 1) exp(-x / scale)."""

    shape: Value
    scale: Value = 1.0

    def draw(self, noise: Noise) -> Value:
        return self.scale * noise.gamma(self.shape)

    def log_density(self, value: Value) -> Value:
        z = _standardised(value, 0.0, self.scale)
        density = times_log(self.shape - 1, z) - z - (lgamma(self.shape) + apply("log", self.scale))
        return where(value >= 0, density, -inf)

    def requirements(self) -> Iterable[Requirement]:
        return positive("shape", self.shape), positive("scale", self.scale)

    def support(self) -> tuple[Value, Value]:
        return 0.0, inf
