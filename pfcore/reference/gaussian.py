"""The mean and sd of any functional under a sequence of normal laws."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.tracing.graph import evaluate
from pfcore.reference import polynomials
from pfcore.reference.quadrature import find_breaks, legendre, roughness, spread_over, with_breaks
from pfcore.reference.result import rounding, weighted_moments
from pfcore.reference.structure import directions, switches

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
        if (terms := polynomials.terms_of(functional)) is not None:
            centred = polynomials.shifted(terms, means)
            level = centred.pop(())
            shift = polynomials.mean_of(centred, covariances)
            variance = polynomials.mean_product(polynomials.less(centred, shift), covariances, covariances)
            # The expanded form of (x - 1e6)**2 cancels, and its rounding is that of its largest terms.
            size = polynomials.shifted({key: abs(value) for key, value in terms.items()}, np.abs(means))[()]
            results[0, :, column], results[1, :, column] = level + shift, np.sqrt(np.maximum(variance, 0))
            results[2, :, column] = 1e-15 * size
            continue
        basis = directions([functional.expr], functional.x)
        integrate = _along_a_line if len(basis) == 1 else _by_sobol_points
        for row, (mean, root) in enumerate(zip(means, roots, strict=True)):
            # Only the part of the noise that the functional sees needs integrating over.
            turn = np.linalg.svd(basis @ root, full_matrices=False)[2] if len(basis) else np.eye(len(mean))
            results[:, row, column] = integrate(functional, mean, root @ turn.T)
    return results[0], results[1], results[2] + rounding(results[0], results[1])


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
