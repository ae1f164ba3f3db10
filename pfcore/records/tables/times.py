"""Read a table's times, and assign each row to its time step."""

from typing import NamedTuple

import numpy as np

from pfcore.errors import PfcoreError, warn
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import Column, as_number, is_missing, read_numbers
from pfcore.records.tables.dates import NUMBER, Reading, date_readings
from pfcore.records.tables.packed import joined_columns, number_reading
from pfcore.records.tables.roles import COUNTERS, bare_name, is_time_name
from pfcore.records.times import in_days, is_dated, place_rows

_UNSURE_DECIMAL = "numbers whose decimal mark is in doubt"


class Times(NamedTuple):
    steps: np.ndarray  # the step of each row, from 0
    spacing: float | None  # the length of a step, where the times are plain numbers
    times: np.ndarray | None  # of each row; None if they are in doubt, and the model has no need of them
    offsets: np.ndarray | None = None  # of each row's local clock from UTC, if the times name their zone


def check_times(columns: list[Column], settings: TableSettings, delimiter: str | None, uneven: bool) -> Times:
    """Place each row on its step, by every column that tells the rows apart.

    If the model takes `uneven` times, they need only rise, but must be beyond doubt.
    """
    needed = uneven and settings.gaps != "ignore"
    gaps = "ignore" if uneven and settings.gaps == "refuse" else settings.gaps
    if len(columns) > 1:
        columns = joined_columns(columns, settings.date_format)
    # Beside a column of dates, one of years or weekdays says nothing more.
    fine = [c for c in columns if 2 * len(set(c.cells[:1000])) > len(c.cells[:1000])] or columns[:1]
    if needed and settings.time_column is None:
        fine = [c for c in fine if is_time_name(bare_name(c)) or _is_spelt_as_date(c)] or fine
    results = [
        _check(column, _readings(column, settings, delimiter, needed), gaps, needed) for column in fine
    ]
    placed = max(results, key=lambda times: (times.steps[-1], times.spacing not in (None, 1)))
    found = [(c, result.times) for c, result in zip(fine, results, strict=True) if result.times is not None]
    times = _own_times(found, needed, is_named=settings.time_column is not None)
    return placed._replace(times=times, offsets=next((r.offsets for r in results if r.times is times), None))


def times_in_column(column: Column) -> Reading:
    """The times that a column spells, in whatever order they stand."""
    readings = _readings(column, TableSettings.checked({}), None, needed=True)
    rising = [reading for reading in readings if (np.diff(reading.line) > 0).all()]
    falling = [reading for reading in readings if (np.diff(reading.line) < 0).all()]
    if (reading := _beyond_doubt(rising or falling or readings)) is None:
        raise _doubt(column)
    return reading


def _is_spelt_as_date(column: Column) -> bool:
    first = column.cells[0]
    return not is_missing(first) and all(as_number(first, mark) is None for mark in ".,")


def _own_times(found: list[tuple[Column, np.ndarray]], needed: bool, is_named: bool) -> np.ndarray | None:
    """Choose, among several columns of times, the one that the model is given or that labels the results."""
    if not is_named:
        found = [
            (column, times)
            for column, times in found
            if bare_name(column) not in COUNTERS
            or is_dated(times)
            or times[0] > 1
            or np.ptp(times) >= len(times)
        ]
    if not found:
        return None
    found.sort(key=lambda pair: (not is_dated(pair[1]), not is_time_name(bare_name(pair[0]))))
    column, times = found[0]
    is_certain = is_named or is_dated(times) or _is_spelt_as_date(column) or is_time_name(bare_name(column))
    if not needed:
        return times if is_certain else None
    for other, its in found[1:]:
        if not np.allclose(np.diff(in_days(times)), np.diff(in_days(its)), rtol=1e-6, atol=0):
            raise PfcoreError(
                f"columns {column.label} and {other.label} give different intervals, and the model reads "
                "them; choose with records.time_column"
            )
    if not is_certain:
        warn(f"column {column.label} is taken as the times; confirm that with records.time_column")
    return times


def _check(column: Column, readings: list[Reading], gaps: str, needed: bool) -> Times:
    placed, errors = [], []
    for reading in readings:
        try:
            placed.append((_place(reading, column, gaps), reading))
        except PfcoreError as error:
            errors.append((np.sum(np.diff(reading.line) <= 0), np.ptp(reading.line), error))
    if not placed:
        raise min(errors, key=lambda entry: entry[:2])[2]
    # A reading without gaps is no coincidence.
    shortest, reading = min(placed, key=lambda pair: pair[0][-1])
    if shortest[-1] >= len(shortest) and any(not np.array_equal(shortest, steps) for steps, _ in placed):
        raise _doubt(column)
    is_plain = reading.form in (NUMBER, _UNSURE_DECIMAL)
    spacing = float(np.ptp(reading.line) / shortest[-1]) if is_plain and shortest[-1] else None
    sure = _beyond_doubt([reading for steps, reading in placed if np.array_equal(steps, shortest)])
    if sure is None and needed:
        raise _doubt(column)
    # Clock times without a date make poor labels.
    if sure is None or not (needed or is_dated(sure.times) or sure.form == NUMBER):
        return Times(shortest, spacing, None)
    return Times(shortest, spacing, sure.times, sure.offsets)


def _beyond_doubt(readings: list[Reading]) -> Reading | None:
    if len(readings) > 1:
        readings = [reading for reading in readings if len(set(np.diff(reading.line))) == 1] or readings
    first, *others = readings
    return first if all(np.array_equal(first.times, other.times) for other in others) else None


def _doubt(column: Column) -> PfcoreError:
    return column.error(0, f"{column.quoted(0)} may have the day or the month first; set records.date_format")


def _place(reading: Reading, column: Column, gaps: str) -> np.ndarray:
    def complain(row: int, problem: str) -> PfcoreError:
        return column.error(row, f"{column.quoted(row)} follows {column.quoted(row - 1)}: {problem}")

    return place_rows(reading.line, gaps, complain, "records.gaps")


def _readings(column: Column, settings: TableSettings, delimiter: str | None, needed: bool) -> list[Reading]:
    if settings.date_format not in (None, NUMBER) or _is_spelt_as_date(column):
        return date_readings(column, settings.date_format)
    is_sure = True
    try:
        numbers = read_numbers([column], settings.decimal, delimiter)[:, 0]
    except PfcoreError:
        if needed:
            raise
        # Either decimal mark gives the same order and spacing, so doubt about it is no reason to stop.
        mark = "," if "," in "".join(column.cells[:100]) else "."
        is_sure, numbers = False, read_numbers([column], mark, delimiter)[:, 0]
    if np.isnan(numbers).any():
        raise column.error(
            int(np.isnan(numbers).argmax()), "the time is missing; fill it in, or delete the row"
        )
    if not is_sure:
        return [Reading(numbers, numbers, _UNSURE_DECIMAL)]
    return [number_reading(column, numbers, settings.date_format, needed)]
