"""`interpolate`: the covariates of a set of records as a table over their own times."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast, get_args

import numpy as np

from pfcore.errors import PfcoreError, suggest
from pfcore.models.covariate_table import CovariateTable, Interpolation
from pfcore.records.record_set import Covariate, RecordSet
from pfcore.records.times import as_times, in_days, is_dated, shown

if TYPE_CHECKING:
    import xarray as xr

#: A covariate in one record: its times, in days if they are dates, and its values.
_Curve = tuple[np.ndarray, np.ndarray]


def checked_rule(rule: Any) -> Interpolation | None:
    if rule is not None and (not isinstance(rule, str) or rule not in get_args(Interpolation)):
        raise PfcoreError(
            f"interpolate: unknown value {rule!r:.40}; {suggest(rule, get_args(Interpolation))}"
        )
    return cast(Interpolation | None, rule)


def interpolated(records: RecordSet, rule: Interpolation | None, given: Mapping[str, Covariate]) -> RecordSet:
    """The records with all their covariates in a table, together with those `given`, which have own times.

    A covariate that has a value for each row has the rows' times. Without a rule, and without a table that
    came with the records, nothing changes.
    """
    if (rule := rule or (records.table.rule if records.table else None)) is None:
        return records
    if not records.covariates and not given:
        raise PfcoreError("there are none to interpolate; give some, or leave out interpolate")
    rows = np.arange(1.0, records.steps + 1)[np.newaxis] if records.times is None else in_days(records.times)
    dated = records.times is not None and is_dated(records.times)
    curves = {
        name: list(zip(*np.broadcast_arrays(rows, values), strict=True))
        for name, values in records.covariates.items()
    }
    curves |= _curves_of(records.table) if records.table else {}
    for name, covariate in given.items():
        times = records.on_own_clock(name, covariate)
        if is_dated(times) != dated:
            kinds = ("dates", "numbers") if is_dated(times) else ("numbers", "dates")
            raise PfcoreError(
                f'the times of "{name}" are {kinds[0]}, such as {shown(times[0])}, and those of the record '
                f"are {kinds[1]}; give both in the same form"
            )
        ordered = np.sort(times)
        if (repeated := ordered[1:] == ordered[:-1]).any():
            raise PfcoreError(f'"{name}": the time {shown(ordered[repeated.argmax()])} is repeated')
        curves[name] = [(in_days(times), covariate.values)]
    table = _table_of(rule, curves, dated)
    at_rows = {
        name: np.stack([table.at(name, rows[k % len(rows)], k) for k in range(max(len(rows), len(values)))])
        for name, values in table.columns.items()
    }
    return replace(records, table=table, covariates=at_rows)


def _curves_of(table: CovariateTable) -> dict[str, list[_Curve]]:
    return {name: [(table.times, values) for values in rows] for name, rows in table.columns.items()}


def _table_of(rule: Interpolation, curves: Mapping[str, Sequence[_Curve]], dated: bool) -> CovariateTable:
    """One table over all the times at which some covariate has a value."""
    known = [times[~np.isnan(values)] for each in curves.values() for times, values in each]
    grid, columns = np.unique(np.concatenate(known)), {}
    for name, each in curves.items():
        column = np.full((len(each), len(grid)), np.nan)
        for row, (times, values) in zip(column, each, strict=True):
            if not (present := ~np.isnan(values)).any():
                raise PfcoreError(f'"{name}" has no value to interpolate')
            row[np.searchsorted(grid, times[present])] = values[present]
        is_shared = all(np.array_equal(row, column[0], equal_nan=True) for row in column)
        columns[name] = column[:1] if is_shared else column
    return CovariateTable(rule, grid, columns, dated)


def joined_table(parts: Sequence[RecordSet]) -> CovariateTable | None:
    """The table for the records of several files, in order."""
    tables = [part.table for part in parts if part.table]
    if not tables:
        return None
    if len(tables) < len(parts) or len({table.rule for table in tables}) > 1:
        raise PfcoreError(
            "records.files: they differ in how covariates are interpolated; set records.interpolate"
        )
    curves: dict[str, list[Any]] = defaultdict(list)
    for part, table in zip(parts, tables, strict=True):
        for name, each in _curves_of(table).items():
            curves[name] += each * (len(part.observations) // len(each))
    return _table_of(tables[0].rule, curves, tables[0].is_dated)


def table_coordinates(table: CovariateTable, names: Sequence[str]) -> dict[str, tuple[Any, ...]]:
    """The dimensions and values of the coordinates under which a Dataset holds a table."""
    values = np.stack(np.broadcast_arrays(*(table.columns[name] for name in names)), axis=-1)
    dims = ("record", "covariate_time", "covariate")
    times = np.rint(table.times * 86400e6).astype("datetime64[us]") if table.is_dated else table.times
    return {
        "covariate_time": (("covariate_time",), times),
        "covariate_table": (dims, values) if len(values) > 1 else (dims[1:], values[0]),
        "interpolate": ((), np.array(table.rule, object)),
    }


def own_table(data: xr.Dataset) -> CovariateTable | None:
    """The table in what `simulate` returned, or in a records.zarr."""
    if "covariate_table" not in data.coords:
        return None
    times = as_times(data["covariate_time"].to_numpy())
    values = data["covariate_table"].transpose("covariate", ..., "covariate_time").to_numpy()
    names = map(str, data["covariate"].to_numpy().tolist())
    columns = {name: rows.reshape(-1, len(times)) for name, rows in zip(names, values, strict=True)}
    rule: Any = checked_rule(str(data["interpolate"].to_numpy()))
    return CovariateTable(rule, in_days(times), columns, is_dated(times))
