"""Terrain navigation: an aircraft knows roughly how it has moved, and measures the height of the ground."""

import numpy as np

import pfcore
from pfcore.distributions import Independent, Normal
from pfcore.math import interpolate

AXIS = 50.0 * np.arange(101)
A, B = np.meshgrid(AXIS, AXIS, indexing="ij")
HEIGHTS = 100 + 40 * np.sin(A / 310) * np.cos(B / 270) + 25 * np.sin((A + 2 * B) / 190)


class Terrain(pfcore.Model):
    state_names = ("east", "north")

    def initial(self):
        return Independent(Normal(1000, 100), Normal(1000, 100))

    def transition(self, x, t, u):
        return Independent(Normal(x[0] + u["u1"], 5), Normal(x[1] + u["u2"], 5))

    def observation(self, x, t):
        return Normal(interpolate((AXIS, AXIS), HEIGHTS, x), 3)
