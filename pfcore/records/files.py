"""Records from files: tables, NumPy arrays, and the records.zarr of another study."""

import warnings
from pathlib import Path

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.inputs.places import located
from pfcore.inputs.text import locate, read_bytes
from pfcore.inputs.zarr_folder import zarr_folder
from pfcore.limits import MAX_STEPS
from pfcore.records.settings import RecordSettings
from pfcore.records.tables.reading import read_table

_NPY_MAGIC = b"\x93NUMPY"


def read_records(settings: RecordSettings, folder: Path, channels: int) -> np.ndarray:
    """Observations (record, time, channel) from every file, in order."""
    names = settings.files or []
    records: list[np.ndarray] = []
    for name in names:
        with located(name):
            observations = _read(locate(name, folder), settings, channels)
            _check_shape(observations, settings, channels)
            if records and observations.shape[1] != records[0].shape[1]:
                raise PfcoreError(
                    f"has {observations.shape[1]} steps, and {names[0]} has {records[0].shape[1]}; "
                    "the records of a study have one length, so cut them to it or make two studies"
                )
        records.append(observations)
    joined = np.concatenate(records, dtype=np.float64)
    # The bytes enter the study's identity, and NaN has many.
    joined[np.isnan(joined)] = np.nan
    return joined


def _read(path: Path, settings: RecordSettings, channels: int) -> np.ndarray:
    if path.is_dir():
        return _select(_read_store(path, settings), settings.columns)
    if path.suffix.lower() == ".npy" or read_bytes(path, len(_NPY_MAGIC)) == _NPY_MAGIC:
        return _select(_read_array(path), settings.columns)
    record, spacing = read_table(read_bytes(path), settings, channels)
    # A spacing of 1 may just count the rows.
    if spacing not in (None, 1):
        _check_horizon(len(record) * (spacing or 0), len(record), settings)
    return record[np.newaxis]


def _check_horizon(span: float, steps: int, settings: RecordSettings) -> None:
    if settings.horizon and abs(span - settings.horizon) > settings.horizon * max(0.5 / steps, 1e-6):
        raise PfcoreError(
            f"its {steps} increments span a time of {span:.7g}, and records.horizon is {settings.horizon:g}; "
            "correct the horizon, or the file (a row is the increment that ends at its time: none at time 0)"
        )


def _read_array(path: Path) -> np.ndarray:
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


def _read_store(path: Path, settings: RecordSettings) -> np.ndarray:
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
            array = zarr.open_array(zarr_folder(path / "observation"), mode="r")
            # pfcore writes every chunk. One that is gone would read as missing observations.
            is_whole = "format_version" not in store.attrs or array.nchunks_initialized == array.nchunks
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
    if "time" in store.coords and store["time"].dtype.kind == "f" and store.sizes["time"]:
        _check_horizon(float(store["time"][-1]), store.sizes["time"], settings)
    return observations


def _select(observations: np.ndarray, columns: list[str] | None) -> np.ndarray:
    positions = [str(index + 1) for index in range(observations.shape[2])] if columns else []
    for column in columns or ():
        if column not in positions:
            raise PfcoreError(
                f'has no column "{column}" (records.columns); its columns have no names, '
                f"so give positions from 1 to {len(positions)}"
            )
    return observations[:, :, [positions.index(column) for column in columns]] if columns else observations


def _check_shape(observations: np.ndarray, settings: RecordSettings, channels: int) -> None:
    _, steps, found = observations.shape
    if not observations.size:
        raise PfcoreError("holds no observations")
    if steps > MAX_STEPS:
        raise PfcoreError(f"has {steps} steps, above the limit of 10^7 = {MAX_STEPS}")
    if found != channels:
        advice = (
            "time runs down the rows, so transpose it"
            if steps == channels
            else "set records.columns to match"
        )
        raise PfcoreError(f"has {found} channel(s), and the model's observation has {channels}; {advice}")
    if settings.steps not in (None, steps):
        raise PfcoreError(
            f"has {steps} steps, and records.steps is {settings.steps}; a file needs no records.steps"
        )
    wrong = ~np.isfinite(observations) if settings.horizon else np.isinf(observations)
    if np.isnan(observations).all():
        raise PfcoreError("every observation is missing")
    if wrong.any():
        record, step, _ = np.argwhere(wrong)[0]
        where = f"record {record}, step {step + 1}" if len(observations) > 1 else f"step {step + 1}"
        if settings.horizon:
            raise PfcoreError(
                f"{where}: the increment is missing or infinite; a diffusion needs every increment"
            )
        raise PfcoreError(f"{where}: the observation is infinite; write NaN if it is missing")
