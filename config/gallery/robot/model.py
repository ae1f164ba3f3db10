"""A robot that drives in a circle, and takes the bearings of three landmarks."""

from math import atan2, cos, sin

import pfcore
from pfcore.distributions import Independent, Normal, VonMises

LANDMARKS = [(8, 0), (-8, 4), (0, 14)]


class Robot(pfcore.Model):
    state_names = ("east", "north", "heading")

    def initial(self):
        return Independent(Normal(0, 0.5), Normal(0, 0.5), Normal(0, 0.2))

    def transition(self, x, t):
        a, b, h = x
        return Independent(Normal(a + cos(h), 0.1), Normal(b + sin(h), 0.1), Normal(h + 0.2, 0.05))

    def observation(self, x, t):
        return Independent([VonMises(atan2(b - x[1], a - x[0]) - x[2], 50) for a, b in LANDMARKS])
