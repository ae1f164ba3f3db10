"""The grid filter over a whole record at one level, redone with deeper tails where those matter."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from pfcore.reference.chain.filtering import Chain, masses, nowhere
from pfcore.reference.grid.panels import Level
from pfcore.reference.grid.step import Grid, ScalarFilter
from pfcore.reference.result import Impossible, Unresolved, weighted_moments

Runner: TypeAlias = Callable[[Level], tuple[Chain, list[np.ndarray]]]
"""Gives the filter, and at each step the points whose panels are not resolved."""

_MAX_STRETCH = 1e7
_MEMORY = 12  # steps before a troubled one that may be troubled next


def runner(model: ScalarFilter) -> Runner:
    stretch, first = np.ones(model.densities.steps + 1), model.densities.first
    settled = False

    def run(level: Level) -> tuple[Chain, list[np.ndarray]]:
        nonlocal settled
        grids: list[Grid] = []

        def log_kernel(step: int, block: slice) -> np.ndarray:
            x, after = grids[step - 1].step.x[0], grids[step]
            return model.kernel(step).matrix(step, x, after.targets[:, block], after.poles)

        while True:
            try:
                for step in range(len(grids), len(stretch)):
                    before = grids[-1] if grids else None
                    grids.append(model.advance(before, step, level.stretched(stretch[step])))
                    if not settled and step in (first, first + 1):
                        model.check_mass(step, before.step if before else nowhere(1), level)
                chain = Chain(model.densities, [grid.step for grid in grids], log_kernel)
                troubled = [] if settled else _leaning_on_tails(model, chain, grids)
            except Impossible as error:
                # It may be possible from a tail that was cut off.
                if stretch[error.time] > 100:
                    raise
                troubled = [error.time]
            if not troubled:
                settled = True
                return chain, [grid.unresolved for grid in grids]
            if stretch[troubled].max() > _MAX_STRETCH:
                raise Unresolved(
                    f"after time {max(troubled)} the record lies too far out in the model's tails"
                )
            wanted = stretch.copy()
            for t in troubled:
                earlier = wanted[max(t - _MEMORY, 0) : t + 1]
                np.maximum(earlier, 6 * stretch[t] * 0.7 ** np.arange(len(earlier))[::-1], out=earlier)
            del grids[np.argmax(wanted > stretch) :]
            stretch[:] = wanted

    return run


def _leaning_on_tails(model: ScalarFilter, chain: Chain, grids: Sequence[Grid]) -> list[int]:
    """The steps at which later observations move real weight to where the grid is coarse, or ends.

    After an outlier, the filter depends on states that were all but ruled out a step earlier. So does the
    mean of a functional that grows as fast as exp(x).
    """
    troubled: list[int] = []
    weight: np.ndarray = np.zeros(1)
    for t in reversed(range(model.densities.first, len(grids))):
        step, filtered = grids[t].step, masses(grids[t].step)
        # At least p(x_t | y_1..u), for every u from t on.
        weight = np.maximum(filtered, chain.to_parents(t + 1, weight) if t + 1 < len(grids) else 0.0)
        for column in np.flatnonzero(model.tail_index[t - 1] == np.inf).tolist() if t else []:
            sizes = filtered * np.abs(weighted_moments(model.functionals[column], list(step.x), filtered)[2])
            # An event that is too rare for the grid has no size at all, and needs none.
            weight = np.maximum(weight, sizes / max(sizes.sum(), 1e-6))
        weight /= max(weight.sum() / 100, 1.0)
        if (weight * grids[t].doubt)[weight > 1e3 * filtered].sum() > 1e-7:
            troubled.append(t)
    return troubled
