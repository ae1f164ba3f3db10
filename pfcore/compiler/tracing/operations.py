"""The operations that a graph may hold, and the value that a failed draw takes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS
from pfcore.dispatch import apply, numpy_function, shown_in

# Each operation is defined by what it means in NumPy.


def _special(name: str, value: Any) -> Any:
    return numpy_function(name)(value)


def _in_python(function: Callable[..., float], *args: Any) -> Any:
    return np.asarray(np.frompyfunc(function, len(args), 1)(*args), np.float64)[()]


def _logarithm(value: Any, base: Any) -> Any:
    """`math.log(value, base)`. Next to a whole number it has Python's last digit, and not NumPy's."""
    value, base = np.broadcast_arrays(value, base)
    result = np.array(np.log(value) / np.log(base))
    close = (abs(result - np.rint(result)) < 4e-15 * abs(result)) & (value > 0) & (base > 0)
    result[close] = _in_python(math.log, value[close], base[close])
    return result[()]


_UFUNCS = """
    add subtract multiply divide power negative absolute minimum maximum floor rint fmod copysign
    sqrt cbrt hypot exp expm1 log log1p log2 log10 sin cos tan arcsin arccos arctan arctan2
    sinh cosh tanh arcsinh arccosh arctanh less less_equal equal not_equal isnan
    logical_and logical_or logical_not
"""

_SPECIAL = "lgamma gamma erf erfc ndtri log_ndtr ndtri_exp"

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: numpy_function(name) for name in (*_UFUNCS.split(), "where")},
    "power": np.float_power,  # the C library's, like Python's; np.power may miss even 10 ** -5
    "logarithm": _logarithm,
    "math_cbrt": functools.partial(_in_python, math.cbrt),
    # SciPy is slow to import, and is left until it is needed.
    **{name: functools.partial(_special, name) for name in _SPECIAL.split()},
}
"""The operations that compile. A graph may hold other ufuncs of NumPy and SciPy, and then runs in NumPy."""

STRUCTURE = frozenset(
    ["symbol", "lookup", "sample", "loop", "local", "result", "failure", "moderate_exp", *ARRAY_OPERATIONS]
)
"""The nodes that are not a function of NumPy's."""

CONDITIONS = frozenset(
    ["less", "less_equal", "equal", "not_equal", "isnan", "logical_and", "logical_or", "logical_not"]
)
"""Operations whose value is 0 or 1."""


def function_of(op: str) -> Callable[..., Any]:
    """The function that computes an operation on NumPy's numbers and arrays."""
    return OPERATIONS.get(op) or numpy_function(op)


def _left_over(a: Any, b: Any) -> tuple[Any, Any]:
    """The remainder with the sign of `a`, and whether that is not the sign of `b`."""
    left = apply("fmod", a, b)
    if isinstance(b, float):
        return left, (left > 0 if b < 0 else left < 0)
    return left, ((left > 0) & (b < 0)) | ((left < 0) & (b > 0))


def _remainder(a: Any, b: Any) -> Any:
    left, turned = _left_over(a, b)
    return left + apply("where", turned, b, 0.0)


def _floor_divide(a: Any, b: Any) -> Any:
    """Divide and round down as Python does: 1 // 0.1 is 9, although 1 / 0.1 rounds to 10."""
    left, turned = _left_over(a, b)
    return apply("rint", (a - left) / b - turned)


def _nearest_remainder(a: Any, b: Any) -> Any:
    """Return the remainder from the nearest multiple of `b`. A tie goes to the even multiple."""
    size = abs(b)
    left = apply("fmod", abs(a), 2 * size)
    left = apply("where", left <= size / 2, left, left - size - size * (left - size >= size / 2))
    return left * apply("copysign", 1.0, a)


def _product_error(a: Any, b: Any) -> Any:
    """The true product less the rounded one, by Dekker's splitting of each factor into halves."""
    (a_high, a_low), (b_high, b_low) = (
        (high := item * (2.0**27 + 1) - (item * (2.0**27 + 1) - item), item - high) for item in (a, b)
    )
    return a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low


def _round_as_numpy(a: Any, digits: float) -> Any:
    scale = 10.0 ** abs(digits)
    return apply("rint", a * scale) / scale if digits >= 0 else apply("rint", a / scale) * scale


def _round_as_python(a: Any, digits: float) -> Any:
    """Python rounds the exact value: 2.675 is a little less than it looks, and goes to 2.67."""
    scale = 10.0 ** abs(digits)
    scaled = a * scale if digits >= 0 else a / scale
    excess = _product_error(a, scale) if digits >= 0 else a - scaled * scale - _product_error(scaled, scale)
    below = apply("floor", scaled)
    seeming_tie = (scaled - below == 0.5) & (excess != 0)
    whole = apply("where", seeming_tie, below + (excess > 0), apply("rint", scaled))
    return apply("where", abs(scaled) < 2.0**53, whole / scale if digits >= 0 else whole * scale, a)


def _compensated_sum(*terms: Any) -> Any:
    """Sum as if in twice the precision, using Knuth's formula for the rounding error of an addition."""
    total, lost = terms[0], 0.0
    for term in terms[1:]:
        new = total + term
        part = new - total
        total, lost = new, lost + ((total - (new - part)) + (term - part))
    return apply("where", abs(total) < math.inf, total + lost, total)


def _builtin_extreme(op: str) -> Callable[[Any, Any], Any]:
    """Python's `min` and `max` keep their first argument unless the second beats it, which NaN never does."""

    def extreme(a: Any, b: Any) -> Any:
        if isinstance(b, float):
            return a if math.isnan(b) else apply(op, a, b)
        return apply("where", b < a if op == "minimum" else a < b, b, a)

    return extreme


PYTHON_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "builtin_min": _builtin_extreme("minimum"),
    "builtin_max": _builtin_extreme("maximum"),
    "builtin_round": _round_as_python,
    "numpy_round": _round_as_numpy,
    "math_remainder": _nearest_remainder,
    "math_fsum": _compensated_sum,
    "math_hypot": lambda *sides: functools.reduce(
        functools.partial(apply, "hypot"), sides[1:], sides[0] if sides[1:] else abs(sides[0])
    ),
}
"""Functions that have no ufunc of the same meaning, written with the operations above."""

DERIVED: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1.0 / a,
    "fabs": np.absolute,
    "float_power": np.power,
    "ceil": lambda a: -np.floor(-a),
    "trunc": lambda a: np.copysign(np.floor(np.absolute(a)), a),
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "sign": lambda a: np.where(a > 0, 1.0, np.where(a < 0, -1.0, a)),
    "heaviside": lambda a, at_zero: np.where(a == 0, at_zero, np.maximum(np.sign(a), 0.0)),
    "exp2": lambda a: np.power(2.0, a),
    "logaddexp": lambda a, b: np.maximum(a, b) + np.log1p(np.exp(np.where(a == b, 0.0, -abs(a - b)))),
    "deg2rad": lambda a: a * (np.pi / 180),
    "radians": lambda a: a * (np.pi / 180),
    "rad2deg": lambda a: a * (180 / np.pi),
    "degrees": lambda a: a * (180 / np.pi),
    "isfinite": lambda a: np.absolute(a) < np.inf,
    "isinf": lambda a: np.absolute(a) == np.inf,
    "fmin": lambda a, b: np.where(np.isnan(b) | (a < b), a, b),
    "fmax": lambda a, b: np.where(np.isnan(b) | (a > b), a, b),
    "logical_xor": lambda a, b: np.not_equal(a != 0, b != 0),
    "gammaln": lambda a: apply("lgamma", a),
    "betaln": lambda a, b: apply("lgamma", a) + apply("lgamma", b) - apply("lgamma", a + b),
    "expit": lambda a: 1.0 / (1.0 + np.exp(-a)),
    "logit": lambda a: np.log(a) - np.log1p(-a),
    "ndtr": lambda a: 0.5 * apply("erfc", -a * np.sqrt(0.5)),
    "xlogy": lambda a, b: apply("where", a == 0, 0.0, a * apply("log", b)),
    "xlog1py": lambda a, b: apply("where", a == 0, 0.0, a * apply("log1p", b)),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
}
"""NumPy functions that are written with the operations above when an argument is a symbol."""


# A draw that breaks a requirement gives a NaN, whose spare bits identify the requirement and the bad value.

QUIET_NAN, DROPPED_BITS, CODE_SHIFT, LARGEST_CODE = 0x7FF8 << 48, 26, 38, 2**13 - 1
_SEPARATOR = "\x1e"


def failure(code: Any, value: Any) -> Any:
    bits = np.asarray(value, np.float64).view(np.uint64) >> np.uint64(DROPPED_BITS)
    code = np.asarray(code).astype(np.uint64) << np.uint64(CODE_SHIFT)
    return np.asarray(bits | code | np.uint64(QUIET_NAN)).view(np.float64)


def with_causes(problem: str, causes: Sequence[str]) -> str:
    """A problem that `fill_in` replaces by the cause that a failed draw names. Codes count from 1."""
    return _SEPARATOR.join([problem, *causes])


def fill_in(problem: str, value: Any) -> str:
    """The problem in words."""
    problem, *causes = problem.split(_SEPARATOR)
    bits = int(np.float64(value).view(np.uint64))
    if np.isnan(value) and 0 < (code := bits >> CODE_SHIFT & LARGEST_CODE) <= len(causes):
        problem, value = causes[code - 1], np.uint64(bits % 2**CODE_SHIFT << DROPPED_BITS).view(np.float64)
    return shown_in(problem, value)
