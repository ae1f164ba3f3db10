"""A model and a record, reduced to a Markov chain on a few cells of the state space.

The chain comes from a particle filter that gives every cell some particles, however small its weight. So it
keeps the unlikely modes in which a real filter ends up when it loses the track. It only guides the trials:
an error in the chain costs precision, and causes no bias.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.functionals import Functional
from pfcore.errors import PfcoreError

CELLS = 48
_MOST_COMPONENTS = 12  # of the state, by which cells are told apart
_ENOUGH_ESS = 60  # a row with fewer effective draws is drawn again, with more
_MOST_GROWTH = 8
_BINS = 256  # of the histogram that places the cells of a scalar state
_LEAST_LOG_MASS = -200  # of a draw that may still have children
#: Draws with log weights between two of these, relative to the row's mean weight, are treated as equal.
_WEIGHT_BINS = np.array([-1e300, -200, -80, -40, -20, -10, -5, -2.5, -1.2, -0.4, 0.3, 1, 2, 3, 4.5, 6, 8])


class Cells(NamedTuple):
    """The states that are nearest to each of some centres."""

    #: (component, cell), in units of `scale`. In one dimension they ascend.
    centres: np.ndarray
    scale: np.ndarray

    def of(self, x: np.ndarray) -> np.ndarray:
        """The cell of each state in (component, particle)."""
        if len(x) == 1:
            return np.searchsorted((self.centres[0, 1:] + self.centres[0, :-1]) * (self.scale[0] / 2), x[0])
        origin = self.centres[:, :1]
        centres = self.centres - origin
        closeness = (x / self.scale[:, None] - origin).T @ centres
        closeness -= (centres**2).sum(axis=0) / 2
        return closeness.argmax(axis=1)


class Moves(NamedTuple):
    """Where a particle goes at one row. An outcome is a class of draws with about the same weight."""

    #: (cell at the row before, outcome)
    probability: np.ndarray
    #: The importance weight of each outcome, over the row's mean weight.
    weight: np.ndarray
    #: The cell that it lies in, or its value of a functional.
    label: np.ndarray


class Link(NamedTuple):
    """One row of the chain."""

    cells: Cells
    log_mean_weight: float
    #: The filter's mass in each cell at the row before.
    before: np.ndarray
    #: How many draws were made from each of those cells.
    draws: np.ndarray
    #: Labelled by cell.
    onward: Moves
    #: For each functional, labelled by its value.
    values: list[Moves]
    #: States further out than any draw, (component, state), and the relative weights that they would get.
    far: np.ndarray
    far_weight: np.ndarray


def telling_components(dimension: int, functionals: Sequence[Functional]) -> list[int]:
    """The components by which cells are told apart: first those that the functionals read."""
    read = [component for functional in functionals for component in functional.components]
    return sorted(list(dict.fromkeys([*read, *range(dimension)]))[:_MOST_COMPONENTS])


def links(
    space: Any, functionals: Sequence[Functional], guided: bool, draws: int, rng: np.random.Generator
) -> Iterator[Link]:
    """The chain, row by row."""
    x, log_mass, cell = space.initial(_MOST_GROWTH * draws, rng), None, None
    components = telling_components(len(x), functionals)
    for row in range(len(space.record)):
        for count in (draws, _MOST_GROWTH * draws):
            if log_mass is None or cell is None:
                before, origin, parents = np.ones(1), np.zeros(count, int), np.arange(count)
            else:
                before, origin, parents = _parents(log_mass, cell, count, rng)
            children, log_weight = _children(space, x[:, parents], row, guided, rng)
            made = np.maximum(np.bincount(origin, minlength=len(before)), 1)
            prior = (before / made)[origin]
            joint = np.log(prior) + log_weight
            if (largest := joint.max()) == -np.inf:
                continue
            mass = np.exp(joint - largest)
            if mass.sum() ** 2 >= _ENOUGH_ESS * (mass**2).sum():
                break
        if largest == -np.inf:
            raise PfcoreError(f"none of {count} draws can explain the observation at row {row + 1}")
        log_mean = float(largest + np.log(mass.sum()))
        far, far_log_weight = _further_out(space, children[:, ::4], x[:, parents[::4]], row)
        far_weight = np.exp(np.minimum(far_log_weight - log_mean, 600)) * (not guided)
        x, log_mass, log_weight = children, joint - log_mean, log_weight - log_mean
        weight, level = np.exp(np.minimum(log_weight, 600)), np.searchsorted(_WEIGHT_BINS, log_weight)
        cells = _cells(x[components], prior, mass, rng)
        cell = cells.of(x[components])
        onward = _moves(origin, len(before), cell, level, weight, cell)
        by_value = []
        for functional in functionals:
            values = np.nan_to_num(functional(x), posinf=0, neginf=0)
            classes = _cells(values[None], prior, mass, rng).of(values[None])
            by_value.append(_moves(origin, len(before), classes, level, weight, values))
        yield Link(
            cells,
            log_mean,
            before,
            made,
            onward._replace(label=np.rint(onward.label).astype(int)),
            by_value,
            far,
            far_weight,
        )


def _parents(
    log_mass: np.ndarray, cell: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mass of each cell; and for about `count` parents, their cells and their indices.

    Half are shared equally among the cells, and half by mass. Within a cell they are drawn by mass.
    """
    mass = np.exp(log_mass) * (log_mass > _LEAST_LOG_MASS)
    totals = np.bincount(cell, mass, CELLS)
    alive = totals > 0
    counts = np.ceil(count / 2 * (totals + alive / alive.sum())).astype(int)
    order = np.argsort(cell.astype(np.int8), kind="stable")
    order = order[mass[order] > 0]
    within = np.cumsum(mass[order] / totals[cell[order]])
    origin = np.repeat(np.arange(CELLS), counts)
    rank = np.arange(len(origin)) - (np.cumsum(counts) - counts)[origin]
    places = (np.cumsum(alive) - 1)[origin] + (rank + rng.uniform(0.01, 0.99)) / counts[origin]
    return totals, origin, order[np.minimum(np.searchsorted(within, places), len(order) - 1)]


def _children(
    space: Any, parents: np.ndarray, row: int, guided: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A draw from each parent, and its log weight."""
    y, log_weight = space.record.observations[row], np.zeros(parents.shape[1])
    if space.rows.t[row] == 0:  # this row observes x_0
        x, parents = parents, np.full_like(parents, np.nan)
    elif guided and not np.isnan(y).any():
        x, log_weight = space.propose(parents, row, rng)
    else:
        x = space.transition(parents, row, rng)
    if not np.isnan(y).all() and (alive := log_weight > -np.inf).any():
        at = slice(None) if alive.all() else alive
        log_weight = log_weight.copy()
        log_weight[at] += space.log_likelihood(x[:, at], parents[:, at], y, row)
    return x, log_weight


def _further_out(space: Any, x: np.ndarray, parents: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The draws at twice their distance from the middle, and their log likelihoods if they have any."""
    far, y = 2 * x - np.median(x, axis=1, keepdims=True), space.record.observations[row]
    if not np.isnan(y).all():
        with suppress(PfcoreError):
            return far, space.log_likelihood(far, parents, y, row)
    return far, np.full(x.shape[1], -np.inf)


def _cells(x: np.ndarray, prior: np.ndarray, mass: np.ndarray, rng: np.random.Generator) -> Cells:
    """Half of the centres follow the filter's mass, and the rest cover the draws that are far from those."""
    mean = np.einsum("ci,i->c", x, prior)
    scale = np.sqrt(np.einsum("ci,i->c", (x - mean[:, None]) ** 2, prior))
    scale = np.maximum(scale, 0.05 * x.std(axis=1))
    scale = np.where(scale > 0, scale, 1.0)
    if len(x) == 1:
        return Cells(_centres_on_a_line(x[0], mass)[None] / scale, scale)
    drawn = _quantiles(mass, CELLS // 2)
    points = x[:, np.concatenate([drawn, rng.integers(x.shape[1], size=256)])] / scale[:, None]
    chosen, distance = [], np.full(points.shape[1], np.inf)
    for place in range(CELLS):
        chosen.append(place if place < len(drawn) else int(distance.argmax()))
        distance = np.minimum(distance, ((points - points[:, chosen[-1], None]) ** 2).sum(axis=0))
    return Cells(points[:, chosen], scale)


def _centres_on_a_line(x: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Most follow a low power of the filter's density, since a loss is decided where that is small."""
    low, width = x.min(), (np.ptp(x) or 1.0) / _BINS
    density = np.bincount(np.fmin((x - low) / width, _BINS - 1).astype(int), mass, _BINS)
    spread = (density / density.max()) ** 0.25
    bins = _quantiles(spread + 0.25 * spread.mean(), CELLS - CELLS // 6)
    return np.sort(np.concatenate([low + (bins + 0.5) * width, x[_quantiles(mass, CELLS // 6)]]))


def _quantiles(mass: np.ndarray, count: int) -> np.ndarray:
    """The indices of a systematic sample."""
    cumulative = np.cumsum(mass)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) * (cumulative[-1] / count))


def _moves(
    origin: np.ndarray, origins: int, classes: np.ndarray, level: np.ndarray, weight: np.ndarray, label: Any
) -> Moves:
    """Join the draws that share a class and a level of weight into outcomes."""
    key = classes * (len(_WEIGHT_BINS) + 1) + level
    counts = np.bincount(key)
    outcome, counts = (np.cumsum(counts > 0) - 1)[key], counts[counts > 0]
    table = np.bincount(origin * len(counts) + outcome, minlength=origins * len(counts))
    table = table.reshape(origins, -1)
    probability = table / np.maximum(table.sum(axis=1, keepdims=True), 1)
    return Moves(probability, np.bincount(outcome, weight) / counts, np.bincount(outcome, label) / counts)
