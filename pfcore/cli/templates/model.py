"""A model is its parameters and three laws, written for one particle."""

import pfcore
from pfcore.distributions import Normal
from pfcore.math import sin, sqrt


class MyModel(pfcore.Model):
    """x_{t+1} = a x_t + sin(x_t) + noise, seen as y_t = x_t + noise."""

    # Parameters, with their defaults. A study file can set or sweep each of them.
    a: float = 0.5
    process_variance: float = 1.0
    observation_variance: float = 1.0

    def initial(self):
        """The law of x_0. There is no observation at time 0."""
        return Normal(mean=0.0, sd=1.0)

    def transition(self, x, t):
        """The law of x_{t+1} given x_t, for t = 0, 1, ..."""
        return Normal(self.a * x + sin(x), sqrt(self.process_variance))

    def observation(self, x, t):
        """The law of y_t given x_t, for t = 1, 2, ..."""
        return Normal(x, sqrt(self.observation_variance))
