"""A model that release 0.2.0 compiled wrongly without noticing. The second component counts the steps."""

import pfcore
from pfcore.distributions import Dirac, Independent, Normal


class Fused(pfcore.Model):
    """At a count of 10 Python finds 1 - 0.1 * count to be 0. A fused multiply-add finds it negative."""

    def initial(self):
        return Independent(Normal(0.0, 1.0), Dirac(0.0))

    def shift(self, x):
        return 4.0 if 1 - 0.1 * x[1] >= 0 else 0.0

    def transition(self, x, t):
        return Independent(Normal(0.5 * x[0] + self.shift(x), 1.0), Dirac(x[1] + 1))

    def observation(self, x, t):
        return Normal(x[0], 30.0)
