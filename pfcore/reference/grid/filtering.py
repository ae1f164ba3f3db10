"""The grid filter for any scalar model. It finds its own range and resolution, and bounds its error.

The whole filter runs on a coarse grid and on a finer one, which share no node and differ in how far they
follow the tails. It goes on to finer levels until two agree; their difference gives the bound.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.models.record import Record
from pfcore.reference.chain import Backward, Step, chain_variance, expectations, masses
from pfcore.reference.grid.flow import flow_runner
from pfcore.reference.grid.panels import Level
from pfcore.reference.grid.step import Grid, ScalarFilter
from pfcore.reference.result import Exact, Impossible, Unresolved, Wanted

Runner: TypeAlias = Callable[[Level], tuple[list[Step], Backward]]

_SMOOTH = (Level(14, 1e-10, 36.0, 128), Level(20, 1e-13, 48.0, 144), Level(27, 1e-16, 72.0, 160))
# Where the error falls only as the square of the spacing, the budget decides and not the tolerance.
_ROUGH = (Level(7, 1e-12, 30.0, 64), Level(8, 1e-13, 40.0, 128))
_AGREEMENT = 1e-6  # of the posterior sd
_MAX_STRETCH = 1e7
_MEMORY = 12  # steps before a troubled one that may be troubled next


def why_not_grid(laws: TracedModel) -> str | None:
    return f"its state has {laws.dimension} components" if laws.dimension > 1 else None


def grid_filter(
    laws: TracedModel, record: Record, functionals: Sequence[Functional], wanted: Wanted
) -> Exact:
    observations = record.observations
    model = ScalarFilter(laws, observations, functionals)
    run = flow_runner(model) if model.transition.deterministic else _runner(model)
    first, *finer = _ROUGH if model.transition.rough else _SMOOTH
    result = expectations(run(first)[0], functionals)
    for level in finer:
        steps, backward = run(level)
        coarse, result = result, expectations(steps, functionals)
        difference = np.maximum(np.abs(result.expectation - coarse.expectation) - result.error_bound, 0.0)
        if (difference <= _AGREEMENT * result.posterior_sd).all():
            break
    log_predictive = np.where(np.isnan(observations).all(axis=1), 0.0, result.log_predictive)
    bound = 2 * result.error_bound + 2 * _nearby_worst(difference, result.posterior_sd)
    log_bound = (
        result.log_likelihood_error_bound + 2 * np.abs(result.log_predictive - coarse.log_predictive).sum()
    )
    variance = chain_variance(steps, functionals, backward)
    return Exact(result.expectation, result.posterior_sd, bound, log_predictive, log_bound).having(
        asymptotic_variance=variance
    )


def _nearby_worst(difference: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Two grids may agree at one time by chance, so each time answers for its neighbours too."""
    relative = np.pad(np.divide(difference, sd, out=np.zeros_like(sd), where=sd > 0), ((4, 4), (0, 0)))
    worst = np.lib.stride_tricks.sliding_window_view(relative, 9, axis=0).max(axis=-1)
    return np.maximum(difference, worst * sd)


def _runner(model: ScalarFilter) -> Runner:
    stretch = np.ones(len(model.observations))
    settled = False

    def run(level: Level) -> tuple[list[Step], Backward]:
        nonlocal settled
        grids: list[Grid] = []

        def backward(t: int, values: np.ndarray) -> np.ndarray:
            return model.backward(grids[t - 1].step, grids[t], t, values)

        while True:
            try:
                for t in range(len(grids), len(stretch)):
                    before = grids[-1].step if grids else None
                    grids.append(model.advance(before, t, level.stretched(stretch[t])))
                troubled = [] if settled else _leaning_on_tails(grids, backward)
            except Impossible as error:
                # It may be possible from a tail that was cut off.
                if stretch[error.time] > 100:
                    raise
                troubled = [error.time]
            if not troubled:
                settled = True
                return [grid.step for grid in grids], backward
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


def _leaning_on_tails(grids: Sequence[Grid], backward: Backward) -> list[int]:
    """The times at which later observations move real weight to where the grid is coarse, or ends.

    After an outlier, the filter depends on states that were all but ruled out a step earlier.
    """
    troubled = []
    weight = masses(grids[-1].step)
    for t in reversed(range(len(grids) - 1)):
        filtered = masses(grids[t].step)
        # At least p(x_t | y_1..u), for every u from t on.
        weight = np.maximum(filtered, backward(t + 1, weight))
        weight /= max(weight.sum() / 100, 1.0)
        if (weight * grids[t].doubt)[weight > 1e3 * filtered].sum() > 1e-7:
            troubled.append(t)
    return troubled
