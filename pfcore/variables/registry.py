"""The registry of the variables in records.zarr, reference.zarr and replications.zarr."""

from collections.abc import Mapping
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

# Describe a variable, and label arrays according to their descriptions.


class Variable(NamedTuple):
    dims: tuple[str, ...]
    long_name: str
    dtype: str = "float64"


COORDINATES = {
    "record": "observation record",
    "filter": "filter name",
    "n_particles": "number of particles N",
    "replication": "replication",
    "time": "time",
    "channel": "observation channel",
    "component": "state component",
    "functional": "functional of the state",
    "order": "order p of the moment",
}


#: In the `study` attribute of a store, but not keys of a study file.
DERIVED_KEYS = ("continuous", "vector_state", "state_names", "algorithms", "design", "points", "notices")


def make_dataset(
    registry: Mapping[str, Variable],
    values: Mapping[str, Any],
    coords: Mapping[str, Any],
    *,
    without: tuple[str, ...] = (),
    long_names: Mapping[str, str] = COORDINATES,
) -> "xr.Dataset":
    """Label arrays by a registry, leaving out the dimensions in `without`."""
    import pandas as pd
    import xarray as xr

    # Given plain tuples, xarray imports Dask to look for its arrays, which takes most of a second.
    indexes, labels = {}, {}
    for name, given in coords.items():
        array = np.asarray(given)
        # Fixed-width unicode has no Zarr specification, and warns.
        array = array.astype(object) if array.dtype.kind == "U" else array
        indexes[name] = xr.indexes.PandasIndex(pd.Index(array, dtype=array.dtype), name, array.dtype)
        labels[name] = indexes[name].create_variables()[name]
        labels[name].attrs = {"long_name": long_names[name]}

    def variable(name: str, array: Any) -> xr.Variable:
        dims = tuple(dim for dim in registry[name].dims if dim not in without)
        is_plain = type(array) is np.ndarray and array.ndim > 0 and array.dtype.kind in "biuf"
        return xr.Variable(dims, array, {"long_name": registry[name].long_name}, fastpath=is_plain)

    data = {name: variable(name, array) for name, array in values.items()}
    return xr.Dataset(data, xr.Coordinates(labels, indexes))


# The variables of records.zarr.

RECORDS = {
    "observation": Variable(("record", "time", "channel"), "observation (NaN where missing)"),
    "state": Variable(("record", "time", "component"), "simulated state"),
    "covariates": Variable(("record", "time", "covariate"), "covariate (NaN where missing)"),
}

#: Present only where the records have them. `record_time` is over `time`, and over `record` too if the
#: records' times differ. Dates are datetime64.
RECORD_COORDINATES = {
    "covariate": "covariate name",
    "record_time": "the record's own time",
    "record_start": "time of the initial state",
    "covariate_time": "the covariates' own times",
    "covariate_table": "covariate at its own times (NaN where it has no value)",
    "interpolate": "how covariates are interpolated between their own times",
}


# The variables of reference.zarr.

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


# The variables of replications.zarr.


class Status(IntEnum):
    PENDING = 0
    OK = 1
    COLLAPSED = 2


RUN = ("record", "filter", "n_particles", "replication")

REPLICATIONS = {
    "estimate": Variable((*RUN, "time", "functional"), "particle estimate of the functional"),
    "redraws": Variable((*RUN, "time"), "predictions drawn again to reach the threshold", "int32"),
    "ess": Variable((*RUN, "time"), "effective sample size before resampling"),
    "log_likelihood": Variable(RUN, "log of the likelihood estimate"),
    "exhausted": Variable(RUN, "steps that used every redraw without reaching the threshold", "int32"),
    "status": Variable(RUN, "0 pending, 1 ok, 2 collapsed", "int8"),
}


#: Stored only if a filter of the study gives them. They are NaN for its other filters.
OPTIONAL = {
    "estimate_variance": Variable(
        (*RUN, "time", "functional"), "the run's own estimate of the variance of its error"
    ),
    "log_predictive": Variable((*RUN, "time"), "this observation's term of the log-likelihood estimate"),
}


#: What `run_filter` can keep beside those. No study stores them.
KEPT = {
    "trajectory": Variable((*RUN, "time", "component"), "one ancestral path, drawn by the final weights"),
    "particles": Variable((*RUN, "time", "particle", "component"), "the particles behind the estimate"),
    "weights": Variable((*RUN, "time", "particle"), "normalised weight of the particle"),
}
