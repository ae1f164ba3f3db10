"""An SIRS epidemic in daily steps, in a growing population. Dry air raises transmission."""

import math

import numpy as np

import pfcore
from pfcore.distributions import Dirac, NegativeBinomial


class Seasonal(pfcore.Model):
    state_names = ("S", "I", "C")
    accumulators = ("C",)
    max_dt: float = 1 / 7
    beta: float = 4.5
    humidity_effect: float = 0.06

    def initial(self, u):
        return Dirac(np.round(u["pop"] * np.array([0.6, 0.002, 0])))

    def step(self, x, t, dt, u, rng):
        S, I, C = x
        beta = self.beta * math.exp(-self.humidity_effect * u["humidity"])
        infected = rng.binomial(S, 1 - math.exp(-beta * (I + 1) / u["pop"] * rng.gamma(dt / 0.01, 0.01)))
        recovered = rng.binomial(I, 1 - math.exp(-1.5 * dt))
        susceptible = rng.poisson(0.01 * (u["pop"] - S - I) * dt)  # by birth, or as immunity wanes
        return S + susceptible - infected, I + infected - recovered, C + infected

    def observation(self, x, t):
        return NegativeBinomial(mean=0.1 * x[2] + 0.1, dispersion=20)
