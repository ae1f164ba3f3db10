"""Functionals: the functions of the state whose expectations a filter estimates."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from pfcore.compiler.formulas.reading import read_formula
from pfcore.compiler.tracing.graph import Expr, Value, evaluate, in_order, symbols
from pfcore.errors import PfcoreError

Polynomial: TypeAlias = dict[tuple[int, ...], float]
"""The coefficient of each monomial, keyed by its power of each component."""

_MAX_TERMS = 4096
_MOST_BY_DEFAULT, _SAMPLED = 64, 16


@dataclass(frozen=True, eq=False)
class Functional:
    text: str
    expr: Value
    x: tuple[Expr, ...]

    def __call__(self, x: Sequence[Any]) -> np.ndarray:
        """Its values, given one array for each component of the state."""
        (values,) = evaluate([self.expr], {self.x[k]: x[k] for k in self.components})
        shapes = [x.shape[1:]] if isinstance(x, np.ndarray) else set(map(np.shape, x))
        return np.broadcast_to(values, np.broadcast_shapes(*shapes))

    @cached_property
    def components(self) -> list[int]:
        """The positions in the state of the components that it reads."""
        read = (expr.data for expr in in_order([self.expr]) if expr.op == "symbol")
        return sorted(int(name.partition(":")[2]) for name in read)

    def polynomial(self) -> Polynomial | None:
        return as_polynomial(self.expr, self.x)


class State(Protocol):
    """What a functional needs to know of a model."""

    dimension: int
    vector_state: bool
    state_names: tuple[str, ...] | None
    state_groups: Mapping[str, range]


def some_components(state: State) -> list[str] | None:
    """What a study of a large state estimates by default: components that are spread evenly over each group.

    A study stores, fits and reports every functional. None stands for all the components of a small state.
    """
    if state.dimension <= _MOST_BY_DEFAULT:
        return None
    names = state.state_names or [f"x[{index}]" for index in range(state.dimension)]
    groups = list(state.state_groups.values())
    groups = groups if 0 < len(groups) <= _SAMPLED else [range(state.dimension)]
    shares = np.linspace(0, 1, _SAMPLED // len(groups))
    return [
        names[k] for group in groups for k in sorted({group[round(s * (len(group) - 1))] for s in shares})
    ]


def parse_functionals(texts: Iterable[str] | str | None, laws: State) -> tuple[Functional, ...]:
    """Read the functionals of a model's state. None gives all its components, and a group's name its own."""
    if texts is None and laws.state_names:
        texts = laws.state_names
    elif texts is None:
        texts = [f"x[{index}]" for index in range(laws.dimension)] if laws.vector_state else ["x"]
    given = list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    if not given:
        raise PfcoreError("functionals: give at least one, such as x")
    functionals, x = [], symbols("x", laws.dimension)
    names: dict[str, Value] = {"x": x if laws.dimension > 1 else x[0]}
    for name, group in laws.state_groups.items():
        names[name] = x[group.start : group.stop] if len(group) > 1 else x[group.start]
    listed = []
    for text in given:
        size = len(laws.state_groups.get(text, ())) if isinstance(text, str) else 0
        listed += [f"{text}[{k}]" for k in range(size)] if size > 1 else [text]
    counts = Counter(text for text in listed if isinstance(text, str))
    for text in listed:
        try:
            if not isinstance(text, str):
                raise PfcoreError('must be text, such as "x**2"')
            if counts[text] > 1:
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
    known: dict[Expr, Polynomial] = {}
    places = {id(component): k for k, component in enumerate(x)}

    def terms(value: Value) -> Polynomial:
        return known[value] if isinstance(value, Expr) else {(0,) * len(x): value}

    for expr in in_order([value]):
        if (k := places.get(id(expr))) is not None:
            known[expr] = {(0,) * k + (1,) + (0,) * (len(x) - k - 1): 1.0}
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
