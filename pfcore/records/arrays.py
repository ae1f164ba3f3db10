"""Read numbers, times and covariates from lists, arrays, and the objects of pandas and xarray."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pfcore.errors import PfcoreError, located, suggest, warn
from pfcore.models.covariates import flattened
from pfcore.records.datasets import own_covariates, own_times
from pfcore.records.record_set import Covariate
from pfcore.records.tables.cells import Column, looks_like_value
from pfcore.records.tables.packed import warn_if_packed_dates
from pfcore.records.tables.roles import is_time_name
from pfcore.records.tables.times import times_in_column
from pfcore.records.times import DATE, Zone, as_times, zone_of

#: Times, and the zone that they named, if any.
Timed = tuple[np.ndarray, Zone | None]


def as_numbers(given: Any) -> np.ndarray:
    """Floats, with NaN for what is masked or missing."""
    try:
        if hasattr(given, "iloc"):
            if any(dtype.kind in "mM" for dtype in np.ravel(given.dtypes)):
                raise TypeError("a column holds dates; make it the index")
            given = given.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)
        given = _unmasked(given)
        if np.asarray(given).dtype.kind in "cmM":
            raise TypeError("they are complex numbers or dates")
        return np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise PfcoreError(f"must be numbers, with NaN where one is missing ({error})") from None


def _unmasked(given: Any) -> Any:
    """Replace masked values with NaN at any depth. NumPy would drop the masks of arrays inside a list."""
    if np.ma.isMaskedArray(given):
        return np.ma.filled(given.astype(np.float64), np.nan)
    is_nested = isinstance(given, np.ndarray) and given.dtype.kind == "O" and given.ndim
    if is_nested or (isinstance(given, Sequence) and not isinstance(given, str | bytes)):
        return [item if isinstance(item, float) else _unmasked(item) for item in given]
    return given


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


def as_covariates(given: Any, observations: Any = None, by_time: bool = False) -> dict[str, Covariate]:
    """Read the covariates of a dict, DataFrame, Dataset or named Series.

    A vector gives one covariate for each of its components.

    With `by_time`, any index of numbers holds times, even one that might only count rows.
    """
    if given is None:
        return {}
    if hasattr(given, "data_vars") and (own := own_covariates(given)):
        return {name: Covariate(rows[0], *index_times(given, False) or ()) for name, rows in own.items()}
    if getattr(given, "ndim", None) == 1 and isinstance(getattr(given, "name", None), str):
        given = {given.name: given}
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        raise PfcoreError('must be a DataFrame, or a dict of values by name such as {"temp": [14.2, 15.1]}')
    covariates: dict[str, Covariate] = {}
    for name, column in given.items():
        if not isinstance(name, str) or name in covariates:
            raise PfcoreError(f"each needs a name of its own, as text; {name!r:.40} is none")
        with located(f'"{name}"'):
            timed = index_times(column, False)
            if by_time and not timed and hasattr(column, "iloc"):
                timed = given_times(column.index)
            values = as_numbers(column if timed else _in_order_of(column, observations))
            if timed and not by_time and not _is_labelled_by_position(observations):
                _warn_of_other_labels(column, observations, only_counts=True)
            if values.ndim not in (1, 2) or not values.size:
                raise PfcoreError(f"needs a number or a vector for each row; its shape is {values.shape}")
            if len(infinite := np.nonzero(np.isinf(values))[0]):
                raise PfcoreError(f"is infinite at row {infinite[0] + 1}; use NaN if missing")
        columns = flattened({name: values.T}) if values.ndim == 2 else {name: values}
        covariates |= {part: Covariate(own, *timed or ()) for part, own in columns.items()}
    return covariates


def _labels(data: Any) -> Any:
    """The index of a Series or DataFrame, or the first one of a DataArray or Dataset."""
    if hasattr(data, "coords"):
        return data.indexes.get("time" if "time" in data.dims else next(iter(data.dims), None))
    return data.index if hasattr(data, "iloc") else None


def _counts_from(labels: Any, first: int) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(first, first + len(labels)))


def _is_labelled_by_position(data: Any) -> bool:
    return (labels := _labels(data)) is None or _counts_from(labels, 0)


def _in_order_of(column: Any, observations: Any) -> Any:
    """A Series is matched to the observations by label, as pandas would, unless only its length fits."""
    if not (hasattr(column, "iloc") and hasattr(observations, "iloc")):
        return column
    if column.index.equals(observations.index):
        return column
    shared = observations.index.isin(column.index) if column.index.is_unique else np.array([False])
    if shared.all() or (shared.any() and len(column) != len(observations)):
        return column.reindex(observations.index)
    _warn_of_other_labels(column, observations, only_counts=False)
    return column


def _warn_of_other_labels(column: Any, observations: Any, only_counts: bool) -> None:
    """Rows that are about to be matched by position, although their labels would match them otherwise."""
    own, wanted = _labels(column), _labels(observations)
    if own is None or len(own) != len(wanted) or own.equals(wanted):
        return
    if only_counts and not _counts_from(wanted, 1):  # other labels are times, and are matched as such
        return
    if wanted.isin(own).any() or (own.dtype.kind == wanted.dtype.kind and not _counts_from(own, 0)):
        warn(
            f"values labelled {own[0]} to {own[-1]} are matched by position to observations labelled "
            f"{wanted[0]} to {wanted[-1]}; give both the same index, or confirm that with .to_numpy()"
        )


def given_times(given: Any, observations: Any = None) -> Timed:
    """The argument `times`. Text, and numbers under a name, are read as they would be in a table."""
    given = _in_order_of(given, observations)
    name = getattr(given, "name", None)
    try:
        times = as_times(given)
    except PfcoreError:
        if np.ndim(given) == 1 and len(given) and all(isinstance(item, str) for item in given):
            with suppress(PfcoreError):
                return _as_in_a_table(given, name)
        raise
    if times.dtype.kind == "M":
        return times, _zone(given, times)
    if _may_be_packed(times) and isinstance(name, str):
        return _as_in_a_table(times, name)
    if _may_be_packed(times) and times[0] >= 1e5 and len(times) > 2:
        warn_if_packed_dates(times)
    return times, None


def _may_be_packed(numbers: Any) -> bool:
    return bool(100 <= numbers.max() < 1e14 and not np.any(np.asarray(numbers) % 1))


def _as_in_a_table(values: Any, name: Any) -> Timed:
    cells = [item if isinstance(item, str) else f"{item:.0f}" for item in np.asarray(values).tolist()]
    reading = times_in_column(Column([str(name or "index")], 0, cells, range(1, len(cells) + 1)))
    return reading.times, zone_of(reading.times, reading.offsets)


def _zone(given: Any, times: np.ndarray) -> Zone | None:
    """The time zone of dates that were given with one."""
    import pandas as pd

    if getattr(getattr(given, "dtype", None), "tz", None):
        local = (
            pd.DatetimeIndex(given.data if hasattr(given, "coords") else given)
            .tz_localize(None)
            .to_numpy()
            .astype(DATE)
        )
        return zone_of(times, local - times)
    items = np.asarray(given)
    if items.dtype.kind not in "OU" or isinstance(items[0], pd.Period) or not pd.Timestamp(str(items[0])).tz:
        return None
    offsets = [pd.Timestamp(str(item)).utcoffset() or 0 for item in items]
    return zone_of(times, np.array(offsets, "timedelta64[us]"))


def index_times(data: Any, needed: bool) -> Timed | None:
    """The times in the index of a Series or DataFrame, or the coordinates of a DataArray or Dataset.

    Whole numbers under no name may be left over from selecting rows. They are times if they look like years,
    or, with a warning, if times are `needed`. If they are not, an index that cannot be read is passed over.
    """
    try:
        if hasattr(data, "coords"):
            if (times := own_times(data)) is not None:
                is_indexed = "record_time" not in data.coords and times.dtype.kind == "M"
                return times[0], _zone(data.indexes.get("time", times[0]), times[0]) if is_indexed else None
            if "time" in data.dims or not getattr(data, "ndim", 0) or data.dims[0] not in data.indexes:
                return None
            return _times_in_index(data.indexes[data.dims[0]], needed)
        return _times_in_index(data.index, needed) if hasattr(data, "iloc") else None
    except PfcoreError as error:
        if needed:
            raise
        warn(f"the times in an index are not checked: {error}")
        return None


def _times_in_index(index: Any, needed: bool) -> Timed | None:
    if index.nlevels > 1:
        levels = [_times_in_index(index.get_level_values(level), False) for level in range(index.nlevels)]
        timed = [times for times in levels if times is not None]
        if len(timed) != 1 and needed:
            raise PfcoreError("has several levels; give times=")
        return timed[0] if len(timed) == 1 else None
    if not len(index) or index.dtype.kind == "b":
        return None
    if index.dtype.kind in "iu" and not is_time_name(str(index.name or "")):
        if _counts_from(index, 0) or _counts_from(index, 1):
            return None
        if not (index.min() >= 1500 and index.max() <= 2200):
            if not needed:
                return None
            warn(
                f"the index ({index[0]}, ..., {index[-1]}) is taken as the record's times; "
                "give times= to confirm that, or use reset_index(drop=True) if it only numbers rows"
            )
    if isinstance(index[0], str):
        return _as_in_a_table(index.astype(str), index.name) if looks_like_value(index[0]) else None
    if index.dtype.kind in "iu" and index[0] >= 1e5:
        return _as_in_a_table(index, index.name or "time")
    return given_times(index)
