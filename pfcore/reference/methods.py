"""The references by name: which one fits a model, and why."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pfcore.backends.loading import LoadedModel
from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.reference import diffusions, hmm
from pfcore.reference.grid import filtering as grid
from pfcore.reference.kalman import filtering as kalman
from pfcore.reference.result import Exact, Wanted

_MAX_STEPS_WITH_HELP = 5000
POOLED = "the reference is pooled from independent runs with far more particles"


class Method(NamedTuple):
    """An exact filter."""

    name: str
    #: The kind of traced model that it is for.
    serves: type
    why_not: Callable[[Any], str | None]
    run: Callable[[Any, Record, Sequence[Functional], Wanted], Exact]
    reason: str
    #: Rough CPU time for a row of the record.
    seconds: float
    #: Whether it can fail on a record by raising Unresolved.
    may_decline: bool = False


def _kalman(laws: TracedModel, record: Record, functionals: Sequence[Functional], wanted: Wanted) -> Exact:
    """Kalman's filter, with the grid's help for the asymptotic variances that have no closed form."""
    result = kalman.kalman_filter(laws, record, functionals, wanted)
    variance = result.more["asymptotic_variance"]
    if laws.dimension > 1 or len(record) > _MAX_STEPS_WITH_HELP:
        return result
    if lacking := [column for column in range(len(functionals)) if np.isnan(variance[:, column]).all()]:
        with suppress(PfcoreError):
            helped = grid.grid_filter(laws, record, [functionals[column] for column in lacking], wanted)
            variance[:, lacking] = helped.more["asymptotic_variance"]
    return result


# The first that applies is the one that `auto` picks.
METHODS = (
    Method(
        "kalman",
        TracedModel,
        kalman.why_not_kalman,
        _kalman,
        "The model is linear and Gaussian, so Kalman's filter is exact.",
        seconds=5e-4,
    ),
    Method(
        "kalman",
        TracedDiffusion,
        diffusions.why_not_kalman_bucy,
        diffusions.kalman_bucy_filter,
        "The diffusion is linear and Gaussian, so the Kalman-Bucy filter is exact.",
        seconds=1e-6,
    ),
    Method(
        "hmm",
        TracedModel,
        hmm.why_not_hmm,
        hmm.hmm_filter,
        "The state takes finitely many values, so the forward algorithm is exact.",
        seconds=1e-3,
        may_decline=True,
    ),
    Method(
        "grid",
        TracedModel,
        grid.why_not_grid,
        grid.grid_filter,
        "The state is scalar, so its filter is integrated on an adaptive grid.",
        seconds=0.03,
        may_decline=True,
    ),
    Method(
        "benes",
        TracedDiffusion,
        diffusions.why_not_benes,
        diffusions.benes_filter,
        "The diffusion is Beneš's, whose filter has a closed form.",
        seconds=1e-6,
    ),
)
NAMES = ("auto", *dict.fromkeys(method.name for method in METHODS), "particle", "none")


class Choice(NamedTuple):
    name: str
    reason: str
    exact: Method | None = None


def choose_method(model: LoadedModel, requested: str = "auto") -> Choice:
    """The reference for a model, or a PfcoreError that says why the requested one does not apply."""
    if requested == "none":
        return Choice(requested, "As asked, there is no reference: errors are spreads about the runs' mean.")
    if requested == "particle":
        return Choice(requested, f"As asked, {POOLED}.")
    objections = {}
    for method in METHODS:
        if isinstance(model.traced, method.serves) and requested in ("auto", method.name):
            if (objection := method.why_not(model.traced)) is None:
                return Choice(method.name, method.reason, method)
            objections[method.name] = objection
    other_kind = "it runs as Python, not as formulas" if model.traced is None else f"it is {model.kind}"
    if requested == "auto":
        listed = "; ".join(f"{name}: {objection}" for name, objection in objections.items())
        return Choice("particle", f"No exact filter fits the model ({listed or other_kind}), so {POOLED}.")
    raise PfcoreError(
        f'reference: "{requested}" does not apply to {model.name}: {objections.get(requested, other_kind)}; '
        f'use "auto", which picks "{choose_method(model).name}"'
    )
