"""The moments, the bias and the diagnostics of the errors in one cell."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfcore.analysis.statistics.sums import (
    MAX_UNITS,
    Groups,
    Largest,
    Mean,
    Sample,
    Z,
    proportion_interval,
    rarest_seen,
    resampled_means,
)
from pfcore.analysis.statistics.truth import ROUNDING, Truth, with_norm
from pfcore.theory import Theory
from pfcore.variables.summary import BAND, LOST_SDS

if TYPE_CHECKING:
    import xarray as xr

# Split the error into bias and variance, and detect a bias that more particles do not remove.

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
    """Estimate the squared bias and its share of the error.

    The mean product of the errors of two different runs estimates it without a term from noise.
    """
    if count < 2:
        return np.full((2, len(_summed(squares, components))), np.nan)
    squared_bias = _summed((sums**2).mean(axis=0) - squares, components) / (float(count) * (count - 1))
    return np.stack([squared_bias, squared_bias / _summed(squares / count, components)])


def _summed(squares: np.ndarray, components: list[int]) -> np.ndarray:
    """Append the sum over components, which is the same quantity for `norm`."""
    return np.append(squares, squares[components].sum()) if components else squares


class Bias(NamedTuple):
    """The bias at the largest particle count."""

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


# The sums of a cell's errors, and the moments and diagnostics that follow from them.

RARE = 0.04  # an event is rare below this probability
# The first replications are kept whole, for what needs the mean or the spread of them all.
SAMPLE_VALUES, SAMPLE_AT_LEAST = 2**17, 32


def estimate_sums(
    estimates: np.ndarray, variances: np.ndarray | None, positions: np.ndarray, truth: Truth
) -> dict[str, Any]:
    """Reduce the estimates (replication, time, functional) of runs that did not collapse."""
    sampled = positions < max(SAMPLE_VALUES // int(np.prod(estimates.shape[1:])), SAMPLE_AT_LEAST)
    if truth.expectation is None:
        # The sample waits for the mean of all the replications. Later ones take their block's mean.
        sampled |= (~sampled).sum() < 2
        later = estimates[~sampled]
        found = _error_sums(_about(later, Mean.of(later)), positions[~sampled], truth)
        found["estimate"] = Mean.of(estimates)
    else:
        errors = estimates - truth.expectation
        found = _error_sums(errors, positions, truth) | bias_sums(errors, positions)
        if variances is not None:
            covered = np.abs(errors) <= Z * np.sqrt(variances) + ROUNDING * np.abs(truth.expectation)
            found["coverage"] = Mean.of(np.where(np.isnan(variances + errors), np.nan, covered).mean(axis=1))
    return found | {"sample": Sample(positions[sampled], estimates[sampled])}


def _about(estimates: np.ndarray, centre: Mean) -> np.ndarray:
    """Return the deviations of estimates from their own mean, scaled to have the variance of the
    estimates.
    """
    return (estimates - centre.value) * np.sqrt(centre.n / (centre.n - 1))


def _error_sums(errors: np.ndarray, positions: np.ndarray, truth: Truth) -> dict[str, Any]:
    # Time goes last, so that sums over it run along memory.
    sizes = np.abs(np.swapaxes(with_norm(errors, truth.components), 1, 2), order="C")
    lost = sizes > (LOST_SDS * truth.posterior_sd + truth.error_bound + ROUNDING * truth.size).T
    lost_runs = lost.any(axis=2)
    some = lost_runs.any(axis=1)
    squares = sizes * sizes
    found: dict[str, Any] = {"square_by_time": Mean.of(squares), "square": Mean.of(squares.mean(axis=2))}

    # A replication's scores: its mean |error|^p for each order, then its largest |error|.
    scores, lost_scores = np.zeros((2, len(sizes), len(truth.orders) + 1, sizes.shape[1]))
    for row, order in enumerate(truth.orders):
        powers = sizes if order == 1 else squares if order == 2 else squares ** (order / 2)
        found[f"power_{row}_by_time"] = found["square_by_time"] if order == 2 else Mean.of(powers)
        scores[:, row] = powers.mean(axis=2)
        lost_scores[some, row] = np.where(lost[some], powers[some], 0).mean(axis=2)
    scores[:, -1] = sizes.max(axis=2)
    worst_lost = np.where(lost[some], sizes[some], 0).max(axis=2)
    lost_scores[some, -1] = np.where(worst_lost == scores[some, -1], worst_lost, 0)

    # Where the exact value is zero, as far as the reference can tell, there is no relative error.
    sd = np.nan_to_num(truth.posterior_sd, posinf=0)
    has_size = truth.size > truth.error_bound + ROUNDING * sd
    inverse = np.where(has_size, 1 / truth.size, 0).T.copy()
    exceeding = np.zeros((len(sizes), len(truth.exceedances), sizes.shape[1]))
    for row, level in enumerate(truth.exceedances):
        exceeding[:, row] = (sizes > level).mean(axis=2)
    return found | {
        "scores": Mean.of(scores),
        "score_groups": Groups.of(positions % MAX_UNITS, scores),
        "largest_score": Largest.of(scores),
        "lost_scores": Mean.of(lost_scores),
        "lost_by_size": _by_size(worst_lost, lost_scores[some, :-1]),
        "lost_runs": Mean.of(lost_runs),
        "relative": Mean.of(np.einsum("rft,ft->rf", sizes, inverse) / has_size.sum(axis=0)),
        "final_relative": Mean.of(np.where(has_size[-1], sizes[:, :, -1] * inverse[:, -1], np.nan)),
        "exceeding": Mean.of(exceeding),
    }


def _by_size(largest: np.ndarray, scores: np.ndarray) -> Groups:
    """The sums of scores (run, order, functional), by the power of two just below each run's largest loss."""
    runs, columns = np.nonzero(largest)
    labels, places = np.unique(np.frexp(largest[runs, columns])[1].astype(int) - 1, return_inverse=True)
    sums = np.zeros((len(labels), *scores.shape[1:]))
    np.add.at(sums.swapaxes(1, 2), (places, columns), scores[runs, :, columns])
    return Groups(labels, np.bincount(places, minlength=len(labels)), sums)


def moment_from_losses_above(sums: dict[str, Any], levels: np.ndarray) -> np.ndarray:
    """The part of each moment from runs whose largest loss passes a level, which is a power of two."""
    groups = sums["lost_by_size"]
    is_above = 2.0 ** groups.labels[:, None, None] >= levels
    return np.where(is_above, groups.sums, 0).sum(axis=0) / sums["scores"].n + 0 * levels


def sampled_errors(sums: dict[str, Any], truth: Truth) -> np.ndarray:
    """The errors (replication, time, functional) of the replications that are kept whole."""
    estimates = sums["sample"].values
    if truth.expectation is None:
        return _about(estimates, sums["estimate"])
    return estimates - truth.expectation


def error_results(
    sums: dict[str, Any], truth: Truth, replications: int, key: Sequence[int]
) -> dict[str, Any]:
    """Compute one cell's part of the summary. `key` seeds the bootstrap."""
    if truth.expectation is None:
        waiting = _error_sums(sampled_errors(sums, truth), sums["sample"].positions, truth)
        sums = sums | {name: statistic.merge(sums[name]) for name, statistic in waiting.items()}
    scores, exceeding, by_time = sums["scores"], sums["exceeding"], sums["square_by_time"]
    powers = [sums[f"power_{row}_by_time"] for row in range(len(truth.orders))]
    count = int(scores.n)
    units = np.arange(min(replications, MAX_UNITS))
    resampled = resampled_means(sums["score_groups"].spread_over(units), key)
    low, high = proportion_interval(exceeding.value, exceeding.se, count, len(truth.size))
    unknown = np.where(np.isfinite(truth.posterior_sd).any(axis=0), 0, np.nan)
    largest_share = sums["largest_score"].value / (count * scores.value)
    lost_share = sums["lost_scores"].value / scores.value + unknown
    found = {
        "error_moment": scores.value[:-1],
        "error_moment_se": scores.se[:-1],
        "resampled_error_moment": resampled[:, :-1],
        "largest_share": largest_share[:-1],
        "lost_share": lost_share[:-1],
        "sup_error": scores.value[-1],
        "sup_error_se": scores.se[-1],
        "resampled_sup_error": resampled[:, -1],
        "sup_largest_share": largest_share[-1],
        "sup_lost_share": lost_share[-1],
        "error_moment_by_time": np.stack([power.value.T for power in powers]),
        "error_moment_by_time_se": np.stack([power.se.T for power in powers]),
        **_root("rms_error", sums["square"].value, sums["square"].se),
        **_root("rms_error_by_time", by_time.value.T, by_time.se.T),
        "exceedance_probability": exceeding.value,
        "exceedance_probability_low": low,
        "exceedance_probability_high": high,
        "lost_tracks": sums["lost_runs"].value + unknown,
        "effective_particles": _effective_particles(by_time.value.T, truth.posterior_sd**2),
        **sums["relative"].named("relative_error"),
        **sums["final_relative"].named("final_relative_error"),
    }
    worst = np.argmax(found["rms_error_by_time"], axis=0)[None]
    for end in ("", "_se"):
        found[f"worst_rms_error{end}"] = np.take_along_axis(found[f"rms_error_by_time{end}"], worst, 0)[0]
    found["sample_tail_index"] = truth.orders[:, None] / _hill(sums["score_groups"])[:-1]
    found["rarest_visible_loss"] = rarest_seen(count)
    if "coverage" in sums:
        no_norm = np.full(int(bool(truth.components)), np.nan)
        found |= {name: np.append(part, no_norm) for name, part in sums["coverage"].named("coverage").items()}
    if truth.expectation is None:
        return found | {"error_variance": sums["square"].value}
    found["unreached_share"] = _unreached_share(sums["sample"].values, truth)
    return found | bias_results(sums, truth.components)


def _unreached_share(estimates: np.ndarray, truth: Truth) -> np.ndarray:
    """The share of the posterior variance at times when most runs have no particle in a rare event.

    Their estimate is then the whole number that the functional is outside the event, such as 0 or 1.
    """
    assert truth.expectation is not None
    outside, variance = np.rint(truth.expectation), truth.posterior_sd[:, : estimates.shape[2]] ** 2
    from_event = np.abs(truth.expectation - outside)
    missed = np.abs(estimates - outside) <= 1e-3 * from_event + ROUNDING * np.abs(outside)
    is_rare = (from_event > ROUNDING * np.abs(outside)) & (from_event**2 < RARE * variance)
    unreached = is_rare & (2 * missed.sum(axis=0) > len(estimates))
    share = np.where(unreached, variance, 0).sum(axis=0) / variance.sum(axis=0)
    return np.append(share, share[truth.components].min()) if truth.components else share


def _hill(groups: Groups) -> np.ndarray:
    """Hill's estimate of 1 / (tail index), from the largest thirtieth of the scores, less their median."""
    scores = np.sort(groups.sums / groups.counts[:, None, None], axis=0)
    largest = max(len(scores) // 30, 6)
    if len(scores) < 5 * largest:
        return np.full(scores.shape[1:], np.nan)
    logs = np.log(scores[-largest - 1 :] - np.median(scores, axis=0))
    found = (logs[1:] - logs[0]).mean(axis=0)
    return np.where(np.isfinite(found), found, np.nan)


def _root(name: str, square: np.ndarray, se: np.ndarray) -> dict[str, np.ndarray]:
    root = np.sqrt(square)
    return {name: root, f"{name}_se": se / (2 * np.where(root == 0, 1, root))}


def _effective_particles(squares: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Posterior variance over mean square error: a harmonic mean over times, weighted by the error."""
    squares = np.where(variance == 0, 0, squares)
    return squares.sum(axis=0) / np.where(variance == 0, 0, squares**2 / variance).sum(axis=0)
