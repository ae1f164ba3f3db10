"""The variables of records.zarr."""

from typing import TYPE_CHECKING

import numpy as np

from pfcore.variables.base import Variable

if TYPE_CHECKING:
    import xarray as xr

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


def record_times(dataset: "xr.Dataset", record: int = 0) -> np.ndarray | None:
    """The own times of the record at that position, a number or date for each step; None if it has none."""
    if "record_time" not in dataset.coords:
        return None
    return dataset["record_time"].isel(record=record, missing_dims="ignore").to_numpy()
