"""The model of bounded_diffusion.yaml."""

import pfcore
from pfcore.distributions import Normal
from pfcore.math import tanh


class Bounded(pfcore.Diffusion):
    """dX = -tanh(X) dt + dV and dY = tanh(X) dt + dW. Every coefficient and derivative is bounded."""

    def initial(self):
        return Normal(0.0, 1.0)

    def drift(self, x):
        return -tanh(x)

    def diffusion(self, x):
        return 1.0

    def sensor(self, x):
        return tanh(x)
