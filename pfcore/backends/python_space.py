"""Run a Model or a Diffusion as a StateSpace, by calling its methods for one particle at a time."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.random import Generator

from pfcore.backends.faults import calling, finite_draws, log_ratio, usable_logs
from pfcore.backends.state_space import PlainSpace
from pfcore.compiler.tracing.operations import fill_in
from pfcore.distributions.base import Distribution, named_requirements
from pfcore.distributions.noise import GeneratorNoise
from pfcore.errors import PfcoreError
from pfcore.limits import MAX_DIMENSION
from pfcore.models.calling import PlainModel, Row, as_observed, bound_method, not_a_law, row_at, wrong_length
from pfcore.models.record import Record
from pfcore.models.state import too_many_components


def _stacked(items: Sequence[Any]) -> Any:
    """Combine built-in laws of one kind into one law with arrays for parameters, or raise TypeError."""
    first = items[0]
    if not isinstance(first, Distribution | tuple):
        return np.array(items, np.float64)
    if any(type(item) is not type(first) for item in items):
        raise TypeError
    if isinstance(first, tuple):
        if len(set(map(len, items))) > 1:
            raise TypeError
        return tuple(map(_stacked, zip(*items, strict=True)))
    if not type(first).__module__.startswith("pfcore."):
        raise TypeError
    if len({getattr(item, "fingerprint", None) for item in items}) > 1:  # large covariances that differ
        raise TypeError
    law = copy.copy(first)
    vars(law).update({name: _stacked([vars(item)[name] for item in items]) for name in vars(first)})
    return law


def _batches(laws: Sequence[Distribution]) -> Iterator[tuple[Any, Distribution]]:
    """Group the particles by kind of law. Yield a list of indices, or a single one, with its law."""
    by_kind = defaultdict(list)
    for index, law in enumerate(laws):
        by_kind[type(law)].append(index)
    for indices in by_kind.values():
        try:
            batch = _stacked([laws[index] for index in indices])
        except (TypeError, ValueError):
            yield from ((index, laws[index]) for index in indices)
        else:
            yield indices, batch


def _require(law: Distribution, density_only: bool = False) -> None:
    for holds, problem, value in named_requirements(law, density_only):
        if not np.all(holds):
            holds, value = np.broadcast_arrays(holds, value)
            raise PfcoreError(fill_in(problem, value[holds == 0].flat[0]))


def _draws(laws: Sequence[Distribution], rng: Generator) -> np.ndarray:
    values = np.empty((laws[0].size, len(laws)))
    for at, law in _batches(laws):
        _require(law)
        noise = GeneratorNoise(rng, len(at) if isinstance(at, list) else None)
        for component, drawn in zip(values, law.draw_components(noise), strict=True):
            component[at] = drawn
    return values


def _log_densities(laws: Sequence[Distribution], values: np.ndarray, missing: Sequence[bool]) -> np.ndarray:
    logs = np.empty(len(laws))
    for at, law in _batches(laws):
        if not any(missing):  # the law of a missing channel need not be valid
            _require(law, density_only=True)
        given = list(values[:, at]) if isinstance(at, list) else values[:, at].tolist()
        logs[at] = law.marginal_log_density(given, missing)
    return logs


class PythonSpace(PlainSpace):
    def __init__(self, model: Any, record: Record) -> None:
        super().__init__(model, record)
        self._plain = PlainModel(model, self._row(0))
        self.observer = self._plain.weighing

    def initial(self, n: int, rng: Generator) -> np.ndarray:
        plain, label = self._plain, f"{self.name}.initial"
        with self._calling("initial", 0):
            first = plain.initial(rng)
            self.vector_state = plain.vector_state
            if len(first) > MAX_DIMENSION:
                raise PfcoreError(too_many_components(len(first)))
            if self._simulates("initial"):
                return finite_draws(
                    np.array([first, *(plain.initial(rng) for _ in range(n - 1))]).T, label, 0
                )
            return finite_draws(_draws([plain.call("initial", None)] * n, rng), label, 0)

    def transition(self, x: np.ndarray, row: int, rng: Generator) -> np.ndarray:
        given, plain = self._row(row), self._plain
        with self._calling(self.mover, given.t - 1):
            if self.mover == "step" or self._simulates("transition"):
                moved = np.array([plain.advance(state, given, rng) for state in x.T.tolist()]).T
            else:
                moved = _draws(self._next_laws("transition", x, given), rng)
            return finite_draws(moved, f"{self.name}.{self.mover}", given.t - 1)

    def log_transition(self, x: np.ndarray, previous: np.ndarray, row: int) -> np.ndarray:
        with self._calling("transition", (given := self._row(row)).t - 1):
            return _log_densities(self._next_laws("transition", previous, given), x, [False] * len(x))

    def propose(self, x: np.ndarray, row: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        with self._calling("proposal", t := (given := self._row(row)).t - 1):
            laws = self._next_laws("proposal", x, given, self._y(row))
            new = finite_draws(_draws(laws, rng), f"{self.name}.proposal", t)
            proposed = _log_densities(laws, new, [False] * len(x))
        return new, log_ratio(self.log_transition(new, x, row), proposed, self.name, t)

    def lookahead(self, x: np.ndarray, row: int) -> np.ndarray:
        with self._calling("lookahead", t := (given := self._row(row)).t - 1):
            values = _numbers(lambda state: self._plain.before("lookahead", state, given, self._y(row)), x)
            return usable_logs(values, "its value", f"{self.name}.lookahead", t)

    def log_likelihood(
        self, x: np.ndarray, previous: np.ndarray | None, y: np.ndarray, row: int
    ) -> np.ndarray:
        with self._calling(self.observer, t := self.rows.t[row]):
            laws = self._observation_laws(x, previous, row)
            if (size := laws[0].size) != len(y):
                raise PfcoreError(f"describes {size} channel{'s' * (size > 1)}, but the record has {len(y)}")
            logs = _log_densities(laws, np.broadcast_to(y[:, None], (size, len(laws))), np.isnan(y).tolist())
            return usable_logs(logs, "the observation's log-density", f"{self.name}.{self.observer}", t)

    def observe(self, x: np.ndarray, previous: np.ndarray | None, row: int, rng: Generator) -> np.ndarray:
        name = "observation" if self.observer == "observation" else "observe"
        with self._calling(name, t := self.rows.t[row]):
            laws: list[Any] = self._observation_laws(x, previous, row)
            drawn = (
                _draws(laws, rng)
                if name == "observation"
                else np.array([law.observed(rng) for law in laws]).T
            )
            return finite_draws(drawn, f"{self.name}.{name}", t)

    def coefficients(self, x: np.ndarray, time: float) -> tuple[np.ndarray, ...]:
        found = []
        for name in ("drift", "diffusion", "sensor"):
            with self._calling(name, time):
                found.append(
                    values := _numbers(lambda state, name=name: self._plain.call(name, state), x[None])
                )
                if not np.isfinite(values).all():
                    raise PfcoreError(fill_in("its value is {value}", values[~np.isfinite(values)][0]))
        return tuple(found)

    def _simulates(self, name: str) -> bool:
        return "rng" in bound_method(self.model, name)[1]

    @contextmanager
    def _calling(self, name: str, time: float) -> Iterator[None]:
        with calling(f"{self.name}.{name}", time, getattr(self.model, name, None)):
            yield

    def _row(self, row: int) -> Row:
        return row_at(self.rows, self.covariates, row)

    def _y(self, row: int) -> Any:
        return as_observed(self.record.observations[row])

    def _next_laws(self, name: str, x: np.ndarray, row: Row, *y: Any) -> list[Distribution]:
        laws = [self._plain.before(name, state, row, *y) for state in x.T.tolist()]
        for law in laws:
            if not isinstance(law, Distribution):
                raise not_a_law(law, may_simulate=name == "transition")
            if law.size != len(x):
                raise PfcoreError(f"its law {wrong_length(law.size, len(x))}")
        return laws

    def _observation_laws(self, x: np.ndarray, previous: np.ndarray | None, row: int) -> list[Distribution]:
        given, before = self._row(row), np.full_like(x, math.nan) if previous is None else previous
        pairs = zip(x.T.tolist(), before.T.tolist(), strict=True)
        laws = [self._plain.observation(state, given, earlier) for state, earlier in pairs]
        if len(sizes := {law.size for law in laws}) > 1:
            raise PfcoreError(f"one branch returns {min(sizes)} components and another {max(sizes)}")
        return laws


def _numbers(function: Callable[..., Any], x: np.ndarray) -> np.ndarray:
    return np.array([float(function(state)) for state in x.T.tolist()])
