"""Running sums of one cell's errors, from which all its moments and diagnostics follow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.analysis.inputs import with_norm
from pfcore.analysis.statistics.bias import BiasTally
from pfcore.analysis.statistics.blocks import Groups, Mean
from pfcore.analysis.statistics.intervals import MAX_UNITS, proportion_interval, resampled_means

LOST_SDS = 3  # the track is lost where the error is above this many exact posterior sd
ROUNDING = 1e-13  # an error below this fraction of the value is rounding


class Truth(NamedTuple):
    """One record's reference. Arrays are (time, functional), and all but the first include `norm`."""

    expectation: np.ndarray
    size: np.ndarray  # |expectation|
    posterior_sd: np.ndarray
    error_bound: np.ndarray
    components: list[int]


class ErrorAccumulator:
    """The errors of the replications that did not collapse."""

    def __init__(self, truth: Truth, orders: np.ndarray, levels: np.ndarray, replications: int) -> None:
        self.truth, self.orders, self.levels = truth, orders, levels
        times, width = truth.size.shape
        self.lost_above = LOST_SDS * truth.posterior_sd + truth.error_bound + ROUNDING * truth.size
        # Where the exact value is zero, as far as the reference can tell, there is no relative error.
        self.has_size = truth.size > truth.error_bound + ROUNDING * np.nan_to_num(truth.posterior_sd)
        self.by_time = [Mean(times, width) for _ in orders]
        self.square, self.relative, self.final, self.lost_runs = (Mean(width) for _ in range(4))
        self.exceeding = Mean(len(levels), width)
        self.bias = BiasTally(replications, truth.expectation.shape, truth.components)
        # A replication's scores: its mean |error|^p for each order, then its largest |error|.
        shape = (len(orders) + 1, width)
        self.scores, self.lost_scores, self.largest = Mean(*shape), Mean(*shape), np.zeros(shape)
        self.groups = Groups(min(replications, MAX_UNITS), *shape)

    def add(self, positions: np.ndarray, errors: np.ndarray) -> None:
        """Take in errors (replication, time, functional) of the replications at these positions."""
        if not len(errors):
            return
        self.bias.add(positions, errors)
        sizes = np.abs(with_norm(errors, self.truth.components))
        lost = sizes > self.lost_above
        self.lost_runs.add(lost.any(axis=1))
        self._add_scores(positions, sizes, lost)
        self.square.add((sizes**2).mean(axis=1))
        relative = np.where(self.has_size, sizes / self.truth.size, 0)
        self.relative.add(relative.sum(axis=1) / self.has_size.sum(axis=0))
        self.final.add(np.where(self.has_size[-1], relative[:, -1], np.nan))
        self.exceeding.add((sizes[:, None] > self.levels[:, None, None]).mean(axis=2))

    def _add_scores(self, positions: np.ndarray, sizes: np.ndarray, lost: np.ndarray) -> None:
        scores, lost_scores = np.empty((2, len(sizes), *self.largest.shape))
        for row, order in enumerate(self.orders):
            powers = sizes**order
            self.by_time[row].add(powers)
            scores[:, row] = powers.mean(axis=1)
            lost_scores[:, row] = np.where(lost, powers, 0).mean(axis=1)
        scores[:, -1] = sizes.max(axis=1)
        lost_scores[:, -1] = np.where(np.where(lost, sizes, 0).max(axis=1) == scores[:, -1], scores[:, -1], 0)
        self.scores.add(scores)
        self.lost_scores.add(lost_scores)
        self.groups.add(positions, scores)
        self.largest = np.maximum(self.largest, scores.max(axis=0))

    def _effective_particles(self) -> np.ndarray:
        """Posterior variance over mean square error: a harmonic mean over times, weighted by the error."""
        variance = self.truth.posterior_sd**2
        squares = np.where(variance == 0, 0, self.bias.mean_square_by_time())
        return squares.sum(axis=0) / np.where(variance == 0, 0, squares**2 / variance).sum(axis=0)

    def results(self, key: Sequence[int]) -> dict[str, np.ndarray]:
        """The cell's part of the summary. `key` seeds the bootstrap."""
        count, scores = self.scores.count, self.scores.value
        rms = np.sqrt(self.square.value)
        resampled = resampled_means(self.groups, key)
        low, high = proportion_interval(self.exceeding.value, self.exceeding.se, count, len(self.lost_above))
        unknown = np.where(np.isnan(self.lost_above).all(axis=0), np.nan, 0)
        largest_share = self.largest / (count * scores)
        lost_share = self.lost_scores.value / scores + unknown
        return {
            "error_moment": scores[:-1],
            "error_moment_se": self.scores.se[:-1],
            "resampled_error_moment": resampled[:, :-1],
            "largest_share": largest_share[:-1],
            "lost_share": lost_share[:-1],
            "sup_error": scores[-1],
            "sup_error_se": self.scores.se[-1],
            "resampled_sup_error": resampled[:, -1],
            "sup_largest_share": largest_share[-1],
            "sup_lost_share": lost_share[-1],
            "error_moment_by_time": np.stack([mean.value for mean in self.by_time]),
            "error_moment_by_time_se": np.stack([mean.se for mean in self.by_time]),
            "rms_error": rms,
            "rms_error_se": self.square.se / (2 * np.where(rms == 0, 1, rms)),
            "exceedance_probability": self.exceeding.value,
            "exceedance_probability_low": low,
            "exceedance_probability_high": high,
            "lost_tracks": self.lost_runs.value + unknown,
            "effective_particles": self._effective_particles(),
            **self.relative.named("relative_error"),
            **self.final.named("final_relative_error"),
            **self.bias.results(),
        }
