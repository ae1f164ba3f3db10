"""Stochastic volatility with leverage: a return is correlated with the shock to its log-variance."""

import math

import pfcore
from pfcore.distributions import Normal


class Volatility(pfcore.Model):
    mu: float = -1.02
    rho: float = 0.9702
    sigma: float = 0.178
    leverage: float = -0.3

    def initial(self):
        return Normal(self.mu, self.sigma / math.sqrt(1 - self.rho**2))

    def transition(self, x, t):
        return Normal(self.mu + self.rho * (x - self.mu), self.sigma)

    def observation(self, x, t, x_previous):
        shock, sd = (x - self.transition(x_previous, t - 1).mean) / self.sigma, math.exp(x / 2)
        return Normal(self.leverage * sd * shock, sd * math.sqrt(1 - self.leverage**2))
