"""Examine a traced expression: whether it is affine in the state, and where it is not smooth."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from pfcore.compiler.tracing.graph import Expr, Value, apply, in_order, substitute

Affine: TypeAlias = dict[int, Value]
"""The coefficient of each component of the state, and under OFFSET the constant term."""

OFFSET = -1
_HUGE = 1e100


def depends_on(values: Iterable[Value], symbols: Iterable[Expr]) -> bool:
    return not set(symbols).isdisjoint(in_order(values))


def affine_parts(values: Iterable[Value], x: Sequence[Expr]) -> dict[Expr, Affine | None]:
    """Each subexpression that depends on `x`: its affine form, or None. Coefficients may vary in time."""
    known: dict[Expr, Affine | None] = {component: {index: 1.0} for index, component in enumerate(x)}
    for expr in in_order(values):
        varying = [arg in known for arg in expr.args]
        if any(varying):
            forms = [known.get(arg, {OFFSET: arg}) for arg in expr.args]  # type: ignore[arg-type]
            present = [form for form in forms if form is not None]
            known[expr] = _combine(expr, present, varying) if len(present) == len(forms) else None
    return known


def _combine(expr: Expr, forms: list[Affine], varying: list[bool]) -> Affine | None:
    match expr.op, varying:
        case "add" | "subtract", _:
            left, right = forms
            return left | {key: apply(expr.op, left.get(key, 0.0), value) for key, value in right.items()}
        case "negative", _:
            return {key: -value for key, value in forms[0].items()}
        case "multiply" | "divide", [True, False]:
            return {key: apply(expr.op, value, expr.args[1]) for key, value in forms[0].items()}
        case "multiply", [False, True]:
            return {key: expr.args[0] * value for key, value in forms[1].items()}
        case "where", [False, _, _]:
            _, yes, no = forms
            return {
                key: apply("where", expr.args[0], yes.get(key, 0.0), no.get(key, 0.0)) for key in yes | no
            }
    return None


def affine_rows(values: Sequence[Value], x: Sequence[Expr]) -> list[list[Value]] | None:
    """For each value, its coefficients and then its constant term; None unless all are affine in `x`."""
    known = affine_parts(values, x)
    rows = []
    for value in values:
        if (form := known.get(value, {OFFSET: value})) is None:
            return None
        rows.append([form.get(key, 0.0) for key in (*range(len(x)), OFFSET)])
    return rows


def directions(values: Sequence[Value], x: Sequence[Expr]) -> np.ndarray:
    """Orthonormal rows that span the combinations of the state through which `values` depend on it."""
    known = affine_parts(values, x)
    inputs = [*values, *(arg for expr, form in known.items() if form is None for arg in expr.args)]
    rows = [np.zeros(len(x))]
    for form in filter(None, (known.get(value) for value in inputs if isinstance(value, Expr))):
        coefficients = [form.get(index, 0.0) for index in range(len(x))]
        if any(isinstance(item, Expr) for item in coefficients):
            rows += [np.eye(len(x))[index] for index in form if index != OFFSET]
        elif size := np.linalg.norm(coefficients):
            rows.append(np.array(coefficients) / size)
    _, sizes, basis = np.linalg.svd(np.array(rows), full_matrices=False)
    return basis[sizes > 1e-14]


def switches(values: Iterable[Value], x: Iterable[Expr]) -> list[Expr]:
    """Expressions with whole values that change wherever `values` have a jump or a kink in `x`."""
    symbols = list(x)
    return _switches(_without_guards(list(values), symbols), symbols)


def _without_guards(values: list[Value], x: list[Expr]) -> list[Value]:
    """The values without the branches that only serve single points, or keep numbers from overflowing."""
    fixed: dict[Expr, Value] = {}
    for expr in in_order(values):
        match expr.op, expr.args:
            case "less" | "less_equal", (float() as limit, _) if abs(limit) >= _HUGE:
                fixed[expr] = float(limit < 0)
            case "less" | "less_equal", (_, float() as limit) if abs(limit) >= _HUGE:
                fixed[expr] = float(limit > 0)
            case "equal", (_, float() as limit) if abs(limit) >= _HUGE:
                fixed[expr] = 0.0
            case "equal", sides if depends_on(sides, x) and not _switches(sides, x):
                fixed[expr] = 0.0
            case "add", (Expr(op="maximum") as largest, Expr(op="log", args=(total,))):
                if _cancels(largest, total):
                    fixed[largest] = 0.0
    return substitute(values, fixed)


def _cancels(largest: Expr, total: Value) -> bool:
    """Whether `total` is a sum of exp(term - largest), as in the log of a sum of exponentials."""
    match total:
        case Expr(op="add", args=terms):
            return all(_cancels(largest, term) for term in terms)
        case Expr(op="exp", args=(Expr(op="subtract", args=(_, shift)),)):
            return shift is largest
    return False


def _switches(values: Iterable[Value], symbols: list[Expr]) -> list[Expr]:
    found = []
    for expr in in_order(values):
        match expr.op, expr.args:
            case "less" | "less_equal" | "floor" | "rint", _:
                found.append(expr)
            case ("absolute", (operand,)) | ("copysign", (_, operand)) | ("arctan2", (operand, _)):
                found.append(apply("less", operand, 0.0))
            case "minimum" | "maximum", (left, right):
                found.append(apply("less", left, right))
            case "fmod", (left, right):
                found.append(apply("floor", left / right))
    return [switch for switch in dict.fromkeys(found) if depends_on([switch], symbols)]
