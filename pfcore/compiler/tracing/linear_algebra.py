"""Matrix products and small linear algebra on symbols.

The factorisations take one step for each column, and each step is an operation on whole arrays.
"""

import functools
import math
import string
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.tracing import array_operations as operations
from pfcore.compiler.tracing.array_calls import FUNCTIONS, tried
from pfcore.compiler.tracing.array_functions import stands_for, where
from pfcore.compiler.tracing.arrays import (
    BOOL,
    FLOAT,
    Kinds,
    array_of,
    as_array,
    converted,
    holds_symbols,
    kinds_of,
    plain,
    promoted,
    storage,
)
from pfcore.compiler.tracing.branches import require
from pfcore.compiler.tracing.context import Untraceable

_LARGEST_FACTORISED = 64
"""The largest order of a state-dependent matrix that is factorised. The time to trace grows as its cube."""


class _Labelled(NamedTuple):
    """Elements with a letter for each axis, as in np.einsum."""

    items: np.ndarray
    letters: str

    def arranged(self, *groups: Sequence[str]) -> np.ndarray:
        """Rearrange the array so that it has one axis for each group of letters."""
        sizes = dict(zip(self.letters, self.items.shape, strict=True))
        moved = self.items.transpose([self.letters.index(letter) for group in groups for letter in group])
        return moved.reshape([math.prod(sizes[letter] for letter in group) for group in groups])

    def keeping(self, wanted: str) -> "_Labelled":
        """Take the diagonal along each repeated letter, and sum over the letters that are not wanted."""
        items, letters = self
        while repeated := next((letter for letter in letters if letters.count(letter) > 1), None):
            items = items.diagonal(0, letters.index(repeated), letters.rindex(repeated))
            letters = letters.replace(repeated, "", 1)[::-1].replace(repeated, "", 1)[::-1] + repeated
        kept = "".join(letter for letter in letters if letter in wanted)
        if kept != letters:
            summed = [letter for letter in letters if letter not in kept]
            items = operations.reduced("add", _Labelled(items, letters).arranged(*kept, summed))
        return _Labelled(items, kept)


def _contracted(a: _Labelled, b: _Labelled, wanted: str) -> _Labelled:
    a, b = a.keeping(wanted + b.letters), b.keeping(wanted + a.letters)
    sizes = dict(zip(a.letters + b.letters, a.items.shape + b.items.shape, strict=True))
    batch, inner = (
        [c for c in a.letters if c in b.letters and (c in wanted) == kept] for kept in (True, False)
    )
    rows, columns = ([c for c in one.letters if c not in other.letters] for one, other in ((a, b), (b, a)))
    items = operations.products(a.arranged(batch, rows, inner), b.arranged(batch, columns, inner))
    letters = "".join(batch + rows + columns)
    return _Labelled(items.reshape([sizes[letter] for letter in letters]), letters)


def _product(terms: Sequence[str], result: str, arrays: Sequence[Any], kinds: Kinds) -> Any:
    """Einstein's sum, two factors at a time. An axis of length 1 broadcasts against a longer one."""
    if np.bool_ in kinds and kinds != BOOL:
        raise Untraceable("it multiplies matrices that may or may not hold truth values")
    factors = [_Labelled(storage(array), term) for array, term in zip(arrays, terms, strict=True)]
    longer = {c for items, term in factors for c, size in zip(term, items.shape, strict=True) if size != 1}
    for k, (items, term) in enumerate(factors):
        kept = [axis for axis, c in enumerate(term) if items.shape[axis] != 1 or c not in longer]
        factors[k] = _Labelled(
            items.reshape([items.shape[axis] for axis in kept]), "".join(term[axis] for axis in kept)
        )
    total, *others = factors
    for k, factor in enumerate(others, 1):
        total = _contracted(total, factor, result + "".join(later.letters for later in others[k:]))
    items = total.keeping(result).arranged(*result).astype(object, order="C")
    return converted(array_of(items, FLOAT), BOOL) if kinds == BOOL else array_of(items, kinds)


def _letters(count: int) -> str:
    """Make letters for axes that the caller does not name. They align from the right, as in broadcasting."""
    return "".join(chr(0x100 + k) for k in reversed(range(count)))


@stands_for(np.einsum)
def _einsum(subscripts: str, /, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise Untraceable("np.einsum compiles only with its subscripts in a string")
    _, kinds = tried(functools.partial(np.einsum, subscripts, optimize=len(operands) > 2), *operands)
    inputs, arrow, result = subscripts.replace(" ", "").replace("...", ".").partition("->")
    terms = inputs.split(",")
    spare = [
        storage(item).ndim - len(term.replace(".", "")) for term, item in zip(terms, operands, strict=True)
    ]
    if not arrow:
        result = "." + "".join(sorted(c for c in string.ascii_letters if inputs.count(c) == 1))
    terms = [term.replace(".", _letters(count)) for term, count in zip(terms, spare, strict=True)]
    result = result.replace(".", _letters(max(spare)))
    if len(terms) == 1 and set(terms[0]) == set(result):  # NumPy gives a view
        return (
            array_of(np.einsum(subscripts, storage(operands[0])), kinds) if result else as_array(operands[0])
        )
    return _product(terms, result, operands, kinds)


@stands_for(np.matmul)
def _matmul(a: Any, b: Any, /) -> Any:
    _, kinds = tried(np.matmul, a, b)
    m, n = storage(a).ndim, storage(b).ndim
    terms = _letters(m - 2) + "ik"[-m:], _letters(n - 2) + "kj"[:n]
    return _product(terms, _letters(max(m, n) - 2) + "i" * (m > 1) + "j" * (n > 1), [a, b], kinds)


@stands_for(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    _, kinds = tried(np.tensordot, a, b, axes=plain(axes))
    m, n = storage(a).ndim, storage(b).ndim
    own, other = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, plain(axes))
    left, right = string.ascii_lowercase[:m], list(string.ascii_uppercase[:n])
    for i, j in zip(own, other, strict=True):
        right[j] = left[i]
    both = left + "".join(right)
    return _product([left, "".join(right)], "".join(c for c in both if both.count(c) == 1), [a, b], kinds)


@stands_for(np.dot)
def _dot(a: Any, b: Any) -> Any:
    if not (storage(a).ndim and (n := storage(b).ndim)):
        return np.multiply(as_array(a), as_array(b))
    return _tensordot(a, b, (-1, max(n - 2, 0)))


@stands_for(np.inner)
def _inner(a: Any, b: Any, /) -> Any:
    return _tensordot(a, b, (-1, -1)) if storage(a).ndim and storage(b).ndim else _dot(a, b)


def _by_arithmetic(function: Any) -> Callable[..., Any]:
    """A function that only adds and multiplies the elements of two arrays, which NumPy does on objects."""

    def compute(a: Any, b: Any, /, mode: str | None = None) -> Any:
        if np.bool_ in (kinds := promoted(kinds_of(a), kinds_of(b))):
            raise Untraceable(f"numpy's {function.__name__} does not compile on truth values")
        a, b = (
            operations.shaped(operations.numbers_in(storage(item)), storage(item).shape) for item in (a, b)
        )
        return array_of(np.array(function(a, b, *([mode] if mode else [])), object), kinds)

    return compute


@stands_for(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    if n < 1:
        return _matrix_power(_inv(a), -n) if n else np.zeros_like(as_array(a)) + np.eye(len(a), dtype=bool)
    if n == 1:
        return as_array(a)
    root = _matrix_power(a, n // 2)
    return root @ root @ as_array(a) if n % 2 else root @ root


@stands_for(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = converted(x, FLOAT)
    of_vectors = isinstance(axis, int) or (axis is None and np.ndim(x) == 1)
    if ord is None or ord == (2 if of_vectors else "fro"):
        if axis is None and not keepdims:
            return np.sqrt(_dot(np.ravel(x), np.ravel(x)))
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if not of_vectors or isinstance(ord, str) or holds_symbols(ord):
        raise Untraceable("the only matrix norm that compiles is the Frobenius norm")
    if abs(ord) == math.inf:
        return (np.max if ord > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    if ord == 0:
        return np.sum(x != 0, axis, dtype=float, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _square(a: Any) -> Any:
    matrix = converted(a, FLOAT)
    if np.ndim(matrix) < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    if matrix.shape[-1] > _LARGEST_FACTORISED:
        raise Untraceable(
            f"it factorises a matrix of order {matrix.shape[-1]} that depends on the state; "
            f"the limit is {_LARGEST_FACTORISED}"
        )
    return matrix


def _eliminated(rows: Any) -> tuple[list[Any], Any]:
    """Gauss's elimination with partial pivoting: each row of U from its diagonal on, and the swaps' sign."""
    upper, sign = [], 1.0
    while rows.shape[-2] > 1:
        place = np.argmax(abs(rows[..., 0]), axis=-1, keepdims=True)
        is_pivot = (place == np.arange(rows.shape[-2]))[..., None]
        pivot = np.sum(where(is_pivot, rows, 0.0), axis=-2, keepdims=True)
        others = where(is_pivot[..., 1:, :], rows[..., :1, :], rows[..., 1:, :])
        shares = others[..., :1] / where(pivot[..., :1] == 0, 1.0, pivot[..., :1])
        rows = others[..., 1:] - shares * pivot[..., 1:]
        upper.append(pivot[..., 0, :])
        sign = where(_first(place) == 0, sign, -sign)
    return [*upper, rows[..., 0, :]], sign


def _first(rows: Any) -> Any:
    """The first element of each row. For one row that is a number, and not an array without axes."""
    return rows[..., 0][()]


@stands_for(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    if not holds_symbols(a) and operations.is_large(storage(a).shape[-1]):
        return _matmul(np.linalg.inv(storage(plain(a))), b)
    a, b = _square(a), converted(b, FLOAT)
    columns, size = b[:, None] if b.ndim == 1 else b, a.shape[-1]
    batch = np.broadcast_shapes(a.shape[:-2], columns.shape[:-2])
    both = [np.broadcast_to(item, batch + item.shape[-2:]) for item in (a, columns)]
    upper, _ = _eliminated(np.concatenate(both, axis=-1))
    regular = np.all(np.concatenate([row[..., :1] for row in upper], axis=-1) != 0)
    if not holds_symbols(regular) and not regular:
        raise np.linalg.LinAlgError("Singular matrix")
    require(regular, "LinAlgError: Singular matrix")
    solved = np.zeros((*batch, 0, columns.shape[-1]))
    for k, row in enumerate(reversed(upper)):
        rest = row[..., None, k + 1 :] - (row[..., None, 1 : k + 1] @ solved if k else 0.0)
        solved = np.concatenate([rest / row[..., None, :1], solved], axis=-2)
    return solved.reshape(*batch, size) if b.ndim == 1 else solved


@stands_for(np.linalg.inv)
def _inv(a: Any) -> Any:
    return _solve(a, np.eye(_square(a).shape[-1]))


def _pivots(a: Any) -> tuple[Any, Any]:
    upper, sign = _eliminated(_square(a))
    return np.concatenate([row[..., :1] for row in upper], axis=-1), sign


@stands_for(np.linalg.det)
def _det(a: Any) -> Any:
    pivots, sign = _pivots(a)
    return np.multiply(sign, np.prod(pivots, axis=-1))


@stands_for(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    pivots, sign = _pivots(a)
    parts = np.multiply(sign, np.prod(np.sign(pivots), axis=-1)), np.sum(np.log(abs(pivots)), axis=-1)
    return type(np.linalg.slogdet(np.eye(1)))(*parts)


@stands_for(np.linalg.cholesky)
def _cholesky(a: Any, /) -> Any:
    """Return the Cholesky factor. As in NumPy, only the lower triangle is read."""
    matrix = _square(a)
    lower, squares = np.zeros_like(matrix), []
    for k in range(matrix.shape[-1]):
        column = matrix[..., k:, k]
        if k:
            column = column - (lower[..., k:, :k] @ lower[..., k, :k, None])[..., 0]
        squares.append(column[..., :1])
        lower[..., k, k : k + 1] = root = np.sqrt(column[..., :1])
        lower[..., k + 1 :, k] = column[..., 1:] / root
    require(np.all(np.concatenate(squares, axis=-1) > 0), "LinAlgError: Matrix is not positive definite")
    return lower


FUNCTIONS.update({function: _by_arithmetic(function) for function in (np.cross, np.convolve, np.correlate)})
FUNCTIONS.update(
    {
        np.kron: _by_arithmetic(np.kron),
        np.outer: lambda a, b: np.multiply.outer(np.ravel(as_array(a)), np.ravel(as_array(b))),
        np.vdot: lambda a, b, /: _dot(np.ravel(as_array(a)), np.ravel(as_array(b))),
        np.trace: lambda a, offset=0, axis1=0, axis2=1: np.sum(
            np.diagonal(as_array(a), offset, axis1, axis2), -1
        ),
        np.linalg.multi_dot: lambda arrays: functools.reduce(_dot, arrays),
    }
)
