"""Functionals, which are the functions of the state whose expectations a filter estimates."""

import ast
import functools
import math
import warnings
from collections import ChainMap, Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol, TypeAlias

import numpy as np

from pfcore.compiler.tracing.graph import (
    Expr,
    Value,
    apply,
    evaluate,
    in_order,
    is_constant,
    substitute,
    symbols,
)
from pfcore.compiler.tracing.operations import CONDITIONS
from pfcore.errors import PfcoreError, suggest
from pfcore.math import exp, sqrt, where

# Read the formulas of a study file. They are parsed against an allow-list, and never run as Python.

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
    """Return the component that an index selects, or the components that a slice selects."""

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


# Build functionals from their formulas.

Polynomial: TypeAlias = dict[tuple[int, ...], float]
"""The coefficient of each monomial, keyed by its power of each component."""

_MAX_TERMS = 4096
_MOST_BY_DEFAULT, _SAMPLED = 64, 16


@dataclass(frozen=True, eq=False)
class Functional:
    text: str
    expr: Value
    x: tuple[Expr, ...]

    def __call__(self, x: Sequence[Any] | np.ndarray) -> np.ndarray:
        """Evaluate the functional, given one array for each component of the state."""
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
    """The facts about a model's state that a functional needs."""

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


# Express the mean of a functional under a Gaussian in terms of the Gaussian's mean and variance.

_HERMITE_NODES = 24
_KINKS = ("less", "less_equal", "equal", "not_equal", "minimum", "maximum", "absolute")


def gaussian_mean(functional: Value, x: Expr, mean: Value, variance: Value) -> Value:
    """Return the mean of a functional under a Gaussian.

    It is exact for a piecewise polynomial, and otherwise uses Gauss-Hermite quadrature.
    """
    (at_mean,) = substitute([functional], {x: mean})
    if is_constant(variance, 0):
        return at_mean
    if (pieces := _pieces(functional, x)) is None:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
        values = (substitute([functional], {x: mean + sqrt(variance) * float(z)})[0] for z in nodes)
        total = sum(
            value * float(weight) for value, weight in zip(values, weights / weights.sum(), strict=True)
        )
    else:
        total = sum(
            _over_piece(low, high, coefficients, mean, variance) for low, high, coefficients in pieces
        )
    return where(variance > 0, total, at_mean)


def _coefficients(value: Value, x: Expr) -> list[float] | None:
    if (terms := as_polynomial(value, [x])) is None:
        return None
    return [terms.get((power,), 0.0) for power in range(max(terms)[0] + 1)]


def _pieces(
    value: Value, x: Expr, low: float = -math.inf, high: float = math.inf
) -> list[tuple[float, float, list[float]]] | None:
    """Intervals on each of which the value is a polynomial, found by splitting at its innermost kink."""
    kink = next((expr for expr in in_order([value]) if expr.op in _KINKS), None)
    if kink is None:
        return None if (coefficients := _coefficients(value, x)) is None else [(low, high, coefficients)]
    a, b = kink.args if len(kink.args) == 2 else (kink.args[0], -kink.args[0])
    if (difference := _coefficients(a - b, x)) is None or not np.isfinite(difference).all():
        return None
    # A complex root's real part only splits a piece in two.
    cuts = sorted({float(root.real) for root in np.roots(difference[::-1]) if low < root.real < high})
    found = []
    for left, right in pairwise([low, *cuts, high]):
        inside = {x: _point_between(left, right)}
        outcome, first = map(float, evaluate([kink, a], inside))
        smooth = outcome if kink.op in CONDITIONS else a if outcome == first else b
        if (pieces := _pieces(substitute([value], {kink: smooth})[0], x, left, right)) is None:
            return None
        found += pieces
    return found


def _point_between(low: float, high: float) -> float:
    if math.isinf(low):
        return 0.0 if math.isinf(high) else high - 1 - abs(high)
    return low + 1 + abs(low) if math.isinf(high) else (low + high) / 2


def _over_piece(low: float, high: float, coefficients: list[float], mean: Value, variance: Value) -> Value:
    """Integrate a polynomial over one interval against a normal density.

    Integration by parts gives M_k = E[X^k; low < X < high] = mean M_(k-1) + variance ((k - 1) M_(k-2) -
    [x^(k-1) pdf]).
    """
    sd = sqrt(variance)

    def above(edge: float) -> Value:
        return (
            float(edge < 0) if math.isinf(edge) else 0.5 * apply("erfc", (edge - mean) / (sd * math.sqrt(2)))
        )

    def boundary(edge: float, power: int) -> Value:
        if math.isinf(edge):
            return 0.0
        return np.power(edge, power) * sd * exp(-0.5 * ((edge - mean) / sd) ** 2) / math.sqrt(2 * math.pi)

    moments = [above(low) - above(high)]
    for k in range(1, len(coefficients)):
        spread = (k - 1) * variance * moments[k - 2] if k > 1 else 0.0
        moments.append(mean * moments[k - 1] + spread - (boundary(high, k - 1) - boundary(low, k - 1)))
    return sum(
        coefficient * moment for coefficient, moment in zip(coefficients, moments, strict=True) if coefficient
    )
