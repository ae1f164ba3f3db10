"""Schemes that round each particle's expected offspring n W_i, or their running total."""

import numpy as np
from numpy.random import Generator

from pfcore.resampling.offspring import expected_totals, latest, offspring_to_ancestors, totals_to_ancestors


def systematic(weights: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """The points (k + U) / n, with one uniform U for all k."""
    return totals_to_ancestors(expected_totals(weights, n) + rng.random(), n)


def deterministic(weights: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """The points (k + 1/2) / n."""
    return totals_to_ancestors(expected_totals(weights, n) + 0.5, n)


def stratified(weights: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """The points (k + U_k) / n, with a uniform for each k."""
    totals = expected_totals(weights, n)
    stratum = np.minimum(totals.astype(np.intp), n - 1)
    return totals_to_ancestors(stratum + (rng.random(n)[stratum] < totals - stratum), n)


def branching(weights: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """floor(n W_i + U_i) offspring, independently, so the population varies about n."""
    fraction, whole = np.modf(n * weights)
    return offspring_to_ancestors(whole + (rng.random(len(weights)) < fraction))


def tree(weights: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """The tree-based branching algorithm, on the tree that splits off one particle at a time.

    Each running total is rounded down or up. Let its fraction go from a to b at a particle. If b >= a,
    "down" turns "up" with probability (b - a) / (1 - a). If b < a, "up" turns "down" with probability
    1 - b / a. Otherwise the rounding stays as it was.
    """
    b, whole = np.modf(expected_totals(weights, n))
    a, u = np.concatenate([[0.0], b[:-1]]), rng.random(len(weights))
    up, down = u * (1 - a) < b - a, u * a < a - b
    return totals_to_ancestors(whole + up[latest(up | down)], n)
