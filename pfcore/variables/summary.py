"""The registry of the variables in the summary, with the verdicts and their reasons."""

from collections.abc import Mapping
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.variables.registry import COORDINATES as _COMMON_COORDINATES
from pfcore.variables.registry import Variable, make_dataset

if TYPE_CHECKING:
    import xarray as xr

# The words that a summary stores: verdicts, their reasons, and the kinds of particle count.

BAND = 0.15  # a rate is confirmed if its interval lies within this fraction of the theory's slope
LOST_SDS = 3  # the track is lost where the error is above this many exact posterior sd


class Verdict(StrEnum):
    CONFIRMED = "confirmed"
    SLOWER = "slower"
    FASTER = "faster"
    INCONCLUSIVE = "inconclusive"


class Reason(StrEnum):
    """What decided a verdict. Stored in `reason_code`; `reason` says it in sentences."""

    WITHIN_BAND = "within_band"  # confirmed
    BEYOND_BAND = "beyond_band"  # slower or faster, and no diagnostic explains it
    BIAS = "bias"  # a bias that particles do not remove: slower or inconclusive
    SLOW_BIAS = "slow_bias"  # one that falls more slowly than the noise: the same
    HEAVY_WEIGHTS = "heavy_weights"  # the weights lack the moments that the rate needs: the same
    # The rest are all inconclusive.
    WIDE_INTERVAL = "wide_interval"  # the interval crosses an edge of the band
    CURVED = "curved"  # even the top three points are not on a line
    LOST_TRACKS = "lost_tracks"  # lost tracks rule the moment: the ladder is too low
    RARE_LOSSES = "rare_losses"  # the same, for lost tracks that are too rare for the replications
    HEAVY_TAIL = "heavy_tail"  # single replications carry the moments
    COLLAPSED = "collapsed"  # runs collapsed within the window
    REFERENCE_ERROR = "reference_error"  # the reference is too coarse for errors this small
    UNRELIABLE_REFERENCE = "unreliable_reference"  # a pool that may be wrong as a whole: no slope
    FEW_REPLICATIONS = "few_replications"
    FEW_PARTICLE_COUNTS = "few_particle_counts"  # fewer than three: no slope
    NO_ERROR = "no_error"  # the error is zero, or rounding: no slope
    NOT_FINITE = "not_finite"  # the moment overflows or is undefined: no slope
    INFINITE_MOMENT = "infinite_moment"  # the moment is infinite at every N: no slope
    TOO_RARE = "too_rare"  # the functional depends on an event that the particles do not reach
    NOT_ASKED = "not_asked"  # the study's goal is the likelihood: no slope, and an empty verdict
    NO_PARTICLES = "no_particles"  # the filter has none: no slope


class Basis(StrEnum):
    """What kind of answer a particle count is. Stored in the variables that end in `_basis`."""

    MEASURED = "measured"  # interpolated within the ladder
    EXTRAPOLATED = "extrapolated"  # above the ladder, at a rate that was measured
    ROUGH = "rough"  # either of those, from runs too noisy to promise the target
    AT_MOST = "at_most"  # this N of the ladder meets the target, and nothing is known just below it
    MORE_THAN = "more_than"  # the largest N does not, and the rate above it is not known: NaN
    OUT_OF_REACH = "out_of_reach"  # a bias is above the target: inf
    ANY = "any"  # the filter uses no particles, and meets the target: 1
    BIASED = "biased"  # its likelihood estimate is biased, so no N makes pseudo-marginal MCMC exact: NaN


# The registry of the summary: every variable's dimensions and meaning, the verdicts and their reasons.
#
# A figure that cannot be had is NaN (an int8 flag: -1). Variables are always present, except
# `cpu_seconds` (needs costs) and the conditions H0 to H2 (which need a particle filter). The
# `exceedance` dimension is empty if the study asks for none. Intervals (`_low`, `_high`) are at 95%.

NORM = "norm"  # the functional that is added for a vector state
ADVISED_RUNGS = 4

COORDINATES = _COMMON_COORDINATES | {
    "baseline": "filter compared against",
    "exceedance": "level e of P(|error| > e)",
    "scaled_error": "centre of a bin of the scaled error",
    "target": "index of the target RMS error",
    "target_likelihood_variance": "target variance of the log-likelihood estimate",
    "rung": "place on the advised ladder",
    "sweep": "swept value",
    "resample": "bootstrap resample of whole replications",
}

CELL = ("record", "filter", "n_particles")
ERROR = (*CELL, "functional")
MOMENT = (*CELL, "order", "functional")
SERIES = ("record", "filter", "functional")
RATE = ("record", "filter", "order", "functional")


def _with_se(name: str, dims: tuple[str, ...], meaning: str) -> dict[str, Variable]:
    return {name: Variable(dims, meaning), f"{name}_se": Variable(dims, f"standard error of {name}")}


def _with_interval(name: str, dims: tuple[str, ...], meaning: str) -> dict[str, Variable]:
    return {
        name: Variable(dims, meaning),
        f"{name}_low": Variable(dims, f"lower end of the 95% interval of {name}"),
        f"{name}_high": Variable(dims, f"upper end of the 95% interval of {name}"),
    }


def _count(name: str, dims: tuple[str, ...], meaning: str) -> dict[str, Variable]:
    basis = Variable(dims, f"what kind of answer {name} is", "object")
    return _with_interval(name, dims, meaning) | {f"{name}_basis": basis}


def _tail(name: str, dims: tuple[str, ...], of: str) -> dict[str, Variable]:
    return {
        f"{name}_tail_index": Variable(dims, f"least order at which a moment of {of} is infinite"),
        f"{name}_tail_time": Variable(dims, f"time of {name}_tail_index (0 if every moment is finite)"),
    }


def _rate(prefix: str, dims: tuple[str, ...], of: str) -> dict[str, Variable]:
    return {
        **_with_interval(f"{prefix}slope", dims, f"slope of log {of} against log N, on the window"),
        f"{prefix}intercept": Variable(dims, f"the fitted line is {of} = exp(intercept) N^slope"),
        f"{prefix}window_start": Variable(dims, "smallest N of the asymptotic window"),
        **_with_interval(f"{prefix}constant", dims, f"{of} over the theory's power of N, on the window"),
        f"{prefix}verdict": Variable(dims, "confirmed, slower, faster or inconclusive", "object"),
        f"{prefix}reason_code": Variable(dims, "what decided the verdict", "object"),
        f"{prefix}reason": Variable(dims, "why, in sentences", "object"),
        f"{prefix}remedy": Variable(dims, "what would settle it, in sentences (may be empty)", "object"),
        f"{prefix}replications_needed": Variable(dims, "replications that should settle it on this ladder"),
        f"{prefix}advised_particles": Variable((*dims, "rung"), "a ladder that should settle it"),
        f"{prefix}advised_replications": Variable(dims, "replications for the advised ladder"),
    }


# Means over the replications that did not collapse.
ERRORS = {
    **_with_se("error_moment", MOMENT, "mean of |error|^p over replications and times"),
    **_with_se("error_moment_by_time", (*CELL, "order", "time", "functional"), "mean of |error|^p"),
    **_with_se("rms_error", ERROR, "root mean square error"),
    **_with_se("rms_error_by_time", (*CELL, "time", "functional"), "root mean square error at this time"),
    **_with_se("worst_rms_error", ERROR, "largest over time of the root mean square error"),
    **_with_se("coverage", ERROR, "how often estimate +- 1.96 of the run's own sd holds the exact value"),
    **_with_se("sup_error", ERROR, "mean over replications of the largest |error| over time"),
    **_with_se("relative_error", ERROR, "mean of |error| / |expectation| over replications and times"),
    **_with_se("final_relative_error", ERROR, "mean of |error| / |expectation| at the final time"),
    **_with_interval("exceedance_probability", (*CELL, "exceedance", "functional"), "P(|error| > e)"),
    "scaled_error_density": Variable(
        (*CELL, "scaled_error", "functional"),
        "density of the error over its sd at that time (predicted where has_prediction, else measured)",
    ),
}

DIAGNOSTICS = {
    "largest_share": Variable(MOMENT, "share of the moment that its largest replication carries"),
    "lost_share": Variable(MOMENT, "share of the moment that steps with a lost track carry"),
    "rare_moment_seen": Variable(MOMENT, "part of error_moment from the losses that rare_moment is about"),
    "sample_tail_index": Variable(MOMENT, "the error's tail index as the largest runs suggest it"),
    "sup_largest_share": Variable(ERROR, "share of sup_error that its largest replication carries"),
    "sup_lost_share": Variable(ERROR, "share of sup_error that steps with a lost track carry"),
    "lost_tracks": Variable(ERROR, "fraction of replications with an error above 3 posterior sd"),
    "effective_particles": Variable(ERROR, "independent draws from the exact filter that would err as much"),
    "bias_by_time": Variable((*CELL, "time", "functional"), "mean error (for norm, its length)"),
    **_with_se("squared_bias", ERROR, "squared mean error, averaged over time (unbiased, so can be < 0)"),
    "error_variance": Variable(ERROR, "Monte Carlo variance of the estimate, averaged over time"),
    **_with_se("bias_share", ERROR, "squared bias over mean square error"),
    "relative_bias": Variable(ERROR, "RMS bias over the RMS of the expectation"),
    "reference_ratio": Variable(ERROR, "RMS of the reference's error bound over the RMS error"),
    "reference_matters": Variable(ERROR, "1 if the reference's error is large enough to matter", "int8"),
    "expectation_rms": Variable(("record", "functional"), "RMS over time of the exact expectation"),
    "posterior_sd_rms": Variable(("record", "functional"), "RMS over time of the exact posterior sd"),
    "rarest_visible_loss": Variable(CELL, "probability of the rarest lost track that the runs would show"),
    "unreached_share": Variable(ERROR, "share of the posterior variance in events that most runs miss"),
    "reference_pooled": Variable(("record",), "1 if the reference is a pool of particle filters", "int8"),
    "reference_reliable": Variable(("record",), "0 for a pool that may be wrong, -1 if untested", "int8"),
    "reference_doubt": Variable(("record",), "what stands against the reference, in sentences", "object"),
    "surprise": Variable(("record", "time"), "log of how much better a forecast without a model predicts y"),
}

# The content of losses.zarr. They are NaN where they were not examined, or had too few hits.
_EXCEEDING = (*CELL, "exceedance", "functional")
LOSSES = {
    **_with_se("rare_moment", MOMENT, "part of the moment from lost tracks too rare for the replications"),
    "rare_moment_suspected": Variable(MOMENT, "where rare_moment has too few hits, what those few suggest"),
    "rare_moment_by_time": Variable(
        (*CELL, "order", "time", "functional"), "rare_moment by the time at which the loss begins"
    ),
    **_with_se("rare_probability", ERROR, "probability that a run has one of the losses in rare_moment"),
    "rare_level": Variable(ERROR, "error that those losses pass (0 if they are all the lost tracks)"),
    **_with_se("loss_probability", ERROR, "probability of an error above 3 posterior sd at some time"),
    "loss_probability_by_time": Variable(
        (*CELL, "time", "functional"), "loss_probability by the time at which the loss begins"
    ),
    "loss_reason": Variable(ERROR, "why rare_moment or loss_probability has no estimate", "object"),
    **_with_se("exceedance_risk", _EXCEEDING, "P(|error| > e at some time)"),
    "exceedance_risk_by_time": Variable(
        (*CELL, "exceedance", "time", "functional"), "exceedance_risk by the time at which it first happens"
    ),
    **_count(
        "particles_for_loss",
        ("record", "filter", "exceedance", "functional"),
        "N from which exceedance_risk is below target_loss_probability",
    ),
}

TAILS = {
    **_tail("posterior", ("record", "functional"), "the functional under the exact filter"),
    **_tail("error", SERIES, "the error"),
    **_tail("weight", ("record", "filter"), "the importance weights"),
}

LIKELIHOOD = {
    **_with_se("log_likelihood_variance", CELL, "variance of the log-likelihood estimate"),
    "log_likelihood_lag": Variable(
        CELL, "rows over which covariances were summed for it (NaN: the totals' own)"
    ),
    "log_likelihood_variance_by_time": Variable((*CELL, "time"), "each observation's part of that variance"),
    "log_likelihood_by_time": Variable((*CELL, "time"), "mean of each observation's term of the estimate"),
    **_with_se("log_likelihood_bias", CELL, "mean log-likelihood estimate minus the reference's"),
    **_with_se("log_mean_likelihood", CELL, "log of the mean of the likelihood estimates"),
    **_with_se(
        "pseudo_marginal_acceptance", CELL, "acceptance rate of a chain that proposes its own point again"
    ),
    "reference_log_likelihood": Variable(("record",), "the reference's log-likelihood"),
    "reference_log_likelihood_error_bound": Variable(("record",), "bound on its error"),
}

# Passed from `error_moments` to the functions that give intervals; not stored in a summary.
RESAMPLES = {
    "resampled_error_moment": Variable((*CELL, "resample", "order", "functional"), "bootstrap error_moment"),
    "resampled_sup_error": Variable((*CELL, "resample", "functional"), "bootstrap sup_error"),
}

# Means over all replications, collapsed or not.
RUNS = {
    "replications": Variable(CELL, "replications run, collapsed ones included", "int64"),
    "collapsed": Variable(CELL, "number of replications whose weights all reached zero", "int64"),
    **_with_se("interventions", CELL, "steps with at least one redraw, mean per run"),
    **_with_se("redraws", CELL, "redraws, mean per run"),
    **_with_se("exhausted", CELL, "steps that used every redraw, mean per run"),
    "interventions_by_time": Variable((*CELL, "time"), "fraction of runs that intervene at this time"),
    "ess_by_time": Variable((*CELL, "time"), "mean effective sample size at this time"),
    "smallest_ess": Variable(CELL, "smallest over time of the mean effective sample size"),
    "cpu_seconds": Variable(CELL, "CPU seconds per replication"),
}

RATES = {
    "expected_slope": Variable(("order",), "the theory's slope, -p/2"),
    "bias_floor": Variable(SERIES, "RMS bias that more particles do not remove (NaN if none is seen)"),
    **_rate("", RATE, "error_moment"),
    **_rate("sup_", SERIES, "sup_error"),  # the theory's slope is -1/2
}

PREDICTIONS = {
    "has_prediction": Variable(("record", "filter"), "1 if the asymptotic variance applies", "int8"),
    "predicted_constant": Variable(RATE, "predicted limit of N^(p/2) error_moment"),
    "predicted_constant_by_time": Variable(
        ("record", "order", "time", "functional"),
        "predicted limit of N^(p/2) error_moment_by_time, for the bootstrap filter",
    ),
    "filter_predicted_constant_by_time": Variable(
        ("record", "filter", "order", "time", "functional"), "the same for each filter with has_prediction"
    ),
    "predicted_likelihood_constant": Variable(
        ("record", "filter"), "predicted limit of N log_likelihood_variance"
    ),
    "predicted_likelihood_constant_by_time": Variable(
        ("record", "filter", "time"), "each observation's part of it"
    ),
}

CONDITIONS = {
    "h0_holds": Variable(("record", "filter"), "H0: 1 holds, 0 fails, -1 no threshold", "int8"),
    "h0_time": Variable(("record", "filter"), "first time at which H0 fails (0 if none)"),
    "largest_threshold": Variable(("record",), "smallest predictive density: H0 holds for any gamma below"),
    "largest_threshold_time": Variable(("record",), "time of the smallest predictive density"),
    "h1_holds": Variable(("record",), "H1, numerical: 1 holds, 0 fails, -1 not checked", "int8"),
    "h1_time": Variable(("record",), "time at which H1 fails (0 if none)"),
    "h2_holds": Variable(("record", "functional"), "H2, numerical: 1 holds, 0 fails, -1 not checked", "int8"),
    "h2_time": Variable(("record", "functional"), "time at which H2 fails (0 if none)"),
    "filter_h1_holds": Variable(("record", "filter"), "H1 for the filter's own weights", "int8"),
    "filter_h1_time": Variable(("record", "filter"), "time at which that fails (0 if none)"),
    "filter_h2_holds": Variable(SERIES, "H2 for the filter's own weights", "int8"),
    "filter_h2_time": Variable(SERIES, "time at which that fails (0 if none)"),
}

NEEDED = ("record", "filter", "target", "functional")
PARTICLES_NEEDED = {
    "target_error": Variable(("record", "target", "functional"), "target RMS error"),
    **_count("particles_needed", NEEDED, "N at which the RMS error over all times reaches the target"),
    "extrapolated": Variable(NEEDED, "1 if particles_needed lies outside the ladder", "int8"),
    **_count("particles_needed_worst_time", NEEDED, "N at which the RMS error reaches it at every time"),
}

BEATING = ("record", "filter", "baseline", "functional")
BASELINES = _count("particles_to_beat", BEATING, "N from which the RMS error is below the baseline's")

FOR_LIKELIHOOD = ("record", "filter", "target_likelihood_variance")
LIKELIHOOD_NEEDED = _count(
    "particles_for_likelihood", FOR_LIKELIHOOD, "N at which the log-likelihood has the target variance"
)

PAIR = ("record", "filter", "baseline", "n_particles")
COMPARISONS = {
    **_with_interval("moment_ratio", (*PAIR, "order", "functional"), "error_moment over the baseline's"),
    **_with_interval("sup_ratio", (*PAIR, "functional"), "sup_error over the baseline's"),
}

ACROSS = ("filter", "order", "functional")
SPREAD = {
    f"{name}_{statistic}": Variable(ACROSS, f"{meaning} of {name} across records")
    for name in ("slope", "constant")
    for statistic, meaning in {
        "mean": "mean",
        "sd": "standard deviation",
        "min": "minimum",
        "max": "maximum",
    }.items()
}

SUMMARY = (
    ERRORS
    | DIAGNOSTICS
    | LIKELIHOOD
    | RUNS
    | RATES
    | PREDICTIONS
    | CONDITIONS
    | PARTICLES_NEEDED
    | COMPARISONS
    | SPREAD
    | TAILS
    | LOSSES
    | BASELINES
    | LIKELIHOOD_NEEDED
)


def blank(registry: Mapping[str, Variable], coords: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """An array for each variable, filled with its mark for "cannot be had"."""
    return {
        name: np.full([len(coords[dim]) for dim in entry.dims], missing(entry.dtype), entry.dtype)
        for name, entry in registry.items()
    }


def missing(dtype: str) -> Any:
    return {"float64": np.nan, "object": "", "int8": -1, "int64": 0}[dtype]


def labelled(values: Mapping[str, Any], coords: Mapping[str, Any]) -> "xr.Dataset":
    """The arrays as a Dataset, with the coordinates that they use."""
    registry = SUMMARY | RESAMPLES
    used = {dim for name in values for dim in registry[name].dims}
    labels = {dim: np.asarray(coords[dim]) for dim in coords if dim in used}
    return make_dataset(registry, values, labels, long_names=COORDINATES)
