"""The nonlinear growth model of Hu, Schön and Ljung's experiment."""

from pfcore.dispatch import Value
from pfcore.distributions import Distribution, Normal
from pfcore.math import cos, log, sqrt
from pfcore.models.base import Model
from pfcore.models.parameters import NonNegative, Positive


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
