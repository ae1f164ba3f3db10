"""Random variates as symbols."""

import math

from pfcore.dispatch import Requirement, Value
from pfcore.distributions.base import Distribution, Noise


class SymbolicNoise(Noise):
    """Every variate is a new symbol."""

    def draw(self, law: Distribution) -> tuple[list[Value], list[Requirement]]:
        """The components of a draw, and that each is finite."""
        values = law.draw_components(self)
        return values, [
            Requirement(abs(item) < math.inf, "a draw from it is {value}", item) for item in values
        ]
