"""Choose the reference method that fits a model, or the one that a study's `reference` key names."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from pfcore.backends.loading import LoadedModel
from pfcore.compiler.functionals import Functional
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel
from pfcore.errors import PfcoreError, suggest
from pfcore.limits import MAX_PARTICLES, MAX_REPLICATIONS
from pfcore.models.record import Record
from pfcore.reference import chain, diffusions, kalman
from pfcore.reference.grid import filtering as grid
from pfcore.reference.linear import why_not_kalman
from pfcore.reference.result import Exact, Wanted
from pfcore.validation import Integer, KeyProblem, Settings

# List the reference methods, and explain why each does or does not fit a model.

POOLED = "the reference is pooled from independent runs with far more particles"


# These are not lambdas, which would travel to a worker as bytecode and so tie it to the driver's Python.
def _always_smoothed(*_: object) -> None:
    return None


def _never_smoothed(*_: object) -> str:
    return "it gives no smoothed sums"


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
    why_not_smoothed: Callable[[Any, Sequence[Functional]], str | None] = _always_smoothed


# The first that applies is the one that `auto` picks.
METHODS = (
    Method(
        "kalman",
        TracedModel,
        why_not_kalman,
        kalman.kalman_filter,
        "The model is linear and Gaussian, so Kalman's filter is exact.",
        seconds=5e-4,
        may_decline=True,
        why_not_smoothed=kalman.why_not_smoothed,
    ),
    Method(
        "kalman",
        TracedDiffusion,
        diffusions.why_not_kalman_bucy,
        diffusions.kalman_bucy_filter,
        "The diffusion is linear and Gaussian, so the Kalman-Bucy filter is exact.",
        seconds=1e-6,
        why_not_smoothed=_never_smoothed,
    ),
    Method(
        "hmm",
        TracedModel,
        chain.why_not_hmm,
        chain.hmm_filter,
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
        why_not_smoothed=_never_smoothed,
    ),
)
NAMES = ("auto", *dict.fromkeys(method.name for method in METHODS), "particle", "none", "truth")


class Choice(NamedTuple):
    name: str
    reason: str
    exact: Method | None = None


def choose_method(model: LoadedModel, requested: str = "auto", smoothed: Sequence[Functional] = ()) -> Choice:
    """The reference for a model, or a PfcoreError that says why the requested one does not apply.

    `smoothed` are the functionals whose smoothed sums are needed.
    """
    if requested == "none":
        return Choice(requested, "As asked, there is no reference: errors are spreads about the runs' mean.")
    if requested == "truth":
        return Choice(
            requested, "As asked, errors are measured from the true state of the simulated records."
        )
    if requested == "particle":
        return Choice(requested, f"As asked, {POOLED}.")
    objections = {}
    for method in METHODS:
        if isinstance(model.traced, method.serves) and requested in ("auto", method.name):
            objection = method.why_not(model.traced)
            if smoothed and not objection:
                objection = method.why_not_smoothed(model.traced, smoothed)
            if objection is None:
                return Choice(method.name, method.reason, method)
            objections[method.name] = objection
    other_kind = "it runs as Python, not as formulas" if model.traced is None else f"it is {model.kind}"
    if requested == "auto":
        listed = "; ".join(f"{name}: {objection}" for name, objection in objections.items())
        return Choice("particle", f"No exact filter fits the model ({listed or other_kind}), so {POOLED}.")
    raise PfcoreError(
        f'reference: "{requested}" does not apply to {model.name}: {objections.get(requested, other_kind)}; '
        f'use "auto", which picks "{choose_method(model, smoothed=smoothed).name}"'
    )


# The settings under a study's `reference` key.


class ReferenceSettings(Settings):
    method: str = Field("auto", json_schema_extra={"enum": list(NAMES)})
    particles: Integer | None = Field(
        None, ge=1, le=MAX_PARTICLES, description="The number of particles in each run of a pool."
    )
    runs: Integer | None = Field(None, ge=2, le=MAX_REPLICATIONS, description="The number of runs in a pool.")
    proposal: Literal["bootstrap", "guided", "auxiliary"] | None = Field(
        None, description="The filter of a pool. By default, the best that the study uses."
    )

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, values: Any) -> Any:
        values = values if isinstance(values, Mapping | cls) else {"method": values}
        if isinstance(values, Mapping) and (method := values.get("method", "auto")) not in NAMES:
            raise ValueError(f"unknown method {method!r:.40}; {suggest(method, NAMES)}")
        return values

    @model_validator(mode="after")
    def _only_a_pool_has_a_size(self) -> Self:
        for key in ("particles", "runs", "proposal"):
            if getattr(self, key) is not None and self.method not in ("auto", "particle"):
                raise KeyProblem(key, f'applies to the "particle" method, not to "{self.method}"')
        return self

    def described(self) -> Any:
        """Return the settings as a study file would give them, which may be just the method's name."""
        given = self.model_dump(mode="json", exclude_defaults=True)
        return self.method if set(given) <= {"method"} else given
