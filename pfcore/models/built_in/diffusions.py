"""Diffusions whose filter is known in closed form."""

from pfcore.dispatch import Value
from pfcore.distributions import Dirac, Distribution, Normal
from pfcore.math import sqrt, tanh
from pfcore.models.base import Diffusion, NonNegative, Positive


class Benes(Diffusion):
    """dX = mu sigma tanh(mu X / sigma) dt + sigma dV, dY = (h1 X + h2) dt + dW, and X_0 = x0.

    Parameters
    ----------
    mu, sigma : float
        The drift's strength and the noise's size.
    h1, h2 : float
        The sensor's slope and offset.
    x0 : float
        The known start.

    Examples
    --------
    >>> Benes(h1=2.0, h2=1.0).sensor(3.0)
    7.0
    """

    mu: float = 0.3
    sigma: Positive = 1.0
    h1: float = 0.8
    h2: float = 0.0
    x0: float = 0.0

    def initial(self) -> Distribution:
        return Dirac(self.x0)

    def drift(self, x: Value) -> Value:
        return self.mu * self.sigma * tanh(self.mu / self.sigma * x)

    def diffusion(self, x: Value) -> Value:
        return self.sigma

    def sensor(self, x: Value) -> Value:
        return self.h1 * x + self.h2


class OrnsteinUhlenbeck(Diffusion):
    """dX = rate (mean - X) dt + sigma dV, dY = (h1 X + h2) dt + dW, and X_0 is normal.

    Parameters
    ----------
    rate, mean, sigma : float
        The speed of return, the level returned to, and the noise's size.
    h1, h2 : float
        The sensor's slope and offset.
    initial_mean, initial_variance : float
        Those of X_0.

    Examples
    --------
    >>> OrnsteinUhlenbeck(rate=2.0).drift(1.5)
    -3.0
    """

    rate: float = 1.0
    mean: float = 0.0
    sigma: NonNegative = 1.0
    h1: float = 1.0
    h2: float = 0.0
    initial_mean: float = 0.0
    initial_variance: NonNegative = 1.0

    def initial(self) -> Distribution:
        return Normal(self.initial_mean, sqrt(self.initial_variance))

    def drift(self, x: Value) -> Value:
        return self.rate * (self.mean - x)

    def diffusion(self, x: Value) -> Value:
        return self.sigma

    def sensor(self, x: Value) -> Value:
        return self.h1 * x + self.h2
