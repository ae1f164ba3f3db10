"""The summary's variables that only some studies have: those with `reference: truth`, and those with `at`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pfcore.variables import summary
from pfcore.variables.registry import Variable, make_dataset
from pfcore.variables.summary import _count, _with_interval, _with_se

if TYPE_CHECKING:
    import xarray as xr

SERVED_SHARE = 0.9  # of the points of `at`
SMALL_GAIN = 0.05  # of the RMS error from the true state

BOUND = {
    "cramer_rao_bound": Variable(
        ("time", "functional"), "posterior Cramér-Rao bound on the RMS error from the true state"
    )
}

POOLED = ("filter", "n_particles", "functional")
LIMIT = ("filter", "functional")
TRUE_NEEDED = ("filter", "target", "functional")
TRUE_PAIR = ("filter", "baseline", "n_particles", "functional")
TRUE_EXCEEDING = ("filter", "n_particles", "exceedance", "functional")

#: The whole summary of a study with `reference: truth`. The record is the unit of every standard error.
TRUTH = {
    **_with_se("true_rms_error", POOLED, "RMS error from the true state, over records and times"),
    **_with_se(
        "true_rms_error_by_time",
        ("filter", "n_particles", "time", "functional"),
        "RMS error from the true state at this time, over records",
    ),
    **_with_interval(
        "true_exceedance_probability",
        TRUE_EXCEEDING,
        "share of runs that collapse, or whose last error is above the level",
    ),
    **BOUND,
    "divergence_level": Variable(LIMIT, "five times the typical late error of the best filter"),
    **_with_interval(
        "diverged_share", POOLED, "share of runs that collapse, or whose last error is above divergence_level"
    ),
    "limit_rms_error": Variable(LIMIT, "true_rms_error with infinitely many particles (NaN if far off)"),
    "remaining_gain": Variable(LIMIT, "share of true_rms_error at the largest N that more particles remove"),
    **_count("sufficient_particles", LIMIT, "N beyond which true_rms_error falls by less than 5%"),
    "true_target_error": Variable(("target",), "target RMS error from the true state"),
    **_count("true_particles_needed", TRUE_NEEDED, "N at which true_rms_error reaches the target"),
    **_with_interval("true_rms_ratio", TRUE_PAIR, "true_rms_error over the baseline's, on the same records"),
    **{name: summary.SUMMARY[name] for name in ("rms_error", "replications", "collapsed", "cpu_seconds")},
}

#: For each kind of particle count, the variable that holds the N which serves 90% of the points of `at`.
SERVING = {
    name: f"serving_{name}"
    for name in (
        "particles_needed",
        "particles_for_likelihood",
        "sufficient_particles",
        "true_particles_needed",
    )
}
#: In the joint summary of a study with `at`. Only the first has the dimension `sweep`.
POINTS = {"point_repeats": Variable(("sweep",), "rows of the table that hold this point", "int64")}
for _name, _serving in SERVING.items():
    _dims = (summary.SUMMARY | TRUTH)[_name].dims
    POINTS |= _count(_serving, _dims, f"least N that is at least {_name} for 90% of the rows of the table")


def labelled(values: Mapping[str, Any], coords: Mapping[str, Any]) -> "xr.Dataset":
    """The arrays as a Dataset, with the coordinates that they use."""
    registry = TRUTH | POINTS
    used = {dim for name in values for dim in registry[name].dims}
    labels = {dim: coords[dim] for dim in coords if dim in used}
    return make_dataset(registry, values, labels, long_names=summary.COORDINATES)
