"""Functions for models. Each works on numbers and arrays, and compiles to vector code in a filter."""

from math import e, inf, nan, pi

import numpy as np

from pfcore.dispatch import Value, apply
from pfcore.math.interpolation import interpolate

__all__ = [
    "atan",
    "atan2",
    "cos",
    "e",
    "erf",
    "exp",
    "floor",
    "inf",
    "interpolate",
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
    """The error function.

    Parameters
    ----------
    x : float or array

    Returns
    -------
    float or array
        Between -1 and 1.

    Examples
    --------
    >>> round(erf(1.0), 4)
    0.8427
    """
    return apply("erf", x)


def lgamma(x: Value) -> Value:
    """The log of the absolute value of the gamma function.

    Parameters
    ----------
    x : float or array

    Returns
    -------
    float or array
        For a whole x, the log of (x - 1)!.

    Examples
    --------
    >>> round(lgamma(4.0), 4)
    1.7918
    """
    return apply("lgamma", x)


def where(condition: Value, yes: Value, no: Value) -> Value:
    """`yes if condition else no`, element by element. Both are computed.

    Parameters
    ----------
    condition : bool or array
    yes, no : float or array

    Returns
    -------
    float or array

    Examples
    --------
    >>> where(2 > 1, 10.0, 20.0)
    10.0
    """
    if type(condition) is bool and type(yes) is float and type(no) is float:
        return yes if condition else no
    return apply("where", condition, yes, no)
