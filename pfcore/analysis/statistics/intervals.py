"""95% intervals, with the replication as the unit."""

from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from pfcore.analysis.statistics.sums import Groups

TAIL = 0.025
Z = 1.96
N_RESAMPLES = 1000
MAX_UNITS = 1000  # more replications than this are resampled in this many groups
_SLAB = 50  # resamples drawn at once


def resampled_means(groups: Groups, key: Sequence[int]) -> np.ndarray:
    """The bootstrap means (resample, ...). Cells with one key draw the same replications: they are paired."""
    random = np.random.default_rng(key)
    units = len(groups.counts)
    means = []
    for _ in range(N_RESAMPLES // _SLAB):
        drawn = random.integers(units, size=(_SLAB, units)) + units * np.arange(_SLAB)[:, None]
        copies = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape).astype(float)
        # einsum's own loop, unlike BLAS, rounds the same way on any number of threads.
        totals = np.einsum("bg,g...->...b", copies, groups.sums)
        means.append(totals / np.einsum("bg,g->b", copies, groups.counts.astype(float)))
    return np.moveaxis(np.concatenate(means, axis=-1), -1, 0)


def bootstrap_interval(
    estimate: np.ndarray | float, resampled: np.ndarray, replications: np.ndarray | int, tail: float = TAIL
) -> tuple[np.ndarray, np.ndarray]:
    """The percentile interval along the first axis, widened as Student's is wider than the normal one."""
    count = np.where(np.asarray(replications) > 1, replications, np.nan)
    widening = stdtrit(count - 1, TAIL) / ndtri(TAIL) * np.sqrt(count / (count - 1))
    # A resample of collapsed runs alone has no value. It counts against both ends.
    undefined = np.isnan(resampled)
    low = np.quantile(np.where(undefined, -np.inf, resampled), tail, axis=0, method="lower")
    high = np.quantile(np.where(undefined, np.inf, resampled), 1 - tail, axis=0, method="higher")
    below, above = np.maximum(estimate - low, 0), np.maximum(high - estimate, 0)
    return estimate - widening * below, estimate + widening * above


def proportion_interval(
    proportion: np.ndarray, se: np.ndarray, replications: int, times: int
) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval, for the number of independent trials that would give this error.

    That lies between one trial for each replication and one for each of its times. With no event, or
    nothing else, the data do not tell, and the smaller is taken.
    """
    trials = np.where(se > 0, proportion * (1 - proportion) / se**2, replications)
    trials = np.clip(trials, replications, replications * times)
    hits, misses = proportion * trials, (1 - proportion) * trials
    low = np.where(hits == 0, 0, betaincinv(hits, misses + 1, TAIL))
    high = np.where(misses == 0, 1, betaincinv(hits + 1, misses, 1 - TAIL))
    return low, high


def rarest_seen(replications: np.ndarray | int) -> np.ndarray:
    """The smallest probability of an event that so many replications show at least once, 19 times in 20."""
    return np.asarray(-np.expm1(np.log(2 * TAIL) / np.asarray(replications, float)))
