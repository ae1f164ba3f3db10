"""The mean of a functional under a Gaussian."""

from collections.abc import Callable

import numpy as np

from pfcore.algorithms.gaussian.maps import square_root
from pfcore.algorithms.gaussian.transforms import Gaussian, sigma_points
from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.formulas.gaussian_means import gaussian_mean
from pfcore.compiler.tracing.graph import evaluate, in_order, symbol

_MEAN, _VARIANCE = symbol("mean"), symbol("variance")
_MOST_POINTS, _MOST_NODES = 10**4, 24


def expectation_of(functional: Functional) -> Callable[[Gaussian], float]:
    """Exact for a piecewise polynomial of one component. Otherwise exact for cubics at least."""
    nodes = set(in_order([functional.expr]))
    used = [k for k, component in enumerate(functional.x) if component in nodes] or [0]
    if len(used) == 1:
        (k,) = used
        value = gaussian_mean(functional.expr, functional.x[k], _MEAN, _VARIANCE)
        return lambda state: float(
            evaluate([value], {_MEAN: state.mean[k], _VARIANCE: state.covariance[k, k]})[0]
        )
    z, weights = _standard_rule(len(used))

    def by_quadrature(state: Gaussian) -> float:
        x = np.repeat(state.mean[:, None], len(weights), axis=1)
        x[used] += square_root(state.covariance[np.ix_(used, used)]) @ z
        return float(functional(list(x)) @ weights)

    return by_quadrature


def _standard_rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite points on a product grid, or sigma points where that would be too large."""
    if (count := min(int(_MOST_POINTS ** (1 / dimension)), _MOST_NODES)) < 2:
        return sigma_points(Gaussian(np.zeros(dimension), np.eye(dimension)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    indices = np.indices([count] * dimension).reshape(dimension, -1)
    return nodes[indices], (weights / weights.sum())[indices].prod(axis=0)
