"""Examine a traced expression: whether it is affine in the state, and where it is not smooth."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from pfcore.compiler.algebra import OFFSET, Affine, combined
from pfcore.compiler.tracing.array_nodes import elements, unrolled, written_out
from pfcore.compiler.tracing.arrays import as_array
from pfcore.compiler.tracing.graph import Expr, Value, apply, in_order, substitute
from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS

_HUGE = 1e100


def depends_on(values: Iterable[Value], symbols: Iterable[Expr]) -> bool:
    return not set(symbols).isdisjoint(in_order(values))


def affine_parts(values: Iterable[Value], x: Sequence[Expr]) -> dict[Expr, Any]:
    """Map each subexpression that depends on `x` to its affine form, or None. Coefficients may vary in time.

    An array has a list with the form of each element.
    """
    known: dict[Expr, Any] = {component: {index: 1.0} for index, component in enumerate(x)}

    def form_of(arg: Value) -> Any:
        if isinstance(arg, Expr) and arg.length and arg not in known:
            return [{OFFSET: item} for item in elements(arg, arg.length)]
        return known.get(arg, {OFFSET: arg})

    for expr in in_order(values):
        varying = [arg in known for arg in expr.args]
        if not any(varying):
            continue
        if expr.op == "matmul":
            known[expr] = _product(expr, known[expr.args[varying[1]]], varying)
        elif expr.op in ARRAY_OPERATIONS:
            known[expr] = _arranged(expr, list(map(form_of, expr.args)))
        elif expr.length:
            forms = [
                form if isinstance(form, list) else [form] * expr.length for form in map(form_of, expr.args)
            ]
            known[expr] = [combined(expr.op, column) for column in zip(*forms, strict=True)]
        else:
            known[expr] = combined(expr.op, list(map(form_of, expr.args)))
    return known


def _arranged(expr: Expr, forms: list[Any]) -> Any:
    """The forms of a node that moves or adds the elements of arrays."""
    if expr.op in ("pack", "gather", "concatenate", "element"):
        return written_out(expr, forms)
    if expr.op == "pick" or expr.data[0] != "add":
        return [None] * expr.length or None
    size = len(forms[0]) // (expr.data[1] or 1)
    rows = (forms[0][start : start + size] for start in range(0, len(forms[0]), size))
    sums = [form for row in rows for form in accumulate(row, lambda *pair: combined("add", pair))]
    return sums if expr.op == "scan" else sums[size - 1 :: size] if expr.length else sums[-1]


def _product(expr: Expr, forms: list[Any], varying: list[bool]) -> list[Affine | None]:
    """A matrix product of which one factor has these forms. Its coefficients are a product too."""
    if all(varying) or None in forms:
        return [None] * expr.length
    (batches, m, n), other = expr.data, expr.args[varying[0]]
    keys = sorted({OFFSET}.union(*forms))
    coefficients = as_array([[form.get(key, 0.0) for form in forms] for key in keys])
    fixed = as_array(np.frombuffer(other.data) if other.op == "table" else elements(other, other.length))
    left, right = (coefficients, fixed) if varying[0] else (fixed, coefficients)
    left, right = (
        left.reshape(*left.shape[:-1], batches, m, -1),
        right.reshape(*right.shape[:-1], batches, n, -1),
    )
    products = np.asarray(left @ right.mT).reshape(len(keys), -1)
    return [dict(zip(keys, column, strict=True)) for column in products.T.tolist()]


def affine_rows(values: Sequence[Value], x: Sequence[Expr]) -> list[list[Value]] | None:
    """Return each value's coefficients and its constant term, or None unless all are affine in `x`."""
    known = affine_parts(values, x)
    rows = []
    for value in values:
        if (form := known.get(value, {OFFSET: value})) is None:
            return None
        rows.append([form.get(key, 0.0) for key in (*range(len(x)), OFFSET)])
    return rows


def directions(values: Sequence[Value], x: Sequence[Expr]) -> np.ndarray:
    """Orthonormal rows that span the combinations of the state through which `values` depend on it."""
    known = affine_parts(values := unrolled(values), x)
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
    return _switches(_without_guards(unrolled(values), symbols), symbols)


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
