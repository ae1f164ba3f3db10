"""Users' models that the first release traced correctly. Their digests identify stored results."""

import math

import numpy as np

import pfcore
from pfcore.distributions import Categorical, Distribution, Independent, Laplace, Normal, Poisson


class Plain(pfcore.Model):
    harvest: pfcore.models.Vector = (0.0, 0.0, 0.4)

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(x - self.harvest[t % 3] + t % 0.3, 1.0) if x > 0 else Laplace(x % math.pi, 2)

    def observation(self, x, t):
        return Poisson(math.exp(x))

    def proposal(self, x, y, t):
        return Normal((x + y) / 2, 1)

    def lookahead(self, x, y, t):
        return -abs(x - y)


class Looping(Plain):
    def transition(self, x, t):
        while x > math.pi:
            x -= 2 * math.pi
        for k in range(3):
            if t > k:
                x += 0.1
        return Normal(x, 1)

    def lookahead(self, x, y, t):
        return -abs(x - y) * (1, 2)[t % 2]


class Signed(Distribution):
    centre: float
    count: int = 2

    def draw(self, noise):
        if self.centre > 0:
            return self.centre + noise.normal()
        return self.centre - noise.gamma(self.count) * noise.uniform()

    def log_density(self, value):
        return -abs(value - self.centre) if value > -9 else -math.inf


class Own(Plain):
    def transition(self, x, t):
        return Signed(x)

    def proposal(self, x, y, t):
        return Signed(y)


class Switching(pfcore.Model):
    def initial(self):
        return Independent(Categorical([1, 1]), Normal(0, 1))

    def transition(self, x, t):
        rows = np.array([[0.9, 0.1], [0.2, 0.8]])
        return Independent(Categorical(rows[int(x[0])]), Signed(x[1] + [0.0, 1.0][int(x[0])]))

    def observation(self, x, t):
        return Normal(np.linalg.norm(x), 1)
