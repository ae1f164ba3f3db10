"""Bias against variance, and the bias that more particles do not remove."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfcore.analysis.statistics.sums import Groups, Mean
from pfcore.analysis.statistics.truth import with_norm
from pfcore.theory import Theory
from pfcore.variables.verdicts import BAND

if TYPE_CHECKING:
    import xarray as xr

UNREACHED_SHARE = 0.5  # above this share, the functional is too rare for the particles
BATCHES = 20  # of replications, left out in turn for standard errors


def bias_sums(errors: np.ndarray, positions: np.ndarray) -> dict[str, Any]:
    squares = np.einsum("rtf,rtf->rf", errors, errors) / errors.shape[1]
    return {
        "error": Mean.of(errors),
        "error_batches": Groups.of(positions % BATCHES, errors),
        "square_batches": Groups.of(positions % BATCHES, squares),
    }


def bias_results(sums: dict[str, Any], components: list[int]) -> dict[str, np.ndarray]:
    """Split the mean square error into the squared mean error and the variance about it."""
    errors, batches, squares = sums["error"], sums["error_batches"], sums["square_batches"].sums
    count, total, total_squares = batches.counts.sum(), batches.sums.sum(axis=0), squares.sum(axis=0)
    without = [
        _split(count - n, total - first, total_squares - second, components)
        for n, first, second in zip(batches.counts, batches.sums, squares, strict=True)
    ]
    whole = _split(count, total, total_squares, components)
    # The jackknife, over batches.
    se = np.sqrt((len(without) - 1) * np.var(without, axis=0)) if count > 2 else np.nan * whole
    return {
        "bias_by_time": with_norm(errors.value, components),
        "error_variance": _summed(errors.variance.mean(axis=0), components),
        "squared_bias": whole[0],
        "squared_bias_se": se[0],
        "bias_share": whole[1],
        "bias_share_se": se[1],
    }


def _split(count: float, sums: np.ndarray, squares: np.ndarray, components: list[int]) -> np.ndarray:
    """The squared bias and its share. The mean product of two runs' errors has no noise term."""
    if count < 2:
        return np.full((2, len(_summed(squares, components))), np.nan)
    squared_bias = _summed((sums**2).mean(axis=0) - squares, components) / (float(count) * (count - 1))
    return np.stack([squared_bias, squared_bias / _summed(squares / count, components)])


def _summed(squares: np.ndarray, components: list[int]) -> np.ndarray:
    """Append the sum over components, which is the same quantity for `norm`."""
    return np.append(squares, squares[components].sum()) if components else squares


class Bias(NamedTuple):
    """The bias at the top of the ladder."""

    rms: float
    share: float  # of the mean square error
    significant: bool
    persists: bool  # it is significant, and does not fall with N
    rules: bool  # it persists, and is large enough to bend the slope out of the band


def top_bias(series: "xr.Dataset", theory: Theory) -> Bias:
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
    # Runs that all miss a rare event agree with each other, but enough particles would find it.
    is_spurious = of_lost_runs or series["unreached_share"].values[-1] > UNREACHED_SHARE
    is_spurious |= series["weight_tail_index"].item() <= 2
    # All runs share the reference's own error, so many of them show it as a bias.
    is_spurious |= share[-1] <= series["reference_ratio"].values[-1] ** 2
    persists = bool(significant and len(ladder) > 1 and outgrows and rises and not is_spurious)
    if not theory.uses_particles:
        rms = float(series["rms_error"].values[-1])
        return Bias(rms, 1.0, rms > 0, rms > 0, rms > 0)
    # A floor with share s leaves the mean square error a local slope of -(1 - s).
    rules = persists and bool(share[-1] - 2 * se[-1] > BAND)
    rms, top_share = float(np.sqrt(np.maximum(bias[-1], 0))), float(np.clip(share[-1], 0, 1))
    return Bias(rms, top_share, significant, persists, rules)
