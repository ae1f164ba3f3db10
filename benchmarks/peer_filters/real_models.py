"""An epidemic, terrain navigation and Lorenz-63, as a user of pfcore writes them."""

import math

import numpy as np

import pfcore
from pfcore.distributions import Dirac, Independent, NegativeBinomial, Normal
from pfcore.math import interpolate

AXIS = 50.0 * np.arange(101)
EAST, NORTH = np.meshgrid(AXIS, AXIS, indexing="ij")
HEIGHTS = 100 + 40 * np.sin(EAST / 310) * np.cos(NORTH / 270) + 25 * np.sin((EAST + 2 * NORTH) / 190)


class Sir(pfcore.Model):
    """Seven sub-steps of two binomial draws between weekly reports."""

    state_names = ("S", "I", "H")
    accumulators = ("H",)
    max_dt: float = 1 / 7
    population: float = 38000
    susceptible: float = 23277
    beta: float = 3.6
    recovery: float = 2.0
    reporting: float = 0.056
    dispersion: float = 10.0

    def initial(self):
        return Independent(Dirac(self.susceptible), Dirac(1), Dirac(0))

    def step(self, x, t, dt, rng):
        susceptible, infectious, new_cases = x
        infected = rng.binomial(susceptible, 1 - math.exp(-self.beta * infectious / self.population * dt))
        recovered = rng.binomial(infectious, 1 - math.exp(-self.recovery * dt))
        return susceptible - infected, infectious + infected - recovered, new_cases + recovered

    def observation(self, x, t):
        return NegativeBinomial(mean=self.reporting * x[2], dispersion=self.dispersion)


class Terrain(pfcore.Model):
    def initial(self):
        return Independent(Normal(1000, 100), Normal(1000, 100))

    def transition(self, x, t, u):
        return Independent(Normal(x[0] + u["east"], 5), Normal(x[1] + u["north"], 5))

    def observation(self, x, t):
        return Normal(interpolate((AXIS, AXIS), HEIGHTS, x), 3)


def lorenz(x):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


class Lorenz63(pfcore.Model):
    def initial(self):
        return Independent(*(Normal(mean, math.sqrt(2)) for mean in (1.509, -1.531, 25.46)))

    def transition(self, x, t):
        for _ in range(10):
            a = lorenz(x)
            b = lorenz(x + 0.005 * a)
            c = lorenz(x + 0.005 * b)
            x = x + 0.01 / 6 * (a + 2 * (b + c) + lorenz(x + 0.01 * c))
        return Independent(*(Normal(mean, 0.5) for mean in x))

    def observation(self, x, t):
        return Independent(*(Normal(mean, math.sqrt(2)) for mean in x))
