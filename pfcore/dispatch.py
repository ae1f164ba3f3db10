"""Arithmetic that serves numbers, arrays and the compiler's symbols alike, without importing the compiler."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Value: TypeAlias = Any
"""A float, a symbol, or an array of either."""


class Requirement(NamedTuple):
    """A condition that the parameters of a distribution must meet.

    Parameters
    ----------
    holds
        The condition.
    problem
        What to tell the user if it fails. `value` is shown in place of ``{value}``.
    value
        The number at fault.

    Examples
    --------
    >>> rate = -1.0
    >>> Requirement(rate > 0, "rate is {value}, but must be positive", rate).holds
    False
    """

    holds: Value
    problem: str
    value: Value = 0.0


def shown_in(problem: str, value: float) -> str:
    """A requirement's problem with its value. A number that is nearly whole gets the digits that show it."""
    text = f"{value:.6g}"
    if 0 < abs(float(value)) % 1 < 1 and float(text) % 1 == 0:
        text = next(longer for digits in range(7, 18) if float(longer := f"{value:.{digits}g}") % 1)
    return problem.replace("{value}", "NaN" if np.isnan(value) else text)


class Symbolic:
    """A number or an array that records what is done to it. The compiler defines the subclasses."""

    __slots__ = ()

    def dispatch(self, op: str, args: Sequence[Any]) -> Value:
        """Carry out an operation whose arguments include this object."""
        raise NotImplementedError


def _take(table: Any, index: Any) -> Any:
    table = np.asarray(table, dtype=np.float64)
    return table[np.fmin(np.fmax(index, 0), len(table) - 1).astype(np.intp)]


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(condition, yes, no)


_OWN: dict[str, Callable[..., Any]] = {"where": _where, "take": _take, "clip": np.clip}
_SCIPY_NAMES = {"lgamma": "gammaln"}


def numpy_function(op: str) -> Callable[..., Any]:
    """What an operation means: the function of this name in NumPy, or else in scipy.special."""
    if found := _OWN.get(op) or vars(np).get(op):
        return found
    import scipy.special

    return getattr(scipy.special, _SCIPY_NAMES.get(op, op))


def find_symbolic(value: Any) -> Symbolic | None:
    """The first symbolic object in a value, at any depth of lists and arrays."""
    if isinstance(value, Symbolic):
        return value
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value.flat if isinstance(value, np.ndarray) else value:
            if type(item) is not float and (found := find_symbolic(item)) is not None:
                return found
    return None


def apply(op: str, *args: Value) -> Value:
    """An operation by its name in NumPy or scipy.special. It never warns: 1 / 0 is infinite."""
    if op == "where" and type(args[0]) is bool and type(args[1]) is type(args[2]) is float:
        return args[1] if args[0] else args[2]
    if (symbolic := find_symbolic(args)) is not None:
        return symbolic.dispatch(op, args)
    with np.errstate(all="ignore"):
        if any(isinstance(arg, list | tuple) or getattr(arg, "ndim", 0) for arg in args):
            result = numpy_function(op)(*args)
            return result if result.ndim else float(result)
        return float(numpy_function(op)(*map(as_scalar, args)))


def take(table: np.ndarray, index: Value) -> Value:
    """table[index] for a vector of numbers and a whole `index`, which is held inside the table."""
    return apply("take", table, index)


def as_scalar(value: Any) -> Value:
    """A float or a scalar symbol."""
    if isinstance(value, np.ndarray):
        if value.ndim == 0:
            return as_scalar(value.item())
    elif isinstance(value, Symbolic):
        return value
    elif isinstance(value, float | int | np.floating | np.integer | np.bool_) or hasattr(value, "__float__"):
        return float(value)
    raise TypeError(f"expected a number, not {type(value).__name__}")


def is_constant(value: Value, constant: float) -> bool:
    return isinstance(value, float | int) and value == constant


def dot(row: Iterable[Value], column: Iterable[Value]) -> Value:
    """The inner product. A zero in a matrix costs nothing at run time."""
    pairs = zip(row, column, strict=True)
    return sum((a * b for a, b in pairs if not is_constant(a, 0) and not is_constant(b, 0)), 0.0)
