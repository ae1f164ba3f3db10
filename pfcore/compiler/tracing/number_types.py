"""The types that symbolic numbers would have in plain Python, and the operations that depend on them.

A graph computes in floats. That is Python's result for all but a few operations: `~` and `+` on truth values
and `round` with digits differ between Python's numbers and NumPy's, and Python's integers never overflow.
So a trace notes the possible types of each number that the user's code holds, and refuses such an operation
unless they settle its meaning.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pfcore.compiler.tracing.context import Untraceable, current_trace, digest_forms
from pfcore.compiler.tracing.graph import HANDLERS, Expr, apply, in_order, is_condition, node
from pfcore.compiler.tracing.nodes import Loop
from pfcore.compiler.tracing.operations import CONDITIONS
from pfcore.dispatch import Value, is_constant

Types = frozenset[type]

_BOOLS, _INTS = frozenset([bool, np.bool_]), frozenset([int, np.int64])
_IN_NUMPY: dict[type, type] = {bool: np.bool_, int: np.int64, float: np.float64}
_NUMPYS = frozenset(_IN_NUMPY.values())
_MAY_BE_WHOLE = ("lookup", "sample", "local", "result")
_MAY_GROW = ("add", "subtract", "multiply", "power", "local", "result")
_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "absolute": abs,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "invert": operator.invert,
    "floor": math.floor,
    "ceil": math.ceil,
    "trunc": math.trunc,
}
_LARGEST_EXACT = 2.0**53
_USUAL_COUNT = 2.0**22
"""The size that is assumed of a time or a count, to judge whether integers made from it stay exact."""
_MOST_DIGITS = 22
"""10 ** 22 is the last power of ten that a float holds exactly."""


def types_of(value: Any) -> Types:
    """The types that a number may have. One that pfcore's own functions made is a float of Python's."""
    if isinstance(value, np.generic):
        return frozenset([{"b": np.bool_, "i": np.int64, "u": np.int64}.get(value.dtype.kind, np.float64)])
    if not isinstance(value, Expr):
        return frozenset([bool if isinstance(value, bool) else int if isinstance(value, int) else float])
    trace = current_trace()
    if trace is None:
        return _by_operation(value)
    return trace.types.get(value) or trace.types.setdefault(value, _by_operation(value))


def _by_operation(value: Expr) -> Types:
    if value.op in CONDITIONS:
        return frozenset([bool])
    if value.op == "symbol" and value.data == "t":
        return frozenset([int])
    return frozenset([int, float] if value.op in _MAY_BE_WHOLE else [float])


def typed(value: Value, *types: type) -> Value:
    """The same number, known to have one of these types.

    Equal expressions are one node, so a node that is known to have other types is given a twin, which
    differs by an operation that changes nothing. `substitute` removes that operation again.
    """
    trace = current_trace()
    if trace is None or not isinstance(value, Expr) or digest_forms.get():
        return value
    wanted = frozenset(types)
    while trace.types.setdefault(value, wanted) != wanted:
        value = node("logical_or", [value, 0.0]) if wanted <= _BOOLS else node("multiply", [value, 1.0])
    return value


def like_either(value: Value, *others: Value) -> Value:
    """Return `value`, which is one of the other arguments, with the types that any of them may have."""
    return typed(value, *(kind for other in others for kind in types_of(other)))


@functools.cache
def _result_types(function: Callable[..., Any], *arguments: Types) -> Types:
    """Found by trying the function on a number of each type."""
    found: set[type] = set()
    for kinds in itertools.product(*arguments):
        with suppress(TypeError), np.errstate(all="ignore"):
            found |= types_of(function(*(kind(1) for kind in kinds)))
    return frozenset(found or [int, float])


def apply_operator(op: str, args: Sequence[Any]) -> Value:
    """Apply one of Python's operators in the user's code, and record the type of the result."""
    if len(args) > 2:
        raise Untraceable("pow() with a modulus has no compiled form")
    if digest_forms.get() or not all(isinstance(arg, Expr | int | float | np.generic) for arg in args):
        return _on_other_objects(op, args)
    kinds = list(map(types_of, args))
    _refuse_if_inexact(op, args, kinds)
    result = _result_types(_OPERATORS[op], *kinds)
    if op == "power" and int in result and (isinstance(args[1], Expr) or args[1] < 0):
        result = result | {float}
    return typed(apply(op, *args), *result)


def _on_other_objects(op: str, args: Sequence[Any]) -> Value:
    """A symbol beside an array is left to the array's rules, and beside anything else to that object."""
    for arg in args:
        if isinstance(arg, list | tuple) and op in ("multiply", "equal", "not_equal"):
            raise Untraceable("it repeats a list, or compares one with a number; use an array")
        if not isinstance(arg, Expr | int | float | np.generic | np.ndarray | list | tuple):
            if hasattr(arg, "__float__"):  # a Fraction has its own arithmetic, and a law explains the mistake
                float(arg)
                raise Untraceable(f"it computes with a {type(arg).__name__}; use floats")
            return NotImplemented
    return apply(op, *args)


def _refuse_if_inexact(op: str, args: Sequence[Any], kinds: Sequence[Types]) -> None:
    if any(isinstance(arg, np.generic) and arg.dtype.kind != "b" and arg.itemsize != 8 for arg in args):
        raise Untraceable("it computes with a number of fewer than 64 bits; use float or int")
    if op == "invert" and kinds[0] != {np.bool_}:
        raise Untraceable("it applies ~ to one of Python's own numbers, and ~True is -2; use `not`")
    if op == "add" and all(kind & _BOOLS for kind in kinds) and any(np.bool_ in kind for kind in kinds):
        raise Untraceable("it adds two NumPy booleans, which NumPy treats as `or`; use | or int()")
    is_huge = any(isinstance(arg, int) and abs(arg) * _USUAL_COUNT >= _LARGEST_EXACT for arg in args)
    if is_huge and op in ("add", "subtract", "multiply") and all(kind <= _INTS for kind in kinds):
        if max(map(abs, interval(apply(op, *args), _USUAL_COUNT))) >= _LARGEST_EXACT:
            raise Untraceable("it computes integers that may pass 2**53; write the large constant as a float")
    elif op in ("remainder", "floor_divide") and all(kind & _INTS for kind in kinds):
        if any(max(map(abs, interval(arg, _USUAL_COUNT))) > _LARGEST_EXACT for arg in args):
            raise Untraceable("it divides integers that may pass 2**53, beyond which floats are not exact")
        if kinds[0] <= _INTS and getattr(args[0], "op", None) in _MAY_GROW:
            problem = "{value} is too large a number to divide exactly"
            HANDLERS["require"](abs(args[0]) <= _LARGEST_EXACT, problem, args[0])


def from_numpy(result: Value, ufunc: np.ufunc, args: Sequence[Any]) -> Value:
    """The result of a ufunc, which is one of NumPy's numbers."""
    if not isinstance(result, Expr) or digest_forms.get():
        return result
    if not all(isinstance(arg, Expr | int | float | np.generic) for arg in args) or len(args) != ufunc.nin:
        return typed(result, np.bool_ if is_condition(result) else np.float64)
    kinds = list(map(types_of, args))
    _refuse_if_inexact(
        ufunc.__name__, args, [frozenset(_IN_NUMPY.get(item, item) for item in kind) for kind in kinds]
    )
    return typed(result, *_result_types(ufunc, *kinds))


def apply_round(value: Expr, digits: int | None) -> Value:
    """Python's floats round their exact value to so many digits, and NumPy's round a product."""
    if digits is None:
        return typed(apply("rint", value), int)
    if isinstance(digits, Expr) or abs(digits := operator.index(digits)) > _MOST_DIGITS:
        raise Untraceable(f"it rounds to a number of digits that varies, or is above {_MOST_DIGITS}")
    kinds = types_of(value)
    if digits and kinds & _NUMPYS and kinds - _NUMPYS and not digest_forms.get():
        raise Untraceable("it rounds a number that may be Python's or NumPy's; use round(float(x), digits)")
    op = "builtin_round" if digits and not kinds & _NUMPYS else "numpy_round"
    return typed(apply(op, value, digits), *kinds)


def interval(value: Value, usual: float = math.inf) -> tuple[float, float]:
    """Bounds on a number. Whatever has none of its own is taken to be at most `usual` in size."""
    found: dict[int, tuple[float, float]] = {}

    def bounds(item: Value) -> tuple[float, float]:
        return found[id(item)] if isinstance(item, Expr) else (item, item)

    for expr in in_order([value]):
        with np.errstate(all="ignore"):
            ends = _ends(expr, [np.array(bounds(arg), float) for arg in expr.args], usual)
        low, high = float(np.min(ends)), float(np.max(ends))
        found[id(expr)] = (low, high) if low <= high else (-math.inf, math.inf)
    return bounds(value)


def _ends(expr: Expr, args: list[np.ndarray], usual: float) -> Any:
    """Numbers among which are the least and the greatest value of a node."""
    match expr.op:
        case op if op in CONDITIONS:
            return 0, 1
        case "add" | "subtract" | "multiply" | "minimum" | "maximum":
            return getattr(np, expr.op).outer(*args)
        case "divide" if np.prod(args[1]) > 0:
            return np.divide.outer(*args)
        case "negative" | "floor" | "rint":
            return getattr(np, expr.op)(args[0])
        case "absolute":
            return 0, abs(args[0]).max()
        case "copysign" | "fmod":
            size, sign = (
                (abs(args[0]).max(), args[1]) if expr.op == "copysign" else (abs(args[1]).max(), args[0])
            )
            return -size if sign[0] < 0 else 0, size
        case "power" if args[1][0] >= 0 or usual < math.inf:
            return np.array([-1, 1]) * max(abs(args[0]).max(), 1) ** max(args[1][1], 0)
        case "where":
            return args[1:]
        case "result" if _multiplies_itself(Loop.of(expr.args[0]), expr.data):  # type: ignore[arg-type]
            return -math.inf, math.inf
        case "lookup":
            return np.frombuffer(expr.data)
    return 0 if expr.op == "symbol" and expr.data == "t" else -usual, usual


def _multiplies_itself(loop: Loop, k: int) -> bool:
    """Whether a number that a loop carries may grow geometrically, with no remainder to bound it."""
    nodes, own = in_order([loop.following[k]]), node("local", data=(loop.level, "carried", k))
    products = (
        expr for expr in nodes if expr.op in ("multiply", "power") and not is_constant(expr.args[1], 1)
    )
    return any(arg is own for expr in products for arg in expr.args) and all(
        expr.op != "fmod" for expr in nodes
    )


HANDLERS.update(
    operator=apply_operator,
    divmod=lambda *args: (apply_operator("floor_divide", args), apply_operator("remainder", args)),
    round=apply_round,
    from_numpy=from_numpy,
)
