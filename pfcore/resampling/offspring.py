"""From weights to numbers of offspring, and from those to ancestors."""

import numpy as np


def expected_totals(weights: np.ndarray, n: float) -> np.ndarray:
    """The offspring expected of particles 0..i together. The last is exactly n."""
    totals = np.cumsum(weights)
    return totals / totals[-1] * n


def offspring_to_ancestors(offspring: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(offspring)), offspring.astype(np.intp))


def totals_to_ancestors(totals: np.ndarray, n: int) -> np.ndarray:
    """From the whole numbers of offspring of particles 0..i together."""
    return np.cumsum(np.bincount(totals.astype(np.intp), minlength=n + 1)[:n])


def latest(happened: np.ndarray) -> np.ndarray:
    """At each index, the last index so far at which something happened, or 0."""
    return np.maximum.accumulate(np.where(happened, np.arange(len(happened)), 0))
