"""Terrain navigation with an unknown bias in the velocity, after Schön, Gustafsson and Nordlund (2005)."""

import numpy as np

import pfcore
from pfcore.distributions import Independent, Normal
from pfcore.math import interpolate

AXIS = 50.0 * np.arange(101)
EAST, NORTH = np.meshgrid(AXIS, AXIS, indexing="ij")
HEIGHT = 100 + 40 * np.sin(EAST / 310) * np.cos(NORTH / 270) + 25 * np.sin((EAST + 2 * NORTH) / 190)
VELOCITY = np.array([30.0, 20.0])


class Navigation(pfcore.Model):
    state_names = ("e", "n", "ve", "vn")

    def initial(self):
        return Independent(Normal([1000, 1000], 100), Normal([0, 0], 3))

    def transition(self, x, t):
        return Independent(Normal(x[:2] + VELOCITY + x[2:], 2), Normal(x[2:], 0.05))

    def observation(self, x, t):
        return Normal(interpolate((AXIS, AXIS), HEIGHT, x[:2]), 3)
