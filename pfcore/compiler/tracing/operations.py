"""The operations that a graph may hold, each with its meaning in NumPy."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS
from pfcore.dispatch import apply, numpy_function


def _special(name: str, value: Any) -> Any:
    return numpy_function(name)(value)


_UFUNCS = """
    add subtract multiply divide power negative absolute minimum maximum floor rint fmod copysign
    sqrt cbrt hypot exp expm1 log log1p sin cos tan arcsin arccos arctan arctan2
    sinh cosh tanh arcsinh arccosh arctanh less less_equal equal not_equal isnan
    logical_and logical_or logical_not
"""

_SPECIAL = "lgamma gamma erf erfc ndtri log_ndtr ndtri_exp"

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: numpy_function(name) for name in (*_UFUNCS.split(), "where")},
    # SciPy is slow to import, and is left until it is needed.
    **{name: functools.partial(_special, name) for name in _SPECIAL.split()},
}
"""These compile. Any other ufunc of NumPy or scipy.special may stand in a graph too, and runs in NumPy."""

STRUCTURE = frozenset(
    ["symbol", "lookup", "sample", "loop", "local", "result", "failure", "moderate_exp", *ARRAY_OPERATIONS]
)
"""The nodes that are not a function of NumPy's."""

CONDITIONS = frozenset(
    ["less", "less_equal", "equal", "not_equal", "isnan", "logical_and", "logical_or", "logical_not"]
)
"""Operations whose value is 0 or 1."""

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
    "floor_divide": lambda a, b: np.floor(a / b),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "sign": lambda a: np.where(a > 0, 1.0, np.where(a < 0, -1.0, a)),
    "heaviside": lambda a, at_zero: np.where(a == 0, at_zero, np.maximum(np.sign(a), 0.0)),
    "exp2": lambda a: np.power(2.0, a),
    "log2": lambda a: np.log(a) / np.log(2.0),
    "log10": lambda a: np.log(a) / np.log(10.0),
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
