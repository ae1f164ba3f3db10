"""Arithmetic typed into a study file. It is read through an allow-list, and never run as Python."""

import ast
import functools
import math
import warnings
from collections import ChainMap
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
_REDUCTIONS = {**_EXTREMES, "sum": "add", "mean": "add"}
_ALLOWED = f"use numbers, + - * / **, comparisons and {', '.join([*_FUNCTIONS, *_REDUCTIONS])}"


def read_formula(text: str, names: Mapping[str, Value | Sequence[Value]]) -> Value:
    """The one number that `text` gives. A name stands for a number, a symbol, or a tuple of them.

    Arithmetic on a tuple works on each of its components, and `sum`, `mean`, `min` and `max` reduce it.
    """
    if len(text) > _MAX_LENGTH:
        raise PfcoreError(f"is longer than {_MAX_LENGTH} characters")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.strip(), mode="eval")
        value = _value(tree.body, ChainMap(names, {"pi": math.pi}))  # type: ignore[arg-type]
    except (SyntaxError, ValueError, OverflowError):
        raise PfcoreError(f"is not an arithmetic expression; {_ALLOWED}") from None
    except (RecursionError, MemoryError):
        raise PfcoreError("is nested too deeply") from None
    if not isinstance(value, tuple):
        return value
    if len(value) == 1:
        return value[0]
    used = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
    name = next(name for name in used if isinstance(names.get(name), tuple))
    raise PfcoreError(
        f"{name} has {len(names[name])} components; name one, as in {name}[0], or add them with sum({name})"
    )


def _each(op: str, *arguments: Value) -> Value:
    """An operation on numbers, or on each component of tuples that have one length."""
    lengths = {len(item) for item in arguments if isinstance(item, tuple)}
    if len(lengths) > 1:
        raise PfcoreError(f"combines {min(lengths)} components with {max(lengths)}")
    if not lengths:
        return apply(op, *arguments)
    columns = (item if isinstance(item, tuple) else (item,) * max(lengths) for item in arguments)
    return tuple(apply(op, *items) for items in zip(*columns, strict=True))


def _selected(name: str, components: tuple[Value, ...], index: ast.expr) -> Value:
    """One component, or a slice of them."""

    def position(tree: ast.expr | None, limit: int) -> int | None:
        if tree is None:
            return None
        if not (isinstance(tree, ast.Constant) and type(tree.value) is int):
            raise PfcoreError(f"{name}[{ast.unparse(index):.60}] is not allowed; count components from 0")
        if tree.value > limit:
            raise PfcoreError(
                f"index {tree.value} is past the end of {name}, whose last is {len(components) - 1}"
            )
        return tree.value

    if not isinstance(index, ast.Slice):
        return components[position(index, len(components) - 1) or 0]
    bounds = (position(tree, len(components)) for tree in (index.lower, index.upper, index.step))
    if not (chosen := components[slice(*bounds)]):
        raise PfcoreError(f"{name}[{ast.unparse(index):.60}] holds no component")
    return chosen


def _value(tree: ast.expr, names: Mapping[str, Value]) -> Value:
    match tree:
        case ast.Constant(int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(name) | ast.Subscript(ast.Name(name)) if name not in names:
            raise PfcoreError(f"unknown name {name}; {suggest(name, names)}")
        case ast.Name(name):
            return names[name]
        case ast.Subscript(ast.Name(name), index):
            return _selected(name, names[name] if isinstance(names[name], tuple) else (names[name],), index)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _each(_OPERATORS[type(op)], _value(operand, names))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _each(_OPERATORS[type(op)], _value(left, names), _value(right, names))
        case ast.BinOp(op=ast.BitXor()):
            raise PfcoreError("^ is not allowed; write a power with **")
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            sides = [_value(side, names) for side in (left, *others)]
            tests = [
                _each(_OPERATORS[type(op)], a, b) for op, a, b in zip(ops, sides, sides[1:], strict=False)
            ]
            return functools.reduce(lambda a, b: _each("logical_and", a, b), tests)
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return _each(_FUNCTIONS[name], _value(argument, names))
        case ast.Call(ast.Name(name), [_, _, *_] as arguments, []) if name in _EXTREMES:
            values = [_value(argument, names) for argument in arguments]
            return functools.reduce(lambda a, b: _each(_EXTREMES[name], a, b), values)
        case ast.Call(ast.Name(name), [argument], []) if name in _REDUCTIONS:
            if isinstance(items := _value(argument, names), tuple):
                total = functools.reduce(lambda a, b: apply(_REDUCTIONS[name], a, b), items)
                return total / len(items) if name == "mean" else total
            if name not in _EXTREMES:
                return items
    raise PfcoreError(f"{ast.unparse(tree):.60} is not allowed; {_ALLOWED}")
