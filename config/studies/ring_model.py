"""A ring of units, each pulled by its two neighbours. It is linear, so Kalman's filter is its reference."""

import numpy as np

import pfcore
from pfcore.distributions import Normal


class Ring(pfcore.Model):
    units: int = 8
    coupling: float = 0.15

    @property
    def state_names(self):
        return {"level": self.units}

    def initial(self):
        return Normal(np.zeros(self.units), 1)

    def transition(self, x, t):
        return Normal(0.6 * x + self.coupling * (np.roll(x, 1) + np.roll(x, -1)), 1)

    def observation(self, x, t):
        return Normal(x, 1)
