"""The times of a record, which are numbers or dates, and the time steps to which they assign its rows."""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.limits import MAX_STEPS

DATE = "datetime64[us]"
# Of a step: room for rounded times, and for a day that a change of the clocks lengthens.
_TOLERANCE = 0.15

#: Makes the error for a row, counted from 0, whose time does not follow from the row above.
Complaint = Callable[[int, str], PfcoreError]


class Zone(NamedTuple):
    """The time zone of a series of dates, as far as its rows show it."""

    #: In UTC, ascending.
    instants: np.ndarray
    #: How far the local clock is ahead of UTC at each.
    offsets: np.ndarray

    def to_local(self, times: np.ndarray) -> np.ndarray:
        return times + self._offsets_at(self.instants, times)

    def to_utc(self, local: np.ndarray) -> np.ndarray:
        clocks = self.instants + self.offsets
        if np.array_equal(clocks, local):  # only its place tells the two passes of a repeated hour apart
            return self.instants
        return local - self._offsets_at(np.maximum.accumulate(clocks), local)

    def _offsets_at(self, known: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.offsets[np.maximum(np.searchsorted(known, times, side="right") - 1, 0)]


def zone_of(times: np.ndarray | None, offsets: np.ndarray | None) -> Zone | None:
    if times is None or offsets is None or not is_dated(times):
        return None
    order = np.argsort(times, kind="stable")
    return Zone(times[order], offsets[order])


def from_serial(numbers: np.ndarray) -> np.ndarray | None:
    """A spreadsheet's serial numbers as dates, if they lie between the years 1954 and 2119."""
    if not 2e4 < numbers.min() <= numbers.max() < 8e4:
        return None
    # A spreadsheet saves few digits of a day's fraction: five give the time to the second.
    unit = "s" if (abs(np.diff(numbers.ravel())) > 30 / 86400).all() else "ms"
    ticks = np.round(numbers * (86400 if unit == "s" else 86400e3)).astype(f"timedelta64[{unit}]")
    return (np.datetime64("1899-12-30") + ticks).astype(DATE)


def is_dated(times: Any) -> bool:
    return bool(times.dtype.kind == "M")


def in_days(times: Any) -> Any:
    """Times as a model sees them: numbers as they are, and dates as days since 1970-01-01."""
    return (times - np.datetime64(0, "us")) / np.timedelta64(1, "D") if is_dated(times) else times


def shown(time: Any) -> str:
    return str(np.datetime_as_string(time, unit="auto")) if is_dated(time) else f"{time:.12g}"


def as_times(given: Any) -> np.ndarray:
    """Numbers as floats, and dates as datetime64 in UTC. Text is a number or a date with the year first."""
    values = np.asarray(given)
    if values.ndim != 1 or not values.size:
        raise PfcoreError(f"must be a list with a time for each row, not {given!r:.60}")
    if np.ma.is_masked(given):
        raise PfcoreError(f"the time of row {np.ma.getmaskarray(given).argmax() + 1} is missing")
    if values.dtype == np.float32:  # its 0.1 stands for 0.1, and not for 0.10000000149
        values = values.astype(str).astype(np.float64)
    if values.dtype.kind in "OUST":
        values = _from_objects(values.astype(str) if values.dtype.kind == "S" else values)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    if values.dtype.kind not in "iufM":
        raise PfcoreError(f"must be numbers or dates, not {values.dtype}")
    values = values.astype(DATE if is_dated(values) else np.float64)
    if (absent := ~np.isfinite(values)).any():
        raise PfcoreError(f"the time of row {absent.argmax() + 1} is missing or infinite")
    return values


def _from_objects(values: np.ndarray) -> np.ndarray:
    import pandas as pd

    items = [item.to_timestamp() if isinstance(item, pd.Period) else item for item in values.tolist()]
    if isinstance(items[0], datetime.timedelta):
        return pd.to_timedelta(items, errors="coerce").to_numpy()
    try:
        return np.array([np.nan if pd.isna(item) else float(item) for item in items])
    except (TypeError, ValueError):
        texts = [str(item).strip() for item in items]
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    for text, is_wrong in zip(texts, dates.isna(), strict=True):
        if is_wrong or not re.match(r"\d{4}\D", text):
            raise PfcoreError(f'"{text:.40}" is no time; give numbers, or dates such as 2024-01-31')
    return dates.tz_localize(None).to_numpy()


def positions(times: np.ndarray) -> np.ndarray:
    """Times on a line on which a regular record is even: months if dates keep to one day of the month."""
    if not is_dated(times):
        return times
    # Local midnights are up to half a day off in UTC, by an amount that changes with the season.
    days = np.round(in_days(times)).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    if (np.ptp(days - months) == np.timedelta64(0, "D") or _end_months(days)) and len(set(days)) == len(days):
        return months.astype(float)
    return (times - times[0]) / np.timedelta64(1, "s")


def _end_months(days: np.ndarray) -> bool:
    return bool(((days + np.timedelta64(1, "D")).astype("datetime64[M]") > days).all())


def place_rows(line: np.ndarray, gaps: str, complain: Complaint, setting: str) -> np.ndarray:
    """The step of each row, from 0, given its position on the line. Users know `gaps` as `setting`."""
    lengths = np.diff(line)
    if (lengths <= 0).any():
        row = int((lengths <= 0).argmax())
        if lengths[row] == 0:
            raise complain(row + 1, "the time is repeated; keep one row for each time")
        raise complain(row + 1, "the times are out of order and run backwards; sort the rows, earliest first")
    if gaps == "ignore" or not len(lengths):
        return np.arange(len(line))
    # The mean of the short steps: the shortest alone would carry its rounding into a long gap.
    usual = lengths.min() if gaps == "missing" else np.quantile(lengths, 0.5, method="lower")
    ratios = lengths / lengths[np.abs(lengths / usual - 1) < 2 * _TOLERANCE].mean()
    counts = np.maximum(np.round(ratios), 1)
    uneven = np.abs(ratios - counts) > _TOLERANCE
    if uneven.any():
        other = (
            "leave it out for a model that asks for dt" if gaps == "missing" else "let the model ask for dt"
        )
        raise complain(
            int(uneven.argmax()) + 1,
            f"the times are unevenly spaced; correct them, or set {setting} to ignore "
            f"to take each row as one step, or {other}",
        )
    if gaps == "refuse" and (counts > 1).any():
        row = int((counts > 1).argmax())
        raise complain(
            row + 1,
            f"a gap of {counts[row] - 1:.0f} step(s); set {setting} to missing to keep them as missing "
            "observations, or to ignore to take each row as one step",
        )
    if counts.sum() >= MAX_STEPS:
        raise complain(
            int(counts.argmax()) + 1, f"filling the gaps would pass the limit of 10^7 = {MAX_STEPS} steps"
        )
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def fill_times(times: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A time for every step, where rows stand on only some of them."""
    if steps[-1] < len(steps):
        return times
    every, line = np.arange(steps[-1] + 1), positions(times)
    between = np.interp(every, steps, line)
    if not is_dated(times):
        filled = between
    elif line[-1] == (times[-1] - times[0]) / np.timedelta64(1, "s"):
        filled = times[0] + np.round(between * 1e6).astype("timedelta64[us]")
    else:
        # Keep the first row's place in its month, counted from the end if the rows end their months.
        ahead = int(_end_months(np.round(in_days(times)).astype("datetime64[D]")))
        months = (np.round(between).astype(np.int64) + ahead).astype("datetime64[M]").astype(DATE)
        filled = months + (times[0] - months[0])
    filled[steps] = times
    return filled


def fill_rows(values: np.ndarray, steps: np.ndarray, axis: int = 0) -> np.ndarray:
    """The rows on their steps, with NaN between them."""
    rows = np.moveaxis(values, axis, 0)
    filled = np.full((steps[-1] + 1, *rows.shape[1:]), np.nan)
    filled[steps] = rows
    return np.ascontiguousarray(np.moveaxis(filled, 0, axis))
