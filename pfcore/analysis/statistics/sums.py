"""Statistics that can be merged across blocks of replications, and their confidence intervals."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

# Statistics of a block of replications that merge into those of several. Each is a tuple of arrays.


class Mean(NamedTuple):
    """The mean over replications, and its standard error."""

    n: np.ndarray
    mean: np.ndarray
    #: About the mean, so that a large bias costs no digits.
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        mean = values.sum(axis=0, dtype=float) / max(len(values), 1)
        deviations = values - mean
        return cls(np.array(len(values)), mean, np.einsum("r...,r...->...", deviations, deviations))

    def merge(self, other: Self) -> Self:
        if not (self.n and other.n):
            return self if self.n else other
        step, weight = other.mean - self.mean, other.n / (self.n + other.n)
        squares = self.squares + other.squares + step**2 * (self.n * weight)
        return type(self)(self.n + other.n, self.mean + step * weight, squares)

    @property
    def value(self) -> np.ndarray:
        return self.mean if self.n else np.full_like(self.mean, np.nan)

    @property
    def variance(self) -> np.ndarray:
        return self.squares / (self.n - 1) if self.n > 1 else np.full_like(self.mean, np.nan)

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(self.variance / max(int(self.n), 1))

    def named(self, name: str) -> dict[str, np.ndarray]:
        return {name: self.value, f"{name}_se": self.se}


class CentralMoments(NamedTuple):
    """The mean of a scalar, and the sums of the powers 0 to 4 of its deviations from that."""

    mean: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        mean = values.sum() / max(len(values), 1)
        return cls(np.array(mean), np.vander(values - mean, 5, increasing=True).sum(axis=0))

    def merge(self, other: Self) -> Self:
        if not (self.sums[0] and other.sums[0]):
            return self if self.sums[0] else other
        mean = self.mean + (other.mean - self.mean) * other.sums[0] / (self.sums[0] + other.sums[0])
        return type(self)(mean, self._about(mean) + other._about(mean))

    def _about(self, centre: np.ndarray) -> np.ndarray:
        (n, _, second, third, fourth), d = self.sums, self.mean - centre
        shifted_fourth = fourth + 4 * d * third + 6 * d**2 * second + n * d**4
        return np.array([n, n * d, second + n * d**2, third + 3 * d * second + n * d**3, shifted_fourth])


class ExponentialSums(NamedTuple):
    """The sums of exp(value - largest) and of its square, for values whose exponential would underflow."""

    largest: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, logs: np.ndarray) -> Self:
        largest = logs.max(initial=np.finfo(float).min)
        scaled = np.exp(logs - largest)
        return cls(np.array(largest), np.array([scaled.sum(), (scaled**2).sum()]))

    def merge(self, other: Self) -> Self:
        largest = np.maximum(self.largest, other.largest)
        first, second = (part.sums * np.exp(part.largest - largest) ** (1, 2) for part in (self, other))
        return type(self)(largest, first + second)


class Largest(NamedTuple):
    """The largest of values that are not negative."""

    value: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        return cls(values.max(axis=0, initial=0))

    def merge(self, other: Self) -> Self:
        return type(self)(np.maximum(self.value, other.value))


class Groups(NamedTuple):
    """Sums over fixed groups of replications. The groups are independent, and empty ones are left out."""

    labels: np.ndarray
    counts: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, groups: np.ndarray, values: np.ndarray) -> Self:
        labels, places, counts = np.unique(groups, return_inverse=True, return_counts=True)
        sums = np.zeros((len(labels), *values.shape[1:]))
        # Each round adds one member of every group that has one left.
        order, starts = np.argsort(places, kind="stable"), np.cumsum(counts) - counts
        for member in range(counts.max(initial=0)):
            left = slice(None) if member < counts.min() else counts > member
            sums[left] += values[order[starts[left] + member]]
        return cls(labels, counts, sums)

    def merge(self, other: Self) -> Self:
        labels = np.union1d(self.labels, other.labels)
        first, second = self.spread_over(labels), other.spread_over(labels)
        return type(self)(labels, first.counts + second.counts, first.sums + second.sums)

    def spread_over(self, labels: np.ndarray) -> Self:
        """The same sums, with an empty group for each of these ascending labels that has none."""
        if len(labels) == len(self.labels):
            return self
        counts, sums = np.zeros(len(labels), int), np.zeros((len(labels), *self.sums.shape[1:]))
        places = np.searchsorted(labels, self.labels)
        counts[places], sums[places] = self.counts, self.sums
        return type(self)(labels, counts, sums)


class Sample(NamedTuple):
    """A few replications that are kept in full."""

    positions: np.ndarray
    values: np.ndarray

    def merge(self, other: Self) -> Self:
        if not len(other.positions):
            return self
        return type(self)(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


# Compute 95% intervals, treating each replication as one independent observation.

TAIL = 0.025
Z = 1.96
N_RESAMPLES = 1000
MAX_UNITS = 1000  # more replications than this are resampled in this many groups
_SLAB = 50  # resamples drawn at once


def resampled_means(groups: Groups, key: Sequence[int]) -> np.ndarray:
    """Return bootstrap means, with the resamples along the first axis.

    Cells with the same key draw the same replications, so that they are paired.
    """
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
    """Return the percentile interval along the first axis, widened by the ratio of Student's to the
    normal.
    """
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
    """Return the Clopper-Pearson interval for the number of independent trials that gives this standard
    error.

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
    """Return the smallest probability at which an event occurs in these replications 19 times in 20."""
    return np.asarray(-np.expm1(np.log(2 * TAIL) / np.asarray(replications, float)))
