"""The variables of reference.zarr."""

from pfcore.variables.base import Variable

WEIGHTS = ("bootstrap", "guided", "auxiliary")
"""The kinds of importance weights, as `Theory.weights` names them."""


def for_weights(name: str, weights: str) -> str:
    """The name of a variable of BY_WEIGHTS for one kind of weights. The bootstrap filter's has no prefix."""
    return name if weights == "bootstrap" else f"{weights}_{name}"


_EACH = ("record", "time", "functional")
BY_WEIGHTS = {
    "asymptotic_variance": Variable(_EACH, "limit of N times the {} filter's mean square error"),
    "likelihood_constant_terms": Variable(
        _EACH[:2], "each time's part of the limit of N times the variance of the {} filter's log-likelihood"
    ),
    "weight_tail_index": Variable(_EACH[:2], "order from which the {} filter's weights have no moments"),
    "h1_holds": Variable(
        ("record",), "1 if the {} filter's densities are bounded (H1, checked numerically)", "int8"
    ),
    "h1_time": Variable(("record",), "first time at which H1 fails for the {} filter, or 0", "int64"),
    "h2_holds": Variable(
        _EACH[::2], "1 if |phi|^4 times the {} filter's weight is bounded (H2, checked numerically)", "int8"
    ),
    "h2_time": Variable(_EACH[::2], "first time at which H2 fails for the {} filter, or 0", "int64"),
}
REFERENCE = {
    "expectation": Variable(_EACH, "exact conditional expectation of the functional"),
    "posterior_sd": Variable(_EACH, "exact conditional standard deviation of the functional"),
    "error_bound": Variable(_EACH, "bound on the error of the expectation"),
    "log_predictive": Variable(_EACH[:2], "log of the predictive density of the observation"),
    "log_likelihood_error_bound": Variable(("record",), "bound on the error of the sum of log_predictive"),
    "pooled": Variable(("record",), "whether the reference is a pool of particle filters", "bool"),
    "reliable": Variable(("record",), "False for a pool that shows signs of being wrong as a whole", "bool"),
    "doubt": Variable(("record",), "why the pool is unreliable, in sentences (empty if it is not)", "object"),
    "surprise": Variable(_EACH[:2], "how far log_predictive falls below that of a forecast without a model"),
    "observed": Variable(_EACH[:2], "whether any channel is present", "bool"),
    "smoothed_sum": Variable(_EACH, "exact conditional expectation of the functional's sum up to this time"),
    "smoothed_sum_sd": Variable(_EACH, "exact conditional standard deviation of that sum"),
    "smoothed_sum_error_bound": Variable(_EACH, "bound on the error of the smoothed sum"),
    "posterior_tail_index": Variable(_EACH, "order from which the functional has no conditional moments"),
    "error_tail_index": Variable(_EACH, "order from which a particle filter's error has no moments"),
    **{
        for_weights(name, weights): variable._replace(long_name=variable.long_name.format(weights))
        for weights in WEIGHTS
        for name, variable in BY_WEIGHTS.items()
    },
}
