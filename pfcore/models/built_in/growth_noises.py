"""The growth model with the two kinds of observation noise that the journal paper discusses under H2.

Each has the variance of the normal noise that it replaces.
"""

from pfcore.dispatch import Value
from pfcore.distributions import Distribution, Laplace, Uniform
from pfcore.math import sqrt
from pfcore.models.built_in.growth import Growth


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
