"""A model's methods as compiled functions of whole clouds, for a filter that the user has written."""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from pfcore.backends.faults import Fault
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.numerics.streams import STREAM_WORDS
from pfcore.compiler.requirements import Checks, all_hold, new_state
from pfcore.compiler.simd.passes import compile_pass
from pfcore.compiler.simd.plans import given, plan_pass, row
from pfcore.compiler.tracing.graph import evaluate
from pfcore.dispatch import Value, as_scalar
from pfcore.engines.symbolic import RowInputs, Stage, SymbolicStep
from pfcore.models.record import Record

_LINE = 8
"""Floats in a cache line."""

_Build = Callable[[SymbolicStep, list[Value], list[Value]], Sequence[Value]]
"""From a step, the states and the states before them to what a method returns."""


class _Method:
    def __init__(self, traced: Any, build: _Build, stage: Stage) -> None:
        """The shared numbers are the row's number, its observation and the values of its row symbols."""
        names, d, channels = getattr(traced, "row_symbols", ()), traced.dimension, traced.channels
        others = {name: given(1 + channels + k) for k, name in enumerate(names)}
        step = SymbolicStep(
            traced, 0.0, RowInputs(given(0), [given(1 + k) for k in range(channels)], others, stage)
        )
        values = list(map(as_scalar, build(step, *([row(first + k) for k in range(d)] for first in (0, d)))))
        self._name, self._size, self._checks = traced.name, len(values), Checks.of(step.checks, values)
        compiled = compile_pass(plan_pass(dict(enumerate(values)), holds=all_hold(step.checks), peak=0.0))
        self._function, self._constants = compiled.routine.function, compiled.constants
        self._constants_place = self._constants.words.ctypes.data, self._constants.words.size

    def __call__(
        self, n: int, shared: np.ndarray, states: Sequence[np.ndarray], rng: Generator | None
    ) -> np.ndarray:
        """(value, particle). It is a view of a wider array."""
        room, n_read, n_first = -(-n // LANES) * LANES, sum(map(len, states)), STREAM_WORDS + len(shared)
        # One block holds the stream, the shared numbers, the source and the target, each on a cache line.
        block = np.empty(n_first + (n_read + self._size) * room + _LINE)
        address = block.ctypes.data
        first = n_first + -(address // 8 + n_first) % _LINE
        slots = block[first : first + (n_read + self._size) * room].reshape(-1, room)
        source, target, block[STREAM_WORDS:n_first] = slots[:n_read], slots[n_read:], shared
        for k, x in enumerate(states):
            source[k * len(x) : (k + 1) * len(x), :n] = x
        if n < room:
            source[:, n:] = source[:, :1]
        if rng:
            block[:STREAM_WORDS] = _random_words(rng).view(np.float64)
        inputs = address + 8 * STREAM_WORDS, len(shared), 0, 0, address + 8 * first, source.size
        outputs = address + 8 * (first + source.size), target.size, 0, room, address, STREAM_WORDS, 0, 0
        if math.isnan(self._function(n, *inputs, *outputs, *self._constants_place)):
            bindings = {given(k): value for k, value in enumerate(shared)}
            bindings |= {row(k): value[:n] for k, value in enumerate(source)}
            bindings |= {new_state(k): value[:n] for k, value in enumerate(target)}
            unnamed = self._name, shared[0], "a law's parameter is outside its range by a rounding error"
            method, time, problem = self._checks.first_failure(bindings) or unnamed
            raise Fault(method, float(evaluate([time], bindings)[0]), problem)
        return target[:, :n]


def _random_words(rng: Generator) -> np.ndarray:
    """Raw words are the quickest, but those of the Mersenne Twister have only 32 bits."""
    if isinstance(rng.bit_generator, np.random.MT19937):
        return rng.integers(2**64, size=STREAM_WORDS, dtype=np.uint64)
    return rng.bit_generator.random_raw(STREAM_WORDS)


_compiled: weakref.WeakKeyDictionary[Any, dict[Any, _Method]] = weakref.WeakKeyDictionary()


class CompiledSpace:
    """A `StateSpace` or a `DiffusionSpace`. Each call takes a new random stream from the generator."""

    def __init__(self, traced: Any, record: Record) -> None:
        self.traced, self.record, self._methods = traced, record, _compiled.setdefault(traced, {})
        inputs = [np.arange(len(record)), record.observations]
        if record.clock is None:
            self.rows = traced.rows(record)
            inputs.append(traced.row_values(record))
        self._shared = np.column_stack(inputs)

    def initial(self, n: int, rng: Generator) -> np.ndarray:
        return self._method("initial", lambda step, *_: step.initial())(n, self._shared[0], [], rng)

    def transition(self, x: np.ndarray, row: int, rng: Generator) -> np.ndarray:
        method = self._method("transition", lambda step, x, _: step.transition(x))
        return method(x.shape[1], self._shared[row], [x], rng)

    def log_likelihood(
        self, x: np.ndarray, previous: np.ndarray | None, y: np.ndarray, row: int
    ) -> np.ndarray:
        shared = self._shared[row].copy()
        shared[1 : 1 + len(y)] = y
        stage = Stage.GAP if any(map(math.isnan, y.tolist())) else Stage.OBSERVED
        method = self._method("weigh", lambda step, *states: [step.log_likelihood(*states)], stage)
        return method(x.shape[1], shared, self._states(x, previous), None)[0]

    def observe(self, x: np.ndarray, previous: np.ndarray | None, row: int, rng: Generator) -> np.ndarray:
        method = self._method("observe", SymbolicStep.observe)
        return method(x.shape[1], self._shared[row], self._states(x, previous), rng)

    def coefficients(self, x: np.ndarray, time: float) -> Any:
        method = self._method("coefficients", lambda step, x, _: step.coefficients(x[0], step.row))
        return tuple(method(len(x), np.array([time, 0.0]), [x[None]], None))

    def _states(self, x: np.ndarray, previous: Any) -> list[np.ndarray]:
        return [x, previous] if self.traced.x_previous else [x]

    def _method(self, name: str, build: _Build, stage: Stage = Stage.OBSERVED) -> _Method:
        if (name, stage) not in self._methods:
            self._methods[name, stage] = _Method(self.traced, build, stage)
        return self._methods[name, stage]
