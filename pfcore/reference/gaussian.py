"""Compute the mean and standard deviation of any functional under a sequence of normal distributions.

A polynomial has exact moments. Its coefficients may be arrays, with one entry for each law. Other
functionals are integrated numerically.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from pfcore.compiler.functionals import Functional
from pfcore.compiler.tracing.graph import evaluate
from pfcore.reference.quadrature import find_breaks, legendre, roughness, spread_over, with_breaks
from pfcore.reference.result import rounding, weighted_moments
from pfcore.reference.structure import directions, switches

Terms: TypeAlias = dict[tuple[int, ...], Any]
"""The coefficient of each monomial, keyed by its factors' components: (0, 0, 2) is x[0]**2 * x[2]."""

_MAX_TERMS = 300
_MAX_DEGREE = 16


def terms_of(functional: Functional) -> Terms | None:
    """The functional's monomials, unless it is no polynomial or is too long to square."""
    polynomial = functional.polynomial()
    if polynomial is None or max(map(sum, polynomial)) > _MAX_DEGREE:
        return None
    if sum(math.prod(power + 1 for power in powers) for powers in polynomial) > _MAX_TERMS:
        return None
    return {
        tuple(index for index, power in enumerate(powers) for _ in range(power)): coefficient
        for powers, coefficient in polynomial.items()
    }


def shifted(terms: Terms, centre: np.ndarray) -> Terms:
    """The polynomial in x - centre. The last axis of `centre` is the component."""
    result: Terms = defaultdict(float)
    for factors, coefficient in terms.items():
        powers = {index: factors.count(index) for index in factors}
        for kept in product(*(range(power + 1) for power in powers.values())):
            key, value = (), coefficient  # type: tuple[tuple[int, ...], Any]
            for (index, power), count in zip(powers.items(), kept, strict=True):
                key += (index,) * count
                value = value * math.comb(power, count) * centre[..., index] ** (power - count)
            result[key] = result[key] + value
    return dict(result)


def central_moments(covariance: Callable[[int, int], Any]) -> Callable[[tuple[int, ...]], Any]:
    """The mean of a product of centred normal components, by Isserlis' recursion."""
    known: Terms = {(): 1.0}

    def moment(factors: tuple[int, ...]) -> Any:
        if len(factors) % 2:
            return 0.0
        if factors not in known:
            first, *rest = factors
            known[factors] = sum(
                rest.count(other) * covariance(first, other) * moment((*rest[:place], *rest[place + 1 :]))
                for other, place in {other: rest.index(other) for other in rest}.items()
            )
        return known[factors]

    return moment


def mean_of(terms: Terms, covariance: np.ndarray) -> Any:
    """E f(Z), for centred normal Z."""
    moment = central_moments(lambda i, j: covariance[..., i, j])
    return sum(coefficient * moment(factors) for factors, coefficient in terms.items())


def mean_product(terms: Terms, covariance: np.ndarray, shared: np.ndarray) -> Any:
    """E f(Z) f(Z'), for centred normal Z and Z' with one covariance, and `shared` between them."""
    size = covariance.shape[-1]
    moment = central_moments(
        lambda i, j: (covariance if (i < size) == (j < size) else shared)[..., i % size, j % size]
    )
    return sum(
        a * b * moment((*first, *(size + index for index in second)))
        for (first, a), (second, b) in product(terms.items(), repeat=2)
        if (len(first) + len(second)) % 2 == 0
    )


def less(terms: Terms, constant: Any) -> Terms:
    return terms | {(): terms.get((), 0.0) - constant}


# In standard deviations. Beyond the last the density is below the smallest float.
_EDGES = np.array([-38.0, -30, -24, -18, -14, *range(-10, 11, 2), 14, 18, 24, 30, 38])
_MAX_PANELS = 4096
_SCRAMBLES, _SOBOL_POINTS = 16, 2**13
_STANDARD_ERRORS = 4.1  # Student's 99.9% interval on 15 degrees of freedom


def normal_expectations(
    functionals: Sequence[Functional], means: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, sd and error bound, each (law, functional), of laws with covariance root @ root.T."""
    results = np.zeros((3, len(means), len(functionals)))
    covariances = roots @ roots.transpose(0, 2, 1)
    for column, functional in enumerate(functionals):
        if (terms := terms_of(functional)) is not None:
            centred = shifted(terms, means)
            level = centred.pop(())
            shift = mean_of(centred, covariances)
            variance = mean_product(less(centred, shift), covariances, covariances)
            # The expanded form of (x - 1e6)**2 cancels, and its rounding is that of its largest terms.
            size = shifted({key: abs(value) for key, value in terms.items()}, np.abs(means))[()]
            results[0, :, column], results[1, :, column] = level + shift, np.sqrt(np.maximum(variance, 0))
            results[2, :, column] = 1e-15 * size
            continue
        if (form := quadratic_form(functional, means.shape[1])) is not None:
            results[:, :, column] = _of_quadratic(form, means, covariances)
            continue
        basis = directions([functional.expr], functional.x)
        integrate = _along_a_line if len(basis) == 1 else _by_sobol_points
        for row, (mean, root) in enumerate(zip(means, roots, strict=True)):
            # Only the part of the noise that the functional sees needs integrating over.
            turn = np.linalg.svd(basis @ root, full_matrices=False)[2] if len(basis) else np.eye(len(mean))
            results[:, row, column] = integrate(functional, mean, root @ turn.T)
    return results[0], results[1], results[2] + rounding(results[0], results[1])


def quadratic_form(functional: Functional, size: int) -> np.ndarray | None:
    """The symmetric M for which the functional is (1, x) M (1, x), if there is one."""
    polynomial = functional.polynomial()
    if polynomial is None or max(map(sum, polynomial)) > 2:
        return None
    form = np.zeros((size + 1, size + 1))
    for powers, coefficient in polynomial.items():
        first, second, *_ = [*np.repeat(np.arange(1, len(powers) + 1), powers), 0, 0]
        form[first, second] += coefficient
    return (form + form.T) / 2


def _of_quadratic(form: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, sd and rounding of a quadratic with too many terms to square, such as a sum over a group."""
    points = np.column_stack([np.ones(len(means)), means])
    slopes, scaled = 2 * points @ form[:, 1:], form[1:, 1:] @ covariances
    variance = np.einsum("ki,kij,kj->k", slopes, covariances, slopes) + 2 * np.einsum(
        "kij,kji->k", scaled, scaled
    )
    mean = ((points @ form) * points).sum(axis=1) + np.trace(scaled, axis1=1, axis2=2)
    size = ((abs(points) @ abs(form)) * abs(points)).sum(axis=1)
    return mean, np.sqrt(np.maximum(variance, 0)), 1e-15 * size


def _along_a_line(functional: Functional, mean: np.ndarray, root: np.ndarray) -> tuple[float, float, float]:
    """Adaptive quadrature, on panels that end at the functional's jumps and kinks."""

    def states(z: np.ndarray) -> list[np.ndarray]:
        return [centre + scale * z for centre, scale in zip(mean, root[:, 0], strict=True)]

    def moments(order: int) -> tuple[float, float, np.ndarray]:
        rule = legendre(order)
        z = spread_over(edges[:-1], edges[1:], rule.nodes)
        density = np.exp(-0.5 * z * z)
        weights = density * np.diff(edges)[:, None] * rule.weights
        weights /= weights.sum()
        value, sd, centred = weighted_moments(functional, states(z.ravel()), weights.ravel())
        centred = centred.reshape(z.shape)
        return value, sd, roughness(density * centred, rule) * (weights * np.abs(centred)).sum(axis=1)

    edges = _EDGES
    if changes := switches([functional.expr], functional.x):
        breaks = find_breaks(
            lambda z: evaluate(changes, dict(zip(functional.x, states(z), strict=True))), edges, 128
        )
        edges = with_breaks(edges, breaks)
    for _ in range(50):
        value, sd, errors = moments(24)
        rough = errors > 1e-15 * (sd + 1e-6 * abs(value))
        if not rough.any() or len(edges) > _MAX_PANELS:
            break
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[rough] / 2)
    return value, sd, 4 * abs(value - moments(17)[0]) + errors.sum()


def _by_sobol_points(
    functional: Functional, mean: np.ndarray, root: np.ndarray
) -> tuple[float, float, float]:
    z = _normal_points(root.shape[1])
    value, sd, centred = weighted_moments(
        functional, list(mean[:, None] + root @ z), np.full(z.shape[1], 1 / z.shape[1])
    )
    standard_error = centred.reshape(_SCRAMBLES, -1).mean(axis=1).std(ddof=1) / np.sqrt(_SCRAMBLES)
    # An event too rare for any point to meet shows no spread at all.
    unseen = 7 / z.shape[1] * (np.ptp(centred) or 1.0) if switches([functional.expr], functional.x) else 0.0
    return value, sd, _STANDARD_ERRORS * standard_error + unseen


@cache
def _normal_points(dimension: int) -> np.ndarray:
    """(dimension, point): independently scrambled Sobol sequences, end to end."""
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    points = [Sobol(dimension, seed=scramble).random(_SOBOL_POINTS) for scramble in range(_SCRAMBLES)]
    return np.ascontiguousarray(ndtri(np.concatenate(points) + 2.0**-31).T)
