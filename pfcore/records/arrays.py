"""Numbers, times and covariates from lists, arrays, and the objects of pandas and xarray."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfcore.errors import PfcoreError, suggest
from pfcore.inputs.notices import warn
from pfcore.inputs.places import located
from pfcore.records.datasets import own_covariates, own_times
from pfcore.records.record_set import Covariate
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import Column, looks_like_value
from pfcore.records.tables.roles import is_time_name
from pfcore.records.tables.times import times_in_column
from pfcore.records.times import as_times


def as_numbers(given: Any) -> np.ndarray:
    """Floats, with NaN for what is masked or missing."""
    try:
        if hasattr(given, "iloc"):
            if any(dtype.kind in "mM" for dtype in np.ravel(given.dtypes)):
                raise TypeError("a column holds dates; make it the index")
            given = given.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)
        if np.ma.isMaskedArray(given):
            given = np.ma.filled(given.astype(np.float64), np.nan)
        if np.asarray(given).dtype.kind in "cmM":
            raise TypeError("they are complex numbers or dates")
        return np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise PfcoreError(f"must be numbers, with NaN where one is missing ({error})") from None


def split_frame(observations: Any, times: Any, covariates: Any) -> tuple[Any, Any, Any]:
    """Take out the columns of a DataFrame that `times` and `covariates` name; the rest are observations."""
    if not hasattr(observations, "columns"):
        return observations, times, covariates

    def column(name: str, key: str) -> Any:
        if name not in observations.columns:
            advice = suggest(name, map(str, observations.columns))
            raise PfcoreError(f'{key}: the observations have no column "{name}"; {advice}')
        taken.append(name)
        return observations[name]

    taken: list[str] = []
    if isinstance(times, str):
        times = column(times, "times")
    names = [covariates] if isinstance(covariates, str) else covariates
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        covariates = {name: column(name, "covariates").array for name in names}
    return observations.drop(columns=taken), times, covariates


def as_covariates(given: Any, observations: Any = None) -> dict[str, Covariate]:
    """Each covariate of a dict, DataFrame, Dataset or named Series."""
    if given is None:
        return {}
    if hasattr(given, "data_vars") and (own := own_covariates(given)):
        return {name: Covariate(rows[0], index_times(given, False)) for name, rows in own.items()}
    if getattr(given, "ndim", None) == 1 and isinstance(getattr(given, "name", None), str):
        given = {given.name: given}
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        raise PfcoreError('must be a DataFrame, or a dict of values by name such as {"temp": [14.2, 15.1]}')
    covariates = {}
    for name, column in given.items():
        if not isinstance(name, str) or name in covariates:
            raise PfcoreError(f"each needs a name of its own, as text; {name!r:.40} is none")
        with located(f'"{name}"'):
            times = index_times(column, False)
            values = as_numbers(column if times is not None else _in_order_of(column, observations))
            if values.ndim != 1:
                raise PfcoreError(f"needs one number for each row; its shape is {values.shape}")
            if np.isinf(values).any():
                raise PfcoreError(f"is infinite at row {np.isinf(values).argmax() + 1}; use NaN if missing")
        covariates[name] = Covariate(values, times)
    return covariates


def _in_order_of(column: Any, observations: Any) -> Any:
    """A Series whose labels are those of the observations is matched by label, as pandas would."""
    if not (hasattr(column, "iloc") and hasattr(observations, "iloc")):
        return column
    has_all = column.index.is_unique and observations.index.isin(column.index).all()
    return column.loc[observations.index] if has_all else column


def index_times(data: Any, needed: bool) -> np.ndarray | None:
    """The times in the index of a Series or DataFrame, or the coordinates of a DataArray or Dataset.

    Whole numbers under no name may be left over from selecting rows. They are times if they look like years,
    or, with a warning, if times are `needed`. If they are not, an index that cannot be read is passed over.
    """
    try:
        if hasattr(data, "coords"):
            if (times := own_times(data)) is not None:
                return times[0]
            if "time" in data.dims or not getattr(data, "ndim", 0) or data.dims[0] not in data.indexes:
                return None
            return _times_in_index(data.indexes[data.dims[0]], needed)
        return _times_in_index(data.index, needed) if hasattr(data, "iloc") else None
    except PfcoreError as error:
        if needed:
            raise
        warn(f"the times in an index are not checked: {error}")
        return None


def _times_in_index(index: Any, needed: bool) -> np.ndarray | None:
    if index.nlevels > 1:
        levels = [_times_in_index(index.get_level_values(level), False) for level in range(index.nlevels)]
        timed = [times for times in levels if times is not None]
        if len(timed) != 1 and needed:
            raise PfcoreError("has several levels; give times=")
        return timed[0] if len(timed) == 1 else None
    if not len(index) or index.dtype.kind == "b":
        return None
    if index.dtype.kind in "iu" and not is_time_name(str(index.name or "")):
        if np.array_equal(index, np.arange(len(index))) or np.array_equal(index, np.arange(len(index)) + 1):
            return None
        if not (index.min() >= 1500 and index.max() <= 2200):
            if not needed:
                return None
            warn(
                f"the index ({index[0]}, ..., {index[-1]}) is taken as the record's times; "
                "give times= to confirm that, or use reset_index(drop=True) if it only numbers rows"
            )
    if isinstance(index[0], str) or (index.dtype.kind in "iu" and index[0] >= 1e5):
        if not looks_like_value(str(index[0])):
            return None
        cells = list(map(str, index))
        column = Column([str(index.name or "index")], 0, cells, range(1, len(cells) + 1))
        return times_in_column(column, TableSettings.checked({}))
    return as_times(index)
