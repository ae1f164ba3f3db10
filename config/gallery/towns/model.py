"""An SIR epidemic in daily steps, which spreads along a chain of eight towns."""

import numpy as np

import pfcore
from pfcore.distributions import Dirac, NegativeBinomial

POPULATION = np.array([50, 12, 30, 8, 20, 5, 15, 10]) * 1000
NEIGHBOURS = np.eye(8, k=1) + np.eye(8, k=-1)


class Towns(pfcore.Model):
    state_names = {"S": 8, "I": 8, "C": 8}
    accumulators = ("C",)
    max_dt: float = 1 / 7
    beta: float = 2.5
    coupling: float = 0.05

    def initial(self):
        seeded = np.full(8, 20)
        return Dirac(np.concatenate([POPULATION - seeded, seeded, np.zeros(8)]))

    def step(self, x, t, dt, rng):
        S, I, C = x.reshape(3, -1)
        prevalence = I / POPULATION
        force = self.beta * (prevalence + self.coupling * NEIGHBOURS @ prevalence)
        infected = rng.binomial(S.astype(int), 1 - np.exp(-force * dt))
        recovered = rng.binomial(I.astype(int), 1 - np.exp(-2 * dt))
        return np.concatenate([S - infected, I + infected - recovered, C + infected])

    def observation(self, x, t):
        return NegativeBinomial(mean=0.05 * x[16:] + 0.1, dispersion=5)
