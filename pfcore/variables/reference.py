"""The variables of reference.zarr."""

from pfcore.variables.base import Variable

_EACH = ("record", "time", "functional")
REFERENCE = {
    "expectation": Variable(_EACH, "exact conditional expectation of the functional"),
    "posterior_sd": Variable(_EACH, "exact conditional standard deviation of the functional"),
    "error_bound": Variable(_EACH, "bound on the error of the expectation"),
    "log_predictive": Variable(_EACH[:2], "log of the predictive density of the observation"),
    "asymptotic_variance": Variable(_EACH, "limit of N times the bootstrap filter's mean square error"),
    "observed": Variable(_EACH[:2], "whether any channel is present", "bool"),
    "h1_holds": Variable(("record",), "1 if the densities are bounded (H1, checked numerically)", "int8"),
    "h1_time": Variable(("record",), "first time at which H1 fails, or 0", "int64"),
    "h2_holds": Variable(
        _EACH[::2], "1 if |phi|^4 times the likelihood is bounded (H2, checked numerically)", "int8"
    ),
    "h2_time": Variable(_EACH[::2], "first time at which H2 fails, or 0", "int64"),
}
