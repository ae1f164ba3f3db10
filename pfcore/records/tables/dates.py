"""Parse the dates in a table: days, clock times, time zones, and numbered weeks, months and quarters."""

from __future__ import annotations

import datetime
import re
import warnings
import zoneinfo
from collections import Counter
from functools import cache
from itertools import repeat
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfcore.errors import warn
from pfcore.records.tables.cells import Column, plain
from pfcore.records.times import DATE, in_days, positions

if TYPE_CHECKING:
    import pandas as pd

#: The values of `date_format` that strptime cannot express.
NUMBER, ISO_WEEKS, US_WEEKS = "number", "iso_weeks", "us_weeks"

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
    *(f"{day}/{clock}" for day in (*_DAY_FORMATS, "%Y/%b/%d") for clock in _CLOCK_FORMATS),
    *("%Y/%b/%d", "%Y/%B/%d", "%b/%d/%H:%M:%S/%Y"),
)
_PERIOD = re.compile(
    r"(?i)(?P<year>\d{4})\W?(?P<unit>[qmw]|wk|week)\W?(?P<part>\d\d?)"
    r"|(?P<first>[qw]|wk|week)\W?(?P<number>\d\d?)\W+(?P<of>\d{4})|q(?P<quarter>[1-4])(?P<its>\d{4})"
)
_YEAR_AND_PART = re.compile(r"(?P<year>\d{4})\D{0,3}(?P<part>\d\d?)")
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_ZONE = re.compile(
    r"(?P<clock>\d:\d\d(?::\d\d)?+(?:[.,]\d+)?+(?: ?[AaPp][Mm]\b)?+) *\[?"
    r"(?P<zone>(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?\b|[A-Za-z]+(?:/[\w+-]+)+|[A-Za-z]{1,5}\b)"
    r"\]?(?: ?[(\[].*[)\]]| [A-Z]{2,5}\b)?"
)
_OFFSET = re.compile(r"(?i)(?:UTC?|GMT|Z)?(?:([-+])(\d\d??):?(\d\d)?)?")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00)?(?![:.\d]))")


class Reading(NamedTuple):
    """One interpretation of a column of times. The date 01/02/2024, for example, has two."""

    #: Positions in a unit in which a regular record is evenly spaced.
    line: np.ndarray
    times: np.ndarray
    #: The `date_format` that asks for this reading.
    form: str
    #: How far each row's local clock is ahead of UTC, if the column names time zones.
    offsets: np.ndarray | None = None


def date_readings(column: Column, date_format: str | None) -> list[Reading]:
    """List every interpretation that fits a whole column of text."""
    cells = [plain(cell) for cell in column.cells]
    if periods := _period_readings(column, cells, date_format):
        return periods
    # A format that is meant for another of the study's files does not stand in the way of ISO dates.
    if date_format and "%" in date_format:
        forms = [date_format, *(f"{date_format} {clock}".replace("/%f", ".%f") for clock in _CLOCK_FORMATS)]
        form = next((form for form in forms if read_format(cells[:1], form) is not None), None)
        if form is not None or not re.match(r"\d{4}-\d\d-\d\d", cells[0]):
            return [_reading(_whole(column, {form or date_format: cells})[0][1], form or date_format)]
    cells, zones = _split_zones(column, cells)
    ends_day = np.array([False])
    if re.search("[ T]24:00", "\0".join(cells)):
        cells, counts = map(list, zip(*(_END_OF_DAY.subn("00", cell) for cell in cells), strict=True))
        ends_day = np.array(counts, bool)
    attempts = {"ISO8601": cells}
    if _parse(cells[:1], "ISO8601").isna().all():
        slashed = [re.sub(r"[-./, ]+", "/", _WEEKDAY.sub("", cell)) for cell in cells]
        attempts = dict(zip(_FORMATS, repeat(slashed)))
    readings = []
    for form, dates in _whole(column, attempts):
        local = dates + ends_day * np.timedelta64(1, "D")
        offsets = None if zones is None else _offsets(column, zones, local)
        readings.append(
            _reading(local if offsets is None else local - offsets, form)._replace(offsets=offsets)
        )
    return readings


def read_format(cells: list[str], form: str) -> Reading | None:
    """The cells by one strptime format, if they all fit it."""
    if _parse(cells[:1], form).isna().all() or (dates := _parse(cells, form)).isna().any():
        return None
    return _reading(_as_array(dates), form)


def _whole(column: Column, attempts: dict[str, list[str]]) -> list[tuple[str, np.ndarray]]:
    """The dates by each format that fits every cell. If there is none, blame the first cell that is odd."""
    parsed = {
        form: _parse(cells, form) for form, cells in attempts.items() if _parse(cells[:1], form).notna().all()
    }
    if whole := [(form, _as_array(dates)) for form, dates in parsed.items() if dates.notna().all()]:
        return whole
    row = max((int(dates.isna().argmax()) for dates in parsed.values()), default=0)
    raise column.error(
        row,
        f"{column.quoted(row)} is not a time or date{' like the others' if row else ''}; correct it, "
        "start the line with # if it is a note, or set records.date_format "
        "(records.time_column: false reads the file without times)",
    )


def _reading(dates: np.ndarray, form: str) -> Reading:
    if form == "ISO8601" or re.search("%[YyGcx]", form):
        return Reading(positions(dates), dates, form)
    # With no year they are no dates, but days since the beginning of the day or the year.
    return Reading(positions(dates), (dates - np.datetime64("1900-01-01")) / np.timedelta64(1, "D"), form)


def _as_array(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.tz_localize(None).to_numpy().astype(DATE)


def _parse(cells: list[str], form: str) -> pd.DatetimeIndex:
    import pandas as pd  # slow to import, and a table without dates does not need it

    if re.fullmatch("(%[YGymdjHMSVWU])+", form):
        # A number has lost its leading zeros, and strptime would read 130 as 13:00.
        width = len(datetime.datetime(2000, 6, 1).strftime(form))
        cells = [cell.zfill(width) if cell else cell for cell in cells] if form[:2] != "%Y" else cells
    if re.search("%[VWU]", form) and not re.search("%[uwaAd]", form):  # strptime needs a day of the week
        day = "Sun" if "%U" in form else "Mon"
        cells = [f"{cell} {day}" for cell in cells]
        form = f"{form.replace('%Y', '%G') if '%V' in form else form} %a"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of formats without a year
        try:
            return pd.to_datetime(cells, format=form, errors="coerce", utc=True)
        except (ValueError, re.error):  # a date_format that is none
            return pd.DatetimeIndex([pd.NaT] * len(cells))


def _period_readings(column: Column, cells: list[str], date_format: str | None) -> list[Reading]:
    """Cells such as 2020Q1, 2020M01 and 2020-W01, or 2020-01 in a column of weeks."""
    of_weeks = date_format in (ISO_WEEKS, US_WEEKS) or (date_format is None and names_weeks(column))
    pattern = _YEAR_AND_PART if of_weeks and not _PERIOD.fullmatch(cells[0]) else _PERIOD
    if "%" in (date_format or "") or not all(map(pattern.fullmatch, cells)):
        return []
    found = [match.groupdict() for cell in cells if (match := pattern.fullmatch(cell))]
    years = np.array([int(each["year"] or each["of"] or each["its"]) for each in found])
    parts = np.array([int(each["part"] or each["number"] or each["quarter"]) for each in found])
    unit = (found[0].get("unit", "w") or found[0]["first"] or "q")[0].lower()
    if unit != "w":
        months = 3 if unit == "q" else 1
        if (wrong := (parts < 1) | (parts * months > 12)).any():
            raise column.error(int(wrong.argmax()), f"{column.quoted(int(wrong.argmax()))} is no date")
        count = 12 * (years - 1970) + months * (parts - 1)
        return [Reading(count.astype(float), count.astype("datetime64[M]").astype(DATE), "")]
    forms = week_calendars(column, date_format)
    readings = [reading for form in forms if (reading := read_weeks(years, parts, form))]
    if not readings:
        row = int(_outside_the_year(years, parts, forms[0]).argmax())
        raise column.error(
            row,
            f"{column.quoted(row)} is no week of that year ({' or '.join(forms)}); correct it, or give "
            "dates, or set records.date_format, as in %YW%W for weeks that are counted from 0",
        )
    # 2015-W52 is ISO 8601's own spelling.
    return readings[:1] if "-W" in cells[0] else [likeliest(column, readings, warns=True)]


def names_weeks(column: Column) -> bool:
    return re.search(r"(?i)week|\bwk|wk\b|ww|woche|semaine|semana", " ".join(column.names[:1])) is not None


def week_calendars(column: Column, date_format: str | None) -> list[str]:
    """The ways to number weeks that the setting or the column's name leaves open, the likelier first."""
    if date_format in (ISO_WEEKS, US_WEEKS):
        return [str(date_format)]
    name = " ".join(column.names[:1]).lower()
    if "iso" in name:
        return [ISO_WEEKS]
    return [US_WEEKS, ISO_WEEKS] if re.search("epi|mmwr|cdc", name) else [ISO_WEEKS, US_WEEKS]


def read_weeks(years: np.ndarray, weeks: np.ndarray, form: str) -> Reading | None:
    """The first day of each week, if the calendar has all of them."""
    if _outside_the_year(years, weeks, form).any():
        return None
    dates = (_first_week(years, form) + 7 * (weeks - 1)).astype("datetime64[D]").astype(DATE)
    return Reading(in_days(dates), dates, form)


def _first_week(years: np.ndarray, form: str) -> np.ndarray:
    """Week 1 holds 4 January. It begins on a Monday in ISO 8601, and on a Sunday in US surveillance."""
    fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64) + 3
    return fourth - (fourth + (3 if form == ISO_WEEKS else 4)) % 7  # day 0 was a Thursday


def _outside_the_year(years: np.ndarray, weeks: np.ndarray, form: str) -> np.ndarray:
    return (weeks < 1) | (7 * weeks > _first_week(years + 1, form) - _first_week(years, form))


def irregularity(line: np.ndarray) -> int:
    """How many intervals differ from the most common one."""
    lengths = np.diff(np.unique(line))
    if not len(lengths):
        return 0
    return len(lengths) - int(
        np.unique(np.round(lengths / np.median(lengths), 4), return_counts=True)[1].max()
    )


def likeliest(column: Column, readings: list[Reading], warns: bool) -> Reading:
    """The most regular reading, and the first of equals. Warn if another is as likely, and would matter."""
    scores = [irregularity(reading.line) for reading in readings]
    best = readings[place := int(np.argmin(scores))]
    rivals = [each for index, each in enumerate(readings) if index < place or scores[index] == scores[place]]
    for other in rivals if warns else ():
        if not np.allclose(np.diff(in_days(other.times)), np.diff(in_days(best.times)), rtol=1e-9, atol=0):
            warn(
                f'column {column.label} is read as "{best.form}", but "{other.form}" fits it too and '
                "gives other intervals; set records.date_format to the one that is meant"
            )
            break
    return best


def _split_zones(column: Column, cells: list[str]) -> tuple[list[str], np.ndarray | None]:
    """The cells without their time zones, and the zones."""
    if not (first := _ZONE.search(cells[0])):
        return cells, None
    ending = cells[0][first.end("clock") :]
    if first.end() == len(cells[0]) and all(cell.endswith(ending) for cell in cells):  # the usual case
        return [cell.removesuffix(ending) for cell in cells], np.full(len(cells), first["zone"])
    matches = list(map(_ZONE.search, cells))
    if None in matches:
        row = matches.index(None)
        raise column.error(row, f"{column.quoted(row)} is not a time with a zone like the others; correct it")
    found = [match for match in matches if match]
    local = [match.string[: match.end("clock")] + match.string[match.end() :] for match in found]
    return local, np.array([match["zone"] for match in found])


def _offsets(column: Column, zones: np.ndarray, local: np.ndarray) -> np.ndarray:
    import pandas as pd

    names = [str(name) for name in np.unique(zones)]
    if len(names) > 2 and (zones[1:] != zones[:-1]).all() and all(name[0] == "-" for name in names):
        raise column.error(0, f"{column.quoted(0)} is a span of time; give only the time at which it ends")
    offsets = np.zeros(len(zones), "timedelta64[us]")
    short = [name for name in names if "/" not in name and not _OFFSET.fullmatch(name)]
    known = _abbreviated(column, short, pd.Timestamp(local[0]).year) if short else {}
    for name in names:
        rows = zones == name
        try:
            if fixed := _OFFSET.fullmatch(name):
                minutes = 60 * int(fixed[2] or 0) + int(fixed[3] or 0)
                offsets[rows] = np.timedelta64(-minutes if fixed[1] == "-" else minutes, "m")
            elif "/" in name:
                there = pd.DatetimeIndex(local[rows]).tz_localize(zoneinfo.ZoneInfo(name), ambiguous="infer")
                offsets[rows] = local[rows] - _as_array(there.tz_convert("UTC"))
            else:
                offsets[rows] = known[name]
        except Exception:  # an unknown zone, or an hour that a change of the clocks skips or repeats
            raise column.error(
                int(rows.argmax()),
                f'the time zone "{name}" is unknown, or does not tell the instant of every row; '
                "write its offset from UTC instead, as in +01:00",
            ) from None
    return offsets


def _abbreviated(column: Column, names: list[str], year: int) -> dict[str, datetime.timedelta]:
    """The offsets of names such as EST and EDT in most of the places that use them together."""
    places = [place for place in _abbreviations(max(year, 1970)) if set(names) <= set(place)]
    if not places:
        return {}
    offsets, count = Counter(tuple(place[name] for name in names) for place in places).most_common(1)[0]
    if count < 0.75 * len(places):
        warn(
            f'column {column.label}: "{names[0]}" names several time zones, and is taken as UTC'
            f"{offsets[0].total_seconds() / 3600:+g}; write the offset from UTC to be sure"
        )
    return dict(zip(names, offsets, strict=True))


@cache
def _abbreviations(year: int) -> list[dict[str, datetime.timedelta]]:
    """List the winter and summer offsets, by their abbreviations, of each place in the time zone database."""
    seasons = (
        [datetime.datetime(year, month, 15, tzinfo=zoneinfo.ZoneInfo(key)) for month in (1, 7)]
        for key in sorted(zoneinfo.available_timezones())
    )
    return [{str(day.tzname()): day.utcoffset() or datetime.timedelta() for day in days} for days in seasons]
