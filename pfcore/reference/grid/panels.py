"""The panels of the adaptive grid.

They spread until they cover a density's tails, and split until they resolve its shape.

A density may have a pole, as a gamma law with a shape below 1 has at zero. Much of such a law may lie nearer
to the pole than any float. Panels shrink geometrically towards the pole, and the last is a lump whose mass
comes from the power law that the density follows there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfcore.reference.quadrature import Rule, legendre, log_sum, spread_over, with_breaks

_RATIO = 4.0
_LOG_2 = math.log(2)


class Poles(NamedTuple):
    """The poles of a density.

    The mass near each is lumped between the pole and pole + reach. Each reach is a power of two, so that this
    sum is exact.
    """

    at: tuple[float, ...] = ()
    reach: tuple[float, ...] = ()

    def graded(self, edges: np.ndarray) -> np.ndarray:
        """Add to the edges those of the lumps, and of the shrinking panels that lead to them."""
        low, high = edges[0], edges[-1]
        for pole, reach in zip(*self, strict=True):
            count = math.log(max(abs(low - pole), abs(high - pole)) / abs(reach), _RATIO)
            ladder = np.append(pole, pole + reach * _RATIO ** np.arange(max(count, 1)))
            inside = ((edges - pole) / reach > 0) & ((edges - pole) / reach < 1)
            edges = np.union1d(edges[~inside], ladder[(ladder >= low) & (ladder <= high)])
        return edges

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Return whether each point lies in each pole's lump, as an array (pole, point)."""
        place = (x - np.array(self.at)[:, None]) / np.array(self.reach)[:, None]
        return (place >= 0) & (place < 1)

    def panels(self, width: float) -> int:
        """Return the number of panels that the grading needs."""
        return sum(max(math.ceil(math.log(width / abs(reach), _RATIO)), 0) for reach in self.reach)


def power_law(
    log_density: Callable[[np.ndarray], np.ndarray], pole: float, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit density = c |x - pole|^(a - 1) for each source.

    Return a, and the log of the lump's mean density.
    """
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
    """Look for poles at the ends of the support and at zero. `log_density` gives (source, point)."""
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


_MAX_ROUNDS = 80
_PRESENT_FIRST = 1e4
_MAX_REACH = 2.0**80  # in widths of the first range


class Level(NamedTuple):
    """How fine a grid is."""

    order: int  # nodes in a panel
    tolerance: float  # on a panel's share of the mass times its relative error
    depth: float  # a panel is dropped when its share of the mass is below exp(-depth)
    max_panels: int
    #: The share of the range that is lumped at a pole at zero, and of the pole's size at any other.
    lump: tuple[float, float]
    #: Divides the log of each share. It is above 1 where later observations lean on the far tails.
    stretch: float = 1.0

    @property
    def rule(self) -> Rule:
        return legendre(self.order)

    def stretched(self, stretch: float) -> "Level":
        # A normal tail's reach grows as the root of its depth.
        room = min(max(stretch**0.5 / 8, 1.0), 4.0)
        return self._replace(stretch=stretch, max_panels=int(self.max_panels * room))


class Panels(NamedTuple):
    """Intervals in order. The densities are logs, (panel, node); the errors are relative, by panel."""

    left: np.ndarray
    right: np.ndarray
    prior: np.ndarray
    likelihood: np.ndarray
    at_ends: np.ndarray  # the larger of prior + likelihood at the panel's two ends
    error_now: np.ndarray  # in this step's integrals
    error_later: np.ndarray  # in the next prediction, however the record tilts the density
    is_coarse: np.ndarray  # too wide for the next transition, which then interpolates the density

    def only(self, chosen: np.ndarray) -> "Panels":
        return Panels(*(part[chosen] for part in self))

    def joined(self, other: "Panels") -> "Panels":
        both = Panels(*map(np.concatenate, zip(self, other, strict=True)))
        return both.only(np.argsort(both.left))

    def log_weights(self, rule: Rule) -> np.ndarray:
        return np.log((self.right - self.left)[:, None] * rule.weights)


class Density(NamedTuple):
    """The product of a prior and a likelihood, in the form that `adapt` needs."""

    inspect: Callable[[np.ndarray, np.ndarray], Panels]
    breaks: Callable[[np.ndarray], np.ndarray]  # its jumps and kinks among some edges
    core: tuple[float, float]  # where to start
    hull: tuple[float, float]  # what to cover at least
    support: tuple[float, float]
    poles: Poles


def adapt(density: Density, level: Level) -> tuple[Panels, np.ndarray]:
    """Refine the panels for a density. Returns them, and the log of each one's share of the mass."""

    def between(edges: np.ndarray) -> Panels:
        edges = np.unique(np.clip(edges, *density.support))
        edges = density.poles.graded(with_breaks(edges, density.breaks(edges)))
        return density.inspect(edges[:-1], edges[1:])

    low, high = density.core
    width = high - low
    outwards = width * np.array([0.25, 0.6, 1.2, 2.5, 5])
    panels = between(np.concatenate([low - outwards, np.linspace(low, high, 9), high + outwards]))
    for remaining in reversed(range(_MAX_ROUNDS)):
        shares, possible, total = _shares(panels, level.rule)
        if not remaining:
            break
        # Beyond the ends the likelihood may be as large as it is anywhere.
        span = panels.right[-1] - panels.left[0]
        floor = total - level.depth * level.stretch - max(panels.likelihood.max(), 0.0) - np.log(span)
        outwards = span * np.array([0.0, 0.5, 1.5, 4, 10])
        added = []
        if span < _MAX_REACH * width:
            if (end := panels.left[0]) > density.support[0] and (
                end > density.hull[0] or panels.prior[0, 0] > floor
            ):
                added.append(between(end - outwards))
            if (end := panels.right[-1]) < density.support[1] and (
                end < density.hull[1] or panels.prior[-1, -1] > floor
            ):
                added.append(between(end + outwards))
        worst, pieces = _worst(panels, shares, possible, level)
        if len(worst):
            left, right = split(panels.left[worst], panels.right[worst], pieces)
            added.append(density.inspect(left, right))
            panels = panels.only(np.delete(np.arange(len(shares)), worst))
        if not added:
            break
        for more in added:
            panels = panels.joined(more)
    return panels, shares


def split(left: np.ndarray, right: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut each interval into its number of equal pieces."""
    place = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    left, right, pieces = (np.repeat(part, pieces) for part in (left, right, pieces))
    step = (right - left) / pieces
    return left + place * step, np.where(place + 1 == pieces, right, left + (place + 1) * step)


def hidden_peaks(logs: np.ndarray) -> np.ndarray:
    """Return the highest value that the log-density may reach between the nodes of each panel.

    A peak narrower than the nodes' spacing shows only as a local maximum with steep sides. It may stand
    above that maximum by about as much as the sides fall.
    """
    line = logs.ravel()
    rise, fall = line[1:-1] - line[:-2], line[1:-1] - line[2:]
    steepest = np.maximum(*(np.where(side < np.inf, side, 0.0) for side in (rise, fall)))
    peaks = np.flatnonzero((rise >= 0) & (fall >= 0) & (steepest > 2)) + 1
    highest = logs.max(axis=1)
    for neighbour in (-1, 1):
        np.maximum.at(highest, (peaks + neighbour) // logs.shape[1], line[peaks] + 4 * steepest[peaks - 1])
    return highest


def _shares(panels: Panels, rule: Rule) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the logs of each panel's share, of the largest share that it could have, and of the total."""
    logs = panels.prior + panels.likelihood
    by_panel = log_sum(logs + panels.log_weights(rule), axis=1)
    total = log_sum(by_panel)
    if total == -np.inf:
        return by_panel, by_panel, total
    possible = np.fmax(hidden_peaks(logs), panels.at_ends) + np.log(panels.right - panels.left) - total
    return by_panel - total, np.minimum(possible, 0.0), total


def _worst(
    panels: Panels, shares: np.ndarray, possible: np.ndarray, level: Level
) -> tuple[np.ndarray, np.ndarray]:
    """The panels to split next, within the budget, and into how many pieces."""
    errors = np.maximum(
        np.exp(possible) * panels.error_now, np.exp(possible / level.stretch) * panels.error_later
    )
    if _is_crowded(shares, level):
        # In a heavy tail no budget resolves the next transition, and this step's own integrals come first.
        errors = np.maximum(errors, _PRESENT_FIRST * np.exp(possible) * panels.error_now)
    errors[panels.right - panels.left < 1e-12 * np.abs(panels.left)] = 0.0
    # The worst go first, so that a budget too small for all is spent where it helps most.
    worst = np.flatnonzero(errors > max(level.tolerance, 1e-3 * errors.max() * _is_crowded(shares, level)))
    worst = worst[np.argsort(-errors[worst])]
    pieces = np.where(np.maximum(panels.error_now, panels.error_later)[worst] > 0.05, 4, 2)
    room = level.max_panels - (shares > -level.depth * level.stretch).sum()
    fits = np.cumsum(pieces - 1) <= (room if room < 8 else room // 2)
    return worst[fits], pieces[fits]


def _is_crowded(shares: np.ndarray, level: Level) -> bool:
    return bool((shares > -level.depth * level.stretch).sum() > level.max_panels // 2)


def nodes_and_cells(left: np.ndarray, right: np.ndarray, rule: Rule) -> np.ndarray:
    """Three rows: the nodes, and the two ends of the cell that each stands for."""
    points = (rule.nodes, rule.cells[:-1], rule.cells[1:])
    return np.array([spread_over(left, right, part).ravel() for part in points])
