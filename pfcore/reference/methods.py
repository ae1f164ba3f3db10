"""The references by name: which one fits a model, why, and running it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel, trace_model
from pfcore.errors import PfcoreError, suggest
from pfcore.models import Diffusion, Model
from pfcore.models.clock import Clock
from pfcore.reference import diffusions, hmm
from pfcore.reference.grid import filtering as grid
from pfcore.reference.kalman import filtering as kalman
from pfcore.reference.result import Exact
from pfcore.reference.settings import NAMES

_MAX_STEPS_WITH_HELP = 5000


class Method(NamedTuple):
    why_not: Callable[[Any], str | None]
    run: Callable[..., Exact]
    reason: str


def _kalman(laws: TracedModel, observations: np.ndarray, functionals: Sequence[Functional]) -> Exact:
    """Kalman's filter, with the grid's help for the asymptotic variances that have no closed form."""
    result = kalman.kalman_filter(laws, observations, functionals)
    variance = result.asymptotic_variance
    if variance is None or laws.dimension > 1 or len(observations) > _MAX_STEPS_WITH_HELP:
        return result
    if lacking := [column for column in range(len(functionals)) if np.isnan(variance[:, column]).all()]:
        with suppress(PfcoreError):
            helped = grid.grid_filter(laws, observations, [functionals[column] for column in lacking])
            variance[:, lacking] = helped.asymptotic_variance
    return result


# In each table the first method that applies is the one that `auto` picks.
_DISCRETE = {
    "kalman": Method(
        kalman.why_not_kalman, _kalman, "The model is linear and Gaussian, so Kalman's filter is exact."
    ),
    "hmm": Method(
        hmm.why_not_hmm,
        hmm.hmm_filter,
        "The state takes finitely many values, so the forward algorithm is exact.",
    ),
    "grid": Method(
        grid.why_not_grid,
        grid.grid_filter,
        "The state is scalar, so its filter is integrated on an adaptive grid.",
    ),
}
_CONTINUOUS = {
    "kalman": Method(
        diffusions.why_not_kalman_bucy,
        diffusions.kalman_bucy_filter,
        "The diffusion is linear and Gaussian, so the Kalman-Bucy filter is exact.",
    ),
    "benes": Method(
        diffusions.why_not_benes,
        diffusions.benes_filter,
        "The diffusion is Beneš's, whose filter has a closed form.",
    ),
}
POOLED = "the reference is pooled from independent runs with far more particles"


def choose_method(model: Model | Diffusion, requested: str = "auto") -> str:
    """The name of the reference, or a PfcoreError that says why the requested one does not apply."""
    return explain_method(trace_model(model), requested)[0]


def explain_method(laws: TracedModel | TracedDiffusion, requested: str = "auto") -> tuple[str, str]:
    """The name of the reference, and a sentence on why it is the one."""
    if not isinstance(requested, str) or requested not in NAMES:
        raise PfcoreError(f'reference: unknown method "{requested!s:.60}"; {suggest(requested, NAMES)}')
    if requested == "particle":
        return requested, f"As asked, {POOLED}."
    table = _DISCRETE if isinstance(laws, TracedModel) else _CONTINUOUS
    if requested == "auto":
        objections = []
        for name, method in table.items():
            if (objection := method.why_not(laws)) is None:
                return name, method.reason
            objections.append(f"{name}: {objection}")
        return "particle", f"No exact filter fits the model ({'; '.join(objections)}), so {POOLED}."
    kind = "it runs in discrete time" if isinstance(laws, TracedModel) else "it is a diffusion"
    if objection := table[requested].why_not(laws) if requested in table else kind:
        raise PfcoreError(
            f'reference: "{requested}" does not apply to {laws.name}: {objection}; '
            f'use "auto", which picks "{explain_method(laws)[0]}"'
        )
    return requested, table[requested].reason


def run_method(
    name: str,
    laws: TracedModel | TracedDiffusion,
    observations: np.ndarray,
    functionals: Sequence[Functional],
    clock: Clock | None,
) -> Exact:
    """Any reference but `particle`, which needs the particle filters."""
    if clock is None:
        return _DISCRETE[name].run(laws, observations, functionals)
    return _CONTINUOUS[name].run(laws, observations, functionals, clock)
