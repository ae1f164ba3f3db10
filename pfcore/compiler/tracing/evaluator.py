"""Graphs in NumPy, on whole arrays of particles."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.tracing.failures import failure
from pfcore.compiler.tracing.nodes import Loop, Node, schedule
from pfcore.compiler.tracing.operations import CONDITIONS
from pfcore.dispatch import Value, numpy_function
from pfcore.distributions.noise import GeneratorNoise

_LOGICAL = ("logical_and", "logical_or", "logical_not")


class Evaluator:
    """Plans once how to compute `values`. Nothing is checked, and nothing warns."""

    def __init__(self, values: Iterable[Value]) -> None:
        values = list(values)
        nodes = schedule(values)
        self._symbols = [node for node in nodes if node.op == "symbol"]
        self._plan = _Plan(values, nodes, self._symbols)
        self._kinds = [node.data.partition(":")[0] for node in self._symbols]

    def __call__(
        self, bindings: Mapping[Any, Any], generator: np.random.Generator | None = None, n: int | None = None
    ) -> list[Any]:
        """A float or an array of floats for each value.

        Symbols are bound to numbers or to arrays, which have length `n` if that is given. Variates that are
        not bound come from `generator`.
        """
        noise = GeneratorNoise(generator, n) if generator is not None else None
        given: list[Any] = []
        for symbol, kind, is_read in zip(self._symbols, self._kinds, self._plan.reads, strict=True):
            if kind not in ("normal", "uniform") or symbol in bindings:
                given.append(np.asarray(bindings[symbol], np.float64)[()])
            elif noise is None:
                raise KeyError(symbol)
            else:
                given.append(getattr(noise, kind)() if is_read else 0.0)
        with np.errstate(all="ignore"):
            return self._plan.run(given, noise, n)


class _Instruction(NamedTuple):
    function: Callable[..., Any]
    arguments: list[int]
    result: int
    spent: list[int]
    #: An argument whose array may take the result. Slot 0 holds the noise, and stands for none.
    reusable: int


class _Plan:
    """Steps on numbered slots. Conditions are Boolean between steps, and floats at the end."""

    def __init__(self, values: Sequence[Value], nodes: Sequence[Node], given: Sequence[Node]) -> None:
        self._slots: list[Any] = [None] * (1 + len(given))
        self._places = {id(node): 1 + k for k, node in enumerate(given)}
        self._as_floats: dict[int, int] = {}
        self._calls: list[tuple[Callable[..., Any], list[int], int]] = []
        self._wanted: dict[int, set[int]] = {}
        for node in nodes:
            if node.op == "result":
                self._wanted.setdefault(id(node.args[0]), set()).add(node.data)
        for node in nodes:
            if id(node) not in self._places:
                self._places[id(node)] = self._add(*self._call(node))
        self._outputs = list(map(self._number, values))
        read = {slot for _, arguments, _ in self._calls for slot in arguments} | set(self._outputs)
        self.reads = [1 + k in read for k in range(len(given))]
        self._steps = self._with_lifetimes()

    def _add(self, function: Callable[..., Any], arguments: list[int]) -> int:
        self._slots.append(None)
        self._calls.append((function, arguments, len(self._slots) - 1))
        return len(self._slots) - 1

    def _place(self, value: Value) -> int:
        if isinstance(value, Node):
            return self._places[id(value)]
        self._slots.append(np.float64(value))
        return len(self._slots) - 1

    def _number(self, value: Value) -> int:
        if not isinstance(value, Node) or value.op not in CONDITIONS:
            return self._place(value)
        if id(value) not in self._as_floats:
            self._as_floats[id(value)] = self._add(_floats, [self._place(value)])
        return self._as_floats[id(value)]

    def _call(self, node: Node) -> tuple[Callable[..., Any], list[int]]:
        op, args, data = node.op, node.args, node.data
        if op in _LOGICAL:
            return numpy_function(op), list(map(self._place, args))
        if op == "where":
            return _where, [self._place(args[0]), self._number(args[1]), self._number(args[2])]
        if op == "sample":
            return lambda noise, *rest: getattr(noise, data)(*rest), [0, *map(self._number, args[1:])]
        if op == "loop":
            plan = _LoopPlan(Loop.of(node), self._wanted.get(id(node), set()))
            return plan.run, [0, *map(self._number, plan.inputs)]
        if op == "result":
            return lambda results: results[data], [self._place(args[0])]
        if op == "lookup":
            return functools.partial(numpy_function("take"), np.frombuffer(data)), [self._number(args[0])]
        function = failure if op == "failure" else numpy_function(op.removeprefix("moderate_"))
        return function, list(map(self._number, args))

    def _with_lifetimes(self) -> list[_Instruction]:
        arithmetic = {result for function, _, result in self._calls if _gives_floats(function)}
        # Any function but a ufunc may hand its argument on.
        shared = {
            k for function, slots, _ in self._calls if not isinstance(function, np.ufunc) for k in slots
        }
        needed, steps = {0, *self._outputs}, []
        for function, arguments, result in reversed(self._calls):
            spent = [slot for slot in set(arguments) if slot not in needed]
            needed.update(arguments)
            own = (slot for slot in spent if slot in arithmetic and slot not in shared)
            steps.append(
                _Instruction(function, arguments, result, spent, next(own, 0) * (result in arithmetic))
            )
        return steps[::-1]

    def run(self, given: Sequence[Any], noise: GeneratorNoise | None, n: int | None) -> list[Any]:
        slots = self._slots.copy()
        slots[: 1 + len(given)] = noise, *given
        for function, arguments, result, spent, reusable in self._steps:
            values = [slots[slot] for slot in arguments]
            if reusable and (room := slots[reusable]).shape == (n,):
                slots[result] = function(*values, room)
            else:
                slots[result] = function(*values)
            for slot in spent:
                slots[slot] = None
        return [slots[slot] for slot in self._outputs]


def _gives_floats(function: Any) -> bool:
    # NumPy's minimum and maximum take their output by keyword alone.
    return isinstance(function, np.ufunc) and function.__name__ not in (*CONDITIONS, "minimum", "maximum")


def _floats(condition: Any) -> Any:
    return np.asarray(condition, np.float64)[()]


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(condition, yes, no) if condition.ndim else yes if condition else no


class _LoopPlan:
    """Each turn works on the particles that are still in the loop."""

    def __init__(self, loop: Loop, wanted: set[int]) -> None:
        while True:
            inside, outside = loop.body(wanted)
            own = [node for node in inside if node.op == "local"]
            if (read := {node.data[2] for node in own if node.data[1] == "carried"}) <= wanted:
                break
            wanted = wanted | read
        self._kept, self._locals = sorted(wanted), [node.data[1:] for node in own]
        self._draws = bool(loop.draws)
        self.inputs = [loop.enter, *(loop.initial[k] for k in self._kept), *outside]
        self._turn = _Plan([loop.again, *(loop.following[k] for k in self._kept)], inside, [*own, *outside])

    def run(self, noise: GeneratorNoise | None, *given: Any) -> dict[int, Any]:
        if self._draws and noise is None:
            raise KeyError("a loop that draws needs a generator")
        shape = np.broadcast_shapes(*map(np.shape, given), noise.shape if noise and self._draws else ())
        again, *values = (np.broadcast_to(item, shape).ravel() if np.ndim(item) else item for item in given)
        size, n_kept = int(np.prod(shape)), len(self._kept)
        results, lanes = np.empty((n_kept, size)), np.arange(size)
        while again.any():
            if not again.all():
                staying, leaving = np.flatnonzero(again), np.flatnonzero(again == 0)
                for result, value in zip(results, values, strict=False):
                    result[lanes[leaving]] = value[leaving] if np.ndim(value) else value
                lanes, values = lanes[staying], [item[staying] if np.ndim(item) else item for item in values]
            inner = GeneratorNoise(noise.generator, len(lanes)) if noise else None
            carried = dict(zip(self._kept, values, strict=False))
            own = [
                carried[k] if kind == "carried" else _variate(inner, kind, is_read)
                for (kind, k), is_read in zip(self._locals, self._turn.reads, strict=False)
            ]
            again, *values[:n_kept] = self._turn.run([*own, *values[n_kept:]], inner, len(lanes))
        for result, value in zip(results, values, strict=False):
            result[lanes] = value
        return {k: result.reshape(shape)[()] for k, result in zip(self._kept, results, strict=True)}


def _variate(noise: GeneratorNoise | None, kind: str, is_read: bool) -> Any:
    return getattr(noise, kind)() if is_read and kind != "active" else np.float64(1)
