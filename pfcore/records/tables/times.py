"""Check a table's times: rows must be in order and evenly spaced, because each is one step."""

from typing import NamedTuple

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.limits import MAX_STEPS
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import Column, as_number, is_missing, read_numbers
from pfcore.records.tables.roles import CALENDAR, bare_name

# Of a step: room for rounded times, and for a day that a change of the clocks lengthens.
_TOLERANCE = 0.15


class Times(NamedTuple):
    steps: np.ndarray  # the step of each row, from 0
    spacing: float | None = None  # the length of a step, where the times are plain numbers


def check_times(columns: list[Column], settings: TableSettings, delimiter: str | None) -> Times:
    """Place each row on its step, by every column that tells the rows apart."""
    columns = _combined(columns)
    # Beside a column of dates, one of years or weekdays says nothing more.
    fine = [c for c in columns if 2 * len(set(c.cells[:1000])) > len(c.cells[:1000])] or columns[:1]
    results = [_check(column, settings, delimiter) for column in fine]
    return max(results, key=lambda times: (times.steps[-1], times.spacing not in (None, 1)))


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


def _check(column: Column, settings: TableSettings, delimiter: str | None) -> Times:
    readings, is_plain = _readings(column, settings, delimiter)
    placed, errors = [], []
    for reading in readings:
        try:
            placed.append(_place(reading, column, settings.gaps))
        except PfcoreError as error:
            errors.append((np.sum(np.diff(reading) <= 0), np.ptp(reading), error))
    if not placed:
        raise min(errors, key=lambda entry: entry[:2])[2]
    # A reading without gaps is no coincidence.
    shortest = min(placed, key=lambda steps: steps[-1])
    if shortest[-1] >= len(shortest) and any(not np.array_equal(shortest, steps) for steps in placed):
        raise column.error(
            0, f"{column.quoted(0)} may have the day or the month first; set records.date_format"
        )
    return Times(shortest, float(np.ptp(readings[0]) / shortest[-1]) if is_plain and shortest[-1] else None)


def _readings(
    column: Column, settings: TableSettings, delimiter: str | None
) -> tuple[list[np.ndarray], bool]:
    first = column.cells[0]
    is_number = is_missing(first) or any(as_number(first, mark) is not None for mark in ".,")
    if settings.date_format or not is_number:
        from pfcore.records.tables.dates import date_readings

        return date_readings(column, settings.date_format), False
    # Either decimal mark gives the same order and spacing, so doubt about it is no reason to stop.
    try:
        numbers = read_numbers([column], settings.decimal, delimiter)[:, 0]
    except PfcoreError:
        numbers = read_numbers([column], "," if "," in "".join(column.cells[:100]) else ".", delimiter)[:, 0]
    if np.isnan(numbers).any():
        raise column.error(
            int(np.isnan(numbers).argmax()), "the time is missing; fill it in, or delete the row"
        )
    if numbers[0] >= 1e5:
        from pfcore.records.tables.dates import compact_dates

        # Numbers that rise evenly need no calendar, and may only look like dates.
        if len(set(np.diff(numbers))) > 1 and (dates := compact_dates(numbers)):
            return dates, False
    return [numbers], True


def _place(times: np.ndarray, column: Column, gaps: str) -> np.ndarray:
    def error(step: np.intp, problem: str) -> PfcoreError:
        row = int(step) + 1
        return column.error(row, f"{column.quoted(row)} follows {column.quoted(row - 1)}: {problem}")

    lengths = np.diff(times)
    if (lengths <= 0).any():
        step = (lengths <= 0).argmax()
        if lengths[step] == 0:
            raise error(step, "the time is repeated; keep one row for each time")
        raise error(step, "the times are out of order; sort the rows, earliest first")
    if gaps == "ignore" or not len(lengths):
        return np.arange(len(times))
    # The mean of the short steps: the shortest alone would carry its rounding into a long gap.
    usual = lengths.min() if gaps == "missing" else np.quantile(lengths, 0.5, method="lower")
    ratios = lengths / lengths[np.abs(lengths / usual - 1) < 2 * _TOLERANCE].mean()
    counts = np.maximum(np.round(ratios), 1)
    uneven = np.abs(ratios - counts) > _TOLERANCE
    if uneven.any():
        raise error(
            uneven.argmax(),
            "the times are unevenly spaced; correct them, "
            "or set records.gaps to ignore to take each row as one step",
        )
    if gaps == "refuse" and (counts > 1).any():
        step = (counts > 1).argmax()
        raise error(
            step,
            f"a gap of {counts[step] - 1:.0f} step(s); set records.gaps to missing to keep them as missing "
            "observations, or to ignore to take each row as one step",
        )
    if counts.sum() >= MAX_STEPS:
        raise error(counts.argmax(), f"filling the gaps would pass the limit of 10^7 = {MAX_STEPS} steps")
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
