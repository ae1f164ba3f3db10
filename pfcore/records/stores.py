"""Read records from NumPy files and from the records.zarr of another study."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from pfcore.errors import PfcoreError, suggest, warn
from pfcore.inputs.text import read_bytes
from pfcore.records.datasets import own_covariates, own_start, own_times, zarr_folder
from pfcore.records.record_set import RecordSet, own_table
from pfcore.records.settings import RecordSettings
from pfcore.records.tables.cells import warn_of_sentinels

_NPY_MAGIC = b"\x93NUMPY"


def is_array_file(path: Path) -> bool:
    return path.suffix.lower() == ".npy" or read_bytes(path, len(_NPY_MAGIC)) == _NPY_MAGIC


def load_array(path: Path) -> np.ndarray:
    """(record, time, column)"""
    if read_bytes(path, len(_NPY_MAGIC)) != _NPY_MAGIC:
        raise PfcoreError("is not a .npy file; write it with numpy.save")
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception:  # NumPy lets the errors of Python's parser through
        raise PfcoreError(
            "is cut short, or damaged, or holds Python objects; save an array of floats"
        ) from None
    if array.dtype.kind not in "biuf":
        raise PfcoreError(f"holds values of type {array.dtype}; save an array of real numbers")
    if not 1 <= array.ndim <= 3:
        raise PfcoreError(
            f"has shape {array.shape}; save (time,), (time, channel) or (record, time, channel)"
        )
    return np.asarray(array[None, :, None] if array.ndim == 1 else array[None] if array.ndim == 2 else array)


def read_array(path: Path, settings: RecordSettings) -> RecordSet:
    if settings.covariate_columns:
        raise PfcoreError(
            "an array has no named columns; give each covariate its values or a file, "
            f"as in records.covariates: {{{settings.covariate_columns[0]}: weather.csv}}"
        )
    observations = _select(load_array(path), settings.columns)
    for channel in range(observations.shape[2] if observations.shape[2] <= 64 else 0):
        warn_of_sentinels(observations[:, :, channel], f"channel {channel}")
    return RecordSet(observations)


def read_store(path: Path, settings: RecordSettings, uneven: bool) -> RecordSet:
    """A store's records, with their times, start and covariates."""
    import xarray as xr
    import zarr

    if (path / "records.zarr").is_dir():
        raise PfcoreError("is a folder of results; name the records.zarr inside it")
    if path.suffix != ".zarr" and not (path / "observation").is_dir():
        raise PfcoreError("is a folder; list the files in it under records.files")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about stray files, and metadata that is not consolidated
            store = xr.open_zarr(zarr_folder(path), chunks=None)
            observations = store["observation"].transpose("record", "time", "channel").to_numpy()
            covariates, table = own_covariates(store), own_table(store)
            read = {"observation", "covariates", "record_time", "record_start", "covariate_table"} & set(
                store.variables
            )
            arrays = [zarr.open_array(zarr_folder(path / name), mode="r") for name in read]
            # pfcore writes every chunk. One that is gone would read as missing values.
            is_whole = "format_version" not in store.attrs or all(
                array.nchunks_initialized == array.nchunks for array in arrays
            )
            store.coords.to_dataset().load()
    except Exception:  # each codec has errors of its own
        is_whole = False
    if not is_whole:
        raise PfcoreError(
            "is not a whole records.zarr with observation(record, time, channel); copy or make it again"
        )
    study = store.attrs.get("study")
    if isinstance(study, dict) and study.get("continuous", False) != (settings.horizon is not None):
        kinds = ("observations in discrete time", "the increments of a diffusion")
        raise PfcoreError(
            f"holds {kinds[settings.horizon is None]}, and the model needs {kinds[bool(settings.horizon)]}"
        )
    observations = _select(observations, settings.columns)
    if settings.horizon:
        if "time" in store.coords and store["time"].dtype.kind == "f" and store.sizes["time"]:
            check_horizon(float(store["time"][-1]), store.sizes["time"], settings)
        return RecordSet(observations)
    for name in settings.covariate_columns:
        if name not in covariates:
            raise PfcoreError(f'has no covariate "{name}" (records.covariates); {suggest(name, covariates)}')
    covariates = {name: covariates[name] for name in settings.covariate_columns or covariates}
    table = table and replace(table, columns={name: table.columns[name] for name in covariates})
    if settings.time_column is False or settings.times is not None:
        return RecordSet(observations, covariates=covariates, table=table)
    if uneven or table:
        records = RecordSet(observations, own_times(store), covariates, own_start(store), table=table)
        return records.on_steps(settings.gaps, uneven, "records.gaps")
    # For this model a store's rows are its steps, whatever their times.
    records = RecordSet(observations, covariates=covariates)
    try:
        records = RecordSet(observations, own_times(store), covariates)
        records.on_steps("ignore" if settings.gaps == "ignore" else "refuse", uneven, "records.gaps")
    except PfcoreError as error:
        warn(f"{str(error).partition(';')[0]}. The rows are taken as they stand, one step each")
    return records


def check_horizon(span: float, steps: int, settings: RecordSettings) -> None:
    if settings.horizon and abs(span - settings.horizon) > settings.horizon * max(0.5 / steps, 1e-6):
        raise PfcoreError(
            f"its {steps} increments span a time of {span:.7g}, and records.horizon is {settings.horizon:g}; "
            "correct the horizon, or the file (a row is the increment that ends at its time: none at time 0)"
        )


def _select(observations: np.ndarray, columns: list[str] | None) -> np.ndarray:
    positions = [str(index + 1) for index in range(observations.shape[2])] if columns else []
    for column in columns or ():
        if column not in positions:
            raise PfcoreError(
                f'has no column "{column}" (records.columns); its columns have no names, '
                f"so give positions from 1 to {len(positions)}"
            )
    return observations[:, :, [positions.index(column) for column in columns]] if columns else observations
