"""The mean of a functional under a Gaussian, as an expression in its mean and variance."""

import math
from itertools import pairwise

import numpy as np

from pfcore.compiler.formulas.functionals import as_polynomial
from pfcore.compiler.tracing.graph import Expr, Value, apply, evaluate, in_order, is_constant, substitute
from pfcore.compiler.tracing.operations import CONDITIONS
from pfcore.math import exp, sqrt, where

_HERMITE_NODES = 24
_KINKS = ("less", "less_equal", "equal", "not_equal", "minimum", "maximum", "absolute")


def gaussian_mean(functional: Value, x: Expr, mean: Value, variance: Value) -> Value:
    """Exact for a functional that is a polynomial piece by piece; Gauss-Hermite quadrature otherwise."""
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
    """By parts, M_k = E[X^k; low < X < high] = mean M_(k-1) + variance ((k - 1) M_(k-2) - [x^(k-1) pdf])."""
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
