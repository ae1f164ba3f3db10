"""Densities that rise without limit at a fixed point, as a gamma law with a shape below 1 does at zero.

Much of such a law may lie nearer to its pole than any float. Panels shrink geometrically towards the pole,
and the last is a lump whose mass comes from the power law that the density follows there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_RATIO = 4.0
_LOG_2 = math.log(2)


class Poles(NamedTuple):
    """Each lump lies between a pole and pole + reach. A reach is a power of two, so that sum is exact."""

    at: tuple[float, ...] = ()
    reach: tuple[float, ...] = ()

    def graded(self, edges: np.ndarray) -> np.ndarray:
        """The edges, with the lumps and the panels that lead to them."""
        low, high = edges[0], edges[-1]
        for pole, reach in zip(*self, strict=True):
            count = math.log(max(abs(low - pole), abs(high - pole)) / abs(reach), _RATIO)
            ladder = np.append(pole, pole + reach * _RATIO ** np.arange(max(count, 1)))
            inside = ((edges - pole) / reach > 0) & ((edges - pole) / reach < 1)
            edges = np.union1d(edges[~inside], ladder[(ladder >= low) & (ladder <= high)])
        return edges

    def holds(self, x: np.ndarray) -> np.ndarray:
        """(pole, point): whether the point lies in the pole's lump."""
        place = (x - np.array(self.at)[:, None]) / np.array(self.reach)[:, None]
        return (place >= 0) & (place < 1)

    def panels(self, width: float) -> int:
        """How many panels the grading takes."""
        return sum(max(math.ceil(math.log(width / abs(reach), _RATIO)), 0) for reach in self.reach)


def power_law(
    log_density: Callable[[np.ndarray], np.ndarray], pole: float, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """By source: a in density = c |x - pole|^(a - 1), and the log of the mean density in the lump."""
    near, middle, far = log_density(pole + reach * np.array([0.5, 1.0, 2.0])).T
    with np.errstate(all="ignore"):
        # Three points also fit a term that is linear in x, which matters beside a small a.
        power = 1 + (2 * (middle - near) - (far - middle)) / _LOG_2
        return power, np.where(power > 0, middle - np.log(power), middle)


def find_poles(
    log_density: Callable[[np.ndarray], np.ndarray],
    support: tuple[float, float],
    width: float,
    lump: tuple[float, float],
) -> Poles:
    """Those at the ends of the support, and at zero. `log_density` gives (source, point)."""
    low, high = support
    sides = {(low, 1), (high, -1), *([(0.0, 1), (0.0, -1)] if low < 0 < high else [])}
    found = []
    for pole, side in sorted(sides):
        if math.isfinite(pole):
            size = min(max(lump[0] * width, lump[1] * abs(pole)), (high - low) / 64)
            reach = side * 2.0 ** math.floor(math.log2(size))
            power, mean = power_law(log_density, pole, reach)
            if ((power < 1 - 1e-4) & (power > 0) & (mean + math.log(size) > -700)).any():
                found.append((pole, reach))
    return Poles(*zip(*found, strict=True))
