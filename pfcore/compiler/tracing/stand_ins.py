"""Python's built-in functions, and those of `math`, as traced code sees them."""

import builtins
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pfcore.compiler.tracing.arrays import holds_symbols
from pfcore.compiler.tracing.context import Untraceable, current_trace
from pfcore.compiler.tracing.control import expressions, turns
from pfcore.compiler.tracing.graph import Expr, Value, apply, symbol
from pfcore.compiler.tracing.operations import CONDITIONS

_NUMPY_NAMES = {
    "pow": "power",
    **{f"a{name}": f"arc{name}" for name in ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]},
}


def call_math(function: Any, *args: Any) -> Value:
    name = function.__name__
    if not holds_symbols(args):
        return function(*args)
    if name == "log" and len(args) == 2:
        return np.log(args[0]) / np.log(args[1])
    if name == "hypot":
        return np.sqrt(sum(arg * arg for arg in args))
    if name == "remainder":
        return args[0] - args[1] * np.rint(args[0] / args[1])
    if name in ("fsum", "prod"):
        return sum(args[0]) if name == "fsum" else function(*args)
    return apply(_NUMPY_NAMES.get(name, name), *args)


def _extreme(builtin: Any, op: str) -> Callable[..., Any]:
    def extreme(*args: Any, **options: Any) -> Any:
        items = list(args[0] if len(args) == 1 else args)
        if options or not holds_symbols(items):
            return builtin(items, **options)
        return functools.reduce(lambda a, b: apply(op, a, b), items)

    return extreme


def _examples(value: Expr) -> list[Any]:
    """A value of each type that this may have in plain Python."""
    if value.op in CONDITIONS:
        return [True, np.True_]
    if value is symbol("t"):
        return [0]
    certain = value.op in ("divide", "exp", "log", "sqrt", "sin", "cos") or value.op == "symbol"
    if value.op in ("add", "subtract", "multiply", "negative"):
        parts = [_examples(arg) if isinstance(arg, Expr) else [arg % 1 or 0] for arg in value.args]
        certain = any(all(isinstance(item, float) for item in part) for part in parts)
    return [0.0, np.float64(0)] if certain else [0.0, np.float64(0), 0]


def _question(ask: Callable[..., Any]) -> Callable[..., Any]:
    """A question about a value's type has an answer if it is the same for every type that it may have."""

    def answer(value: Any, *args: Any) -> Any:
        if not isinstance(value, Expr):
            return ask(value, *args)
        first, *others = (ask(example, *args) for example in _examples(value))
        if any(other is not first for other in others):
            raise Untraceable("it asks for the type of a number, and compiled code has only floats")
        return first

    return answer


def _stand_in(builtin: type, call: Callable[..., Any]) -> Any:
    """It still serves in isinstance, in a union, and as a dtype."""

    class StandIn(type):
        dtype = np.dtype(builtin)

        def __call__(cls, *args: Any, **options: Any) -> Any:
            return call(*args, **options)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, builtin)

        def __subclasscheck__(cls, kind: Any) -> bool:
            return kind is cls or issubclass(kind, builtin)

    return StandIn(builtin.__name__, (), {})


def _conversion(builtin: type, op: str) -> Any:
    def convert(value: Any = 0, *args: Any) -> Any:
        if isinstance(value, np.ndarray) and value.size == 1 and holds_symbols(value):
            value = value.item()
        return apply(op, value) if isinstance(value, Expr) else builtin(value, *args)

    return _stand_in(builtin, convert)


def type_stand_in(view: Callable[[Any], Any]) -> Any:
    """`type`. `view` gives the class of any object but a number, as traced code sees it."""

    def type_of(value: Any, *args: Any) -> Any:
        if args:
            return type(value, *args)
        return {int: Int, float: Float}.get(type(value)) or view(value)

    return _stand_in(type, _question(type_of))


def _print(*args: Any, **options: Any) -> None:
    print(*args, **options)
    if trace := current_trace():
        trace.formatted = False  # the text has no effect on the result


def _refused(name: str) -> Callable[..., Any]:
    def refuse(*_: Any, **__: Any) -> Any:
        raise Untraceable(f"{name}() has no compiled form; pass data to the model as a parameter")

    return refuse


Float, Int = _conversion(float, "positive"), _conversion(int, "trunc")
BUILTINS = {
    **vars(builtins),
    "float": Float,
    "int": Int,
    "isinstance": _question(isinstance),
    "hasattr": _question(hasattr),
    "min": _extreme(min, "minimum"),
    "max": _extreme(max, "maximum"),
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
