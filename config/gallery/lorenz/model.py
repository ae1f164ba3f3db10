"""Lorenz-63: ten Runge-Kutta steps and a random kick between two noisy views of the whole state."""

import numpy as np

import pfcore
from pfcore.distributions import MultivariateNormal


def velocity(x):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


class Lorenz(pfcore.Model):
    def initial(self):
        return MultivariateNormal([1.509, -1.531, 25.46], 2 * np.eye(3))

    def transition(self, x, t, h=0.01):
        for _ in range(10):
            k1 = velocity(x)
            k2 = velocity(x + h / 2 * k1)
            k3 = velocity(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + velocity(x + h * k3))
        return MultivariateNormal(x, 0.25 * np.eye(3))

    def observation(self, x, t):
        return MultivariateNormal(x, 2 * np.eye(3))
