"""The model of baselines_counts.yaml."""

import pfcore
from pfcore.distributions import Normal, Poisson
from pfcore.math import exp


class Counts(pfcore.Model):
    """The log of a population of about 50, which is counted with Poisson error."""

    def initial(self):
        return Normal(4.0, 0.2)

    def transition(self, x, t):
        return Normal(4.0 + 0.9 * (x - 4.0), 0.1)

    def observation(self, x, t):
        return Poisson(exp(x))
