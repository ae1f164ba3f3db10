"""Bias against variance, and the bias that more particles do not remove."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import with_norm
from pfcore.analysis.statistics.blocks import Groups, Mean
from pfcore.variables.summary import BAND

BATCHES = 20  # of replications, left out in turn for standard errors


class BiasTally:
    """Splits the mean square error into the squared mean error and the variance about it."""

    def __init__(self, replications: int, shape: tuple[int, ...], components: list[int]) -> None:
        self.components = components
        self.errors = Mean(*shape)
        self.sums = Groups(min(replications, BATCHES), *shape)
        self.squares = Groups(min(replications, BATCHES), shape[1])

    def add(self, positions: np.ndarray, errors: np.ndarray) -> None:
        self.errors.add(errors)
        self.sums.add(positions, errors)
        self.squares.add(positions, (errors**2).mean(axis=1))

    def mean_square_by_time(self) -> np.ndarray:
        spread = np.nan_to_num(self.errors.se**2) * (self.errors.count - 1)
        return self._summed(self.errors.value**2 + spread)

    def results(self) -> dict[str, np.ndarray]:
        totals = (self.sums.counts.sum(), self.sums.sums.sum(axis=0), self.squares.sums.sum(axis=0))
        batches = zip(self.sums.counts, self.sums.sums, self.squares.sums, strict=True)
        count, sums, squares = totals
        without = [
            self._split(count - n, sums - first, squares - second) for n, first, second in batches if n
        ]
        whole = self._split(*totals)
        # The jackknife, over batches.
        se = np.sqrt((len(without) - 1) * np.var(without, axis=0)) if count > 2 else np.nan * whole
        return {
            "bias_by_time": with_norm(self.errors.value, self.components),
            "error_variance": self._summed((self.errors.se**2).mean(axis=0) * count),
            "squared_bias": whole[0],
            "squared_bias_se": se[0],
            "bias_share": whole[1],
            "bias_share_se": se[1],
        }

    def _split(self, count: float, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The squared bias and its share. The mean product of two runs' errors has no noise term."""
        if count < 2:
            return np.full((2, len(self._summed(squares))), np.nan)
        squared_bias = self._summed((sums**2).mean(axis=0) - squares) / (count * (count - 1))
        return np.stack([squared_bias, squared_bias / self._summed(squares / count)])

    def _summed(self, squares: np.ndarray) -> np.ndarray:
        """Append the sum over components, which is the same quantity for `norm`."""
        if not self.components:
            return squares
        return np.concatenate([squares, squares[..., self.components].sum(axis=-1, keepdims=True)], axis=-1)


class Bias(NamedTuple):
    """The bias at the top of the ladder."""

    rms: float
    share: float  # of the mean square error
    significant: bool
    persists: bool  # it is significant, and does not fall with N
    rules: bool  # it persists, and is large enough to bend the slope out of the band


def top_bias(series: xr.Dataset) -> Bias:
    """Judge the bias of one record, filter and functional.

    Every particle filter has a bias of order 1/N, whose share of the mean square error falls. A bias
    persists if its ratio to the variance instead grows, at least as sqrt(N), up the top of the ladder.
    """
    ladder = series["n_particles"].values
    bias, variance, share, se = (
        series[name].values for name in ("squared_bias", "error_variance", "bias_share", "bias_share_se")
    )
    lower = max(int(np.searchsorted(ladder, ladder[-1] / 4, side="right")) - 1, 0)
    significant = bool(share[-1] > 3 * se[-1])
    outgrows = bias[-1] * variance[lower] >= np.sqrt(ladder[-1] / ladder[lower]) * bias[lower] * variance[-1]
    # Near 1 the share has no room to rise.
    rises = share[-1] > 0.5 or share[-1] - share[lower] > 2 * np.hypot(se[-1], se[lower])
    # While the error is wider than the posterior, a minor bias is only the mean of the runs that are lost.
    of_lost_runs = series["effective_particles"].values[-1] < 1 and share[-1] <= 0.5
    persists = bool(significant and len(ladder) > 1 and outgrows and rises and not of_lost_runs)
    # A floor with share s leaves the mean square error a local slope of -(1 - s).
    rules = persists and bool(share[-1] - 2 * se[-1] > BAND)
    rms, top_share = float(np.sqrt(np.maximum(bias[-1], 0))), float(np.clip(share[-1], 0, 1))
    return Bias(rms, top_share, significant, persists, rules)
