"""Replacements for Python's built-in functions, and those of `math`, that accept symbols."""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pfcore.compiler.tracing.arrays import holds_symbols
from pfcore.compiler.tracing.context import Untraceable, active, current_trace, digest_forms
from pfcore.compiler.tracing.control import expressions, turns
from pfcore.compiler.tracing.graph import Expr, Value, apply
from pfcore.compiler.tracing.number_types import typed, types_of
from pfcore.dispatch import as_scalar

_OPERATION_NAMES = {
    "pow": "power",
    **{f"a{name}": f"arc{name}" for name in ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]},
    **{name: f"math_{name}" for name in ["cbrt", "fsum", "hypot", "remainder"]},
}
_SAME_NAMES = """
    ceil copysign cos cosh degrees erf erfc exp exp2 expm1 fabs floor fmod gamma isfinite isinf isnan lgamma
    log log10 log1p log2 radians sin sinh sqrt tan tanh trunc
"""
_MATH_FUNCTIONS = frozenset([*_OPERATION_NAMES, *_SAME_NAMES.split()])
"""The functions of `math` that have an operation of the same meaning."""


def call_math(function: Any, *args: Any, **options: Any) -> Value:
    """A function of the `math` module."""
    name = function.__name__
    if name == "fsum" and len(args) == 1:
        args = (list(args[0]),)
    if name == "prod" or not holds_symbols([*args, *options.values()]):
        return function(*args, **options)
    if name == "isclose":
        return _is_close(*args, **options)
    args = tuple(map(_one_number, args[0] if name == "fsum" else args))
    if name not in _MATH_FUNCTIONS or options:
        raise Untraceable(f"math.{name} has no compiled form")
    op = "logarithm" if name == "log" and len(args) == 2 else _OPERATION_NAMES.get(name, name)
    if name in ("atan2", "copysign") and not digest_forms.get():  # an integer zero has no sign
        args = tuple(apply("where", arg == 0, 0.0, arg) if types_of(arg) == {int} else arg for arg in args)
    active().fallible += not name.startswith("is")
    kind = int if name in ("floor", "ceil", "trunc") else bool if name.startswith("is") else float
    return typed(apply(op, *args), kind)


def _one_number(value: Any) -> Value:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else as_scalar(value)


def _is_close(a: Value, b: Value, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Value:
    gap, size = abs(a - b), apply("maximum", abs(a), abs(b))
    return typed((a == b) | ((size < math.inf) & ((gap <= rel_tol * size) | (gap <= abs_tol))), bool)


def _extreme(builtin: Any) -> Callable[..., Any]:
    """`min` or `max` without a branch. Anything but plain numbers is compared as Python compares it."""

    def extreme(*args: Any, **options: Any) -> Any:
        items = list(args[0] if len(args) == 1 else args)
        numbers = all(isinstance(item, Expr | int | float | np.generic) for item in items)
        if options.get("key") or not numbers or not holds_symbols(items):
            return builtin(items, **options)
        result = functools.reduce(functools.partial(apply, f"builtin_{builtin.__name__}"), items)
        return typed(result, *(kind for item in items for kind in types_of(item)))

    return extreme


def _question(ask: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a test such as isinstance. For a symbol, all its possible types must give the same answer."""

    def answer(value: Any, *args: Any) -> Any:
        if not isinstance(value, Expr):
            return ask(value, *args)
        first, *others = (ask(example, *args) for example in (kind(1) for kind in types_of(value)))
        if any(other is not first for other in others):
            raise Untraceable("it asks for the type of a number, which may differ from one call to the next")
        return first

    return answer


def _stand_in(builtin: type, call: Callable[..., Any]) -> Any:
    """A class that calls `call`, and still stands for `builtin` in isinstance, in a union and as a dtype."""

    class StandIn(type):
        dtype = np.dtype(builtin)

        def __call__(cls, *args: Any, **options: Any) -> Any:
            return call(*args, **options)

        def __instancecheck__(cls, value: Any) -> bool:
            return _question(isinstance)(value, builtin)

        def __subclasscheck__(cls, kind: Any) -> bool:
            return kind is cls or issubclass(kind, builtin)

    return StandIn(builtin.__name__, (), {})


def _conversion(builtin: type, op: str) -> Any:
    def convert(value: Any = 0, *args: Any) -> Any:
        if isinstance(value, np.ndarray) and value.size == 1 and holds_symbols(value):
            value = value.item()
        return typed(apply(op, value), builtin) if isinstance(value, Expr) else builtin(value, *args)

    return _stand_in(builtin, convert)


def type_stand_in(view: Callable[[Any], Any]) -> Any:
    """Return the replacement for `type`. `view` gives the class that traced code sees for any non-number."""

    def type_of(value: Any, *args: Any) -> Any:
        if args:
            return type(value, *args)
        return {int: Int, float: Float, np.float64: Float64}.get(type(value)) or view(value)

    return _stand_in(type, _question(type_of))


def _print(*args: Any, **options: Any) -> None:
    print(*args, **options)
    if trace := current_trace():
        trace.formatted = None  # the text has no effect on the result


def _refused(name: str) -> Callable[..., Any]:
    def refuse(*_: Any, **__: Any) -> Any:
        raise Untraceable(f"{name}() has no compiled form; pass data to the model as a parameter")

    return refuse


def _getattr(value: Any, name: str, *default: Any) -> Any:
    if isinstance(value, Expr) and any(hasattr(kind, name) for kind in types_of(value)) != hasattr(
        value, name
    ):
        raise Untraceable(f"it reads the attribute {name} of a number")
    return getattr(value, name, *default)


def _id(value: Any) -> int:
    if isinstance(value, Expr):
        raise Untraceable("it asks for the id of a number")
    return id(value)


Float, Float64 = (_conversion(kind, "positive") for kind in (float, np.float64))
Int = _conversion(int, "trunc")
BUILTINS = {
    **vars(builtins),
    "float": Float,
    "int": Int,
    "isinstance": _question(isinstance),
    "hasattr": _question(hasattr),
    "getattr": _getattr,
    "id": _id,
    "min": _extreme(min),
    "max": _extreme(max),
    "print": _print,
    "open": _refused("open"),
    "input": _refused("input"),
    "__is__": expressions.identical,
    "__subscript__": expressions.subscript,
    "__catching__": expressions.catching,
    "__range__": turns.span,
    "__for__": turns.run_for,
    "__while__": turns.run_while,
    "__block__": turns.run_block,
    "__sum__": turns.run_sum,
}
