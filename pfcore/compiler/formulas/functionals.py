"""Functionals: the functions of the state whose expectations a filter estimates."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from pfcore.compiler.formulas.reading import read_formula
from pfcore.compiler.tracing.graph import Expr, Value, evaluate, in_order, symbol
from pfcore.errors import PfcoreError

Polynomial: TypeAlias = dict[tuple[int, ...], float]
"""The coefficient of each monomial, keyed by its power of each component."""

_MAX_TERMS = 4096


@dataclass(frozen=True, eq=False)
class Functional:
    text: str
    expr: Value
    x: tuple[Expr, ...]

    def __call__(self, x: Sequence[Any]) -> np.ndarray:
        """Its values, given one array for each component of the state."""
        (values,) = evaluate([self.expr], dict(zip(self.x, x, strict=True)))
        return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, x)))

    def polynomial(self) -> Polynomial | None:
        return as_polynomial(self.expr, self.x)


class State(Protocol):
    """What a functional needs to know of a model."""

    dimension: int
    vector_state: bool
    state_names: tuple[str, ...] | None


def parse_functionals(texts: Iterable[str] | str | None, laws: State) -> tuple[Functional, ...]:
    """Read the functionals of a model's state. None gives the state's components."""
    if texts is None and laws.state_names:
        texts = laws.state_names
    elif texts is None:
        texts = [f"x[{index}]" for index in range(laws.dimension)] if laws.vector_state else ["x"]
    listed = list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    if not listed:
        raise PfcoreError("functionals: give at least one, such as x")
    functionals, x = [], tuple(symbol(f"x:{index}") for index in range(laws.dimension))
    names = {"x": x if laws.dimension > 1 else x[0], **dict(zip(laws.state_names or (), x, strict=False))}
    for text in listed:
        try:
            if not isinstance(text, str):
                raise PfcoreError('must be text, such as "x**2"')
            if listed.count(text) > 1:
                raise PfcoreError("is listed twice")
            expr = read_formula(text, names)
            if not isinstance(expr, Expr) and not math.isfinite(expr):
                raise PfcoreError("is not finite")
        except PfcoreError as error:
            raise PfcoreError(f'functionals: "{text!s:.80}": {error}') from None
        functionals.append(Functional(text, expr, x))
    return tuple(functionals)


def as_polynomial(value: Value, x: Sequence[Expr]) -> Polynomial | None:
    """`value` expanded in the symbols `x`, or None if it is no polynomial in them."""
    known: dict[Expr, Polynomial] = {
        component: {tuple(int(other is component) for other in x): 1.0} for component in x
    }

    def terms(value: Value) -> Polynomial:
        return known[value] if isinstance(value, Expr) else {(0,) * len(x): value}

    for expr in in_order([value]):
        if expr in known:
            continue
        result: Polynomial = defaultdict(float)
        match expr.op, expr.args:
            case "add" | "subtract", (left, right):
                result.update(terms(left))
                for powers, coefficient in terms(right).items():
                    result[powers] += coefficient if expr.op == "add" else -coefficient
            case "negative", (operand,):
                result = {powers: -coefficient for powers, coefficient in terms(operand).items()}
            case "divide", (left, float() as divisor) if divisor:
                result = {powers: coefficient / divisor for powers, coefficient in terms(left).items()}
            case "multiply", (left, right) if len(terms(left)) * len(terms(right)) <= _MAX_TERMS:
                for left_powers, a in terms(left).items():
                    for right_powers, b in terms(right).items():
                        result[tuple(map(sum, zip(left_powers, right_powers, strict=True)))] += a * b
            case _:
                return None
        known[expr] = dict(result)
    return terms(value)
