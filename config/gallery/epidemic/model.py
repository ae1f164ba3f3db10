"""An SIR epidemic in daily steps. A share of each week's recoveries is reported."""

import math

import pfcore
from pfcore.distributions import Dirac, Independent, NegativeBinomial


class Epidemic(pfcore.Model):
    state_names = ("S", "I", "H")
    accumulators = ("H",)
    max_dt: float = 1 / 7
    beta: float = 3.6
    susceptible: int = 26000
    infectious: int = 20
    reporting: float = 0.05

    def initial(self):
        return Independent(Dirac(self.susceptible), Dirac(self.infectious), Dirac(0))

    def step(self, x, t, dt, rng):
        S, I, H = x
        infected = rng.binomial(S, 1 - math.exp(-self.beta * I / 38000 * dt))
        recovered = rng.binomial(I, 1 - math.exp(-2 * dt))
        return S - infected, I + infected - recovered, H + recovered

    def observation(self, x, t):
        return NegativeBinomial(mean=self.reporting * x[2], dispersion=10)
