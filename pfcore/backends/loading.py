"""Load a user's model: trace it, check the trace, and fall back to plain Python if that fails."""

import copy
import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from pfcore.backends.faults import during
from pfcore.backends.graph_space import GraphDiffusion, GraphSpace
from pfcore.backends.loaded import LoadedModel
from pfcore.backends.plain_model import (
    LoadedArrayModel,
    LoadedPythonModel,
    can_observe,
    holds_counts,
    observed_channels,
)
from pfcore.backends.python_space import PythonSpace
from pfcore.backends.state_space import ArraySpace, Use, generator
from pfcore.compiler.models.check import check_against_python
from pfcore.compiler.models.methods import NotTraceable
from pfcore.compiler.models.traced import trace_model
from pfcore.compiler.tracing.graph import in_order
from pfcore.compiler.tracing.nodes import operations_in
from pfcore.distributions import Independent
from pfcore.errors import ModelError, PfcoreError
from pfcore.machine import without_collecting
from pfcore.models.arguments import asks_for_covariates, rows_of
from pfcore.models.base import ArrayModel, Diffusion, Model
from pfcore.models.record import Record

# A model whose graphs have been found to agree with its Python.

_SECONDS_PER_NODE, _SECONDS_PER_VALUE = 1.5e-6, 1.5e-9
_DEAR_VALUES = {
    "matmul": 5e-11,
    "sample": 6e-8,
    "exp": 6e-9,
    "log": 6e-9,
    "sin": 1e-8,
    "cos": 1e-8,
    "lgamma": 3e-8,
    "power": 2e-8,
}


class LoadedTracedModel(LoadedModel):
    """A model that runs as graphs. The constructor raises NotTraceable if they differ from the Python."""

    def __init__(self, model: Any, sample: Record, traced: Any) -> None:
        super().__init__(model)
        self.traced, self._substeps = traced, rows_of(model, sample).substeps.mean()
        self.dimension, self.vector_state, self.state_names = (
            traced.dimension,
            traced.vector_state,
            traced.state_names,
        )
        self.state_groups = traced.state_groups
        self.obstacle = traced.why_not_compiled
        self._sample = sample
        self._guided: LoadedModel | None = None
        self._optional = [name for name in ("proposal", "lookahead") if callable(getattr(model, name, None))]
        self.check_channels(traced.channels, sample)
        self.covariates = {} if self.is_diffusion else traced.covariates
        self.check_record(sample)
        self._check_against_python()

    def _check_against_python(self, *methods: str) -> None:
        if mismatch := check_against_python(self.model, self.traced, self._sample, methods):
            raise NotTraceable(mismatch.message)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self.obstacle else {"model": None})

    def on(self, record: Record) -> Any:
        return (GraphDiffusion if self.is_diffusion else GraphSpace)(self.traced, record)

    def for_guided_filters(self) -> LoadedModel:
        if self._guided is None and self.model is not None:
            try:
                for name in self._optional:
                    getattr(self.traced, name)
                if self._optional:
                    self._check_against_python(*self._optional)
            except NotTraceable as error:
                self._guided = LoadedPythonModel(self.model, self._sample, str(error))
                self._guided.stands_in = True
            else:
                self._guided = copy.copy(self)
                self._guided.model = self.model
                self._guided.obstacle = self.obstacle or self.traced.obstacle(*self._optional)
        return self._guided or self

    def provides(self, feature: str) -> bool:
        if self.is_diffusion:
            return False
        if feature == "transition_density":
            return bool(self.traced.has_transition_density)
        if feature == "discrete_state":
            return self._has_whole_numbers()
        if feature == "observe":
            return "observe" in self.traced.methods or "log_likelihood" not in self.traced.methods
        if feature == "x_previous":
            return bool(self.traced.x_previous)
        return feature in self._optional

    def _has_whole_numbers(self) -> bool:
        """Whether the state holds whole numbers, judged by the transition's law or by a simulator's draws."""
        parts = self.traced.transition.parts if isinstance(self.traced.transition, Independent) else ()
        if any(law.discrete and law.gaussian() is None for law in parts or [self.traced.transition]):
            return True
        space, rng = self.on(self._sample), generator(Use.PROBE, 0)
        with during(""):
            x = [space.initial(64, rng)]
            for row in np.flatnonzero(space.rows.t[:3]):
                x.append(space.transition(x[-1], row, rng))
        return holds_counts(np.hstack(x))

    def fingerprint(self) -> list[str]:
        return graph_fingerprint(self.traced)

    def own_seconds(self) -> tuple[float, float]:
        return self._own_seconds

    @cached_property
    def _own_seconds(self) -> tuple[float, float]:
        fixed, each = 0.0, 1e-8 * self.dimension
        for name, method in self.traced.methods.items():
            if name not in ("initial", "proposal", "lookahead", "observe"):
                moves = name in ("transition", "step")
                repeats = float(self._substeps) if moves else 1.0
                nodes = in_order(method.numbers())
                fixed += repeats * _SECONDS_PER_NODE * len(nodes)
                each += repeats * sum(
                    _DEAR_VALUES.get(expr.op, _SECONDS_PER_VALUE) * operations_in(expr) for expr in nodes
                )
        return fixed, each

    def simulate(self, blank: Record, seed: int) -> tuple[np.ndarray, np.ndarray]:
        if self.obstacle:
            return super().simulate(blank, seed)
        from pfcore.compiler.simulation import simulate_record

        return simulate_record(self.traced, blank, seed)


def graph_fingerprint(traced: Any) -> list[str]:
    return [traced.digest, *traced.optional_digests]


# Choose the form in which filters, references and simulations run a model.

__all__ = ["LoadedModel", "channels_of", "check_is_model", "load_model"]


def check_is_model(model: Any) -> None:
    if not isinstance(model, Model | ArrayModel | Diffusion):
        given = f"the class itself; write {model.__name__}()" if isinstance(model, type) else f"{model!r:.60}"
        raise PfcoreError(
            f"model: must be an instance of a pfcore.Model, ArrayModel or Diffusion, not {given}"
        )


def _traced(model: Any, sample: Record | None) -> Any:
    # Tracing follows branches that no particle may ever take, and what a library says there is no news.
    with warnings.catch_warnings(action="ignore"):
        return trace_model(model, sample)


def channels_of(model: Any, covariates: Iterable[str] | None = None) -> int | None:
    """How many channels the model observes, or None if only a record can tell.

    The names of the `covariates` tell which are vectors. Without them, all are taken for numbers.
    """
    if isinstance(model, ArrayModel):
        return observed_channels(ArraySpace, model, covariates)
    if not can_observe(model):
        return None
    ones = dict.fromkeys(covariates or (), np.ones(1))
    try:
        return _traced(model, Record(np.full((1, 1), np.nan), covariates=ones, blank=True)).channels
    except NotTraceable:
        return 1 if isinstance(model, Diffusion) else observed_channels(PythonSpace, model, covariates)
    except ModelError:
        if covariates is not None or not asks_for_covariates(model):
            raise
        return None  # a vector may have been taken for a number; a real fault shows when the model is loaded


@without_collecting()
def load_model(model: Any, sample: Record) -> LoadedModel:
    """Check a model against a record like those that it will meet, and find the fastest faithful form."""
    if sample.blank and not can_observe(model):
        raise PfcoreError(
            f"{type(model).__name__} cannot simulate a record; "
            "add `def observe(self, x, t, rng)`, or give records.files"
        )
    if isinstance(model, ArrayModel):
        return LoadedArrayModel(model, sample)
    try:
        return LoadedTracedModel(model, sample, _traced(model, sample))
    except NotTraceable as error:
        obstacle = str(error)
    return LoadedPythonModel(model, sample, obstacle)
