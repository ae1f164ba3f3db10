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
