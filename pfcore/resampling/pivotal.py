"""Srinivasan's sampling process, as Gerber, Chopin and Whiteley (2019) use it for resampling."""

import numpy as np
from numpy.random import Generator

from pfcore.resampling.offspring import expected_totals, latest, offspring_to_ancestors


def ssp(weights: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """floor(n W_i) offspring for certain. The fractions then meet in turn, two at a time.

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
