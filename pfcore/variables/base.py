"""What the registry says of a variable, and labelling arrays by it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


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
