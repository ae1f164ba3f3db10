"""Functions for models. Each works on numbers and arrays, and compiles to vector code in a filter."""

from math import e, inf, nan, pi

import numpy as np

from pfcore.compiler.tracing.graph import Value, apply

__all__ = [
    "atan",
    "atan2",
    "cos",
    "e",
    "erf",
    "exp",
    "floor",
    "inf",
    "isnan",
    "lgamma",
    "log",
    "log1p",
    "maximum",
    "minimum",
    "nan",
    "pi",
    "sin",
    "sqrt",
    "tan",
    "tanh",
    "where",
]

atan = np.arctan
atan2 = np.arctan2
cos = np.cos
exp = np.exp
floor = np.floor
isnan = np.isnan
log = np.log
log1p = np.log1p
maximum = np.maximum
minimum = np.minimum
sin = np.sin
sqrt = np.sqrt
tan = np.tan
tanh = np.tanh


def erf(x: Value) -> Value:
    """The error function."""
    return apply("erf", x)


def lgamma(x: Value) -> Value:
    """log |Gamma(x)|."""
    return apply("lgamma", x)


def where(condition: Value, yes: Value, no: Value) -> Value:
    """`yes if condition else no`, element by element."""
    return apply("where", condition, yes, no)
