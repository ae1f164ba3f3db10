"""A table's times: read them, and put each row on its step."""

from typing import NamedTuple

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.inputs.notices import warn
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import Column, as_number, is_missing, read_numbers
from pfcore.records.tables.roles import CALENDAR, COUNTERS, DATE_WORDS, bare_name, is_time_name
from pfcore.records.times import in_days, is_dated, place_rows, positions


class Times(NamedTuple):
    steps: np.ndarray  # the step of each row, from 0
    spacing: float | None  # the length of a step, where the times are plain numbers
    times: np.ndarray | None  # of each row; None if they are in doubt, and the model has no need of them


class _Reading(NamedTuple):
    """One way to read a column: 01/02/2024 has two."""

    line: np.ndarray  # in a unit in which a regular record is evenly spaced
    times: np.ndarray | None
    is_plain: bool = False


def check_times(columns: list[Column], settings: TableSettings, delimiter: str | None, uneven: bool) -> Times:
    """Place each row on its step, by every column that tells the rows apart.

    If the model takes `uneven` times, they need only rise, but must be beyond doubt.
    """
    needed = uneven and settings.gaps != "ignore"
    gaps = "ignore" if uneven and settings.gaps == "refuse" else settings.gaps
    columns = _combined(columns)
    # Beside a column of dates, one of years or weekdays says nothing more.
    fine = [c for c in columns if 2 * len(set(c.cells[:1000])) > len(c.cells[:1000])] or columns[:1]
    if needed and settings.time_column is None:
        fine = [c for c in fine if is_time_name(bare_name(c)) or _is_spelt_as_date(c)] or fine
    results = [
        _check(column, _readings(column, settings, delimiter, needed), gaps, needed) for column in fine
    ]
    placed = max(results, key=lambda times: (times.steps[-1], times.spacing not in (None, 1)))
    found = [(c, result.times) for c, result in zip(fine, results, strict=True) if result.times is not None]
    return placed._replace(times=_own_times(found, needed, is_named=settings.time_column is not None))


def times_in_column(column: Column, settings: TableSettings) -> np.ndarray | None:
    """The times that a column spells, in whatever order they stand."""
    readings = _readings(column, settings, None, needed=True)
    rising = [reading for reading in readings if (np.diff(reading.line) > 0).all()]
    falling = [reading for reading in readings if (np.diff(reading.line) < 0).all()]
    return _beyond_doubt(column, rising, needed=True) if rising else (falling or readings)[0].times


def _is_spelt_as_date(column: Column) -> bool:
    first = column.cells[0]
    return not is_missing(first) and all(as_number(first, mark) is None for mark in ".,")


def _own_times(found: list[tuple[Column, np.ndarray]], needed: bool, is_named: bool) -> np.ndarray | None:
    """Of several columns of times, the one that the model is given or that labels the results."""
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


def _combined(columns: list[Column]) -> list[Column]:
    """Join the columns that hold parts of one time: year and month, or date and time of day."""
    parts = {part: c for part, names in CALENDAR.items() for c in columns if bare_name(c) in names}
    clocks = [column for column in columns if ":" in column.cells[0][:3]]
    dates = [c for c in columns if ":" not in c.cells[0] and as_number(c.cells[0], ".") is None]
    if "year" in parts and "month" in parts:
        used = [parts[part] for part in ("year", "month", "day", "hour", "minute") if part in parts]
        pattern = ("{}-{}", "{}-{}-{}", "{}-{}-{} {}:00", "{}-{}-{} {}:{:0>2}")[len(used) - 2]
    elif "year" in parts and "quarter" in parts:
        used, pattern = [parts["year"], parts["quarter"]], "{}Q{}"
    elif clocks and dates:
        used, pattern = [dates[0], clocks[0]], "{} {}"
    elif dates and "hour" in parts:
        used, pattern = [dates[0], parts["hour"]], "{} {:0>2}:00"
    else:
        return columns
    rows = zip(*(column.cells for column in used), strict=True)
    cells = [pattern.format(*(cell.strip().lstrip("Qq") for cell in row)) for row in rows]
    joined = used[0]._replace(names=[" and ".join(column.label.strip('"') for column in used)], cells=cells)
    taken = {column.position for column in [*used, *parts.values()]}
    return [joined, *(column for column in columns if column.position not in taken)]


def _check(column: Column, readings: list[_Reading], gaps: str, needed: bool) -> Times:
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
    spacing = float(np.ptp(reading.line) / shortest[-1]) if reading.is_plain and shortest[-1] else None
    fitting = [reading for steps, reading in placed if np.array_equal(steps, shortest)]
    return Times(shortest, spacing, _beyond_doubt(column, fitting, needed))


def _beyond_doubt(column: Column, readings: list[_Reading], needed: bool) -> np.ndarray | None:
    if len(readings) > 1:
        readings = [reading for reading in readings if len(set(np.diff(reading.line))) == 1] or readings
    first = readings[0].times
    if first is not None and all(np.array_equal(first, np.asarray(other.times)) for other in readings[1:]):
        return first
    if needed:
        raise _doubt(column)
    return None


def _doubt(column: Column) -> PfcoreError:
    return column.error(0, f"{column.quoted(0)} may have the day or the month first; set records.date_format")


def _place(reading: _Reading, column: Column, gaps: str) -> np.ndarray:
    def complain(row: int, problem: str) -> PfcoreError:
        return column.error(row, f"{column.quoted(row)} follows {column.quoted(row - 1)}: {problem}")

    return place_rows(reading.line, gaps, complain, "records.gaps")


def _readings(column: Column, settings: TableSettings, delimiter: str | None, needed: bool) -> list[_Reading]:
    if settings.date_format or _is_spelt_as_date(column):
        from pfcore.records.tables.dates import date_readings

        return [
            _Reading(line, times if needed or is_dated(times) else None)
            for line, times in date_readings(column, settings.date_format)
        ]
    try:
        numbers = read_numbers([column], settings.decimal, delimiter)[:, 0]
        times: np.ndarray | None = numbers
    except PfcoreError:
        if needed:
            raise
        # Either decimal mark gives the same order and spacing, so doubt about it is no reason to stop.
        mark = "," if "," in "".join(column.cells[:100]) else "."
        times, numbers = None, read_numbers([column], mark, delimiter)[:, 0]
    if np.isnan(numbers).any():
        raise column.error(
            int(np.isnan(numbers).argmax()), "the time is missing; fill it in, or delete the row"
        )
    if needed and bare_name(column) in DATE_WORDS and 2e4 < numbers[0] < 8e4:
        warn(
            f"column {column.label}: {column.quoted(0)} is taken as a plain number; if it is a spreadsheet's "
            "serial date, format the column as dates, so that `time` counts from 1970 as it does for dates"
        )
    if numbers[0] >= 1e5:
        from pfcore.records.tables.dates import compact_dates

        if (dates := compact_dates(numbers)) is not None:
            if np.datetime64("1700") < dates[0] < np.datetime64("2200"):
                times = dates
            # Numbers that rise evenly need no calendar, and may only look like dates.
            if len(set(np.diff(numbers))) > 1:
                return [_Reading(positions(dates), times)]
    return [_Reading(numbers, times, is_plain=True)]
