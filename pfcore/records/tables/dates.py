"""Dates as tables spell them."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pfcore.records.tables.cells import Column, plain
from pfcore.records.times import DATE, positions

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


def date_readings(column: Column, date_format: str | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """Every way to read a whole column: its positions in the calendar's own unit, and its dates."""
    cells = [plain(cell) for cell in column.cells]
    if date_format is None and all(periods := [_PERIOD.fullmatch(cell) for cell in cells]):
        numbers, days = zip(*map(_period, periods), strict=True)
        return [(np.array(numbers, dtype=float), np.array(days, dtype=DATE))]
    slashed = [] if date_format or _parse(cells[:1], "ISO8601").notna().all() else _slashed(cells)
    formats = [date_format] if date_format else _FORMATS if slashed else ["ISO8601"]
    texts = slashed or cells
    attempts = {form: _parse(texts, form) for form in formats if _parse(texts[:1], form).notna().all()}
    if readings := [_reading(dates, form) for form, dates in attempts.items() if dates.notna().all()]:
        return readings
    row = max((int(dates.isna().argmax()) for dates in attempts.values()), default=0)
    raise column.error(
        row,
        f"{column.quoted(row)} is not a time or date like the others; correct it, "
        "start the line with # if it is a note, or set records.date_format "
        "(records.time_column: false reads the file without times)",
    )


def compact_dates(numbers: np.ndarray) -> np.ndarray | None:
    """The reading of whole numbers such as 20240131 or 202401 as dates, if they all are."""
    for form, digits in (("%Y%m", 6), ("%Y%m%d", 8), ("%Y%m%d%H", 10), ("%Y%m%d%H%M", 12)):
        if (
            numbers.min() >= 10 ** (digits - 1)
            and numbers.max() < 3 * 10 ** (digits - 1)
            and not (numbers % 1).any()
        ):
            dates = _parse([f"{number:.0f}" for number in numbers], form)
            return _as_array(dates) if dates.notna().all() else None
    return None


def _reading(parsed: pd.DatetimeIndex, form: str) -> tuple[np.ndarray, np.ndarray]:
    dates = _as_array(parsed)
    if form == "ISO8601" or re.search("%[YyGcx]", form):
        return positions(dates), dates
    # With no year they are no dates, but days since the beginning of the day or the year.
    return positions(dates), (dates - np.datetime64("1900-01-01")) / np.timedelta64(1, "D")


def _as_array(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.tz_localize(None).to_numpy().astype(DATE)


def _slashed(cells: list[str]) -> list[str]:
    return [re.sub(r"[-./, ]+", "/", cell) for cell in cells]


def _parse(cells: list[str], form: str) -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of formats without a year
        try:
            return pd.to_datetime(cells, format=form, errors="coerce", utc=True)
        except (ValueError, re.error):  # a date_format that is none
            return pd.DatetimeIndex([pd.NaT] * len(cells))


def _period(match: Any) -> tuple[int, np.datetime64]:
    """A quarter's, month's or week's number in a count of them, and the day on which it begins."""
    year, part = int(match["year"] or match["of"]), int(match["part"] or match["quarter"])
    unit = (match["unit"] or "q").lower()
    if unit == "w":  # ISO week 1 is the one that holds 4 January
        week = (pd.Timestamp(year, 1, 4).toordinal() - 1) // 7 + part
        return week, np.datetime64("0001-01-01") + np.timedelta64(7 * (week - 1), "D")
    months = 3 if unit == "q" else 1
    return 12 // months * year + part, np.datetime64(12 * (year - 1970) + months * (part - 1), "M")
