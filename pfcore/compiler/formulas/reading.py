"""Arithmetic typed into a study file. It is read through an allow-list, and never run as Python."""

import ast
import functools
import math
import warnings
from collections.abc import Mapping, Sequence

from pfcore.compiler.tracing.graph import Value, apply
from pfcore.errors import PfcoreError, suggest

_MAX_LENGTH = 2000
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
_FUNCTIONS = {"abs": "absolute", **{name: name for name in ("sqrt", "exp", "log", "sin", "cos", "tanh")}}
_EXTREMES = {"min": "minimum", "max": "maximum"}
_ALLOWED = f"use numbers, + - * / **, comparisons and {', '.join([*_FUNCTIONS, *_EXTREMES])}"


def read_formula(text: str, names: Mapping[str, Value | Sequence[Value]]) -> Value:
    """The value of `text`. A name stands for a number, a symbol, or a tuple of them."""
    if len(text) > _MAX_LENGTH:
        raise PfcoreError(f"is longer than {_MAX_LENGTH} characters")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.strip(), mode="eval")
        return _value(tree.body, {"pi": math.pi, **names})
    except (SyntaxError, ValueError, OverflowError):
        raise PfcoreError(f"is not an arithmetic expression; {_ALLOWED}") from None
    except (RecursionError, MemoryError):
        raise PfcoreError("is nested too deeply") from None


def _value(tree: ast.expr, names: Mapping[str, Value]) -> Value:
    match tree:
        case ast.Constant(int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(name) | ast.Subscript(ast.Name(name)) if name not in names:
            raise PfcoreError(f"unknown name {name}; {suggest(name, names)}")
        case ast.Name(name) if isinstance(names[name], tuple):
            raise PfcoreError(f"{name} has {len(names[name])} components; name one, as in {name}[0]")
        case ast.Name(name):
            return names[name]
        case ast.Subscript(ast.Name(name), ast.Constant(int() as index)):
            components = names[name] if isinstance(names[name], tuple) else (names[name],)
            if index >= len(components):
                raise PfcoreError(
                    f"index {index} is past the end of {name}, whose last is {len(components) - 1}"
                )
            return components[index]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], _value(operand, names))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], _value(left, names), _value(right, names))
        case ast.BinOp(op=ast.BitXor()):
            raise PfcoreError("^ is not allowed; write a power with **")
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            sides = [_value(side, names) for side in (left, *others)]
            tests = [
                apply(_OPERATORS[type(op)], a, b) for op, a, b in zip(ops, sides, sides[1:], strict=False)
            ]
            return functools.reduce(lambda a, b: apply("logical_and", a, b), tests)
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return apply(_FUNCTIONS[name], _value(argument, names))
        case ast.Call(ast.Name(name), [_, _, *_] as arguments, []) if name in _EXTREMES:
            values = [_value(argument, names) for argument in arguments]
            return functools.reduce(lambda a, b: apply(_EXTREMES[name], a, b), values)
    raise PfcoreError(f"{ast.unparse(tree):.60} is not allowed; {_ALLOWED}")
