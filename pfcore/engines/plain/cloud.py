"""Weighted particles in NumPy, and the model at one row as functions of all of them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pfcore.backends.faults import Fault
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import symbols
from pfcore.compiler.tracing.operations import fill_in
from pfcore.engines.feynman_kac import Formulas, Graphs, Particle
from pfcore.engines.protocol import LEAST_LOG_WEIGHT
from pfcore.engines.symbolic import ROW, Stage, general_step


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the last axis. A value need not be finite where there is no weight."""
    # Not `@`: BLAS sums in an order that depends on its threads.
    mean = np.einsum("...i,i->...", values, weights)
    if np.isfinite(mean).all():
        return mean
    return np.einsum("...i,i->...", values[..., weights > 0], weights[weights > 0])


@dataclass(frozen=True, eq=False)
class Cloud:
    """Nothing changes its arrays in place, so clouds may share them."""

    #: Arrays (component, particle). A field that all particles share has one column.
    fields: Particle
    log_weights: np.ndarray
    shared: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.log_weights)

    @cached_property
    def _normalised(self) -> tuple[np.ndarray, float]:
        largest = self.log_weights.max(initial=-math.inf)
        if largest == -math.inf:
            return np.zeros(len(self)), largest
        relative = self.log_weights - largest
        weights = np.exp(np.maximum(relative, LEAST_LOG_WEIGHT))
        weights *= relative > LEAST_LOG_WEIGHT
        total = weights.sum()
        weights *= 1 / total
        return weights, float(largest + math.log(total))

    @property
    def weights(self) -> np.ndarray:
        """They sum to 1, unless all are zero."""
        return self._normalised[0]

    @property
    def log_total(self) -> float:
        return self._normalised[1]

    @property
    def ess(self) -> float:
        return 1 / float(np.einsum("i,i->", self.weights, self.weights))

    def taken(self, indices: np.ndarray, log_weights: np.ndarray) -> "Cloud":
        """The particles at `indices`, with new weights."""
        fields = {
            name: field if name in self.shared else field.take(indices, axis=1)
            for name, field in self.fields.items()
        }
        return Cloud(fields, log_weights, self.shared)

    def changed(self, fields: Particle, log_weights: np.ndarray | None = None) -> "Cloud":
        """The same particles, with some fields replaced, and with new weights if they are given."""
        fields = {name: field[:, :1] if name in self.shared else field for name, field in fields.items()}
        if log_weights is not None:
            return Cloud(self.fields | fields, log_weights, self.shared)
        changed = Cloud(self.fields | fields, self.log_weights, self.shared)
        if "_normalised" in vars(self):
            vars(changed)["_normalised"] = self._normalised
        return changed


@dataclass
class ArrayStep:
    """A `Step` on arrays. It calls the model through a state space."""

    space: Any
    #: The row's place in the space's record, which may be a piece of a longer one.
    place: int
    row: int
    n_particles: int
    #: How many particles there are now, and which of them the model is asked about. None means all.
    size: int
    rng: Any
    y: Any
    #: The row that observes x_0, or -1.
    start_row: int
    asked: np.ndarray | None = None

    @property
    def observes_start(self) -> bool:
        return self.row == self.start_row

    @property
    def is_complete(self) -> bool:
        return not np.isnan(self.y).any()

    @property
    def before(self) -> "ArrayStep":
        place = self.place - 1
        return replace(self, place=place, row=self.row - 1, y=self.space.record.observations[place])

    def only(self, condition: Any) -> "ArrayStep":
        if np.all(condition):
            return self
        asked = np.broadcast_to(condition, self.size)
        return replace(self, asked=asked if self.asked is None else asked & self.asked)

    def initial(self) -> np.ndarray:
        return self.space.initial(self.size, self.rng)

    def transition(self, x: np.ndarray) -> np.ndarray:
        return self._where_asked(x, lambda x: self.space.transition(x, self.place, self.rng), x)

    def propose(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.asked is None and self.size:
            return self.space.propose(x, self.place, self.rng)
        otherwise = np.vstack([x, self._impossible()])
        both = self._where_asked(
            otherwise, lambda x: np.vstack(self.space.propose(x, self.place, self.rng)), x
        )
        return both[:-1], both[-1]

    def log_transition(self, x: np.ndarray, previous: np.ndarray) -> np.ndarray:
        return self._log(lambda *states: self.space.log_transition(*states, self.place), x, previous)

    def log_likelihood(self, x: np.ndarray, previous: np.ndarray) -> np.ndarray:
        if np.isnan(self.y).all():
            return self._log(lambda x: np.zeros(x.shape[1]), x)
        return self._log(lambda *states: self.space.log_likelihood(*states, self.y, self.place), x, previous)

    def lookahead(self, x: np.ndarray) -> np.ndarray:
        if not self.is_complete:
            return self._log(lambda x: np.zeros(x.shape[1]), x)
        return self._log(lambda x: self.space.lookahead(x, self.place), x)

    def coefficients(self, x: np.ndarray, time: float) -> Sequence[np.ndarray]:
        return self._where_asked(np.zeros((3, self.size)), lambda x: self.space.coefficients(x, time), x)

    def normal(self, size: int) -> np.ndarray:
        return self.rng.standard_normal((size, self.size))

    def uniform(self) -> np.ndarray:
        return self.rng.random(self.size)

    def stack(self, components: Iterable[Any]) -> np.ndarray:
        components = list(components)
        field = np.empty((len(components), self.size))
        for place, component in zip(field, components, strict=True):
            place[:] = component
        return field

    def evaluate(self, formulas: Formulas, arguments: Iterable[Any]) -> np.ndarray:
        return self.stack(formulas.evaluator(dict(zip(formulas.symbols, arguments, strict=True))))

    def through(self, graphs: Graphs, fields: Particle) -> Particle:
        stage = Stage.FIRST if self.observes_start else Stage.OBSERVED if self.is_complete else Stage.GAP
        if stage not in graphs.traced:
            graphs.traced[stage] = _TracedGraphs(graphs, self.space.traced, stage, fields)
        traced, asked = graphs.traced[stage], np.arange(self.size)[... if self.asked is None else self.asked]
        if not len(asked):
            return traced.split(np.zeros((traced.size, self.size)))
        bindings = self.space.row_bindings(self.place) | {ROW: float(self.row)}
        for key, field in fields.items():
            # A field that all particles share stays a number, so what depends on it alone is computed once.
            own = field[:, 0] if field.shape[1] == 1 else field if self.asked is None else field[:, asked]
            bindings |= dict(zip(traced.names[key], own, strict=True))
        values = traced(replace(self, size=len(asked), asked=None), bindings)
        # A particle that is not asked about takes the values of one that is, which keeps shared fields right.
        return traced.split(
            values if self.asked is None else values[:, np.maximum(self.asked.cumsum() - 1, 0)]
        )

    def require(self, holds: Any, method: str, time: float, problem: str, value: Any) -> None:
        fails = np.logical_not(holds) if self.asked is None else np.logical_not(holds) & self.asked
        if fails.any():
            fails, value = np.broadcast_arrays(fails, value)
            raise Fault(method, time, fill_in(problem, value[fails].flat[0]))

    def _impossible(self) -> np.ndarray:
        return np.full(self.size, -math.inf)

    def _log(self, method: Callable[..., np.ndarray], *states: np.ndarray) -> np.ndarray:
        if self.asked is None and self.size:
            return method(*states)
        return self._where_asked(self._impossible(), method, *states)

    def _where_asked(self, otherwise: np.ndarray, method: Callable[..., Any], *states: np.ndarray) -> Any:
        """The model may have no law at a particle of weight zero, so it never sees one."""
        if self.asked is None and self.size:
            return method(*states)
        result = otherwise.copy()
        if self.asked is not None and self.asked.any():
            result[..., self.asked] = method(*(state[..., self.asked] for state in states))
        return result


class _TracedGraphs:
    """What a `Graphs` computes at one kind of row, with its checks."""

    def __init__(self, graphs: Graphs, traced: Any, stage: Stage, fields: Particle) -> None:
        self.names = {key: symbols(f"field_{key}", len(field)) for key, field in fields.items()}
        step = general_step(traced, stage)
        results = step.through(graphs, {key: step.stack(names) for key, names in self.names.items()})
        values = [value for field in results.values() for value in field]
        self._sizes = {key: len(field) for key, field in results.items()}
        self.size, self._checks = len(values), step.checks
        checked = [part for _, time, (holds, _, value) in step.checks for part in (time, holds, value)]
        self._evaluator = Evaluator([*values, *checked])

    def __call__(self, step: ArrayStep, bindings: dict[Any, Any]) -> np.ndarray:
        results = self._evaluator(bindings, step.rng, step.size)
        found = iter(results[self.size :])
        for (method, _, requirement), time, holds, value in zip(
            self._checks, found, found, found, strict=True
        ):
            step.require(holds, method, float(time), requirement.problem, value)
        return step.stack(results[: self.size])

    def split(self, values: np.ndarray) -> Particle:
        ends = np.cumsum(list(self._sizes.values()))
        return dict(zip(self._sizes, np.split(values, ends[:-1]), strict=True))
