"""A set of records of equal length, with their times and covariates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast, get_args

import numpy as np

from pfcore.errors import PfcoreError, suggest, warn
from pfcore.models.arguments import rows_of
from pfcore.models.record import Clock, CovariateTable, Interpolation, Record, TablePlace
from pfcore.models.state import max_dt_of
from pfcore.records.times import (
    Zone,
    as_times,
    fill_rows,
    fill_times,
    from_serial,
    in_days,
    is_dated,
    place_rows,
    positions,
    shown,
)

if TYPE_CHECKING:
    import xarray as xr

# A record set has the same form whatever it was read from.


class Covariate(NamedTuple):
    """Values that come apart from the observations, perhaps with times of their own."""

    values: np.ndarray
    times: np.ndarray | None = None
    zone: Zone | None = None


@dataclass(frozen=True, eq=False)
class RecordSet:
    """Times and covariates have a row for each record, or one row that all records share."""

    #: (record, time, channel)
    observations: np.ndarray
    #: (record, time): floats or datetime64.
    times: np.ndarray | None = None
    #: Each (record, time).
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: The time of x_0, as an array of no dimensions.
    start: np.ndarray | None = None
    #: Whether the model is given the times. If not, it sees rows at 1..T, and the times are only labels.
    timed: bool = False
    #: Whether the observations only hold the place of those to be simulated.
    blank: bool = False
    #: The time zone that the times named, if any. They are in UTC all the same.
    zone: Zone | None = None
    #: The covariates over their own times, if they are interpolated.
    table: CovariateTable | None = None

    @classmethod
    def to_simulate(cls, steps: int, channels: int | None, continuous: bool) -> RecordSet:
        return cls(np.broadcast_to(0.0 if continuous else np.nan, (1, steps, channels or 1)), blank=True)

    @property
    def steps(self) -> int:
        return self.observations.shape[1]

    def record(self, index: int, clock: Clock | None = None, number: int | None = None) -> Record:
        def own(rows: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(rows[index if len(rows) > 1 else 0])

        times = None if self.times is None else in_days(own(self.times))
        start = None if self.start is None else float(in_days(self.start))
        place = None
        if self.table:
            is_comparable = self.start is not None and is_dated(self.start) == self.table.is_dated
            place = TablePlace(self.table, index, times, start if is_comparable else None)
        return Record(
            self.observations[0] if self.blank else own(self.observations),
            times=times if self.timed else None,
            start=start if self.timed else None,
            covariates={name: own(rows) for name, rows in self.covariates.items()},
            clock=clock,
            number=index if number is None else number,
            blank=self.blank,
            table=place,
        )

    def with_times(self, times: np.ndarray, zone: Zone | None = None) -> RecordSet:
        if len(times) != self.steps:
            raise PfcoreError(f"{len(times)} times for {self.steps} rows; give one for each row")
        return replace(self, times=times[np.newaxis], zone=zone)

    def on_steps(self, gaps: str, uneven: bool, setting: str) -> RecordSet:
        """Check the times, and fill their gaps if asked. `uneven`: the model takes times as they are."""
        timed = uneven and gaps != "ignore"
        if self.times is None:
            return replace(self, timed=timed)
        rule = "ignore" if uneven and gaps == "refuse" else gaps
        placed = [_steps_of(times, rule, setting) for times in self.times]
        if all(steps[-1] < self.steps for steps in placed):
            return replace(self, timed=timed)
        steps = placed[0]
        if any(not np.array_equal(steps, other) for other in placed):
            raise PfcoreError("the records have different gaps; fill them in, or save each record by itself")
        return replace(
            self,
            observations=fill_rows(self.observations, steps, axis=1),
            times=np.stack([fill_times(times, steps) for times in self.times]),
            covariates={name: fill_rows(rows, steps, axis=1) for name, rows in self.covariates.items()},
            timed=timed,
        )

    def with_covariate(self, name: str, covariate: Covariate) -> RecordSet:
        """Add a covariate: by time if both have times, and otherwise row by row."""
        if covariate.times is not None and self.times is not None:
            times = self.on_own_clock(name, covariate)
            rows = np.stack([_at_times(name, covariate.values, times, own) for own in self.times])
        elif len(covariate.values) == self.steps:
            rows = covariate.values[np.newaxis]
        else:
            raise PfcoreError(
                f'"{name}" has {len(covariate.values)} values for {self.steps} rows; give one for each row'
            )
        return replace(self, covariates={**self.covariates, name: rows})

    def on_own_clock(self, name: str, covariate: Covariate) -> np.ndarray:
        """A covariate's times, made comparable with the record's where only one of them names a time zone.

        The dates without a zone are either local or in UTC. The reading that meets more rows is taken.
        """
        times = covariate.times
        assert times is not None
        if self.times is None or not is_dated(times) or not is_dated(self.times):
            return times
        if self.zone and not covariate.zone:
            local = self.zone.to_utc(times)
        elif covariate.zone and not self.zone:
            local = covariate.zone.to_local(times)
        else:
            return times
        as_local, as_utc = (np.isin(self.times, each).sum() for each in (local, times))
        if as_local == as_utc and not np.array_equal(local, times):
            warn(
                f'of the record and the covariate "{name}", only one has dates with a time zone, and the '
                "other's are taken to be in that zone too; give both a zone if they are not"
            )
        return local if as_local >= as_utc else times

    def warn_of_extra_substeps(self, model: object) -> None:
        """Rounded times, or a day of 25 hours, can put an interval just above a multiple of `max_dt`."""
        if not self.timed or self.times is None or not (max_dt := max_dt_of(model)):
            return
        rows = rows_of(model, self.record(0))
        ratios = rows.dt / max_dt
        excess, extra = ratios - np.round(ratios), rows.substeps > np.maximum(np.round(ratios), 1)
        if extra.any() and abs(excess).max() < (1e-3 if extra.all() else 0.1):
            row = int(extra.argmax())
            warn(
                f"the interval up to {shown(self.times[0, row])} is {rows.dt[row]:.10g}, just above a "
                f"multiple of max_dt, so it takes {rows.substeps[row]:.0f} sub-steps; if rounding or a "
                "change of the clocks is the cause, raise max_dt a little, or give exact times without a zone"
            )

    def with_start(self, start: np.ndarray, model: object) -> RecordSet:
        counts_rows = self.times is None or (not self.timed and not is_dated(start) and is_dated(self.times))
        first = np.float64(1) if counts_rows or self.times is None else self.times[:, 0].min()
        if is_dated(first) and not is_dated(start) and (serial := from_serial(start)) is not None:
            # Beside a spreadsheet's serial dates, the start may be one too.
            start = np.asarray(serial) if abs(in_days(first) - in_days(serial)) < 3653 else start
        if is_dated(start) != is_dated(first):
            kinds = ("a number", "numbers") if is_dated(first) else ("a date", "dates")
            raise PfcoreError(
                f"{shown(start)} is {kinds[0]}, and the record's times are not {kinds[1]}; "
                f"give a time like that of its first row, {shown(first)}"
            )
        if start > first:
            raise PfcoreError(
                f"{shown(start)} is after the first row, at {shown(first)}; it is the time of x_0"
            )
        if start < first and getattr(model, "observe_initial", False):
            warn(f"start is not used: {type(model).__name__} has observe_initial, so x_0 is at the first row")
        return replace(self, start=start)


def _steps_of(times: np.ndarray, gaps: str, setting: str) -> np.ndarray:
    def complain(row: int, problem: str) -> PfcoreError:
        return PfcoreError(f"{shown(times[row])} (row {row + 1}) follows {shown(times[row - 1])}: {problem}")

    return place_rows(positions(times), gaps, complain, setting)


def _at_times(name: str, values: np.ndarray, times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The values at the wanted times, and NaN where there is none. Nothing is interpolated."""
    if np.array_equal(in_days(times), in_days(wanted)):
        return values
    order = np.argsort(times, kind="stable")
    known, sought = in_days(times[order]), in_days(wanted)
    after = np.minimum(np.searchsorted(known, sought), len(known) - 1)
    before = np.maximum(after - 1, 0)
    nearest = np.where(abs(known[before] - sought) < abs(known[after] - sought), before, after)
    found = abs(known[nearest] - sought) <= _rounding(known, sought, is_dated(wanted))
    if (repeated := np.isin(known[1:], known[nearest[found]]) & (np.diff(known) == 0)).any():
        raise PfcoreError(f'"{name}": the time {shown(times[order][repeated.argmax()])} is repeated')
    if not found.any() or is_dated(times) != is_dated(wanted):
        raise PfcoreError(
            f'"{name}" has none of the record\'s times: its own begin at {shown(times[0])}, and the '
            f"record's at {shown(wanted[0])}; correct them, or give plain values, one for each row"
        )
    return np.where(found, values[order][nearest], np.nan)


def _rounding(known: np.ndarray, sought: np.ndarray, are_dates: bool) -> float:
    """How far apart two spellings of one time may be: a hundredth of the shortest interval, or a second."""
    if not are_dates and not (known % 1).any() and not (sought % 1).any():
        return 0.0
    lengths = np.concatenate([np.diff(np.unique(times)) for times in (known, sought)])
    slack = 0.01 * lengths.min() if len(lengths) else 1e-12 * abs(sought).max()
    return float(min(slack, 1 / 86400) if are_dates else slack)


def check_alike(part: RecordSet, first: RecordSet, name: str) -> None:
    """Refuse records that cannot stand in one study with those of the first file, which is called `name`."""
    if part.steps != first.steps:
        raise PfcoreError(
            f"has {part.steps} steps, and {name} has {first.steps}; "
            "the records of a study have one length, so cut them to it or make two studies"
        )
    for what, own, other in (
        ("channels", part.observations.shape[2], first.observations.shape[2]),
        ("covariates", sorted(part.covariates), sorted(first.covariates)),
        ("times", _kind_of_times(part), _kind_of_times(first) if part.timed else _kind_of_times(part)),
        ("start", *("none" if each.start is None else shown(each.start) for each in (part, first))),
    ):
        if own != other:
            raise PfcoreError(f"differs from {name} in its {what}: {own}, against {other}")


def _kind_of_times(part: RecordSet) -> str:
    return "none" if part.times is None else "dates" if is_dated(part.times) else "numbers"


def joined(parts: Sequence[RecordSet]) -> RecordSet:
    """The records of several files, in order."""

    def stacked(arrays: list[np.ndarray]) -> np.ndarray:
        if all(len(rows) == 1 and rows.tobytes() == arrays[0].tobytes() for rows in arrays):
            return arrays[0]
        pairs = zip(arrays, parts, strict=True)
        return np.concatenate([np.broadcast_to(rows, part.observations.shape[:2]) for rows, part in pairs])

    first, times = parts[0], [part.times for part in parts if part.times is not None]
    return replace(
        first,
        observations=np.concatenate([part.observations for part in parts], dtype=np.float64),
        times=stacked(times) if times and len(set(map(_kind_of_times, parts))) == 1 else None,
        covariates={name: stacked([part.covariates[name] for part in parts]) for name in first.covariates},
    )


# The `interpolate` option turns the covariates of a record set into a table over their own times.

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
    """Build one table over all the times at which some covariate has a value."""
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
