"""Estimate the N that is needed to reach a target error or a target variance of the log-likelihood."""

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.convergence.asymptotic import MIN_POINTS, MIN_REPLICATIONS
from pfcore.analysis.convergence.fitting import straightness, weights_of
from pfcore.analysis.convergence.rates import convergence_rates
from pfcore.analysis.crossing import (
    Extrapolation,
    Measured,
    Needed,
    crossing,
    log_crossings,
    measured,
    noise,
)
from pfcore.analysis.inputs import is_unreliable
from pfcore.analysis.moments import unseen_moment
from pfcore.analysis.statistics.sums import Z
from pfcore.analysis.statistics.truth import ROUNDING
from pfcore.errors import PfcoreError
from pfcore.theory import Theory
from pfcore.variables.summary import (
    BASELINES,
    LIKELIHOOD_NEEDED,
    PARTICLES_NEEDED,
    SERIES,
    Basis,
    Reason,
    Verdict,
    blank,
    labelled,
)

# Estimate the N that reaches a given RMS error, or the error of a baseline.

DEFAULT_FRACTIONS = np.array([0.1, 0.03, 0.01])  # of the exact posterior's sd
_ROUGH_ERROR_ABOVE = 0.12  # with this standard error of the log mean square error, 1 run in 10 misses by 10%
REACH = 64  # a rate that no theorem backs is followed to this many times the largest N
_RATE = ("verdict", "reason_code", "slope", "slope_low", "slope_high", "bias_floor")


@np.errstate(all="ignore")
def particles_needed(summary: xr.Dataset, target_errors: inputs.Numbers | None = None) -> xr.Dataset:
    """The N from which the RMS error stays below each target, over all times and at the worst time.

    Within the ladder N is interpolated. Below it the answer is the smallest N of the ladder, as an upper
    bound. Above it N is extrapolated only if the rate was measured, and is otherwise NaN.

    Parameters
    ----------
    summary : xarray.Dataset
        A stored summary, or the result of `error_moments`.
    target_errors : float or iterable of float, optional
        By default the study's, or else 10%, 3% and 1% of each functional's posterior standard deviation.

    Returns
    -------
    xarray.Dataset
        `particles_needed` and `particles_needed_worst_time`, each with its interval and its `_basis`,
        which says what kind of answer it is, and `particles_to_beat` for each baseline.

    Examples
    --------
    >>> import pfcore, xarray as xr
    >>> from pfcore import analysis
    >>> model, y = pfcore.models.LinearGaussian(), [0.5, -1.0, 0.3, 1.2]
    >>> rungs = [pfcore.run_filter(model, y, n, 100).assign_coords(n_particles=n) for n in (16, 128, 1024)]
    >>> runs, exact = xr.concat(rungs, "n_particles"), pfcore.exact_filter(model, y)
    >>> needed = analysis.particles_needed(analysis.error_moments(runs, exact), [10, 0.1]).squeeze()
    >>> needed["particles_needed_basis"].values.tolist()
    ['at_most', 'measured']
    """
    summary = inputs.holding(summary, ("rms_error", "squared_bias"), "a summary")
    if "sweep" in summary.dims:
        raise PfcoreError("this is a sweep's joint summary; select one value with .sel(sweep=...)")
    if dropped := [dim for dim in (*SERIES, "n_particles") if not summary.sizes.get(dim)]:
        raise PfcoreError(f'the summary has no "{dropped[0]}" dimension; select with {dropped[0]}=[...]')
    if "verdict" not in summary:
        summary = summary.assign(convergence_rates(inputs.with_dims(summary, ("order",)))[list(_RATE)])
    summary = summary[[name for name in (*_READ, *_RATE) if name in summary]]
    summary = summary.compute(scheduler="synchronous").sortby("n_particles")
    if "order" in summary.dims:
        summary = _with_rare_losses(summary)
        orders = summary["order"].values
        summary = summary.isel(order=int(np.argmin(np.where(orders >= 2, orders, 1e9 - orders))))
    targets = _targets(summary, target_errors)
    coords = {dim: summary[dim].values for dim in SERIES}
    coords |= {"target": np.arange(targets.shape[1]), "baseline": coords["filter"]}
    values = blank(PARTICLES_NEEDED | BASELINES, coords)
    values["target_error"][:] = targets
    theories = [inputs.theory_of(summary, str(name)) for name in coords["filter"]]
    for record, functional in np.ndindex(summary.sizes["record"], summary.sizes["functional"]):
        filters = [summary.isel(record=record, filter=k, functional=functional) for k in range(len(theories))]
        # A joint summary has particle counts that this value of the sweep did not run.
        filters = [series.isel(n_particles=series["replications"].values > 0) for series in filters]
        for column, (series, theory) in enumerate(zip(filters, theories, strict=True)):
            levels = [_level(*other, theory) for other in zip(filters, theories, strict=True)]
            for name, found in _series(series, theory, targets[record, :, functional], levels).items():
                values[name][record, column, :, functional] = found
    return labelled(values, coords)


_READ = (
    *("rms_error", "rms_error_se", "worst_rms_error", "worst_rms_error_se", "bias_share", "bias_share_se"),
    *("replications", "collapsed", "posterior_sd_rms", "expectation_rms", "reference_matters"),
    *("error_tail_index", "unreached_share", "rare_moment", "rare_moment_se", "rare_moment_seen"),
    *("reference_doubt", "reference_pooled", "reference_log_likelihood_error_bound"),
)


def _with_rare_losses(summary: xr.Dataset) -> xr.Dataset:
    """Add to the RMS error the part from lost tracks that are too rare for the replications to show."""
    if "rare_moment" not in summary or 2 not in summary["order"]:
        return summary
    second = summary.sel(order=2, drop=True)
    rare, rare_se = unseen_moment(second).fillna(0), second["rare_moment_se"].fillna(0)
    seen, seen_se = summary["rms_error"], summary["rms_error_se"]
    whole = np.sqrt(seen**2 + rare)
    whole_se = np.hypot(seen * seen_se, rare_se / 2) / whole
    return summary.assign(
        rms_error=seen.where(rare == 0, whole), rms_error_se=seen_se.where(rare == 0, whole_se)
    )


def _targets(summary: xr.Dataset, given: inputs.Numbers | None) -> np.ndarray:
    """The target RMS errors, over (record, target, functional)."""
    scale = summary["posterior_sd_rms"].transpose("record", "functional").values[:, None]
    if given is None:
        given = inputs.study_of(summary).get("target_errors") or None
    if given is None:
        return DEFAULT_FRACTIONS[:, None] * np.where((scale > 0) & (scale < np.inf), scale, np.nan)
    return inputs.positive_numbers(given, "target_errors")[:, None] * np.ones_like(scale)


def _level(baseline: xr.Dataset, its_theory: Theory, theory: Theory) -> float:
    """Return the baseline's RMS error at the largest N, or NaN if it is not a baseline for this filter."""
    comparable = its_theory.baseline and not theory.baseline and its_theory.target == theory.target
    return _rms(baseline, "rms_error")[-1] if comparable and baseline.sizes["n_particles"] else np.nan


def _rms(series: xr.Dataset, name: str) -> np.ndarray:
    return np.where(
        series[name].values <= ROUNDING * series["expectation_rms"].values, 0, series[name].values
    )


def _series(series: xr.Dataset, theory: Theory, targets: np.ndarray, levels: list[float]) -> dict[str, list]:
    ladder = series["n_particles"].values
    if not ladder.size or not np.isfinite(series["rms_error"].values[-1]) or is_unreliable(series):
        return {}
    # The runs' mean square says nothing if the true one is infinite, or lies in an event that they never saw.
    if series.get("error_tail_index", np.inf) <= 2:
        return {}
    if "unreached_share" in series and series["unreached_share"].values[-1] > 0.5:
        return {}
    count = int((series["replications"] - series["collapsed"]).values[-1])
    mean, worst = (_curve(series, name, count) for name in ("rms_error", "worst_rms_error"))
    trend = _trend(series, theory, mean, count)
    follows = trend is not None and not np.any(trend.floor * np.isfinite(series["bias_floor"].values))
    worst_trend = trend if follows and trend and worst.falls_as(float(np.ravel(trend.slope)[0])) else None

    def needed(curve: Measured, trend: Extrapolation | None, error: float) -> Needed:
        if np.isnan(curve.draws[0, -1] + error):
            return Needed()
        if curve.draws[0, -1] > error**2 and (error == 0 or not theory.uses_particles):
            return Needed(np.inf, np.inf, np.inf, Basis.OUT_OF_REACH.value)
        if not theory.uses_particles:
            return Needed(1, 1, 1, Basis.ANY.value)
        return crossing(curve, error**2, trend, _ROUGH_ERROR_ABOVE)

    averages = [needed(mean, trend, target) for target in targets]
    rows = [
        average.named("particles_needed")
        | {"extrapolated": _is_outside(average, ladder)}
        | (average if average.value == np.inf else needed(worst, worst_trend, target)).named(
            "particles_needed_worst_time"
        )
        for average, target in zip(averages, targets, strict=True)
    ]
    beaten = [needed(mean, trend, level).named("particles_to_beat") for level in levels]
    return {name: [row[name] for row in table] for table in (rows, beaten) if table for name in table[0]}


def _is_outside(needed: Needed, ladder: np.ndarray) -> int:
    if needed.basis in ("", Basis.ANY):
        return -1
    return int(needed.basis == Basis.AT_MOST or not needed.value <= ladder[-1])


def _curve(series: xr.Dataset, name: str, count: int) -> Measured:
    ladder = series["n_particles"].values
    if name not in series:  # a summary of the first release
        return measured(ladder, np.full(len(ladder), np.nan), np.full(len(ladder), np.nan), count)
    # A count at which runs collapse meets no target, however well its survivors do.
    rms = np.where(series["collapsed"].values > 0, np.inf, _rms(series, name))
    log_se = 2 * series[f"{name}_se"].values / np.where(rms > 0, rms, np.inf)
    return measured(ladder, rms**2, log_se, count)


def _trend(series: xr.Dataset, theory: Theory, curve: Measured, count: int) -> Extrapolation | None:
    """Extrapolate the mean square error beyond the largest N, if the study has measured how it falls."""
    verdict, reason = series["verdict"].item(), series["reason_code"].item()
    share, share_se = (np.nan_to_num(series[name].values) for name in ("bias_share", "bias_share_se"))
    shares = np.clip(share[-1] + noise(count, stream=1) * share_se[-1], 0, 1)
    if np.isfinite(series["bias_floor"]):
        variance = curve._replace(draws=curve.draws * (1 - share), log_se=np.hypot(curve.log_se, share_se))
        return Extrapolation(floor=shares, reach=REACH if variance.falls_as(-1) else 1)
    slope, low, high = (
        2 * series[f"slope{end}"].item() / series["order"].item() for end in ("", "_low", "_high")
    )
    # A floor that is too low to stand out may still matter further up.
    floor = shares if theory.biases else 0.0
    if verdict == Verdict.CONFIRMED and theory.keeps_its_rate:
        return Extrapolation()
    if verdict == Verdict.CONFIRMED and low <= -1 <= high and not theory.faster:
        return Extrapolation(-1 + noise(count, stream=2) * (high - low) / (2 * Z), floor, REACH)
    may_be_faster = theory.faster or not theory.weights
    unsettled = theory.faster and reason in (Reason.WIDE_INTERVAL, Reason.CURVED) and high - low < -slope / 3
    if verdict == Verdict.CONFIRMED or (verdict == Verdict.FASTER and may_be_faster) or unsettled:
        return Extrapolation(slope + noise(count, stream=2) * (high - low) / (2 * Z), floor, REACH)
    return None


# Estimate the N that brings the variance of the log-likelihood down to a target.

# The usual rule, and the optimum for a random walk (Sherlock, Thiery, Roberts and Rosenthal, 2015).
DEFAULT_VARIANCES = (1.0, 3.283)
_ROUGH_VARIANCE_ABOVE = 0.12  # with this standard error of the log variance, 1 answer in 10 is off by 20%
NEAR = 6  # particle counts within this factor of the answer help to place it
# Where the ladder only agrees with 1/N, and does not show it, an uncertain slope is followed a short way.
_SLOPE_SD, _SHORT_REACH = 0.25, 1.5
_LEVEL = 0.05  # of the test that they lie on a line


@np.errstate(all="ignore")
def particles_for_likelihood(summary: xr.Dataset, variances: inputs.Numbers | None = None) -> xr.Dataset:
    """The N for pseudo-marginal MCMC, from a summary that has the likelihood's statistics."""
    if variances is None:
        variances = inputs.study_of(summary).get("target_likelihood_variances") or DEFAULT_VARIANCES
    goals = inputs.positive_numbers(variances, "target_likelihood_variances").astype(float)
    coords = {dim: summary[dim].values for dim in ("record", "filter")} | {
        "target_likelihood_variance": goals
    }
    values = blank(LIKELIHOOD_NEEDED, coords)
    read = summary[
        [name for name in summary if "likelihood" in str(name)] + ["replications", "weight_tail_index"]
    ]
    for index in np.ndindex(summary.sizes["record"], summary.sizes["filter"]):
        if is_unreliable(summary.isel(record=index[0])):
            continue  # what the pool has missed the runs have missed too, so their variance misleads
        series = read.isel(record=index[0], filter=index[1])
        theory = inputs.theory_of(summary, str(series["filter"].item()))
        for place, goal in enumerate(goals):
            for name, found in _needed(series, theory, goal).named("particles_for_likelihood").items():
                values[name][(*index, place)] = found
    return labelled(values, coords)


def _needed(series: xr.Dataset, theory: Theory, goal: float) -> Needed:
    variance, count = series["log_likelihood_variance"].values, int(series["replications"].values[-1])
    if np.isnan(series["log_mean_likelihood"].values).all() or theory.likelihood == "none":
        return Needed()
    if theory.likelihood == "biased" or (theory.likelihood == "unknown" and _is_biased(series)):
        return Needed(basis=Basis.BIASED.value)
    if count < MIN_REPLICATIONS or not theory.uses_particles:
        return Needed()
    # A sample that misses its tail has too low a standard error, so that of normal values is the least.
    # A variance that was measured from the terms has already had such a floor.
    floor = np.where(np.isfinite(series.get("log_likelihood_lag", np.nan)), 0, np.sqrt(2 / (count - 1)))
    log_se = np.maximum(series["log_likelihood_variance_se"].values / variance, floor)
    curve = measured(series["n_particles"].values, variance, log_se, count)
    trend = Extrapolation() if _falls_as_one_over_n(series, curve) else None
    if trend is None and curve.falls_as(-1) and not series["weight_tail_index"] <= 2:
        trend = Extrapolation(
            np.minimum(-1 + _SLOPE_SD * noise(count, stream=2), -_SLOPE_SD), reach=_SHORT_REACH
        )
    return crossing(_smoothed(curve, goal), goal, trend, _ROUGH_VARIANCE_ABOVE)


def _is_biased(series: xr.Dataset) -> bool:
    """Whether the mean likelihood is biased. If the variance is above 1, the runs cannot show a bias."""
    top = series.isel(n_particles=-1)
    room = 4 * top["log_mean_likelihood_se"] + top["reference_log_likelihood_error_bound"].fillna(0) + 1e-6
    off = abs(top["log_mean_likelihood"] - top["reference_log_likelihood"])
    return bool(off > room and top["log_likelihood_variance"] < 1)


def _falls_as_one_over_n(series: xr.Dataset, curve: Measured) -> bool:
    """Whether N times the variance is constant at the largest counts, and at its limit if that is known."""
    if series["weight_tail_index"] <= 2 or not curve.falls_as(-1, strict=True):
        return False
    constant = curve.draws[0, -1] * curve.ladder[-1]
    return not abs(np.log(constant / series["predicted_likelihood_constant"].item())) > 2.5 * curve.log_se[-1]


def _smoothed(curve: Measured, goal: float) -> Measured:
    """Replace the points near the crossing with their fitted line, if they are consistent with a line."""
    log_n, logs = np.log(curve.ladder), np.log(curve.draws)
    near = np.abs(log_n - log_crossings(curve, goal, Extrapolation())[0][0]) <= np.log(NEAR)
    if near.sum() < MIN_POINTS or not np.isfinite(logs[0, near]).all():
        return curve
    if straightness(log_n[near], logs[0, near], curve.log_se[near]) < _LEVEL:
        return curve
    root, terms = np.sqrt(weights_of(curve.log_se[near])), np.vander(log_n[near], 2)
    onto_line = terms @ (np.linalg.pinv(root[:, None] * terms) * root)
    draws, log_se = curve.draws.copy(), curve.log_se.copy()
    draws[:, near] = np.exp(np.einsum("jk,bk->bj", onto_line, logs[:, near]))
    log_se[near] = np.sqrt(onto_line**2 @ curve.log_se[near] ** 2)
    return Measured(curve.ladder, draws, log_se)
