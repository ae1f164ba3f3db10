"""Nonlinear models in discrete time: growth, stochastic volatility and bearings-only tracking."""

import numpy as np

from pfcore.dispatch import Value
from pfcore.distributions import (
    Distribution,
    Independent,
    Laplace,
    MultivariateNormal,
    Noise,
    Normal,
    Uniform,
)
from pfcore.math import atan2, cos, exp, floor, log, log1p, pi, sqrt
from pfcore.models.base import Model, NonNegative, Positive, Vector


def growth_drift(x: Value, t: Value) -> Value:
    return x / 2 + 25 * x / (1 + x * x) + 8 * cos(1.2 * t)


class Growth(Model):
    """x_{t+1} = x_t / 2 + 25 x_t / (1 + x_t^2) + 8 cos(1.2 t) + v_t, and y_t = x_t^2 / 20 + e_t.

    Parameters
    ----------
    process_variance, observation_variance : float
        Those of the normal noises v_t and e_t.
    initial_variance : float
        That of x_0, which is normal with mean zero.

    Examples
    --------
    >>> Growth(observation_variance=4.0).observation(10.0, 1).mean
    5.0
    """

    process_variance: NonNegative = 10.0
    observation_variance: Positive = 1.0
    initial_variance: NonNegative = 5.0

    def initial(self) -> Distribution:
        return Normal(mean=0.0, sd=sqrt(self.initial_variance))

    def transition(self, x: Value, t: Value) -> Distribution:
        return Normal(growth_drift(x, t), sqrt(self.process_variance))

    def observation(self, x: Value, t: Value) -> Distribution:
        return Normal(x * x / 20, sqrt(self.observation_variance))

    def proposal(self, x: Value, y: Value, t: Value) -> Distribution:
        """The transition, moved by one Kalman update on the linearised observation.

        It keeps the transition's spread, and moves at most that far: the posterior has a mode on
        either side of zero, and a narrower law would miss one.
        """
        drift, sd = growth_drift(x, t), sqrt(self.process_variance)
        innovation, variance = self._innovation(drift, y)
        shift = self.process_variance * (drift / 10) * innovation / variance
        return Normal(drift + max(-sd, min(sd, shift)), sd)

    def lookahead(self, x: Value, y: Value, t: Value) -> Value:
        """A Student density with the innovation's variance: its heavy tails keep the weights bounded."""
        innovation, variance = self._innovation(growth_drift(x, t), y)
        return -0.5 * log(variance) - 2.5 * log(1 + innovation * innovation / (4 * variance))

    def _innovation(self, drift: Value, y: Value) -> tuple[Value, Value]:
        """y less its mean, and its variance, given the drift."""
        q = self.process_variance
        return y - (drift * drift + q) / 20, self.observation_variance + (2 * drift * drift + q) * q / 200


class GrowthLaplace(Growth):
    """Exponential tails: e_t is Laplace, and H2 holds for any functional that grows as a polynomial.

    Parameters
    ----------
    process_variance, observation_variance, initial_variance : float
        As in `Growth`.

    Examples
    --------
    >>> float(GrowthLaplace(observation_variance=2.0).observation(0.0, 1).scale)
    1.0
    """

    def observation(self, x: Value, t: Value) -> Distribution:
        return Laplace(x * x / 20, sqrt(self.observation_variance / 2))


class GrowthUniform(Growth):
    """Bounded support: e_t is uniform, H2 holds for any continuous functional, and weights can be zero.

    Parameters
    ----------
    process_variance, observation_variance, initial_variance : float
        As in `Growth`.

    Examples
    --------
    >>> float(GrowthUniform(observation_variance=3.0).observation(0.0, 1).high)
    3.0
    """

    def observation(self, x: Value, t: Value) -> Distribution:
        half_width = sqrt(3 * self.observation_variance)
        return Uniform(x * x / 20 - half_width, x * x / 20 + half_width)


class StochasticVolatility(Model):
    """x_{t+1} = mean + persistence (x_t - mean) + sigma v_t, y_t = exp(x_t / 2) e_t; x_0 is stationary.

    Parameters
    ----------
    mean : float
        That of the log-variance x_t.
    persistence : float
        Strictly between -1 and 1.
    sigma : float
        The standard deviation of the log-variance's innovations.

    Examples
    --------
    >>> StochasticVolatility(mean=0.0, persistence=0.5).transition(2.0, 0).mean
    1.0
    """

    mean: float = -1.0
    persistence: float = 0.95
    sigma: Positive = 0.25

    def initial(self) -> Distribution:
        return Normal(self.mean, self.sigma / sqrt(1 - self.persistence**2))

    def transition(self, x: Value, t: Value) -> Distribution:
        return Normal(self._expected(x), self.sigma)

    def observation(self, x: Value, t: Value) -> Distribution:
        return Normal(0.0, exp(x / 2))

    def proposal(self, x: Value, y: Value, t: Value) -> Distribution:
        """The transition, moved one Newton step towards the posterior's mode.

        It keeps the transition's spread, and so the weights stay bounded.
        """
        expected, half_variance = self._expected(x), self.sigma**2 / 2
        surprise = y * y * exp(-expected)
        return Normal(expected + half_variance * (surprise - 1) / (1 + half_variance * surprise), self.sigma)

    def lookahead(self, x: Value, y: Value, t: Value) -> Value:
        """A Student density at the expected variance, with tails heavy enough for a wild return."""
        expected, df = self._expected(x), min(2 + 2 / self.sigma**2, 10.0)
        return -expected / 2 - (df + 1) / 2 * log1p(y * y * exp(-expected) / df)

    def check(self) -> None:
        if not -1 < self.persistence < 1:
            raise ValueError(
                "persistence: must lie strictly between -1 and 1, for the state to be stationary"
            )

    def _expected(self, x: Value) -> Value:
        return self.mean + self.persistence * (x - self.mean)


_WIDEST = 1.0  # radians; up to it, turns beyond the nearest two add less than 1e-8 to the density


def _wrapped(angle: Value) -> Value:
    return angle - 2 * pi * floor(angle / (2 * pi) + 0.5)


class _WrappedNormal(Distribution):
    """A normal angle on the circle, so that nothing happens when the target crosses from pi to -pi."""

    mean: Value
    sd: Value

    def draw(self, noise: Noise) -> Value:
        return _wrapped(self.mean + self.sd * noise.normal())

    def log_density(self, value: Value) -> Value:
        miss = abs(_wrapped(value - self.mean))
        the_long_way = exp(2 * pi * (miss - pi) / self.sd**2)
        return log1p(the_long_way) - 0.5 * (miss / self.sd) ** 2 - log(self.sd) - 0.5 * log(2 * pi)


class BearingsOnly(Model):
    """The state is two coordinates and then their velocities, driven by white-noise acceleration.

    The observer is at the origin, and y_t = atan2(x_t[1], x_t[0]) + e_t, in radians on the circle.

    Parameters
    ----------
    acceleration_sd : float
        The size of the white noise that drives each velocity.
    bearing_sd : float
        That of e_t, in radians. At most 1.
    initial_mean, initial_sd : sequence of 4 floats
        Those of the independent normal components of x_0.

    Examples
    --------
    >>> BearingsOnly(bearing_sd=0.01).initial().size
    4
    """

    acceleration_sd: NonNegative = 0.02
    bearing_sd: Positive = 0.05
    initial_mean: Vector = (5.0, 5.0, 0.1, -0.2)
    initial_sd: Vector = (0.5, 0.5, 0.05, 0.05)

    def initial(self) -> Distribution:
        return Independent(*map(Normal, self.initial_mean, self.initial_sd))

    def transition(self, x: Value, t: Value) -> Distribution:
        covariance = self.acceleration_sd**2 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
        return MultivariateNormal([x[0] + x[2], x[1] + x[3], x[2], x[3]], covariance.tolist())

    def observation(self, x: Value, t: Value) -> Distribution:
        return _WrappedNormal(atan2(x[1], x[0]), self.bearing_sd)

    def check(self) -> None:
        for name in ("initial_mean", "initial_sd"):
            if len(getattr(self, name)) != 4:
                raise ValueError(f"{name}: must have 4 entries: two coordinates, then their velocities")
        if (self.initial_sd < 0).any():
            raise ValueError("initial_sd: must not be negative")
        if self.bearing_sd > _WIDEST:
            raise ValueError(f"bearing_sd: is in radians, and must be at most {_WIDEST:g}")
