"""The functions of NumPy and SciPy that reduce, sort or search arrays of symbols."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from pfcore.compiler.tracing import array_operations as operations
from pfcore.compiler.tracing.array_calls import FUNCTIONS, operation_for, tried
from pfcore.compiler.tracing.array_functions import constant, is_close, selected, stands_for, where
from pfcore.compiler.tracing.arrays import (
    BOOL,
    FLOAT,
    INT,
    array_of,
    as_array,
    converted,
    holds_symbols,
    lifted,
    plain,
    storage,
)
from pfcore.compiler.tracing.branches import require
from pfcore.compiler.tracing.context import Untraceable, digest_forms
from pfcore.compiler.tracing.graph import apply
from pfcore.dispatch import Value

_LONGEST_SORT = 64


def _axes_last(a: Any, axis: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """Merge these axes into one last axis, and also return the shape that `keepdims` asks for."""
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
        a = selected(np.broadcast_to(as_array(where), np.shape(a)), a, converted(neutral, kinds))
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
        found = _min(selected(is_extreme, np.arange(size), size), -1)
        return np.reshape(found, kept) if keepdims else found

    return position


@stands_for(np.sort)
def _sort(a: Any, axis: int | None = -1) -> Any:
    """A network of comparisons between neighbours. NaN goes last, as in NumPy."""
    array = np.copy(np.ravel(as_array(a)) if axis is None else as_array(a))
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
    """Subtract the largest element, if it is finite, so that `exp` cannot overflow.

    Also return that shift.
    """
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
        period = abs(*constant(np.interp, period))
        (xp,) = constant(np.interp, xp)
        order = np.argsort(xp := xp % period)
        xp = np.concatenate([xp[order[-1:]] - period, xp[order], xp[order[:1]] + period])
        x, left, right = np.remainder(as_array(x), period), None, None
        fp = fp[np.concatenate([order[-1:], order, order[:1]])]
    count, size = _counter(xp, "less_equal", "interp"), len(xp)
    with np.errstate(divide="ignore", invalid="ignore"):  # NumPy allows equal knots and infinite values.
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


FUNCTIONS.update(
    {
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
        np.allclose: lambda a, b, rtol=1e-5, atol=1e-8: _all(is_close(a, b, rtol, atol)),
        np.array_equal: lambda a1, a2: (
            np.shape(as_array(a1)) == np.shape(as_array(a2)) and _all(np.equal(as_array(a1), as_array(a2)))
        ),
        np.digitize: _digitize,
    }
)
