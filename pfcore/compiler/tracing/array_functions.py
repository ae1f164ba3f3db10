"""The functions of NumPy and SciPy that take symbols. Each signature lists the keywords that compile."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from pfcore.compiler.tracing import array_operations as operations
from pfcore.compiler.tracing.arrays import (
    ALWAYS,
    BOOL,
    FLOAT,
    FUNCTIONS,
    INT,
    Array,
    Kinds,
    array_of,
    as_array,
    call_function,
    converted,
    holds_symbols,
    kinds_of,
    lifted,
    operation_for,
    plain,
    promoted,
    storage,
    tried,
    written,
)
from pfcore.compiler.tracing.branches import require
from pfcore.compiler.tracing.context import Untraceable, digest_forms
from pfcore.compiler.tracing.graph import Expr, apply
from pfcore.dispatch import Value

_LONGEST_SORT = 64


def stands_for(*functions: Any, always: bool = False) -> Callable[[Any], Any]:
    def register(stand_in: Any) -> Any:
        FUNCTIONS.update(dict.fromkeys(functions, stand_in))
        ALWAYS.update(functions if always else ())
        return stand_in

    return register


def _numpy(names: str) -> list[Any]:
    """Those of these functions that the installed NumPy has."""
    return [getattr(np, name) for name in names.split() if hasattr(np, name)]


def _constant(function: Any, *values: Any) -> Any:
    if holds_symbols(values):
        raise Untraceable(
            f"an argument of numpy's {function.__name__} that sets a shape depends on the state"
        )
    return plain(values)


def _kinds(dtype: Any, value: Any) -> Kinds:
    if dtype is None or np.dtype(dtype) == object:
        return kinds_of(value)
    return frozenset([np.dtype(dtype).type])


def where(condition: Any, yes: Any, no: Any) -> Any:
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
    return array_of(np.broadcast_to(values, *_constant(np.full, shape)).astype(object, order="C"), kinds)


@stands_for(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Any:
    result = np.empty_like(storage(a), object)
    result[...] = storage(converted(fill_value, kinds := _kinds(dtype, a)))
    return array_of(result, kinds)


def _arranging(function: Any) -> Callable[..., Any]:
    """A function that rearranges its first argument, perhaps as a view. NumPy does that on the objects."""

    def arrange(array: Any, /, *args: Any, **options: Any) -> Any:
        options = dict(zip(options, _constant(function, *options.values()), strict=True))
        result = function(storage(array), *_constant(function, *args), **options)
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
        joined = array_of(function(parts, *_constant(function, *args), **options), kinds)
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
    new = storage(converted(values, kinds_of(arr)))
    return array_of(
        np.insert(storage(arr).astype(object), *_constant(np.insert, obj), new, axis), kinds_of(arr)
    )


@stands_for(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric") or np.ndim(constant_values):
        raise Untraceable("np.pad compiles only where it copies elements or adds one constant")
    items = storage(array)
    places = np.pad(np.arange(1, items.size + 1).reshape(items.shape), *_constant(np.pad, pad_width), mode)  # type: ignore[call-overload]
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
    a[marked] = _repeated(val, np.count_nonzero(marked))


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
def _where(condition: Any, x: Any, y: Any, /) -> Any:
    return lifted(
        functools.partial(apply, "where"), condition, x, y, kinds=tried(np.where, condition, x, y)[1]
    )


@stands_for(np.select)
def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    if any(np.bool_ not in kinds_of(condition) for condition in condlist):
        raise TypeError("np.select needs conditions that are truth values")
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


@stands_for(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    ends = -math.inf if low is None else low, math.inf if high is None else high
    return lifted(functools.partial(apply, "clip"), a, *ends, kinds=tried(np.clip, a, low, high)[1])


@stands_for(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    _, kinds = tried(np.round, a, *_constant(np.round, decimals))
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
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    def is_close(a: Value, b: Value, rtol: Value, atol: Value) -> Value:
        near = apply("logical_and", abs(a - b) <= atol + rtol * abs(b), abs(b) < math.inf)
        return apply("logical_or", near, a == b)

    return lifted(is_close, a, b, rtol, atol, kinds=BOOL)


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


# Reductions.


def _axes_last(a: Any, axis: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """The elements with these axes joined into a last one, and the shape that `keepdims` asks for."""
    items = storage(a)
    axes = normalize_axis_tuple(range(items.ndim) if axis is None else axis, items.ndim)
    moved = np.moveaxis(items, axes, range(-len(axes), 0))
    kept = tuple(1 if k in axes else size for k, size in enumerate(items.shape))
    return moved.reshape(*moved.shape[: items.ndim - len(axes)], -1), kept


@stands_for("ufunc.reduce")
def _reduce(
    ufunc: Any,
    a: Any,
    /,
    axis: Any = 0,
    dtype: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    _, kinds = tried(ufunc.reduce, a, axis=axis, dtype=dtype, **({} if initial is None else {"initial": 1}))
    if dtype is not None or kinds == BOOL:
        a = converted(a, kinds)
    initial = None if initial is None else converted(initial, kinds)
    if where is not True:
        is_idempotent = ufunc in (np.maximum, np.minimum, np.fmax, np.fmin)
        if (neutral := initial if is_idempotent else ufunc.identity) is None:
            raise ValueError(f"a reduction by {ufunc.__name__} with `where` needs `initial`")
        a = _where(np.broadcast_to(as_array(where), np.shape(a)), a, converted(neutral, kinds))
    items, kept = _axes_last(a, axis)
    if initial is not None:
        first = np.broadcast_to(storage(initial).astype(object), (*items.shape[:-1], 1))
        items = np.concatenate([first, items], axis=-1)
    result = operations.reduced(operation_for(ufunc, kinds), items)
    return array_of(result.reshape(kept) if keepdims else result, kinds)


@stands_for("ufunc.accumulate")
def _accumulate(ufunc: Any, a: Any, /, axis: Any = 0, dtype: Any = None) -> Any:
    a, axis = (np.ravel(as_array(a)), 0) if axis is None else (a, axis)
    _, kinds = tried(ufunc.accumulate, a, axis=axis, dtype=dtype)
    items = np.moveaxis(storage(converted(a, kinds) if dtype or kinds == BOOL else a), axis, -1)
    return array_of(
        np.moveaxis(operations.scanned(operation_for(ufunc, kinds), items), -1, axis).copy(), kinds
    )


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    def reduce(
        a: Any,
        axis: Any = None,
        *,
        dtype: Any = None,
        keepdims: bool = False,
        initial: Any = None,
        where: Any = True,
    ) -> Any:
        return _reduce(ufunc, a, axis, dtype, keepdims=keepdims, initial=initial, where=where)

    return reduce


_sum = stands_for(np.sum)(_reduction(np.add))
_max = stands_for(np.max, np.amax)(_reduction(np.maximum))
_min = stands_for(np.min, np.amin)(_reduction(np.minimum))
_all = stands_for(np.all)(_reduction(np.logical_and))


@stands_for(np.mean)
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    count = np.sum(np.broadcast_to(as_array(where), np.shape(a)), axis, keepdims=keepdims)
    return np.divide(_sum(a, axis, keepdims=keepdims, where=where), count)


@stands_for(np.var)
def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    squares = np.square(np.subtract(as_array(a), _mean(a, axis, keepdims=True)))
    return np.divide(_sum(squares, axis, keepdims=keepdims), max(_axes_last(a, axis)[0].shape[-1] - ddof, 0))


@stands_for(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = converted(a, FLOAT), converted(weights, FLOAT)
    if weights.shape != a.shape:
        a, axis = np.moveaxis(a, axis, -1), -1
    total = np.sum(weights, axis)
    require(np.all(total != 0), "the weights of np.average sum to zero")
    return np.sum(a * weights, axis) / total


def _first_extreme(extreme: Callable[..., Any]) -> Callable[..., Any]:
    def position(a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
        items, kept = _axes_last(a, axis)
        array, size = array_of(items, FLOAT), items.shape[-1]
        is_extreme = (array == extreme(array, -1, keepdims=True)) | np.isnan(array)
        found = _min(_where(is_extreme, np.arange(size), size), -1)
        return np.reshape(found, kept) if keepdims else found

    return position


@stands_for(np.sort)
def _sort(a: Any, axis: int | None = -1) -> Any:
    """A network of comparisons between neighbours. NaN goes last, as in NumPy."""
    array = _array(np.ravel(as_array(a)) if axis is None else a)
    rows = np.moveaxis(array, axis or 0, 0)
    if len(rows) > _LONGEST_SORT:
        raise Untraceable(f"it sorts more than {_LONGEST_SORT} numbers")
    for stage in range(len(rows)):
        low, high = rows[stage % 2 : -1 : 2], rows[stage % 2 + 1 :: 2]
        storage(low)[...], storage(high)[...] = storage(np.fmin(low, high)), storage(np.maximum(low, high))
    return array


@stands_for(np.median)
def _median(a: Any, axis: int | None = None) -> Any:
    rows = np.moveaxis(_sort(a, axis), axis or 0, 0)
    middle = np.mean(rows[(len(rows) - 1) // 2 : len(rows) // 2 + 1], axis=0)
    return where(np.isnan(rows[-1]), math.nan, middle)


def _shifted(a: Any, axis: Any) -> tuple[Any, Any]:
    """An array less its largest element if that is finite, so that `exp` cannot overflow; and the shift."""
    largest = _max(a, axis, keepdims=True)
    shift = where(np.isfinite(largest), largest, 0.0)
    return np.subtract(as_array(a), shift), shift


@stands_for("scipy.logsumexp")
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = a if b is None else where(np.equal(as_array(b), 0), -math.inf, a)
    terms, shift = _shifted(a, axis)
    total = np.sum(np.exp(terms) * (1.0 if b is None else as_array(b)), axis, keepdims=keepdims)
    return np.log(total) + np.reshape(shift, np.shape(total))


@stands_for("scipy.softmax")
def _softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp(np.subtract(as_array(x), _max(x, axis, keepdims=True)))
    return terms / np.sum(terms, axis, keepdims=True)


@stands_for("scipy.log_softmax")
def _log_softmax(x: Any, axis: Any = None) -> Any:
    terms, _ = _shifted(x, axis)
    return terms - np.log(np.sum(np.exp(terms), axis, keepdims=True))


# Looking up.


def _counter(knots: Any, op: str, name: str) -> Callable[[Value], Value]:
    """A function that counts the sorted knots that are "less" than, or "less_equal" to, a number."""
    knots = as_array(knots)
    if np.ndim(knots) != 1 or not len(knots):
        raise ValueError(f"np.{name} needs a vector of one or more points")
    problem = f"the points that it gives to np.{name} are not in increasing order"
    in_order = np.all(knots >= np.append(knots[0], knots[:-1]))
    if not holds_symbols(in_order) and not in_order:
        raise Untraceable(problem)
    require(in_order, problem)
    return operations.counter(storage(knots), op)


@stands_for(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    count = _counter(a, {"left": "less", "right": "less_equal"}[side], "searchsorted")
    return lifted(lambda value: apply("where", apply("isnan", value), len(a), count(value)), v, kinds=INT)


@stands_for(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    form = (digest_forms.get() or {}).get("interp") if left is right is period is None else None
    if form and (found := form(as_array(x), xp, fp)) is not None:
        return found
    xp, fp = (
        converted(item, FLOAT) if holds_symbols(item) else np.asarray(plain(item), float) for item in (xp, fp)
    )
    if np.ndim(xp) != 1 or np.shape(xp) != np.shape(fp):
        raise ValueError("np.interp needs xp and fp of the same length")
    if period is not None:
        period = abs(*_constant(np.interp, period))
        (xp,) = _constant(np.interp, xp)
        order = np.argsort(xp := xp % period)
        xp = np.concatenate([xp[order[-1:]] - period, xp[order], xp[order[:1]] + period])
        x, left, right = np.remainder(as_array(x), period), None, None
        fp = fp[np.concatenate([order[-1:], order, order[:1]])]
    count, size = _counter(xp, "less_equal", "interp"), len(xp)
    slopes = np.append(np.diff(fp) / np.diff(xp), 0.0)
    knot, height, slope = (operations.chooser(storage(item)) for item in (xp, fp, slopes))
    has_infinities = not holds_symbols([xp, fp]) and not np.isfinite([xp, fp]).all()

    def at(value: Value) -> Value:
        cell = apply("maximum", count(value) - 1, 0.0)
        start, low = knot(cell), height(cell)
        result = slope(cell) * (value - start) + low
        if has_infinities:  # NumPy then tries from the other end of the cell
            high = height(cell + 1)
            other = slope(cell) * (value - knot(cell + 1)) + high
            other = apply("where", apply("logical_and", apply("isnan", other), low == high), low, other)
            result = apply("where", apply("isnan", result), other, result)
        result = apply("where", value == start, low, result)
        result = apply("where", value < xp[0], fp[0] if left is None else left, result)
        result = apply("where", value > xp[size - 1], fp[size - 1] if right is None else right, result)
        if size == 1:
            return apply("where", apply("isnan", value), fp[0], result)
        return apply("where", apply("isnan", value), value, result) if has_infinities else result

    with np.errstate(all="ignore"):
        return lifted(at, x)


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return _searchsorted(bins, x, "left" if right else "right")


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
        np.prod: _reduction(np.multiply),
        np.any: _reduction(np.logical_or),
        np.nansum: lambda a, axis=None: _sum(where(np.isnan(as_array(a)), False, a), axis),
        np.count_nonzero: lambda a, axis=None: _sum(converted(a, BOOL), axis),
        np.ptp: lambda a, axis=None: np.subtract(_max(a, axis), _min(a, axis)),
        np.std: lambda a, axis=None, *, ddof=0, keepdims=False: np.sqrt(
            _var(a, axis, ddof=ddof, keepdims=keepdims)
        ),
        np.cumsum: lambda a, axis=None, dtype=None: _accumulate(np.add, a, axis, dtype),
        np.cumprod: lambda a, axis=None, dtype=None: _accumulate(np.multiply, a, axis, dtype),
        np.argmax: _first_extreme(_max),
        np.argmin: _first_extreme(_min),
        np.allclose: lambda a, b, rtol=1e-5, atol=1e-8: _all(_isclose(a, b, rtol, atol)),
        np.array_equal: lambda a1, a2: (
            np.shape(as_array(a1)) == np.shape(as_array(a2)) and _all(np.equal(as_array(a1), as_array(a2)))
        ),
        np.digitize: _digitize,
    }
)
ALWAYS.update([np.ascontiguousarray, np.atleast_1d, np.atleast_2d])
