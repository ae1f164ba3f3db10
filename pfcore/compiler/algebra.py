"""Symbolic algebra on expression graphs: affine forms and derivatives."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from pfcore.compiler.tracing.array_nodes import unrolled
from pfcore.compiler.tracing.graph import Expr, apply, in_order
from pfcore.compiler.tracing.operations import CONDITIONS, STRUCTURE
from pfcore.dispatch import Value, dot
from pfcore.math import where

# Write an expression as an affine function of some of its symbols, or as text for a message.

Affine: TypeAlias = dict[Any, Value]
"""The coefficient of each variable, and under OFFSET the constant term."""

OFFSET = -1

_OPERATORS = {
    **{"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**"},
    **{"less": "<", "less_equal": "<=", "equal": "==", "not_equal": "!="},
}
_DRAWS = {"normal": "a normal draw", "uniform": "a random draw"}


def combined(op: str, forms: Sequence[Any]) -> Affine | None:
    """The form of an operation on these forms, or None if it is not affine."""
    if None in forms:
        return None
    match op, [len(form) > (OFFSET in form) for form in forms]:
        case "add" | "subtract", _:
            left, right = forms
            return left | {key: apply(op, left.get(key, 0.0), value) for key, value in right.items()}
        case "negative", _:
            return {key: -value for key, value in forms[0].items()}
        case "multiply" | "divide", [_, False]:
            return {key: apply(op, value, forms[1][OFFSET]) for key, value in forms[0].items()}
        case "multiply", [False, True]:
            return {key: forms[0][OFFSET] * value for key, value in forms[1].items()}
        case "where", [False, _, _]:
            condition, yes, no = forms
            return {
                key: apply("where", condition[OFFSET], yes.get(key, 0.0), no.get(key, 0.0))
                for key in yes | no
            }
        case _, varying if not any(varying) and op not in STRUCTURE:  # a constant among an array's elements
            return {OFFSET: apply(op, *(form[OFFSET] for form in forms))}
    return None


def as_text(value: Value, names: Mapping[Expr, str], depth: int = 4) -> str:
    """Format an expression roughly as Python would write it, leaving out its deeply nested parts."""
    if not isinstance(value, Expr):
        return f"{value:.6g}"
    if value in names:
        return names[value]
    if value.op == "symbol":
        kind, _, name = value.data.partition(":")
        return _DRAWS.get(kind, name if kind in ("u", "rows") else "t" if kind in ("t", "row") else "...")
    if not depth:
        return "..."
    parts = [as_text(arg, names, depth - 1) for arg in value.args]
    if value.op in _OPERATORS:
        nested = (isinstance(arg, Expr) and arg.op in _OPERATORS and arg not in names for arg in value.args)
        left, right = (
            f"({text})" if inner and depth > 1 else text for text, inner in zip(parts, nested, strict=True)
        )
        return f"{left} {_OPERATORS[value.op]} {right}"
    if value.op == "sample":
        return f"{value.data}({', '.join(parts[1:])})"
    return f"table[{parts[0]}]" if value.op == "lookup" else f"{value.op}({', '.join(parts)})"


# Exact derivatives of expression graphs, by the chain rule.

_STEPS = {*CONDITIONS, "floor", "rint", "lookup"}

# From an operation's value and arguments to its derivative in each argument.
_PARTIALS: dict[str, Callable[..., Sequence[Value]]] = {
    "add": lambda v, a, b: (1.0, 1.0),
    "subtract": lambda v, a, b: (1.0, -1.0),
    "multiply": lambda v, a, b: (b, a),
    "divide": lambda v, a, b: (1 / b, -v / b),
    "power": lambda v, a, b: (b * a ** (b - 1), v * np.log(a) if isinstance(b, Expr) else 0.0),
    "negative": lambda v, a: (-1.0,),
    "absolute": lambda v, a: (np.sign(a),),
    "minimum": lambda v, a, b: (a <= b, a > b),
    "maximum": lambda v, a, b: (a >= b, a < b),
    "sqrt": lambda v, a: (0.5 / v,),
    "hypot": lambda v, a, b: (a / v, b / v),
    "exp": lambda v, a: (v,),
    "expm1": lambda v, a: (v + 1,),
    "log": lambda v, a: (1 / a,),
    "log2": lambda v, a: (1 / (a * math.log(2)),),
    "log10": lambda v, a: (1 / (a * math.log(10)),),
    "logarithm": lambda v, a, b: (1 / (a * np.log(b)), -v / (b * np.log(b))),
    "fmod": lambda v, a, b: (1.0, -np.rint((a - v) / b)),
    "log1p": lambda v, a: (1 / (1 + a),),
    "sin": lambda v, a: (np.cos(a),),
    "cos": lambda v, a: (-np.sin(a),),
    "tan": lambda v, a: (1 + v * v,),
    "tanh": lambda v, a: (1 - v * v,),
    "arctan": lambda v, a: (1 / (1 + a * a),),
    "arctan2": lambda v, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "erf": lambda v, a: (2 / math.sqrt(math.pi) * np.exp(-a * a),),
}


def _chained(partial: Value, slope: Value) -> Value:
    """Return one term of the chain rule. At a kink, as in |v| v at 0, both 0 / 0 and 0 * inf count as 0."""
    term = dot([partial], [slope])
    return where(np.isnan(term), 0.0, term) if isinstance(partial, Expr) and isinstance(term, Expr) else term


def jacobian(values: Sequence[Value], x: Sequence[Expr]) -> list[list[Value]] | None:
    """Exact derivatives by value and component. None if that of some operation is not known here."""
    values = unrolled(values)
    known: dict[Any, dict[int, Value]] = {component: {k: 1.0} for k, component in enumerate(x)}
    for expr in in_order(values):
        slopes = [known.get(arg, {}) if isinstance(arg, Expr) else {} for arg in expr.args]
        components = sorted(set().union(*slopes))
        if expr.op in _STEPS or not components:
            continue
        if expr.op == "where":
            known[expr] = {
                k: where(expr.args[0], *(each.get(k, 0.0) for each in slopes[1:])) for k in components
            }
        elif expr.op in _PARTIALS:
            pairs = list(zip(_PARTIALS[expr.op](expr, *expr.args), slopes, strict=True))
            known[expr] = {
                k: sum(_chained(partial, each.get(k, 0.0)) for partial, each in pairs) for k in components
            }
        else:
            return None
    rows = [known.get(value, {}) if isinstance(value, Expr) else {} for value in values]
    return [[row.get(k, 0.0) for k in range(len(x))] for row in rows]
