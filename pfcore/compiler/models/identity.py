"""Compute digests of a model's graphs. Stored results are kept for as long as these digests stay the same.

So a digest must not change when the tracer learns to write the same code more compactly, or to round it more
exactly. It is taken of a trace of its own, in which loops are unrolled where they can be, and the operations
in `_DIGEST_FORMS` are written as they stand there. Those forms are part of the format of a store.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import Any

import numpy as np

from pfcore.compiler.models.laws import (
    Simulator,
    TracedLaw,
    is_users,
    leaves_of,
    parts_of,
    without_users_code,
)
from pfcore.compiler.models.methods import SymbolicCall, Traced
from pfcore.compiler.tracing.arrays import holds_symbols
from pfcore.compiler.tracing.branches import require, run_trace
from pfcore.compiler.tracing.context import current_trace, digest_forms
from pfcore.compiler.tracing.graph import apply, freeze, in_order, symbols
from pfcore.compiler.tracing.noise import Recipe, SymbolicNoise, TracingNoise
from pfcore.dispatch import Value, as_scalar
from pfcore.distributions import Distribution


def _division(op: str, a: Value, b: Value) -> Value:
    """// or %. It goes through fmod only where a time is divided by a decimal fraction or by a symbol."""
    trace = current_trace()
    names = (expr.data for expr in in_order([a, b]) if expr.op == "symbol")
    if trace and not trace.unrolled and not any(name.startswith(_NOT_TIMES) for name in names):
        if isinstance(b, float) and b.is_integer():
            require(abs(a) <= 2.0**53, "{value} is too large a number to divide exactly", a)
        elif not isinstance(b, float) or _is_decimal_fraction(b):
            trace.restructured = True
            left = apply("fmod", a, b)
            left = apply("where", left * b < 0, left + b, left)
            return left if op == "remainder" else apply("rint", (a - left) / b)
    return a - b * np.floor(a / b) if op == "remainder" else np.floor(a / b)


def _is_decimal_fraction(number: float) -> bool:
    simple = Fraction(number).limit_denominator(10**4) if math.isfinite(number) else 0
    return simple != number and abs(simple - number) <= 1e-15 * abs(number)


def _round(a: Value, digits: float) -> Value:
    return apply("rint", a * 10.0**digits) / 10.0**digits


def _interpolation(at: Value, knots: Any, heights: Any) -> Value:
    """Write np.interp as a sum over its cells, or return None if there are many cells or one is empty."""
    is_rising = holds_symbols(knots) or (np.diff(knots) > 0).all()
    if not (is_rising and 1 < len(knots) <= _MOST_KNOTS):
        return None
    result = heights[0]
    for k in range(len(knots) - 1):
        share = (np.clip(at, knots[k], knots[k + 1]) - knots[k]) / (knots[k + 1] - knots[k])
        result = result + share * (heights[k + 1] - heights[k])
    return result


_MOST_KNOTS, _LARGEST_TRACED_AGAIN = 1024, 64
_NOT_TIMES = ("x", "y", "own_", "value", "parameter")
_DIGEST_FORMS: dict[str, Callable[..., Value]] = {
    "remainder": functools.partial(_division, "remainder"),
    "floor_divide": functools.partial(_division, "floor_divide"),
    "interp": _interpolation,
    "log2": lambda a: np.log(a) / np.log(2.0),
    "log10": lambda a: np.log(a) / np.log(10.0),
    "logarithm": lambda a, base: np.log(a) / np.log(base),
    "builtin_min": functools.partial(apply, "minimum"),
    "builtin_max": functools.partial(apply, "maximum"),
    "builtin_round": _round,
    "numpy_round": _round,
    "math_cbrt": np.cbrt,
    "math_remainder": lambda a, b: a - b * np.rint(a / b),
    "math_fsum": lambda *terms: sum(terms),
    "math_hypot": lambda *sides: np.sqrt(sum(side * side for side in sides)),
}


@contextmanager
def _in_digest_forms() -> Iterator[None]:
    token = digest_forms.set(_DIGEST_FORMS)
    try:
        yield
    finally:
        digest_forms.reset(token)


@_in_digest_forms()
def plainest_form(call: SymbolicCall, traced: Traced) -> Any:
    """Return a method's result in the canonical form from which its digest is computed."""
    result, call = traced.result, copy.copy(call)
    is_law = isinstance(result, Distribution)
    if call.name == "log_likelihood" or (is_law and result.size > _LARGEST_TRACED_AGAIN):
        return result
    with suppress(Exception):
        result = without_users_code(found) if not isinstance(found := call.trace()[0], Simulator) else found
        has_users = is_law and any(isinstance(leaf, TracedLaw) for leaf in leaves_of(result))
        if (call.restructured or has_users) and not isinstance(result, Simulator):
            unrolled, _ = call.trace(unrolled=True)
            form = unrolled.mapped(as_scalar) if is_law else as_scalar(unrolled)
            kind_of(form)
            return form
    return result


def numbers_of(result: Any) -> list[Value]:
    return result.numbers() if isinstance(result, Distribution) else [result]


def name_of(result: Any) -> str:
    return result.label if isinstance(result, TracedLaw) else type(result).__name__


@_in_digest_forms()
def kind_of(result: Any) -> str:
    """Return what identifies a distribution apart from its parameters.

    For one that the user wrote, this is what it computes.
    """
    if not isinstance(result, Distribution):
        return "number"
    if not is_users(result) and not isinstance(result, TracedLaw):
        return name_of(result) + "".join(f"({kind_of(part)})" for part in parts_of(result))
    computed: list[Value] = []
    # A law that is only drawn from needs no density, and the reverse.
    with suppress(NotImplementedError):
        computed += _drawn(result) if is_users(result) else result.draw_components(SymbolicNoise())
    with suppress(NotImplementedError):
        values, missing = symbols("y", result.size), [False] * result.size
        computed.append(run_trace(lambda: result.marginal_log_density(values, missing), unrolled=True)[0])
    return f"{name_of(result)}:{freeze(computed).digest}"


def _drawn(law: Distribution) -> list[Value]:
    drawn, trace = run_trace(lambda: law.draw_components(TracingNoise()), unrolled=True)
    trace.scope.requirements.clear()
    return SymbolicNoise().follow(Recipe.of(trace.scope, drawn))
