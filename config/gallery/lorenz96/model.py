"""Lorenz-96 on a ring of sites: a Runge-Kutta step and a random kick. Every second site is observed."""

import numpy as np

import pfcore
from pfcore.distributions import Normal


class Lorenz96(pfcore.Model):
    sites: int = 40
    forcing: float = 8.0

    def velocity(self, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + self.forcing

    def initial(self):
        return Normal(2 + 4 * np.sin(np.arange(self.sites)), 0.2)

    def transition(self, x, t, h=0.05):
        k1 = self.velocity(x)
        k2 = self.velocity(x + h / 2 * k1)
        k3 = self.velocity(x + h / 2 * k2)
        return Normal(x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.velocity(x + h * k3)), 0.05)

    def observation(self, x, t):
        return Normal(x[::2], 2)
