"""The vector functions against NumPy in extended precision."""

import numpy as np
import pytest
from compiled import compile_function

from pfcore.compiler.tracing.graph import apply, evaluate, symbol
from pfcore.compiler.tracing.operations import OPERATIONS

A, B = symbol("a"), symbol("b")
EDGES = [
    0.0,
    -0.0,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    1e-310,
    1,
    -1,
    709.7,
    710,
    -720,
    -745,
    -746,
    1e6,
    1e22,
    1e308,
]
BINARY = {"logarithm"} | {name for name, function in OPERATIONS.items() if getattr(function, "nin", 1) == 2}


@pytest.fixture(scope="module")
def arguments():
    rng = np.random.default_rng(0)
    spread = [rng.normal(size=20_000) * scale for scale in (1e-8, 0.3, 3, 300, 3e5, 1e12)]
    near_zeros = np.arange(1, 2000) * (np.pi / 2)
    values = np.concatenate([*spread, np.exp(rng.uniform(-744, 709, 20_000)), near_zeros])
    return np.r_[values, np.repeat(EDGES, len(EDGES))], np.r_[
        rng.permutation(values), np.tile(EDGES, len(EDGES))
    ]


ULPS = {"exp": 1.5, "log": 1.5, "log1p": 2, "hypot": 2, "expm1": 3, "sin": 3, "cos": 3}
ULPS |= {"tanh": 4, "arctan": 4, "arctan2": 4, "tan": 5}


@pytest.mark.parametrize(("name", "ulps"), ULPS.items())
def test_error_in_ulps(name, ulps, arguments):
    count = 2 if name in BINARY else 1
    (found,) = compile_function([apply(name, *(A, B)[:count])], (A, B)[:count])(*arguments[:count])
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(*(values.astype(np.longdouble) for values in arguments[:count]))
        rounded = exact.astype(float)
    finite = np.isfinite(rounded)
    np.testing.assert_array_equal(found[~finite], rounded[~finite])
    assert np.max(abs(found[finite] - exact[finite]) / np.spacing(abs(rounded[finite]))) <= ulps


def test_every_operation_means_what_it_does_in_numpy():
    a, b = np.meshgrid(*[[-2.5, -0.5, 0, 0.25, 1, 1.5, 3, np.nan]] * 2)
    values = {
        name: apply(name, *((A, B, A + B) if name == "where" else (A, B) if name in BINARY else (A,)))
        for name in OPERATIONS
    }
    found = compile_function(values.values(), (A, B))(a, b)
    for name, ours, numpys in zip(values, found, evaluate(values.values(), {A: a, B: b}), strict=True):
        np.testing.assert_allclose(ours, numpys, rtol=1e-14, err_msg=name)


@pytest.mark.parametrize("size", [0, 1, 15, 16, 17, 8193])
def test_any_length_and_broadcasting(size):
    a = np.arange(size, dtype=float)
    total, constant = compile_function([A + B, 2.0], (A, B))(a, [[1.0], [2.0]])
    np.testing.assert_array_equal(total, [a + 1, a + 2])
    np.testing.assert_array_equal(constant, np.full((2, size), 2.0))
