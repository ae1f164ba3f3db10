"""How many particles bring the variance of the log-likelihood down to a target."""

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.convergence.asymptotic import MIN_POINTS, MIN_REPLICATIONS
from pfcore.analysis.convergence.fitting import straightness, weights_of
from pfcore.analysis.reliability import is_unreliable
from pfcore.analysis.sizing.crossing import (
    Extrapolation,
    Measured,
    Needed,
    crossing,
    log_crossings,
    measured,
    noise,
)
from pfcore.theory import Theory
from pfcore.variables.summary import LIKELIHOOD_NEEDED, blank, labelled
from pfcore.variables.verdicts import Basis

# The usual rule, and the optimum for a random walk (Sherlock, Thiery, Roberts and Rosenthal, 2015).
DEFAULT_VARIANCES = (1.0, 3.283)
ROUGH_ABOVE = 0.12  # with this standard error of the log variance, 1 answer in 10 is off by 20%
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
    return crossing(_smoothed(curve, goal), goal, trend, ROUGH_ABOVE)


def _is_biased(series: xr.Dataset) -> bool:
    """Whether the mean likelihood is off. With a variance above 1 the runs cannot tell."""
    top = series.isel(n_particles=-1)
    room = 4 * top["log_mean_likelihood_se"] + top["reference_log_likelihood_error_bound"].fillna(0) + 1e-6
    off = abs(top["log_mean_likelihood"] - top["reference_log_likelihood"])
    return bool(off > room and top["log_likelihood_variance"] < 1)


def _falls_as_one_over_n(series: xr.Dataset, curve: Measured) -> bool:
    """Whether N times the variance is level at the top of the ladder, and at its limit if that is known."""
    if series["weight_tail_index"] <= 2 or not curve.falls_as(-1, strict=True):
        return False
    constant = curve.draws[0, -1] * curve.ladder[-1]
    return not abs(np.log(constant / series["predicted_likelihood_constant"].item())) > 2.5 * curve.log_se[-1]


def _smoothed(curve: Measured, goal: float) -> Measured:
    """The curve with the points near its crossing put on their line, if they agree with one."""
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
