"""Evaluate graphs in NumPy on whole arrays of particles.

The elements of an array node lie along the last axis.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS, Loop, Node, schedule
from pfcore.compiler.tracing.operations import CONDITIONS, failure, function_of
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

    def value(self, bindings: Mapping[Any, Any]) -> Any:
        """The first value."""
        return self(bindings)[0]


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
        self._arrays = {self._places[id(node)] for node in nodes if node.length}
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
        if node.op in ARRAY_OPERATIONS:
            return _array_function(node), list(map(self._number, node.args))
        if node.length:
            function, slots = self._scalar_call(node)
            numbers = [isinstance(arg, Node) and not arg.length for arg in node.args]
            pairs = zip(slots, numbers, strict=True)
            return function, [self._add(_column, [slot]) if is_number else slot for slot, is_number in pairs]
        return self._scalar_call(node)

    def _scalar_call(self, node: Node) -> tuple[Callable[..., Any], list[int]]:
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
        function = failure if op == "failure" else function_of(op.removeprefix("moderate_"))
        return function, list(map(self._number, args))

    def _with_lifetimes(self) -> list[_Instruction]:
        arithmetic = {result for function, _, result in self._calls if _gives_floats(function)} - self._arrays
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


def _column(number: Any) -> Any:
    return np.asarray(number)[..., None]


def _array_function(node: Node) -> Callable[..., Any]:
    data = node.data
    match node.op:
        case "pack":
            return lambda *numbers: np.moveaxis(np.array(_alike(numbers)), 0, -1)
        case "table":
            return lambda: np.frombuffer(data)
        case "gather":
            places = np.frombuffer(data, np.int64)
            is_slice = (np.diff(places) == 1).all()
            index = slice(places[0], places[-1] + 1) if is_slice else places
            return lambda array: array[..., index]
        case "concatenate":
            return lambda *arrays: np.concatenate(_over_same_particles(arrays), axis=-1)
        case "element":
            return lambda array: array[..., data][()]
        case "reduce":
            reduce = numpy_function(data[0]).reduce  # type: ignore[attr-defined]
            return lambda array: _floats(reduce(_split(array, data[1]) if data[1] else array, axis=-1))
        case "scan":
            accumulate = numpy_function(data[0]).accumulate  # type: ignore[attr-defined]
            return lambda array: _floats(accumulate(_split(array, data[1]), axis=-1)).reshape(array.shape)
        case "matmul":
            return functools.partial(_matmul, *data)
    return _pick if node.length else lambda array, index: _pick(array, _column(index))[..., 0][()]


def _alike(numbers: Sequence[Any]) -> Sequence[Any]:
    shapes = {number.shape for number in numbers}
    if len(shapes) == 1:
        return numbers
    shape = np.broadcast_shapes(*shapes)
    return [number if number.shape == shape else np.broadcast_to(number, shape) for number in numbers]


def _over_same_particles(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    shape = np.broadcast_shapes(*{array.shape[:-1] for array in arrays})
    return [np.broadcast_to(array, (*shape, array.shape[-1])) for array in arrays]


def _split(array: np.ndarray, *leading: int) -> np.ndarray:
    return array.reshape(*array.shape[:-1], *leading, array.shape[-1] // math.prod(leading))


def _matmul(batches: int, m: int, n: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # A matrix that all particles share makes one large product, which BLAS does far faster than many small.
    if batches == 1 and right.ndim == 1:
        product = left.reshape(-1, len(right) // n) @ _split(right, n).T
        return product.reshape(*left.shape[:-1], m * n)
    if batches == 1 and left.ndim == 1:
        product = _matmul(1, n, m, right, left)
        return _split(product, n).swapaxes(-1, -2).reshape(product.shape)
    product = _split(left, batches, m) @ _split(right, batches, n).swapaxes(-1, -2)
    return product.reshape(*product.shape[:-3], batches * m * n)


def _pick(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    places = np.fmin(np.fmax(index, 0), array.shape[-1] - 1).astype(np.intp)
    array, places = _over_same_particles([array, places])
    return np.take_along_axis(array, places, axis=-1)


class _LoopPlan:
    """The plan for evaluating a loop. Each turn works only on the particles that are still in the loop."""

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
        self._lengths = [getattr(item, "length", 0) for item in self.inputs]
        self._turn = _Plan([loop.again, *(loop.following[k] for k in self._kept)], inside, [*own, *outside])

    def run(self, noise: GeneratorNoise | None, *given: Any) -> dict[int, Any]:
        if self._draws and noise is None:
            raise KeyError("a loop that draws needs a generator")
        tails = [(length,) if length else () for length in self._lengths]
        shapes = [item.shape[: item.ndim - len(tail)] for item, tail in zip(given, tails, strict=True)]
        shape = np.broadcast_shapes(*set(shapes), noise.shape if noise and self._draws else ())
        size, n_kept = math.prod(shape), len(self._kept)
        again, *values = (
            np.broadcast_to(item, shape + tail).reshape(size, *tail) if own else item
            for item, own, tail in zip(given, shapes, tails, strict=True)
        )
        results, lanes = np.empty((n_kept, size)), np.arange(size)
        while again.any():
            if not again.all():
                staying, leaving = np.flatnonzero(again), np.flatnonzero(again == 0)
                for result, value in zip(results, values, strict=False):
                    result[lanes[leaving]] = value[leaving] if np.ndim(value) else value
                lanes, pairs = lanes[staying], zip(values, tails[1:], strict=True)
                values = [item[staying] if np.ndim(item) > len(tail) else item for item, tail in pairs]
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
