"""Convert records to and from the xarray Dataset that `simulate` returns and records.zarr holds."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.models.record import Clock
from pfcore.records.record_set import RecordSet, table_coordinates
from pfcore.records.times import as_times
from pfcore.variables import RECORDS, make_dataset
from pfcore.variables.registry import COORDINATES, RECORD_COORDINATES

if TYPE_CHECKING:
    import xarray as xr
    from zarr.storage import LocalStore


def zarr_folder(path: Path, *, read_only: bool = True) -> LocalStore:
    """A folder as a Zarr store. A bare path would be parsed as a URL, and cut at "#", "?" or "::"."""
    from zarr.storage import LocalStore

    # Absolute, because a lazy array may be read after the working directory has changed.
    return LocalStore(Path(path).absolute(), read_only=read_only)


def as_dataset(
    records: RecordSet, clock: Clock | None, state: np.ndarray | None, state_names: tuple[str, ...] | None
) -> xr.Dataset:
    count, steps, channels = records.observations.shape
    values = {"observation": records.observations}
    coords: dict[str, Any] = {
        "record": np.arange(count),
        "time": np.arange(1, steps + 1) if clock is None else clock.fine_times,
        "channel": np.arange(channels),
    }
    if state is not None:
        values["state"] = state
        coords["component"] = list(state_names) if state_names else np.arange(state.shape[2])
    if records.covariates:
        columns = [np.broadcast_to(rows, (count, steps)) for rows in records.covariates.values()]
        values["covariates"] = np.stack(columns, axis=-1)
        coords["covariate"] = list(records.covariates)
    dataset = make_dataset(RECORDS, values, coords, long_names=COORDINATES | RECORD_COORDINATES)
    beside: dict[str, tuple[Any, ...]] = {}
    if (times := records.times) is not None:
        beside["record_time"] = (("time",), times[0]) if len(times) == 1 else (("record", "time"), times)
    if records.start is not None:
        beside["record_start"] = ((), records.start)
    if records.table:
        beside |= table_coordinates(records.table, list(records.covariates))
    return dataset.assign_coords(
        {name: (*labels, {"long_name": RECORD_COORDINATES[name]}) for name, labels in beside.items()}
    )


def own_times(data: xr.Dataset | xr.DataArray) -> np.ndarray | None:
    """The times over (record, time): from `record_time`, or from a `time` that is not just 1, 2, 3..."""
    name = "record_time" if "record_time" in data.coords else "time"
    if name not in data.coords or "time" not in data[name].dims:
        return None
    labels, steps = data[name].transpose(..., "time").to_numpy(), data.sizes["time"]
    if name == "time" and labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(1, steps + 1)):
        return None
    return as_times(labels.ravel()).reshape(-1, steps)


def own_start(data: xr.Dataset | xr.DataArray) -> np.ndarray | None:
    if "record_start" not in data.coords:
        return None
    return as_times(data["record_start"].to_numpy().ravel()[:1]).reshape(())


def own_covariates(data: xr.Dataset) -> dict[str, np.ndarray]:
    """The covariates that a dataset holds, each as an array over (record, time)."""
    if "covariates" not in data.data_vars or "covariate" not in data["covariates"].dims:
        return {}
    values = data["covariates"].transpose("covariate", ..., "time").to_numpy().astype(np.float64)
    names = data["covariate"].to_numpy().tolist()
    return {str(name): rows.reshape(-1, data.sizes["time"]) for name, rows in zip(names, values, strict=True)}
