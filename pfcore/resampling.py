"""Resampling schemes in plain NumPy. Particle i expects n W_i offspring, and none if its weight is zero."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator


class Scheme(NamedTuple):
    #: From weights that sum to 1, the number of offspring wanted and a generator, to each one's ancestor.
    draw: Callable[[np.ndarray, int, Generator], np.ndarray]
    #: Whether particle i has n W_i offspring on average, which keeps the likelihood estimate unbiased.
    unbiased: bool = True


def expected_totals(weights: np.ndarray, n: float) -> np.ndarray:
    """The offspring expected of particles 0..i together. The last is exactly n."""
    totals = np.cumsum(weights)
    return totals / totals[-1] * n


def offspring_to_ancestors(offspring: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(offspring)), offspring.astype(np.intp))


def totals_to_ancestors(totals: np.ndarray, n: int) -> np.ndarray:
    """Turn the cumulative numbers of offspring of the particles into the index of each offspring's parent."""
    return np.cumsum(np.bincount(totals.astype(np.intp), minlength=n + 1)[:n])


def latest(happened: np.ndarray) -> np.ndarray:
    """Return, for each index, the last index up to it at which `happened` is true, or 0 if there is none."""
    return np.maximum.accumulate(np.where(happened, np.arange(len(happened)), 0))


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


def ssp(weights: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Srinivasan's sampling process, as Gerber, Chopin and Whiteley (2019) use it for resampling.

    Each particle has floor(n W_i) offspring for certain. The fractions then meet in turn, two at a time.
    One particle holds the fraction a that is left over so far, and meets the next one's fraction f.
    If a + f < 1, the newcomer takes over both with probability f / (a + f). Otherwise one of the two
    gets an offspring and the other holds the rest: the newcomer, with probability (1 - f) / (2 - a - f).
    """
    left_over, whole_totals = np.modf(expected_totals(weights, n))
    a = np.concatenate([[0.0], left_over[:-1]])
    fills = left_over < a
    f, u = left_over - a + fills, rng.random(len(weights))
    takes_over = np.where(fills, u * (2 - a - f) < 1 - f, u * (a + f) < f)
    holder = np.concatenate([[0], latest(takes_over)[:-1]])
    winners = np.where(takes_over, holder, np.arange(len(weights)))[fills]
    certain = np.diff(whole_totals, prepend=0.0) - fills
    return offspring_to_ancestors(certain + np.bincount(winners, minlength=len(weights)))


SCHEMES = {
    "multinomial": Scheme(multinomial),
    "stratified": Scheme(stratified),
    "systematic": Scheme(systematic),
    "residual": Scheme(residual),
    "tree": Scheme(tree),
    "deterministic": Scheme(deterministic, unbiased=False),
    "branching": Scheme(branching),
    "ssp": Scheme(ssp),
    "killing": Scheme(killing),
}
