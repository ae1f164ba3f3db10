"""The registry of stored variables: their dimensions, types and long names."""

from collections.abc import Mapping
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


class Variable(NamedTuple):
    dims: tuple[str, ...]
    long_name: str
    dtype: str = "float64"


class Status(IntEnum):
    PENDING = 0
    OK = 1
    COLLAPSED = 2


RUN = ("record", "filter", "n_particles", "replication")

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

RECORDS = {
    "observation": Variable(("record", "time", "channel"), "observation (NaN where missing)"),
    "state": Variable(("record", "time", "component"), "simulated state"),
}

REPLICATIONS = {
    "estimate": Variable((*RUN, "time", "functional"), "particle estimate of the functional"),
    "redraws": Variable((*RUN, "time"), "predictions drawn again to reach the threshold", "int32"),
    "ess": Variable((*RUN, "time"), "effective sample size before resampling"),
    "log_likelihood": Variable(RUN, "log of the likelihood estimate"),
    "exhausted": Variable(RUN, "steps that used every redraw without reaching the threshold", "int32"),
    "status": Variable(RUN, "0 pending, 1 ok, 2 collapsed", "int8"),
}


def make_dataset(
    registry: Mapping[str, Variable],
    values: Mapping[str, Any],
    coords: Mapping[str, Any],
    *,
    without: tuple[str, ...] = (),
    long_names: Mapping[str, str] = COORDINATES,
) -> "xr.Dataset":
    """Label arrays by a registry, leaving out the dimensions in `without`."""
    import xarray as xr

    def coordinate(name: str, labels: Any) -> tuple[str, np.ndarray, dict[str, str]]:
        array = np.asarray(labels)
        # Fixed-width unicode has no Zarr specification, and warns.
        return (
            name,
            array.astype(object) if array.dtype.kind == "U" else array,
            {"long_name": long_names[name]},
        )

    def variable(name: str, array: Any) -> tuple[tuple[str, ...], Any, dict[str, str]]:
        dims = tuple(dim for dim in registry[name].dims if dim not in without)
        return dims, array, {"long_name": registry[name].long_name}

    return xr.Dataset(
        {name: variable(name, array) for name, array in values.items()},
        {name: coordinate(name, labels) for name, labels in coords.items()},
    )
