"""The summary of a study with `reference: truth`: errors from the true state, pooled over records.

Runs on one record share its state and its noise, so the record is the unit of every standard error and of
the bootstrap. All filters and particle counts see the same records, so their comparisons are paired.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.crossing import Extrapolation, Measured, Needed, crossing
from pfcore.analysis.statistics.sums import (
    MAX_UNITS,
    Groups,
    bootstrap_interval,
    proportion_interval,
    resampled_means,
)
from pfcore.analysis.statistics.truth import with_norm
from pfcore.errors import PfcoreError
from pfcore.theory import Theory
from pfcore.variables import Status
from pfcore.variables.questions import SMALL_GAIN, TRUTH, labelled
from pfcore.variables.summary import CELL, Basis, blank

_READ_VALUES = 2**22
_DIVERGED = 5  # times the typical error
#: The gain is small once the mean square error is within this share of its limit.
_SMALL_EXCESS = (1 - SMALL_GAIN) ** -2 - 1
_LEAST_EXCESS = 1e-3  # less than this is noise, and has no logarithm to interpolate
_ROUGH_ABOVE = 0.25  # standard error of the log of an excess
_REACH = 16  # a target is extrapolated to at most this many times the largest N
_FEWEST_RECORDS = 10  # for a particle count


class _Scores(NamedTuple):
    """The sums of one filter's runs within each record. The first two axes are (record, n_particles)."""

    completed: np.ndarray
    #: Sums over the completed runs of the square error's mean over all times, and over the later half.
    square: np.ndarray
    late_square: np.ndarray
    #: The size of each run's last error, which is infinite if it collapsed: (..., replication, functional).
    last: np.ndarray
    #: The sum and the count of the square differences between the runs at each N and at the largest.
    disagreement: np.ndarray
    pairs: np.ndarray


@np.errstate(all="ignore")
def true_errors(
    runs: xr.Dataset,
    reference: xr.Dataset,
    exceedances: inputs.Numbers | None = None,
    target_errors: inputs.Numbers | None = None,
    costs: xr.DataArray | None = None,
) -> xr.Dataset:
    """Compute the variables of `TRUTH` from replications in their stored order, reading a slice at a time."""
    study, coords = inputs.study_of(runs), inputs.coordinates_of(runs)
    exact = inputs.as_reference(reference, runs, ("record", "time", "functional"))
    asked = {"exceedances": exceedances, "target_errors": target_errors}
    levels, targets = (
        inputs.positive_numbers((study.get(key) or ()) if given is None else given, key).astype(float)
        for key, given in asked.items()
    )
    coords |= {"exceedance": levels, "target": np.arange(len(targets)), "baseline": coords["filter"]}
    values = blank({name: entry for name, entry in TRUTH.items() if name != "cpu_seconds"}, coords)
    values["true_target_error"][:], values["replications"][:] = targets, runs.sizes["replication"]
    components, ladder = inputs.components_of(runs), coords["n_particles"]
    values["cramer_rao_bound"][:] = with_norm(exact["cramer_rao_bound"].values, components)

    theories = [inputs.theory_of(runs, name) for name in coords["filter"]]
    scores = []
    for column, theory in enumerate(theories):
        own, by_time = _read(runs.isel(filter=column), exact[theory.target].values, components)
        scores.append(own)
        values["rms_error"][:, column] = np.sqrt(own.square / own.completed[..., None])
        values["collapsed"][:, column] = runs.sizes["replication"] - own.completed
        _enter(values, column, by_time | _pooled_error(own))
    draws = [_resampled_ratio(own.square, own.completed[..., None]) for own in scores]
    for column, (own, theory) in enumerate(zip(scores, theories, strict=True)):
        rivals = [place for place, other in enumerate(theories) if other.target == theory.target]
        level = _DIVERGED * np.fmin.reduce([_typical_error(scores[place]) for place in rivals])
        found = {"divergence_level": level} | _share_above("diverged_share", own.last, level)
        found |= _share_above("true_exceedance_probability", own.last[..., None, :], levels[:, None])
        _enter(values, column, found)
        is_right = theory.keeps_its_rate and "at" not in study  # a point of `at` did not simulate the records
        for place, series in enumerate(_sizes(own, draws[column], ladder, theory, is_right, targets)):
            _enter(values, (column, ..., place), series)
        for place in rivals:
            logs = np.log(draws[column] / draws[place]) / 2
            ends = np.exp([logs[0], *bootstrap_interval(logs[0], logs[1:], runs.sizes["record"])])
            _enter(values, (column, place), _interval("true_rms_ratio", *ends))
    if costs is not None:
        values["cpu_seconds"] = costs.reindex({dim: coords[dim] for dim in CELL}).transpose(*CELL).values
    return _described(labelled(values, coords), runs, exact)


def _enter(values: dict[str, np.ndarray], index: Any, found: dict[str, Any]) -> None:
    for name, value in found.items():
        values[name][index] = value


def _interval(name: str, value: Any, low: Any, high: Any) -> dict[str, Any]:
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def _described(summary: xr.Dataset, runs: xr.Dataset, exact: xr.Dataset) -> xr.Dataset:
    attrs = runs.attrs | {f"reference_{key}": exact.attrs.get(key, "") for key in ("method", "method_reason")}
    if components := inputs.components_of(runs):
        attrs["norm_of"] = [str(runs["functional"].values[place]) for place in components]
    if "record_time" in runs.coords:
        summary = summary.assign_coords(record_time=runs["record_time"].variable.compute())
    return summary.assign_attrs(attrs)


def _lower_rung(ladder: np.ndarray) -> int:
    """The largest count that is at most a quarter of the top one, or else the smallest."""
    return max(int(np.searchsorted(ladder, ladder[-1] / 4, side="right")) - 1, 0)


def _slices(length: int, values_each: int) -> Iterator[slice]:
    step = max(_READ_VALUES // values_each, 1)
    return (slice(first, first + step) for first in range(0, length, step))


def _read(
    runs: xr.Dataset, truth: np.ndarray, components: list[int]
) -> tuple[_Scores, dict[str, np.ndarray]]:
    """Read one filter's scores, and its RMS error at each time."""
    records, rungs, replications, times, _ = runs["estimate"].shape
    width = with_norm(truth[0, 0], components).size
    scores = _Scores(
        np.zeros((records, rungs)),
        np.zeros((records, rungs, width)),
        np.zeros((records, rungs, width)),
        np.zeros((records, rungs, replications, width)),
        np.zeros((records, rungs, width)),
        np.zeros((records, rungs, 1)),
    )
    by_time = np.zeros((5, rungs, times, width))
    for rows in _slices(records, rungs * replications * times * width):
        square = np.zeros((len(truth[rows]), rungs, times, width))
        for some in _slices(replications, square.size):
            read = runs[["estimate", "status"]].isel(record=rows, replication=some)
            # Read here, and not on whatever Dask cluster is open: its workers may not see the files.
            estimate, status = (each.values for each in read.compute(scheduler="synchronous").values())
            if not np.isin(status, (Status.OK, Status.COLLAPSED)).all():
                raise PfcoreError("the study is unfinished: replications are pending; run it again")
            ok = status == Status.OK
            sizes = np.abs(with_norm(estimate - truth[rows, None, None], components))
            scores.last[rows, :, some] = np.where(ok[..., None], sizes[..., -1, :], np.inf)
            scores.completed[rows] += ok.sum(axis=2)
            square += np.where(ok[..., None, None], sizes**2, 0).sum(axis=2)
            both = (ok & ok[:, -1:])[..., None]
            apart = (with_norm(estimate - estimate[:, -1:], components) ** 2).mean(axis=3)
            scores.disagreement[rows] += np.where(both, apart, 0).sum(axis=2)
            scores.pairs[rows] += both.sum(axis=2)
        scores.square[rows], scores.late_square[rows] = square.mean(2), square[:, :, times // 2 :].mean(2)
        by_time += _ratio_sums(square, scores.completed[rows, :, None, None])
    return scores, _root_of_ratio("true_rms_error_by_time", by_time, records)


def _ratio_sums(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The sums over records from which sum(totals) / sum(counts) and its standard error follow."""
    totals, counts = np.broadcast_arrays(totals, counts)
    return np.array([each.sum(axis=0) for each in (totals, counts, totals**2, totals * counts, counts**2)])


def _root_of_ratio(name: str, sums: np.ndarray, records: int) -> dict[str, np.ndarray]:
    totals, counts, total_squares, products, count_squares = sums
    ratio = totals / counts
    residuals = np.maximum(total_squares - 2 * ratio * products + ratio**2 * count_squares, 0)
    se = np.sqrt(residuals * (records / (records - 1) if records > 1 else np.nan)) / counts
    root = np.sqrt(ratio)
    return {name: root, f"{name}_se": se / (2 * np.where(root == 0, 1, root))}


def _pooled_error(scores: _Scores) -> dict[str, np.ndarray]:
    sums = _ratio_sums(scores.square, scores.completed[..., None])
    return _root_of_ratio("true_rms_error", sums, len(scores.square))


def _resampled_ratio(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return sum(totals) / sum(counts) over the records, followed by its value in each bootstrap resample.

    Every call draws the same resamples.
    """
    both = np.stack(np.broadcast_arrays(totals, counts), axis=1)
    resampled = resampled_means(Groups.of(np.arange(len(both)) % MAX_UNITS, both), (0,))
    means = np.concatenate([both.mean(axis=0, keepdims=True), resampled])
    return means[:, 0] / means[:, 1]


def _typical_error(scores: _Scores) -> np.ndarray:
    """The RMS error in the later half of the median record, at the best N. Lost tracks do not move it."""
    late = np.where(scores.completed[..., None] > 0, scores.late_square / scores.completed[..., None], np.inf)
    typical = np.sqrt(np.median(late, axis=0).min(axis=0))
    return np.where(np.isfinite(typical), typical, np.nan)


def _share_above(name: str, last: np.ndarray, level: np.ndarray) -> dict[str, np.ndarray]:
    records, _, replications = last.shape[:3]
    shares = (np.isinf(last) | (last > level)).mean(axis=2)
    share, se = shares.mean(axis=0), shares.std(axis=0) / np.sqrt(records - 1)
    return _interval(name, share, *proportion_interval(share, se, records, replications))


def _sizes(
    scores: _Scores,
    draws: np.ndarray,
    ladder: np.ndarray,
    theory: Theory,
    is_right: bool,
    targets: np.ndarray,
) -> Iterator[dict[str, Any]]:
    """Yield, for each functional, what more particles would gain and the N that each target needs.

    This includes the N beyond which the gain is small.

    The mean square error is that of the exact filter plus a Monte Carlo part, which falls as 1/N. That part
    shows in how much the error still falls, and in how much runs at two N disagree. The larger counts: where
    every run loses the track, the error is level but the runs disagree.
    """
    lower, records = _lower_rung(ladder), len(scores.square)
    ratio = ladder[-1] / ladder[lower]
    from_fall = (draws[:, lower] - draws[:, -1]) / (ratio - 1)
    disagreement = _resampled_ratio(scores.disagreement, scores.pairs)
    removable = np.maximum(from_fall, disagreement[:, lower] / (ratio + 1)) / draws[:, -1]
    removable = np.where(draws[:, -1] == 0, 0, np.clip(removable, 0, 1 - 1e-6)) * (1 if ratio > 1 else np.nan)
    collapses = (scores.completed < scores.last.shape[2]).any(axis=0)
    for place, share in enumerate(removable.T):
        square, apart = draws[..., place], disagreement[..., place]
        if not theory.uses_particles:
            share = np.zeros(len(square))
        limit = square[:, -1] * (1 - share)
        is_near = bool(share[0] <= _SMALL_EXCESS / (1 + _SMALL_EXCESS)) and not collapses[-1]
        found: dict[str, Any] = {"remaining_gain": 1 - np.sqrt(1 - share[0])}
        found["limit_rms_error"] = np.sqrt(limit[0]) if is_near else np.nan
        if records >= _FEWEST_RECORDS:
            # A count at which runs collapse meets no target, however well its survivors do.
            square = np.where(collapses, np.inf, square)
            trend = Extrapolation(floor=1 - share, reach=_REACH) if is_near else None
            needed = [_needed(ladder, square, target**2, trend, theory) for target in targets]
            rows = [each.named("true_particles_needed") for each in needed]
            found |= {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}
            if np.isfinite(share[0]):
                top_part = square[:, -1:] - limit[:, None]
                # A filter of the right model differs from the exact one by just its Monte Carlo part. To
                # measure that from the top rung's estimates leaves out the noise of the true state.
                part = np.maximum(apart - top_part, top_part) if is_right else square - limit[:, None]
                excess = np.where(collapses, np.inf, np.where(square == 0, 0, part / limit[:, None]))
                enough = _needed(ladder, np.maximum(excess, _LEAST_EXCESS), _SMALL_EXCESS, None, theory)
                found |= enough.named("sufficient_particles")
        yield found


def _needed(
    ladder: np.ndarray, draws: np.ndarray, goal: float, trend: Extrapolation | None, theory: Theory
) -> Needed:
    if not theory.uses_particles:
        meets = draws[0, -1] <= goal
        return (
            Needed(1, 1, 1, Basis.ANY.value)
            if meets
            else Needed(np.inf, np.inf, np.inf, Basis.OUT_OF_REACH.value)
        )
    # The error at the first count that meets a goal may be all noise, so its own spread is left out.
    log_se = np.nan_to_num(np.log(np.maximum(draws[1:], goal / 2)).std(axis=0))
    return crossing(Measured(ladder, draws, log_se), goal, trend, _ROUGH_ABOVE)
