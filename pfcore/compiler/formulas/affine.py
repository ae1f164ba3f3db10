"""Expressions as affine functions of some of their symbols, and expressions as text for a message."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from pfcore.compiler.tracing.graph import Expr, Value, apply
from pfcore.compiler.tracing.operations import STRUCTURE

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
    """An expression roughly as Python writes it, with its deep parts left out."""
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
