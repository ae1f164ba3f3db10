import numpy as np

import pfcore
from pfcore.distributions import Normal


class Tank(pfcore.Model):
    """A level that is fed by a known inflow, and read at uneven times."""

    leak: float = 0.3

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t, dt, u):
        return Normal(x - self.leak * x * dt + u["inflow"], 0.5 * np.sqrt(dt))

    def observation(self, x, t):
        return Normal(x, 1.0)
