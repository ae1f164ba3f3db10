"""How many particles reach a given RMS error."""

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.statistics.bias import top_bias
from pfcore.analysis.statistics.intervals import N_RESAMPLES, bootstrap_interval
from pfcore.analysis.statistics.truth import ROUNDING
from pfcore.errors import PfcoreError
from pfcore.variables.summary import PARTICLES_NEEDED, SERIES, blank, labelled

DEFAULT_FRACTIONS = np.array([0.1, 0.03, 0.01])  # of the exact posterior's sd


@np.errstate(all="ignore")
def particles_needed(summary: xr.Dataset, target_errors: inputs.Numbers | None = None) -> xr.Dataset:
    """The N from which the RMS error stays below each target, with an interval.

    `summary` is a stored summary or the result of `error_moments`. Targets default to the study's
    `target_errors`, or else to 10%, 3% and 1% of each functional's posterior sd. Within the ladder the
    answer is interpolated. Outside it the variance is taken to go as 1/N, and `extrapolated` is 1.
    """
    summary = inputs.holding(summary, ("rms_error", "squared_bias"), "a summary")
    if "sweep" in summary.dims:
        raise PfcoreError("this is a sweep's joint summary; select one value with .sel(sweep=...)")
    if dropped := [dim for dim in (*SERIES, "n_particles") if not summary.sizes.get(dim)]:
        raise PfcoreError(f'the summary has no "{dropped[0]}" dimension; select with {dropped[0]}=[...]')
    summary = summary[_READ].compute(scheduler="synchronous").sortby("n_particles")
    targets = _targets(summary, target_errors)
    coords = {dim: summary[dim].values for dim in SERIES} | {"target": np.arange(targets.shape[1])}
    values = blank(PARTICLES_NEEDED, coords)
    values["target_error"][:] = targets
    for record, column, functional in np.ndindex(*(summary.sizes[dim] for dim in SERIES)):
        series = summary.isel(record=record, filter=column, functional=functional)
        # A joint summary has particle counts that this value of the sweep did not run.
        series = series.isel(n_particles=series["replications"].values > 0)
        for name, found in _needed(series, targets[record, :, functional]).items():
            values[name][record, column, :, functional] = found
    return labelled(values, coords)


_READ = [
    *("rms_error", "rms_error_se", "squared_bias", "squared_bias_se", "bias_share", "bias_share_se"),
    *("error_variance", "replications", "collapsed", "posterior_sd_rms", "expectation_rms"),
    "effective_particles",
]


def _targets(summary: xr.Dataset, given: inputs.Numbers | None) -> np.ndarray:
    """(record, target, functional)"""
    scale = summary["posterior_sd_rms"].transpose("record", "functional").values[:, None]
    if given is None:
        given = inputs.study_of(summary).get("target_errors") or None
    if given is None:
        return DEFAULT_FRACTIONS[:, None] * np.where(scale > 0, scale, np.nan)
    return inputs.positive_numbers(given, "target_errors")[:, None] * np.ones_like(scale)


def _needed(series: xr.Dataset, targets: np.ndarray) -> dict[str, np.ndarray]:
    ladder, rms = series["n_particles"].values, series["rms_error"].values
    if not ladder.size or not np.isfinite(rms[-1]):
        return {}
    rms = np.where(rms <= ROUNDING * series["expectation_rms"].values, 0, rms)
    # Particle counts have streams of their own, so their errors are drawn independently.
    noise = np.random.default_rng(0).standard_normal((N_RESAMPLES, len(ladder)))
    drawn = rms * np.exp(noise * np.nan_to_num(series["rms_error_se"].values / rms, posinf=0))
    share = np.zeros(N_RESAMPLES + 1)
    if (bias := top_bias(series)).persists:
        share = np.clip(bias.share + np.append(0, noise[:, -1]) * series["bias_share_se"].values[-1], 0, 1)
    squares = np.vstack([rms, drawn]) ** 2
    logs = np.stack([_log_crossing(ladder, squares, share, target**2) for target in targets], axis=1)
    count = (series["replications"] - series["collapsed"]).values[-1]
    low, high = bootstrap_interval(logs[0], logs[1:], count)
    if count > 1:
        # Out of reach as measured, but perhaps within reach by chance.
        unreachable = np.isposinf(logs[0])
        low = np.where(unreachable, np.quantile(logs[1:], 0.025, axis=0, method="lower"), low)
        high = np.where(unreachable, np.inf, high)
    needed, low, high = (np.maximum(np.ceil(np.exp(log) - 1e-9), 1) for log in (logs[0], low, high))
    return {
        "particles_needed": needed,
        "particles_needed_low": low,
        "particles_needed_high": high,
        "extrapolated": np.where(np.isnan(needed), -1, (needed < ladder[0]) | (needed > ladder[-1])),
    }


def _log_crossing(ladder: np.ndarray, squares: np.ndarray, bias_share: np.ndarray, goal: float) -> np.ndarray:
    """For each row of mean square errors, log N where it last comes down to the goal."""
    if np.isnan(goal):
        return np.full(len(squares), np.nan)
    log_n, rows = np.log(ladder), np.arange(len(squares))
    misses = ~(squares <= goal)  # a count at which every run collapsed misses too
    last = np.where(misses, np.arange(len(ladder)), -1).max(axis=1)
    before, after = np.maximum(last, 0), np.minimum(last + 1, len(ladder) - 1)
    fraction = np.log(squares[rows, before] / goal) / np.log(squares[rows, before] / squares[rows, after])
    within = log_n[before] + np.where(fraction > 0, fraction, 1) * (log_n[after] - log_n[before])
    below = np.maximum(log_n[0] + np.log(squares[:, 0] / goal), 0)
    floor = bias_share * squares[:, -1]
    above = np.where(goal > floor, log_n[-1] + np.log((squares[:, -1] - floor) / (goal - floor)), np.inf)
    return np.select([last < 0, last == len(ladder) - 1], [below, above], within)
