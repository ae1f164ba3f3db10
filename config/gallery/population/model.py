"""Ricker's model of a population, on the log scale, counted with Poisson error from its first year on."""

import math

import pfcore
from pfcore.distributions import Dirac, Normal, Poisson


class Population(pfcore.Model):
    observe_initial = True
    growth: float = 3.8
    sd: float = 0.3

    def initial(self):
        return Dirac(math.log(7))

    def transition(self, x, t):
        return Normal(self.growth + x - math.exp(x), self.sd)

    def observation(self, x, t):
        return Poisson(10 * math.exp(x))
