"""Schemes that draw ancestors independently."""

import numpy as np
from numpy.random import Generator

from pfcore.resampling.offspring import expected_totals, offspring_to_ancestors


def multinomial(weights: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """n independent draws, in ascending order: sorted uniforms are running sums of exponentials."""
    points = np.cumsum(rng.standard_exponential(n + 1))
    return np.searchsorted(expected_totals(weights, np.nextafter(points[n], np.inf)), points[:n], "right")


def residual(weights: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """floor(n W_i) offspring for certain, and the rest by multinomial draws on the fractions."""
    whole = np.floor(n * weights + 1e-9)  # or rounding could take a certain offspring away
    certain = offspring_to_ancestors(whole)[:n]
    if len(certain) == n:
        return certain
    return np.concatenate([certain, multinomial(np.maximum(n * weights - whole, 0), n - len(certain), rng)])


def killing(weights: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Particle i stays with probability W_i / max W. Otherwise a multinomial draw takes its place."""
    survivors = np.flatnonzero(rng.random(n) * weights.max() < weights)
    return np.concatenate([survivors, multinomial(weights, n - len(survivors), rng)])
