"""Exact derivatives of expression graphs, by the chain rule."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfcore.compiler.tracing.graph import Expr, in_order
from pfcore.compiler.tracing.operations import CONDITIONS
from pfcore.dispatch import Value, dot, is_constant
from pfcore.math import where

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


def jacobian(values: Sequence[Value], x: Sequence[Expr]) -> list[list[Value]] | None:
    """By value and component. None if the graph holds an operation whose derivative is not known here."""
    nodes, columns = in_order(values), []
    for component in x:
        known: dict[Any, Value] = {component: 1.0}
        for expr in nodes:
            slopes = [known.get(arg, 0.0) if isinstance(arg, Expr) else 0.0 for arg in expr.args]
            if expr.op in _STEPS or all(is_constant(slope, 0) for slope in slopes):
                continue
            if expr.op == "where":
                known[expr] = where(expr.args[0], *slopes[1:])
            elif expr.op in _PARTIALS:
                known[expr] = dot(_PARTIALS[expr.op](expr, *expr.args), slopes)
            else:
                return None
        columns.append([known.get(value, 0.0) if isinstance(value, Expr) else 0.0 for value in values])
    return [list(row) for row in zip(*columns, strict=True)]
