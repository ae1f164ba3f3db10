"""Returns whose log-variance follows an autoregression."""

from pfcore.dispatch import Value
from pfcore.distributions import Distribution, Normal
from pfcore.math import exp, log1p, sqrt
from pfcore.models.base import Model
from pfcore.models.parameters import Positive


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
