"""Dates as positions on a line, in the calendar's own unit, so that months of unequal length are even."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pfcore.records.tables.cells import Column, plain

_DAY_FORMATS: tuple[str, ...] = ("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%Y/%m/%d", "%y/%m/%d")
_DAY_FORMATS += tuple(
    f"{day}/{year}" for day in ("%d/%b", "%d/%B", "%b/%d", "%B/%d") for year in ("%Y", "%y")
)
_MONTH_FORMATS = ("%Y/%m", "%m/%Y", "%b/%Y", "%B/%Y", "%b/%y", "%Y/%b", "%b", "%B")
_CLOCK_FORMATS = ("%H:%M", "%H:%M:%S", "%H:%M:%S/%f", "%I:%M/%p", "%I:%M:%S/%p")
_FORMATS = (
    *_DAY_FORMATS,
    *_MONTH_FORMATS,
    *_CLOCK_FORMATS,
    *(f"{day}/{clock}" for day in _DAY_FORMATS for clock in _CLOCK_FORMATS),
)
_PERIOD = re.compile(
    r"(?i)(?P<year>\d{4})\W?(?P<unit>[qmw])(?P<part>\d\d?)|q(?P<quarter>[1-4])\W*(?P<of>\d{4})"
)


def date_readings(column: Column, date_format: str | None) -> list[np.ndarray]:
    """Every way to read a whole column as dates: 01/02/2024 has two."""
    cells = [plain(cell) for cell in column.cells]
    if date_format is None and all(periods := [_PERIOD.fullmatch(cell) for cell in cells]):
        return [np.array([_period(match) for match in periods], dtype=float)]
    slashed = [] if date_format or _parse(cells[:1], "ISO8601").notna().all() else _slashed(cells)
    formats = [date_format] if date_format else _FORMATS if slashed else ["ISO8601"]
    texts = slashed or cells
    attempts = [_parse(texts, form) for form in formats if _parse(texts[:1], form).notna().all()]
    if readings := [positions(dates) for dates in attempts if dates.notna().all()]:
        return readings
    row = max((int(dates.isna().argmax()) for dates in attempts), default=0)
    raise column.error(
        row,
        f"{column.quoted(row)} is not a time or date like the others; correct it, "
        "start the line with # if it is a note, or set records.date_format "
        "(records.time_column: false reads the file without times)",
    )


def compact_dates(numbers: np.ndarray) -> list[np.ndarray]:
    """The reading of whole numbers such as 20240131 or 202401 as dates, if they all are."""
    for form, digits in (("%Y%m", 6), ("%Y%m%d", 8), ("%Y%m%d%H", 10), ("%Y%m%d%H%M", 12)):
        if (
            numbers.min() >= 10 ** (digits - 1)
            and numbers.max() < 3 * 10 ** (digits - 1)
            and not (numbers % 1).any()
        ):
            dates = _parse([f"{number:.0f}" for number in numbers], form)
            return [positions(dates)] if dates.notna().all() else []
    return []


def positions(dates: pd.DatetimeIndex) -> np.ndarray:
    """Months if the dates keep to one day of the month, else seconds."""
    # Local midnights are up to half a day off in UTC, by an amount that changes with the season.
    days = dates.round("D")
    if days.is_unique and (days.day.max() == days.day.min() or days.is_month_end.all()):
        return np.asarray(12 * days.year + days.month, dtype=float)
    return np.asarray((dates - dates[0]) / pd.Timedelta(seconds=1), dtype=float)


def _slashed(cells: list[str]) -> list[str]:
    return [re.sub(r"[-./, ]+", "/", cell) for cell in cells]


def _parse(cells: list[str], form: str) -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of formats without a year
        try:
            return pd.to_datetime(cells, format=form, errors="coerce", utc=True)
        except (ValueError, re.error):  # a date_format that is none
            return pd.DatetimeIndex([pd.NaT] * len(cells))


def _period(match: Any) -> float:
    if match["quarter"]:
        return 4 * int(match["of"]) + int(match["quarter"])
    year, part = int(match["year"]), int(match["part"])
    if match["unit"] in "wW":  # ISO week 1 is the one that holds 4 January
        return (pd.Timestamp(year, 1, 4).toordinal() - 1) // 7 + part
    return (4 if match["unit"] in "qQ" else 12) * year + part
