"""Array code against NumPy itself: as scalar nodes and as loops, in the evaluator and in machine code."""

import copy  # noqa: F401
import math

import numpy as np
import pytest
import scipy.special  # noqa: F401
from compiled import compile_function
from numpy import zeros
from scipy.special import log_softmax, logsumexp, softmax  # noqa: F401

from pfcore.compiler.tracing.adapting import traced
from pfcore.compiler.tracing.array_nodes import unrolled
from pfcore.compiler.tracing.arrays import writable
from pfcore.compiler.tracing.branches import run_trace
from pfcore.compiler.tracing.context import Untraceable
from pfcore.compiler.tracing.graph import evaluate, freeze, in_order, substitute, symbols
from pfcore.dispatch import as_scalar

SMALL, LARGE = 4, 36
RANDOM = np.random.default_rng(0).normal(size=(LARGE, LARGE))
KNOTS = np.sort(np.random.default_rng(1).normal(size=50))


def has_arrays(values):
    return any(expr.length for expr in in_order(values))


def matrix(x):
    return x.reshape(math.isqrt(len(x)), -1)


def table(x):
    return RANDOM[: len(x), : len(x)]


def definite(x):
    return np.outer(x, x)[:12, :12] + np.eye(min(len(x), 12))


def through_a_view(x):
    y = x.copy()
    y[::2][0] = 7
    np.reshape(y, (2, -1)).T[1] += x[0]
    np.flip(y)[0] *= 2
    np.asarray(y)[1:] -= y[:-1]
    first, _ = np.split(y, 2)
    first *= 3
    return y


def through_a_view_of_constants(x):
    y = np.ones(len(x))
    view = np.swapaxes(np.reshape(y, (2, -1)), 0, 1)
    repeated = np.flip(np.broadcast_to(y, (2, len(x))))
    y[1] = x[0]
    view[0] = x[1]
    return np.append(view, repeated)


def another_name(x):
    y = counts = np.arange(len(x))
    y += x > 0
    counts[0] = x[0] * 3
    return counts + y


def diagonal_filled(x):
    c = np.full((len(x), len(x)), 0.5)
    np.fill_diagonal(c, 0)
    d = matrix(x) * 2
    np.fill_diagonal(d, [x[0], 5])
    return np.append(c @ x, d)


def masked(x):
    y, z, w = x - 0.5, zeros(len(x)), matrix(x).copy()
    np.putmask(y, y < 0, 0)
    np.divide(1, x, out=z, where=x > 1)
    np.copyto(y, z, where=z > 0.7)
    w[w[:, 0] < 0] = x[0]
    np.clip(w, -1, 1, out=w)
    x[x > 1] = -3
    return np.concatenate([x, y, z, w.ravel()])


def at_places_of_the_state(x):
    k, y, w = np.argmax(x), x.copy(), matrix(x).copy()
    y[k] = 9
    y[[k - 1, 0]] = x[:2]
    w[k % 2, -1] += 1
    w[:, k % 2] *= 2
    w[k % 2][0] = 4
    w.flat[1] = x[2]
    np.add.at(y, [1, 1, k], x[:3])
    np.put(y, [2], x[3])
    return np.append(y, w)


def in_a_loop(x):
    y, counts, k = x.copy(), np.zeros(len(x), int), 0
    order = np.roll(np.arange(len(x), dtype=np.int32), 1)
    while abs(y).max() > 0.3:
        y = y[order] * 0.5
        counts += y > 0
        counts[0] = 2.5 * k
        k += 1
    return y + counts


def in_nested_loops(x):
    a, b, shared, outer = x.copy(), x / 2, np.ones(len(x)), 0
    while outer < 2 + np.isnan(x[0]):
        outer, inner = outer + 1, 0
        while inner < 2 * abs(x[1]):
            inner += 1
            a, b = b[::-1] + shared, np.array([item * a[0] / 9 - inner for item in a])
        shared = np.roll(shared, 1) * outer + table(x)[0]
    return a, b, shared


def in_branches(x):
    y = np.zeros(len(x))
    if np.any(x < -2):
        y[1:] = x[:-1]
    elif x.sum() > 0:
        y += table(x) @ x
    return y


def sorted_in_place(x):
    y = np.where(x > 1, np.nan, x)
    y.sort()
    return y


def a_long_chain(x):
    y = x
    for k in [1, 2] * 100:
        y = 0.5 * y + k
    return y


EXPRESSIONS = """
    x * np.roll(x, 1) - np.roll(x, -2) / 3 + x[::-1] ** 2 + np.exp(x) * x[0]
    np.tanh(matrix(x) + matrix(x)[0] * matrix(x)[:, :1])
    np.concatenate([x[1:], [1, x[0]], np.zeros(2), x[[0, 0, 2]]])
    np.stack([x, -x], axis=1).T[:, None, ::2]
    np.block([[matrix(x), matrix(x) > 0]])
    np.hstack([np.tile(x, 2), np.repeat(x[:2], [1, 3]), x[0], np.delete(x, 1), np.insert(x, 1, x[2])])
    np.tril(matrix(x)) + np.diag(np.diag(matrix(x))) + np.trace(matrix(x))
    np.pad(x, (1, 2), constant_values=x[0]) + np.pad(x, (2, 1), "reflect")
    np.diff(x, 2), np.diff(x > 0), np.polyval([1, x[0], 3], x), np.linspace(x[0], x[1], len(x))
    x.sum(), x.prod(), x.min(), x.max(), x.mean(), x.var(ddof=1), x.std(), np.ptp(x)
    np.any(x < -2), np.all(x < 2), np.count_nonzero(x > 0), x.argmax(), np.argmin(np.round(x))
    np.argmax(np.where(x > 1, np.nan, x)), np.max(np.where(x > 1.5, np.nan, x)), np.nansum(np.log(x))
    matrix(x).sum(0), matrix(x).max(axis=1, keepdims=True), matrix(x).argmin(0), matrix(x).mean((0, 1))
    x.sum(where=x > 0), x.max(where=x < 0, initial=-9), x.sum(initial=2), x.sum(dtype=int)
    np.cumsum(x), np.cumprod(matrix(x), axis=0), np.maximum.accumulate(x), np.cumsum(x > 0)
    np.logaddexp.reduce(x), np.subtract.outer(x[:3], x), np.average(x, weights=abs(x) + 1)
    (x > 0) + (x > 1), (x > 0) * (x < 1), ~(x > 0) ^ (x < 1), (x > 0).sum(), (x > 0) @ (x > 1), (x > 0) * 2
    np.full(2, x[0] * 3, dtype=int), np.full_like(x > 0, x[0]), np.zeros_like(x), np.array(x * 3, int)
    (x * 3).astype(int) // 2, (x * 3).astype(int) % (x > 0).astype(int), (x * 3).astype(int) / 2, x // 0.1
    np.round(x, 1), np.clip(x, None, 0.5), x.clip(x[0], 1), np.nan_to_num(np.log(x)), np.isclose(x, x[0])
    np.select([x < 0, x < 1], [x * 2, 5], -x), np.where(x > 0, 1, 0), np.where(x, x > 0, 2.5)
    table(x) @ x, x @ table(x), x @ x, table(x)[:3] @ np.tanh(table(x) @ x), np.eye(len(x), k=1) @ x
    matrix(x) @ matrix(x), matrix(x).T.dot(x[: len(matrix(x))]), np.linalg.matrix_power(matrix(x), 3)
    np.stack([matrix(x), matrix(x).T]) @ matrix(x), x.reshape(2, 1, -1) @ x.reshape(2, -1, 1)
    np.dot(x.reshape(2, 1, -1), x.reshape(2, -1, 1)), np.inner(matrix(x), matrix(x)), np.vdot(x, x)
    np.einsum("ij,j", table(x), x), np.einsum("i,ij,j->", x, table(x), x), np.einsum("ii", matrix(x))
    np.einsum("...i,...i->...", matrix(x), matrix(x)[:1]), np.einsum("ij,kj->kij", matrix(x), matrix(x))
    np.einsum("ij->ji", matrix(x)), np.tensordot(matrix(x), matrix(x)), np.outer(x, x[:2])
    np.cross(x[:3], x[1:4]), np.convolve(x, [1, 2, 3], "same"), np.kron(x[:2], x[:3])
    np.linalg.norm(x), np.linalg.norm(x, 1), np.linalg.norm(x, np.inf), np.linalg.norm(matrix(x), axis=1)
    np.linalg.solve(matrix(x), x[: len(matrix(x))]), np.linalg.inv(matrix(x)), np.linalg.solve(table(x), x)
    np.linalg.det(matrix(x)), *np.linalg.slogdet(matrix(x)), np.linalg.det(matrix(x) * 0)
    np.linalg.cholesky(definite(x)), np.linalg.slogdet(definite(x)).logabsdet
    np.linalg.inv(x[:4].reshape(2, 2) + np.arange(8).reshape(2, 2, 2))
    logsumexp(x * 900), scipy.special.logsumexp(matrix(x), 1, b=abs(matrix(x))), softmax(x), log_softmax(x)
    np.sort(x), np.median(x), np.sort(matrix(x), axis=0), np.median(matrix(x), 1)
    np.interp(x, KNOTS, np.sin(KNOTS)), np.interp(x[0], KNOTS / 2, KNOTS**2, left=-7, right=x[1])
    np.interp(np.round(x), [-1, 0, 0, 0, 1, 1], [1, 2, 3, 4, 5, 6]), np.interp(x, [0.5], [3], left=1)
    np.interp(x * 9, [5, 1, 2.5], [1, 2, 4], period=3)
    np.interp(np.round(x, 1), [0, 1, 2], [1, np.inf, np.inf]), np.interp(np.log(x), [0, 1], [2, 3])
    np.interp(x, np.arange(len(x)) - 2, x), np.interp(x, np.cumsum(abs(x)) - 2, x)
    np.searchsorted(KNOTS, x), np.searchsorted([0, 0, 1], np.round(x), side="right"), np.digitize(x, [-1, 1])
    x[x.argmin()], x[(x > 0).astype(int) - 1], np.take(x, (x * 0.3).astype(int))
    KNOTS[(abs(x) * 9).astype(int)], matrix(x)[[0, 1], x.argmax() % 2]
    table(x)[x.argmax()], table(x)[x.argmax(), x.argmin()], table(x)[..., x.argmax()]
    np.array(x.tolist()), x.flatten(), list(x.flat), x.item(1), copy.deepcopy(x), x.dtype == float
"""
SCOPE = globals()
CASES = {line.strip(): eval(f"lambda x: ({line},)", SCOPE) for line in EXPRESSIONS.strip().splitlines()}
CASES |= {
    function.__name__: function
    for function in (
        through_a_view,
        through_a_view_of_constants,
        another_name,
        diagonal_filled,
        masked,
        at_places_of_the_state,
        in_a_loop,
        in_nested_loops,
        in_branches,
        sorted_in_place,
        a_long_chain,
    )
}


def parts_of(result):
    return result if isinstance(result, tuple) else (result,)


def graph_of(function, size):
    """The symbols of the argument, and the numbers in all that the function returns."""
    x = symbols("x", size)
    parts = parts_of(run_trace(lambda: traced(function)(writable(x)))[0])
    return x, [as_scalar(item) for part in parts for item in np.array(part, object).flat], parts


def points(size):
    return np.random.default_rng(size).normal(size=(size, 21))


def in_numpy(function, size):
    with np.errstate(all="ignore"):
        results = [parts_of(function(point.copy())) for point in points(size).T]
    numbers = [np.concatenate([np.ravel(part) for part in parts]) for parts in results]
    return np.array(numbers, float).T, results[0]


def assert_same(found, expected):
    found = np.array([np.broadcast_to(row, expected.shape[1]) for row in found])
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("name", CASES)
def test_a_graph_gives_numpys_values_shapes_and_dtypes(name, size):
    (x, values, parts), (expected, plain_parts) = graph_of(CASES[name], size), in_numpy(CASES[name], size)
    for part, plain in zip(parts, plain_parts, strict=True):
        if isinstance(plain, np.ndarray) and plain.ndim:
            assert (part.shape, part.dtype) == (plain.shape, plain.dtype)
    assert_same(evaluate(values, dict(zip(x, points(size), strict=True))), expected)
    if size == LARGE:
        assert_same(compile_function(values, x)(*points(size)), expected)


@pytest.mark.parametrize(
    "name", [*[name for name in list(CASES)[::4] if "cumsum(abs" not in name], "in_a_loop"]
)
def test_array_nodes_can_be_written_out_frozen_and_folded(name):
    (x, values, _), (expected, _) = graph_of(CASES[name], LARGE), in_numpy(CASES[name], LARGE)
    scalars = unrolled(freeze(values).thaw())
    assert not has_arrays(scalars)
    assert_same(evaluate(scalars, dict(zip(x, points(LARGE), strict=True))), expected)
    at_a_point = substitute(values, dict(zip(x, points(LARGE)[:, 0].tolist(), strict=True)))
    assert_same(evaluate(at_a_point, {}), expected[:, :1])


def test_small_arrays_stay_scalars():
    for function in (
        diagonal_filled,
        masked,
        lambda x: np.linalg.inv(matrix(x)) @ np.interp(x[:2], KNOTS, KNOTS),
    ):
        assert not has_arrays(graph_of(function, SMALL)[1])
    assert has_arrays(graph_of(masked, LARGE)[1])


def changes_what_a_chosen_row_shows(x):
    a = matrix(x).copy()
    row = a[x.argmax() % 2]
    a[:] = 0
    return row


def assigns_to_part_of_a_chosen_row(x):
    a = matrix(x).copy()
    a[x.argmax() % 2][1:][0] = 1
    return a


def changes_constants_behind_the_tracer(x):
    a = np.zeros(4)
    np.place(a, [True, False, True, False], [1, 2])
    return a + x


def writes_through_an_unlisted_view(x):
    a = np.zeros((2, 2))
    np.einsum("ii->i", a)[:] = 1
    return a * x[0]


def changes_a_parameter(x):
    row = RANDOM[0, :4]
    row += x
    return row


def adds_floats_to_integers(x):
    counts = np.zeros(4, int)
    counts += x
    return counts


REFUSED = """
    x[x > 0]
    np.unique(x)
    np.argsort(x)
    x.nonzero()
    x.astype(np.float32)
    x.view(np.int64)
    np.exp(x > 0)
    ~x.astype(int)
    np.add(x, 1, where=x > 0)
    np.add(x, 1, casting="unsafe")
    np.mean(x, dtype=np.float32)
    np.take(x, [5], mode="wrap")
    np.interp(x, [1, 0], [0, 1])
    np.roll(x, x.argmax())
    np.linalg.norm(matrix(x), 2)
    np.linalg.eigh(matrix(x))
    np.ones(4, np.float32)[x.argmax()]
    np.outer(np.tile(x, 300), np.tile(x, 300))
"""


@pytest.mark.parametrize("text", REFUSED.split("\n    ")[1:])
def test_what_has_no_exact_translation_is_refused(text):
    with pytest.raises(Untraceable):
        graph_of(eval(f"lambda x: {text}", SCOPE), SMALL)


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (changes_what_a_chosen_row_shows, Untraceable),
        (assigns_to_part_of_a_chosen_row, ValueError),
        (changes_constants_behind_the_tracer, ValueError),
        (writes_through_an_unlisted_view, Untraceable),
        (changes_a_parameter, ValueError),
        (adds_floats_to_integers, TypeError),
    ],
)
def test_a_change_that_would_be_lost_stops_the_trace(function, error):
    with pytest.raises(error):
        graph_of(function, SMALL)


def test_a_long_table_is_looked_up_and_not_written_out():
    knots = np.cumsum(np.random.default_rng(2).exponential(size=5000)) / 1000 - 2.5
    heights = np.sin(50 * knots)
    x, values, _ = graph_of(lambda x: np.interp(x[0], knots, heights), 1)
    assert len(in_order(values)) < 60
    at = np.concatenate([knots, np.nextafter(knots, -9), np.linspace(-3, 3, 999), [np.nan, np.inf, -np.inf]])
    np.testing.assert_allclose(compile_function(values, x)(at)[0], np.interp(at, knots, heights), atol=1e-13)
