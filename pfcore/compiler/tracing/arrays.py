"""Vectors and matrices that may hold symbols, or be indexed by them."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pfcore.compiler.tracing import array_nodes  # noqa: F401
from pfcore.compiler.tracing.branches import require
from pfcore.compiler.tracing.context import Untraceable
from pfcore.compiler.tracing.graph import HANDLERS, Expr, apply, node
from pfcore.compiler.tracing.operations import CONDITIONS
from pfcore.dispatch import Symbolic, Value, as_scalar, dot, numpy_function, take
from pfcore.errors import PfcoreError


class Array(np.ndarray, Symbolic):
    """A NumPy array inside traced code."""

    def dispatch(self, op: str, args: Sequence[Any]) -> Value:
        if op == "method":
            return HANDLERS["method"](*args)
        return take(_plain(args[0]), args[1]) if op == "take" else apply(op, *args)

    def __getitem__(self, index: Any) -> Any:
        return look_up(self, index) if holds_symbols(index) else super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if not holds_symbols(index):
            super().__setitem__(index, value)
        elif self.dtype != object:
            raise Untraceable("it assigns to an array of integers at a place that depends on the state")
        elif _is_mask(index) and np.ndim(_objects(value)) == 0:
            super().__setitem__(..., apply("where", index, value, self))
        elif isinstance(index, Expr) and self.ndim == 1:
            position = position_in(index, len(self))
            super().__setitem__(
                ..., [apply("where", position == k, value, old) for k, old in enumerate(self)]
            )
        else:
            super().__setitem__(index, value)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        if not holds_symbols(self):
            return super().astype(dtype, *args, **options)
        return _converted(self, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        return call_function(function, args, options)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)


class Indexable:
    """Lets a list or tuple of numbers be indexed by a symbol."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Expr):
            return look_up(_plain(self), index)
        return super().__getitem__(index)  # type: ignore[misc]


class Unchanging:
    """Traced code has a copy of the user's list or dict, so a change to it would be lost."""

    def __setitem__(self, *_: Any, **__: Any) -> Any:
        raise PfcoreError(
            "it changes a list or dict, but a model keeps nothing between calls; put it in the state"
        )

    append = extend = insert = pop = update = setdefault = remove = clear = __delitem__ = __setitem__


class List(Unchanging, Indexable, list):  # type: ignore[type-arg]
    pass


class Tuple(Indexable, tuple):  # type: ignore[type-arg]
    pass


def holds_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(item, Expr) for item in value.flat)
    return any(map(holds_symbols, value)) if isinstance(value, list | tuple) else isinstance(value, Expr)


def vector(items: Iterable[Value]) -> Array:
    """A read-only vector."""
    array = _objects(list(items)).view(Array)
    array.flags.writeable = False
    return array


def writable(items: Iterable[Value]) -> Array:
    return _objects(list(items)).view(Array)


def _is_mask(index: Any) -> bool:
    items = index.flat if isinstance(index, np.ndarray) else ()
    return any(isinstance(item, Expr) and item.op in CONDITIONS for item in items)


def position_in(index: Expr, size: int) -> Value:
    require((index >= -size) & (index < size), f"index {{value}} is out of range for {size} values", index)
    return np.floor(apply("where", index < 0, index + size, index))


def _converted(value: Any, dtype: Any) -> Any:
    """A copy of an array that holds symbols."""
    kind, array = np.dtype(dtype or float), wrap(_objects(value))
    if kind.kind in "iub":
        return apply("not_equal", array, 0.0) if kind.kind == "b" else apply("trunc", array)
    if kind not in (np.float64, object):
        raise Untraceable(f"it computes in {kind}, and compiled code in float64")
    return array


def look_up(table: np.ndarray, index: Any) -> Value:
    """table[index], where some of the indices are symbols."""
    first, *rest = index if isinstance(index, tuple) else (index,)
    if _is_mask(first):
        raise Untraceable("it selects by a mask, so the length depends on the state; use np.where")
    if isinstance(first, slice):
        return wrap(_objects([row[tuple(rest)] for row in table.view(Array)[first]]))
    if not isinstance(first, Expr):
        return table.view(Array)[first][tuple(rest)]
    size, position = len(table), position_in(first, len(table))

    def choose(column: np.ndarray) -> Value:
        if not holds_symbols(column):
            return node("lookup", [position], column.astype(np.float64).tobytes())
        return functools.reduce(
            lambda other, k: apply("where", position == k, column[k], other), range(size), math.nan
        )

    columns = np.asarray(table).reshape(size, -1).T
    chosen = wrap(_objects([choose(column) for column in columns]).reshape(table.shape[1:]))
    return chosen[tuple(rest)] if rest else chosen


def wrap(result: Any) -> Any:
    """What NumPy returned, made able to take symbols."""
    if isinstance(result, np.ndarray) and result.ndim == 0:
        return result.item()
    if isinstance(result, np.ndarray):
        return (result.astype(object) if result.dtype.kind == "f" else result).view(Array)
    return tuple(map(wrap, result)) if type(result) is tuple else result


def _objects(value: Any) -> np.ndarray:
    return np.array(value, dtype=object)


def _plain(value: Any) -> Any:
    """The argument as NumPy knows it: float arrays where possible, else object arrays."""
    if isinstance(value, Indexable) or (isinstance(value, np.ndarray) and value.dtype == object):
        return _objects(value) if holds_symbols(value) else np.array(value, dtype=np.float64)
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return np.asarray(value) if isinstance(value, Array) else value


def _elementwise(op: str, n_args: int) -> np.ufunc:
    return np.frompyfunc(lambda *args: apply(op, *args), n_args, 1)


def apply_elementwise(op: str, args: Sequence[Any]) -> Value:
    if holds_symbols(args):
        with np.errstate(all="ignore"):
            return wrap(_elementwise(op, len(args))(*map(_objects, args)))
    result = numpy_function(op)(*map(_plain, args))
    return wrap(result) if any(isinstance(arg, Array) for arg in args) else result


def _matmul(left: Any, right: Any) -> Value:
    left, right = _objects(left), _objects(right)
    if not (left.ndim and right.ndim):
        return apply("multiply", left, right)
    if left.shape[-1] != right.shape[0]:
        raise ValueError(f"shapes {left.shape} and {right.shape} do not match in a matrix product")
    columns = right.reshape(len(right), -1).T
    products = [dot(row, column) for row in left.reshape(-1, len(right)) for column in columns]
    return wrap(_objects(products).reshape(left.shape[:-1] + right.shape[1:]))


def call_ufunc(ufunc: np.ufunc, method: str, args: Sequence[Any], options: dict[str, Any]) -> Value:
    (out,) = options.pop("out", None) or (None,)
    if not holds_symbols(args):
        options.pop("dtype", None)
        result = wrap(getattr(ufunc, method)(*map(_plain, args), **options))
    elif method != "__call__":
        kept = {name: options[name] for name in ("axis", "keepdims") if name in options}
        array = _objects(args[0])
        if kept.get("axis", 0) is None:
            array, kept = array.ravel(), {}
        result = wrap(
            getattr(_elementwise(ufunc.__name__, 2), method)(array, *map(_objects, args[1:]), **kept)
        )
    elif ufunc is np.matmul:
        result = _matmul(*args)
    else:
        result = apply(ufunc.__name__, *args)
    if out is None:
        return result
    if out.dtype == object and out.flags.writeable:
        out[...] = result
        return out
    # `x += ...` on the state, or on an array of plain numbers: the name is bound to a new array.
    return result


def _interpolate(at: Value, knots: Any, heights: Any) -> Value:
    result = heights[0]
    for k in range(len(knots) - 1):
        share = (np.clip(at, knots[k], knots[k + 1]) - knots[k]) / (knots[k + 1] - knots[k])
        result = result + share * (heights[k + 1] - heights[k])
    return result


def _clip(value: Value, a_min: Value = None, a_max: Value = None) -> Value:
    return apply("clip", value, -math.inf if a_min is None else a_min, math.inf if a_max is None else a_max)


_FUNCTIONS: dict[Any, Any] = {
    np.where: lambda *args: apply("where", *args),
    np.clip: _clip,
    np.dot: _matmul,
    np.interp: _interpolate,
    np.round: lambda value, decimals=0: np.rint(value * 10.0**decimals) / 10.0**decimals,
    np.linalg.norm: lambda value: np.sqrt(dot(_objects(value).flat, _objects(value).flat)),
    np.sum: lambda value, axis=None: call_ufunc(np.add, "reduce", [value], {"axis": axis}),
    np.max: lambda value, axis=None: call_ufunc(np.maximum, "reduce", [value], {"axis": axis}),
    np.min: lambda value, axis=None: call_ufunc(np.minimum, "reduce", [value], {"axis": axis}),
    np.mean: lambda value: sum(_objects(value).flat) / _objects(value).size,
    np.float64: as_scalar,
    np.isscalar: lambda value: isinstance(value, Expr),
    np.iterable: lambda value: not isinstance(value, Expr),
}


def call_function(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Value:
    """Any NumPy function. Those that only arrange or multiply elements work on symbols as they are."""
    options = {name: _plain(value) for name, value in options.items()}
    if not holds_symbols([*args, *options.values()]):
        return wrap(function(*map(_plain, args), **options))
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*args, **options)
    if function in (np.array, np.asarray):
        return _converted(args[0], args[1] if args[1:] else options.get("dtype"))
    options.pop("dtype", None)
    try:
        plain = [_objects(arg) if isinstance(arg, Expr) else _plain(arg) for arg in args]
        return wrap(function(*plain, **options))
    except TypeError:
        raise Untraceable(f"numpy's {function.__name__} has no compiled form") from None


HANDLERS.update(ufunc=call_ufunc, function=call_function, elementwise=apply_elementwise)
