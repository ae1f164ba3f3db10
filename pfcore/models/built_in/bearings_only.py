"""A target in the plane, of which a fixed observer measures only the direction."""

import numpy as np

from pfcore.dispatch import Value
from pfcore.distributions import Distribution, Independent, MultivariateNormal, Noise, Normal
from pfcore.math import atan2, exp, floor, log, log1p, pi
from pfcore.models.base import Model
from pfcore.models.parameters import NonNegative, Positive, Vector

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
