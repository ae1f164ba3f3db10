"""Operations on plain ndarrays whose elements are numbers and symbols. They know nothing of dtypes.

On a small array an operation makes a scalar node for each element. On a large one it packs its arguments,
makes one array node, and returns that node's elements.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfcore.compiler.tracing import array_nodes
from pfcore.compiler.tracing.array_nodes import SHORTEST_LOOP, NotANumber, elements, gather, pack, summary
from pfcore.compiler.tracing.branches import require
from pfcore.compiler.tracing.context import Untraceable, current_trace, digest_forms
from pfcore.compiler.tracing.graph import Expr, apply, node
from pfcore.dispatch import Requirement, Value, as_scalar, dot

MOST_ELEMENTS = 2**18
"""The size limit of an array of symbols. Each element takes 128 bytes of scratch memory on each thread."""

_MOST_SCALARS = 128
_LONGEST_IN_DIGEST = 64
"""Arrays up to this length are digested as scalar nodes. This number is part of the stored format."""

_MOST_ASSIGNMENTS = 64
_SPARSE = 1 / 16
"""A constant matrix is sparse if no row has more than this share of entries that are not zero."""


def is_large(*shape: int) -> bool:
    """Whether an operation over these axes is a loop."""
    if not (shape and (size := math.prod(shape))):
        return False
    if digest_forms.get():
        return max(shape) > _LONGEST_IN_DIGEST or size > _LONGEST_IN_DIGEST**2
    return max(shape) >= SHORTEST_LOOP or size >= _MOST_SCALARS


def has_symbols(array: np.ndarray) -> bool:
    return array.dtype == object and Expr in set(map(type, array.flat))


def numbers_in(array: np.ndarray) -> list[Value]:
    """Return the elements of an array in C order, as floats and symbols."""
    return [item if type(item) is Expr else as_scalar(item) for item in array.ravel().tolist()]


def shaped(items: Sequence[Value], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def packed(array: np.ndarray) -> Expr:
    return pack(array.ravel().tolist()) if has_symbols(array) else array_nodes.table(array)


def _check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MOST_ELEMENTS:
        raise Untraceable(
            f"it makes an array of shape {tuple(shape)} from the state, and the limit is {MOST_ELEMENTS:,} "
            "numbers; write it as a matrix product if you can"
        )


def _operand(array: np.ndarray, shape: tuple[int, ...]) -> Value:
    own = array_nodes.operand(numbers_in(array))
    if not getattr(own, "length", 0) or array.size == math.prod(shape):
        return own
    return gather(own, np.broadcast_to(np.arange(array.size).reshape(array.shape), shape))


def in_one_loop(
    function: Callable[..., Value], arrays: Sequence[np.ndarray], shape: Any
) -> np.ndarray | None:
    """A function of numbers, called once on array nodes. None, with nothing done, if it cannot take them."""
    _check_size(shape)
    scope = trace.scope if (trace := current_trace()) else None
    mark = scope.mark() if scope else (0, 0, 0)
    try:
        result = as_scalar(function(*(_operand(array, shape) for array in arrays)))
    except NotANumber:
        if scope:
            scope.rewind(mark)
        return None
    for k in range(mark[0], len(scope.requirements) if scope else 0):
        holds, problem, value = scope.requirements[k]  # type: ignore[union-attr]
        holds, value = summary(holds, value)
        scope.requirements[k] = Requirement(holds, problem, value)  # type: ignore[union-attr]
    return shaped(elements(result, math.prod(shape)), shape)


def mapped(function: Callable[..., Value], *arrays: np.ndarray) -> np.ndarray:
    """A function of numbers, element by element. The arrays broadcast."""
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if is_large(*shape) and (result := in_one_loop(function, arrays, shape)) is not None:
        return result
    columns = [numbers_in(np.broadcast_to(array, shape)) for array in arrays]
    return shaped(list(map(function, *columns)), shape)


def reduced(op: str, array: np.ndarray) -> np.ndarray:
    """Reduce an array from left to right along its last axis, which must not be empty."""
    *shape, length = array.shape
    if is_large(*array.shape) and op in array_nodes.REDUCTIONS:
        rows = math.prod(shape) if shape else 0
        return shaped(elements(array_nodes.reduced(op, packed(array), rows), rows or 1), shape)
    step = functools.partial(apply, op)
    return shaped([functools.reduce(step, numbers_in(row)) for row in array.reshape(-1, length)], shape)


def scanned(op: str, array: np.ndarray) -> np.ndarray:
    """Return the cumulative results of an operation along the last axis of an array."""
    rows = array.reshape(-1, array.shape[-1])
    if is_large(*array.shape) and op in array_nodes.REDUCTIONS:
        return shaped(elements(array_nodes.scanned(op, packed(array), len(rows)), array.size), array.shape)
    step = functools.partial(apply, op)
    return shaped([item for row in rows for item in itertools.accumulate(numbers_in(row), step)], array.shape)


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the inner products of the rows of (batch, m, k) and (batch, n, k) arrays, as (batch, m, n)."""
    (batches, m, k), n = left.shape, right.shape[1]
    _check_size(shape := (batches, m, n))
    if not is_large(*shape, k):
        pairs = (pair for a, b in zip(left, right, strict=True) for pair in itertools.product(a, b))
        return shaped([dot(*map(numbers_in, pair)) for pair in pairs], shape)
    if batches == 1 and n == 1 and (result := _sparse_product(left[0], right[0, 0])) is not None:
        return result.reshape(shape)
    if batches == 1 and m == 1 and (result := _sparse_product(right[0], left[0, 0])) is not None:
        return result.reshape(shape)
    product = array_nodes.matmul(packed(left), packed(right), batches, m, n)
    return shaped(elements(product, math.prod(shape)), shape)


def _sparse_product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray | None:
    """Multiply by a constant sparse matrix, using only its nonzero entries.

    Return None for any other matrix.
    """
    if has_symbols(matrix):
        return None
    matrix = np.asarray(matrix, np.float64)
    counts = np.count_nonzero(matrix, axis=1)
    if not 0 < (width := counts.max()) <= _SPARSE * len(vector):
        return None
    rows, columns = np.nonzero(matrix)
    places, entries = np.zeros((len(matrix), width), np.int64), np.zeros((len(matrix), width))
    ranks = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    places[rows, ranks], entries[rows, ranks] = columns, matrix[rows, columns]
    terms = node("multiply", [array_nodes.table(entries), gather(packed(vector), places)])
    return shaped(elements(array_nodes.reduced("add", terms, len(matrix)), len(matrix)), [-1])


def chooser(array: np.ndarray) -> Callable[[Value], Value]:
    """A function from a whole position in the flattened array to its element. Nothing is checked."""
    if is_large(array.size) or not has_symbols(array):
        return functools.partial(array_nodes.pick, packed(array))

    def choose(position: Value) -> Value:
        chosen = math.nan
        for k, item in enumerate(numbers_in(array)):
            chosen = apply("where", position == k, item, chosen)
        return chosen

    return choose


def position_in(index: Value, size: int) -> Value:
    """An index that may count from the end, as one that does not."""
    inside = apply("logical_and", index >= -size, index < size)
    require(inside, f"index {{value}} is out of range for {size} values", index)
    return apply("floor", apply("where", index < 0, index + size, index))


def _is_symbolic(entry: Any) -> bool:
    return isinstance(entry, np.ndarray) and entry.dtype == object


def _axes_of(index: Sequence[Any], ndim: int) -> list[int]:
    """The first axis to which each entry of an index applies."""
    widths = [
        0 if entry is None or entry is ... else np.ndim(entry) if np.asarray(entry).dtype == bool else 1
        for entry in index
    ]
    if (spare := ndim - sum(widths)) < 0:
        raise IndexError(f"too many indices for an array of {ndim} dimensions")
    widths = [spare if entry is ... else width for entry, width in zip(index, widths, strict=True)]
    return [0, *itertools.accumulate(widths)][:-1]


def _positions(shape: tuple[int, ...], index: Sequence[Any]) -> np.ndarray:
    """The flat position of each element that an index selects. Its symbolic entries are arrays of objects."""
    axes = _axes_of(index, len(shape))
    symbolic = {axis: entry for axis, entry in zip(axes, index, strict=True) if _is_symbolic(entry)}
    # NumPy arranges the result, on axes whose places stand for the elements of the symbolic entries.
    extents = [symbolic[axis].size if axis in symbolic else size for axis, size in enumerate(shape)]
    counting = tuple(np.arange(e.size).reshape(e.shape) if _is_symbolic(e) else e for e in index)
    along = [
        np.asarray(np.broadcast_to(grid, extents)[counting]) for grid in np.indices(extents, sparse=True)
    ]
    for axis, entry in symbolic.items():
        places = mapped(functools.partial(position_in, size=shape[axis]), entry).ravel()
        along[axis] = places[along[axis].ravel()].reshape(along[axis].shape)
    strides = [float(math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    return mapped(lambda *places: dot(places, strides), *along)


def looked_up(array: np.ndarray, index: Sequence[Any]) -> np.ndarray:
    """Return a copy of array[index]."""
    axes = _axes_of(index, array.ndim)
    k, first = next((k, entry) for k, entry in enumerate(index) if _is_symbolic(entry))
    size = array.shape[axes[k]]
    if any(np.ndim(entry) for entry in index) or not size or is_large(array.size // size):
        return mapped(chooser(array), _positions(array.shape, index))
    # With few columns each is a table of its own, so a choice among symbols stays short.
    position, columns = position_in(first.item(), size), np.moveaxis(array, axes[k], -1)
    chosen = [chooser(column)(position) for column in columns.reshape(-1, size)]
    array = np.expand_dims(shaped(chosen, columns.shape[:-1]), axes[k])
    rest = (*index[:k], 0, *index[k + 1 :])
    return looked_up(array, rest) if any(map(_is_symbolic, rest)) else np.array(array[rest], object)


def assigned(array: np.ndarray, index: Sequence[Any], values: np.ndarray) -> np.ndarray:
    """A copy of the array after array[index] = values."""
    positions, places = _positions(array.shape, index), np.arange(array.size).reshape(array.shape)
    if positions.size > _MOST_ASSIGNMENTS:
        raise Untraceable(f"it assigns to more than {_MOST_ASSIGNMENTS} places that depend on the state")

    def updated(position: Value, value: Value, place: Value, old: Value) -> Value:
        return apply("where", position == place, value, old)

    for pair in zip(numbers_in(positions), numbers_in(np.broadcast_to(values, positions.shape)), strict=True):
        array = mapped(functools.partial(updated, *pair), places, array)
    return array


def counter(knots: np.ndarray, op: str) -> Callable[[Value], Value]:
    """A function that counts the sorted knots that are "less" than, or "less_equal" to, a number.

    Even buckets cover constant knots, and a binary search covers the fullest bucket. Evenly spaced knots thus
    need one comparison, however many they are.
    """
    knot, starts, scale = chooser(np.append(knots, math.nan)), np.array([0, len(knots)]), 0.0
    if not has_symbols(knots):
        first, span = float(knots[0]), float(knots[-1]) - float(knots[0])
        scale = 2 * len(knots) / span if span > 1e-300 else 0.0
    if scale:
        buckets = np.floor((knots.astype(float) - first) * scale)
        starts = np.searchsorted(buckets, np.arange(buckets[-1] + 2))
    start = chooser(starts[:-1])

    def count(value: Value) -> Value:
        found = start(apply("floor", (value - first) * scale)) if scale else 0.0
        for power in reversed(range(int(np.diff(starts).max()).bit_length())):
            further = found + 2.0**power
            found = apply("where", apply(op, knot(further - 1), value), further, found)
        return found

    return count
