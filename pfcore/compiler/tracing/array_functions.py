"""The functions of NumPy and SciPy that take symbols. Each signature lists the keywords that compile."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfcore.compiler.tracing.array_calls import ALWAYS, FUNCTIONS, call_function, tried, written
from pfcore.compiler.tracing.arrays import (
    BOOL,
    FLOAT,
    INT,
    Array,
    Kinds,
    array_of,
    as_array,
    converted,
    holds_symbols,
    kinds_of,
    lifted,
    plain,
    promoted,
    storage,
)
from pfcore.compiler.tracing.context import Untraceable
from pfcore.compiler.tracing.graph import Expr, apply
from pfcore.dispatch import Value


def stands_for(*functions: Any, always: bool = False) -> Callable[[Any], Any]:
    def register(stand_in: Any) -> Any:
        FUNCTIONS.update(dict.fromkeys(functions, stand_in))
        ALWAYS.update(functions if always else ())
        return stand_in

    return register


def _numpy(names: str) -> list[Any]:
    """Return the functions of these names that the installed NumPy has."""
    return [getattr(np, name) for name in names.split() if hasattr(np, name)]


def constant(function: Any, *values: Any) -> Any:
    """Check that these arguments of a function hold no symbols."""
    if holds_symbols(values):
        raise Untraceable(
            f"an argument of numpy's {function.__name__} that must be constant depends on the state"
        )
    return plain(values)


def _kinds(dtype: Any, value: Any) -> Kinds:
    if dtype is None:
        return kinds_of(value)
    if np.dtype(dtype) == np.object_:  # each element keeps its own type
        return kinds_of(value) | FLOAT
    return frozenset([np.dtype(dtype).type])


def where(condition: Any, yes: Any, no: Any) -> Any:
    """np.where, whose result can take symbols even if its arguments are constants."""
    return call_function(np.where, [condition, yes, no], {})


# Making arrays, and moving their elements.


@stands_for(np.array, always=True)
def _array(object: Any, dtype: Any = None, *, copy: Any = True, order: Any = "K", ndmin: int = 0) -> Any:
    kinds = _kinds(dtype, object)
    is_same = isinstance(object, Array) and kinds == kinds_of(object)
    if not (is_same or holds_symbols(object)):
        return as_array(np.array(plain(object), dtype, order=order, ndmin=ndmin))
    items = storage(object if is_same else converted(object, kinds))
    arranged = np.array(items, copy=copy or None, order=order, ndmin=ndmin)
    if arranged.dtype != np.object_:
        return arranged.view(Array)
    return object if is_same and arranged is items else array_of(arranged, kinds)


@stands_for(np.asarray, np.asanyarray, always=True)
def _asarray(a: Any, dtype: Any = None, order: Any = "K") -> Any:
    return _array(a, dtype, copy=None, order=order)


@stands_for(np.full)
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    values = storage(converted(fill_value, kinds := _kinds(dtype, fill_value)))
    return array_of(np.broadcast_to(values, *constant(np.full, shape)).astype(object, order="C"), kinds)


@stands_for(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Any:
    result = np.empty_like(storage(a), object)
    result[...] = storage(converted(fill_value, kinds := _kinds(dtype, a)))
    return array_of(result, kinds)


def _arranging(function: Any) -> Callable[..., Any]:
    """Wrap a function that rearranges its first argument, perhaps as a view. NumPy rearranges the symbols."""

    def arrange(array: Any, /, *args: Any, **options: Any) -> Any:
        options = dict(zip(options, constant(function, *options.values()), strict=True))
        result = function(storage(array), *constant(function, *args), **options)
        return _with_kinds(result, kinds_of(array))

    return arrange


def _with_kinds(result: Any, kinds: Kinds) -> Any:
    if isinstance(result, list | tuple):
        return type(result)(_with_kinds(item, kinds) for item in result)
    result = result if isinstance(result, np.ndarray) else storage(result).astype(object)
    return array_of(result, kinds) if result.dtype == object else result.view(Array)


def _joining(function: Any) -> Callable[..., Any]:
    def join(arrays: Any, /, *args: Any, dtype: Any = None, **options: Any) -> Any:
        kinds = promoted(*set(map(kinds_of, arrays)))
        parts = [storage(item).astype(object) for item in arrays]
        joined = array_of(function(parts, *constant(function, *args), **options), kinds)
        return joined if dtype is None else converted(joined, _kinds(dtype, joined))

    return join


_ARRANGING = """
    array_split broadcast_to delete diag diagflat diagonal expand_dims flip fliplr flipud hsplit
    matrix_transpose moveaxis ravel real repeat reshape resize roll rot90 split squeeze swapaxes tile
    transpose tril triu unstack vsplit
"""
for _function in _numpy(_ARRANGING):
    stands_for(_function, always=True)(_arranging(_function))
for _function in _numpy("column_stack concatenate dstack hstack stack vstack"):
    stands_for(_function)(_joining(_function))
for _function in _numpy("ndim shape size"):
    stands_for(_function)(lambda a, *axis, ask=_function: ask(storage(a), *axis))


@stands_for(np.append)
def _append(arr: Any, values: Any, axis: int | None = None) -> Any:
    return FUNCTIONS[np.concatenate]([arr, values], axis=axis)


@stands_for(np.block)
def _block(arrays: Any) -> Any:
    def objects(item: Any) -> Any:
        return list(map(objects, item)) if isinstance(item, list) else storage(item).astype(object)

    return array_of(np.block(objects(arrays)), kinds_of(arrays))


@stands_for(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    new, (obj,) = storage(converted(values, kinds_of(arr))), constant(np.insert, obj)
    return array_of(np.insert(storage(arr).astype(object), obj, new, axis), kinds_of(arr))


@stands_for(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric") or np.ndim(constant_values):
        raise Untraceable("np.pad compiles only where it copies elements or adds one constant")
    items = storage(array)
    places = np.pad(np.arange(1, items.size + 1).reshape(items.shape), *constant(np.pad, pad_width), mode)  # type: ignore[call-overload]
    filling = storage(converted(constant_values, kinds_of(array))).astype(object)
    return array_of(np.append(filling, items)[places], kinds_of(array))


@stands_for(np.take)
def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    array = as_array(a).ravel() if axis is None else as_array(a)
    found = array[(slice(None),) * ((axis or 0) % array.ndim) + (converted(indices, INT),)]
    return found.copy() if isinstance(found, Array) else found


@stands_for(np.linspace)
def _linspace(start: Any, stop: Any, num: int = 50) -> Any:
    if np.ndim(start) or np.ndim(stop) or operator.index(num) < 2:
        raise Untraceable("np.linspace compiles for two or more points between two numbers")
    points = lifted(lambda k: k * ((stop - start) / (num - 1)) + start, np.arange(num))
    points[-1] = stop
    return points


# Changing an array in place.


@stands_for(np.fill_diagonal, always=True)
def _fill_diagonal(a: Any, val: Any) -> None:
    np.fill_diagonal(marked := np.zeros(a.shape, bool), True)
    a[marked] = _repeated(val, int(marked.sum()))


def _repeated(values: Any, size: int) -> Any:
    return array_of(np.resize(storage(values).astype(object), size), kinds_of(values))


@stands_for(np.putmask, always=True)
def _putmask(a: Any, mask: Any, values: Any) -> None:
    a[...] = where(np.reshape(as_array(mask), a.shape), _repeated(values, a.size).reshape(a.shape), a)


@stands_for(np.copyto, always=True)
def _copyto(dst: Any, src: Any, *, where: Any = True) -> None:
    written(dst, src, where)


@stands_for(np.put, always=True)
def _put(a: Any, ind: Any, v: Any) -> None:
    flat, places = a.flatten(), np.ravel(as_array(ind))
    flat[places] = _repeated(v, places.size)
    a[...] = flat.reshape(a.shape)


@stands_for("ufunc.at")
def _at(ufunc: np.ufunc, a: Any, indices: Any, *others: Any) -> None:
    """Unlike `a[indices] += b`, this applies a repeated index each time."""
    places = np.ravel(places_shaped := as_array(np.arange(a.size).reshape(a.shape))[indices])
    columns = [np.ravel(np.broadcast_to(as_array(item), np.shape(places_shaped))) for item in others]
    flat = a.flatten()
    for place, *values in zip(places, *columns, strict=True):
        flat[place] = ufunc(flat[place], *values)
    a[...] = flat.reshape(a.shape)


# Element by element.


@stands_for(np.where)
def selected(condition: Any, x: Any, y: Any, /) -> Any:
    return lifted(
        functools.partial(apply, "where"), condition, x, y, kinds=tried(np.where, condition, x, y)[1]
    )


@stands_for(np.select)
def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    if any(np.bool_ not in kinds_of(condition) for condition in condlist):
        raise TypeError("np.select needs conditions that are truth values")
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = selected(condition, choice, default)
    return default


@stands_for(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    ends = -math.inf if low is None else low, math.inf if high is None else high
    return lifted(functools.partial(apply, "clip"), a, *ends, kinds=tried(np.clip, a, low, high)[1])


@stands_for(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    _, kinds = tried(np.round, a, *constant(np.round, decimals))
    if kinds == INT and decimals >= 0:
        return converted(a, INT)
    return lifted(lambda item: apply("numpy_round", item, decimals), a, kinds=kinds)


@stands_for(np.nan_to_num)
def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = np.finfo(float).max
    high, low = largest if posinf is None else posinf, -largest if neginf is None else neginf

    def finite(item: Value) -> Value:
        item = apply("where", item == math.inf, high, apply("where", item == -math.inf, low, item))
        return apply("where", apply("isnan", item), nan, item)

    return lifted(finite, x, kinds=kinds_of(x))


@stands_for(np.isclose)
def is_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    def are_close(a: Value, b: Value, rtol: Value, atol: Value) -> Value:
        near = apply("logical_and", abs(a - b) <= atol + rtol * abs(b), abs(b) < math.inf)
        return apply("logical_or", near, a == b)

    return lifted(are_close, a, b, rtol, atol, kinds=BOOL)


@stands_for(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    x = as_array(x)
    return functools.reduce(lambda value, term: np.add(value * x, term), as_array(p), np.zeros_like(x))


@stands_for(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1) -> Any:
    array = np.moveaxis(as_array(a), axis, 0)
    for _ in range(n):
        array = array[1:] != array[:-1] if kinds_of(array) == BOOL else array[1:] - array[:-1]
    return np.moveaxis(array, 0, axis)


@stands_for("ufunc.outer")
def _outer_of(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    return ufunc(np.reshape(a, np.shape(a) + (1,) * np.ndim(b)), b)


def _at_least(dimensions: int) -> Callable[[Any], Any]:
    return lambda a, /: _array(a, copy=None, ndmin=dimensions)


FUNCTIONS.update(
    {
        np.copy: lambda a, order="K": _array(a, order=order),
        np.ascontiguousarray: lambda a, dtype=None: _array(a, dtype, copy=None, order="C", ndmin=1),
        np.atleast_1d: _at_least(1),
        np.atleast_2d: _at_least(2),
        np.zeros_like: lambda a, dtype=None: _full_like(a, False, dtype),
        np.empty_like: lambda a, dtype=None: _full_like(a, False, dtype),
        np.ones_like: lambda a, dtype=None: _full_like(a, True, dtype),
        np.isscalar: lambda element: isinstance(element, Expr),
        np.iterable: lambda y: not isinstance(y, Expr),
        np.divmod: lambda a, b: (np.floor_divide(a, b), np.remainder(a, b)),
    }
)
ALWAYS.update([np.ascontiguousarray, np.atleast_1d, np.atleast_2d])
