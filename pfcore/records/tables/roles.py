"""Decide which columns are times and which are observations."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain, pairwise
from typing import NamedTuple

from pfcore.errors import PfcoreError, suggest
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import ABSENT, Column, as_number, is_missing, looks_like_value
from pfcore.records.tables.layout import header_key

#: The parts of a date that may each have a column, and their names in some languages.
CALENDAR = {
    part: set(names.split(", "))
    for part, names in {
        "year": "year, years, yr, yyyy, jahr, année, annee, año, ano, anno, jaar, år, rok, год",
        "quarter": "quarter, qtr, quartal, trimestre",
        "month": "month, mon, mo, monat, mois, mes, mese, maand",
        "week": "week, epiweek, epi week, epi_week, mmwr week, mmwr_week, iso_week, woche, semaine",
        "day": "day, tag, jour, día, dia, giorno, doy, yday, day of year, day_of_year",
        "hour": "hour, hr, stunde, heure",
        "minute": "minute",
    }.items()
}
#: Short names that are a part of a time only after the next larger part: (part, larger, names, maximum).
_SHORT_PARTS = (
    ("year", None, {"yy", "mmwr year", "mmwr_year", "iso_year"}, 2200),
    ("month", "year", {"mm"}, 12),
    ("week", "year", {"wk", "ww", "kw"}, 53),
    ("day", "month", {"dd", "dy"}, 31),
    ("hour", None, {"hh"}, 24),
    ("minute", "hour", {"mm", "mi", "mn", "min", "mins", "minutes"}, 59),
    ("second", "minute", {"ss", "sec", "secs", "second", "seconds"}, 60),
    ("millisecond", "second", {"ms", "msec", "millis", "millisecond", "milliseconds"}, 999),
)
CLOCK_NAME = re.compile(r"(?i)hh\W?mm|\bhms\b|uhrzeit|hour[\W_]?min|time.of.day")
ZONE_WORDS = {"tz", "tz_cd", "timezone", "time zone", "time_zone"}
DATE_WORDS = {"date", "datetime", "datum", "fecha", "дата"}
_TIME_WORDS = {"time", "timestamp", "step", "timestep", "period", "index"}
_TIME_WORDS |= {"yearweek", "year_week", "yearmonth", "yyyyww", "yyyymm", "yyyymmdd", "hhmm", "hhmmss"}
_TIME_WORDS |= {"zeit", "temps", "tiempo", "время"}.union(DATE_WORDS, *CALENDAR.values())
_MAYBE_TIME = {"t", "k", "n", "i", "id", "row", "frame", "sample", "epoch", "elapsed", "steps", "times"}
_UNITS = {"ms", "sec", "secs", "seconds", "minutes", "hours", "days", "weeks", "months"}
_MAYBE_TIME |= _UNITS
#: Names of columns that number the rows.
COUNTERS = {"", "index", "id", "row", "i", "n", "unnamed: 0"}
_OBSERVATION = re.compile(r"(d?y|obs|observations?|increments?)[ _\[]?\d*\]?")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}[-/ ]?[-/QMW]\d\d?$|\d\d?:\d\d|(\d\d?\W)?[A-Za-z]{3,9}\W+\d{2,4}"
)
_SAMPLE = 200


def bare_name(column: Column) -> str:
    """A column's name without its unit: "time" for "Time (s)"."""
    return re.sub(r"\s*[(\[].*", "", header_key(column.names[0])) if column.names else ""


def is_time_name(name: str) -> bool:
    words = re.split(r"[\W_]+", header_key(name))
    return words[0] in {"t", "times", "elapsed", *_UNITS} or bool(
        {words[0], words[-1]} & _TIME_WORDS - COUNTERS
    )


def calendar_parts(columns: list[Column]) -> dict[str, Column]:
    """The columns that hold the year, the month and so on, down to the millisecond."""
    parts = {part: c for part, names in CALENDAR.items() for c in columns if bare_name(c) in names}
    names = [bare_name(column) for column in columns]
    for before, column, name in zip([None, *columns], columns, names, strict=False):
        # 09:30 ends with the minute, and 09:30:15 with the second.
        clock = re.search(r"(?<![-+:\d])\d\d?((?::\d\d){1,2})\s*$", before.cells[0]) if before else None
        ends_with = ("minute", "second")[clock[1].count(":") - 1] if clock else None
        for part, larger, spellings, most in _SHORT_PARTS:
            if part in parts or name not in spellings or (name == "min" and "max" in names):
                continue
            if larger is None:
                follows = len(columns) > 1
            else:
                follows = larger == ends_with or (larger in parts and parts[larger] is before)
            numbers = _numbers(column)
            if (
                follows
                and numbers
                and all(0 <= n <= most and (n % 1 == 0 or part == "second") for n in numbers)
            ):
                parts[part] = column
                break
    return parts


class Roles(NamedTuple):
    observed: list[Column]  # one for each channel
    times: list[Column]
    covariates: list[Column]


def choose_columns(
    columns: list[Column], settings: TableSettings, channels: int | None, covariates: Sequence[str] = ()
) -> Roles:
    chosen = [_named(columns, name, "records.columns") for name in settings.columns or ()]
    if len(_without(columns, chosen)) + len(chosen) != len(columns):
        raise PfcoreError("records.columns names one column twice")
    inputs = [_named(columns, name, "records.covariates") for name in covariates]
    others = _without(columns, chosen)
    found = _times_beside(others, inputs, len(columns))
    if isinstance(settings.time_column, str):
        times = [_named(columns, settings.time_column, "records.time_column")]
    else:
        times = [] if settings.time_column is False else found
    chosen = chosen or _obvious(_without(others, times + found + inputs), columns, channels)
    return _complete(Roles(chosen, times, inputs))


def choose_covariates(
    columns: list[Column], settings: TableSettings, names: Sequence[str] | None, needs_times: bool
) -> Roles:
    """The roles in a table that holds no observations. None names every column of numbers."""
    if len(columns) == 1 and len(names or ()) + needs_times == 1:
        return Roles([], columns, []) if needs_times else Roles([], [], columns)
    inputs = [_named(columns, name, "records.covariates") for name in names or ()]
    if names is None and getattr(settings, "interpolate", None):
        # Beside a column of times, a trend or a growing population is a covariate, however evenly it rises.
        timed = [column for column in columns if _is_called_or_spelt_as_time(column)]
        others = _without(columns, timed + list(calendar_parts(columns).values())) if timed else []
        inputs = [column for column in others if bare_name(column) not in {*COUNTERS, *ZONE_WORDS}]
    times = found = _times_beside(columns, inputs, len(columns))
    if settings.time_column is False and not needs_times:
        times = []
    elif isinstance(settings.time_column, str):
        try:
            times = [_named(columns, settings.time_column, "records.time_column")]
        except PfcoreError:
            if needs_times:  # otherwise the name may be that of a column beside the observations
                raise
    if names is None:
        rest = _without(columns, times + found)
        inputs = [column for column in rest if column.names and any(map(looks_like_value, column.cells))]
        if not inputs:
            raise PfcoreError("has no named column of numbers beside its times")
    return _complete(Roles([], times, inputs))


def unused_times(columns: list[Column], roles: Roles) -> Column | None:
    """A column that has no role, or was passed over, and rises as times do."""
    for column in _without(columns, roles.observed + roles.covariates):
        numbers = _numbers(column)
        lengths = {after - before for before, after in pairwise(numbers)}
        counts_rows = bare_name(column) in COUNTERS and (bool(bare_name(column)) or lengths == {1})
        if len(numbers) > 2 and min(lengths) > 0 and not counts_rows:
            return column
    return None


def _without(columns: list[Column], taken: list[Column]) -> list[Column]:
    positions = {column.position for column in taken}
    return [column for column in columns if column.position not in positions]


def _times_beside(columns: list[Column], covariates: list[Column], width: int) -> list[Column]:
    """A covariate is taken for a time only under a time's name: alone, or as a part of a date."""
    found = _time_columns(_without(columns, covariates), width)
    named = [column for column in covariates if bare_name(column) in _TIME_WORDS]
    names = {bare_name(column) for column in found + named}
    if names & CALENDAR["year"] and names & (CALENDAR["month"] | CALENDAR["quarter"] | CALENDAR["week"]):
        return found + named
    return found or [column for column in named if _moves_like_time(column, trust_name=True)]


def _complete(roles: Roles) -> Roles:
    for column in chain(*roles):
        if ABSENT in column.cells:
            raise column.error(
                column.cells.index(ABSENT),
                "the row ends before this column; write NA for a missing value, or start a note with #",
            )
    return roles


def _named(columns: list[Column], name: str, key: str) -> Column:
    wanted = header_key(name)
    for matches in (
        [column for column in columns if name.strip() in column.names],
        [column for column in columns if wanted in map(header_key, column.names)],
        [column for column in columns if wanted == bare_name(column)],
        [column for column in columns if wanted == str(column.position + 1)],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            places = " and ".join(str(column.position + 1) for column in matches)
            raise PfcoreError(f'columns {places} are each called "{name}"; give a position in {key}')
    names = [column.names[0] for column in columns if column.names]
    advice = (
        suggest(name, names[:30])
        if names
        else f"it has no header, so give a position from 1 to {len(columns)}"
    )
    raise PfcoreError(f'has no column "{name}" ({key}); {advice}')


def _time_columns(columns: list[Column], width: int) -> list[Column]:
    candidates = [c for c in columns if _sample(c) and not _OBSERVATION.fullmatch(bare_name(c))]
    certain = {column.position for column in candidates if _is_called_or_spelt_as_time(column)}
    parts = {column.position for column in calendar_parts(candidates).values()}
    # In "time,ms" the milliseconds are what was measured, since nothing else was.
    certain |= parts - {width - 1} if len(certain | parts) == width else parts
    certain |= {column.position for column in candidates if certain and bare_name(column) in ZONE_WORDS}
    return [
        column
        for column in candidates
        if column.position in certain or (width > 1 and _moves_like_time(column, trust_name=not certain))
    ]


def _sample(column: Column) -> list[str]:
    return [cell.strip() for cell in column.cells[:_SAMPLE] if not is_missing(cell) and cell != ABSENT]


def _is_called_or_spelt_as_time(column: Column) -> bool:
    cells = _sample(column)
    is_called = bare_name(column) in _TIME_WORDS or CLOCK_NAME.search(" ".join(column.names[:1])) is not None
    return is_called or 2 * sum(bool(_DATE.match(cell)) for cell in cells) > len(cells)


def _numbers(column: Column) -> list[float]:
    readings = (as_number(cell, ".") or as_number(cell, ",") for cell in _sample(column))
    return [number for number in readings if number is not None]


def _moves_like_time(column: Column, trust_name: bool) -> bool:
    name = bare_name(column)
    numbers = _numbers(column)
    steps = [round(after - before, 9) for before, after in pairwise(numbers)]
    if not steps or 2 * len(set(numbers)) <= len(numbers):
        return False
    # "t" may be a temperature and "reaction time" a measurement, so these must also run one way.
    words = re.split(r"[\W_]+", name)
    if trust_name and (name in _MAYBE_TIME or ("per" not in words and {words[0], words[-1]} & _TIME_WORDS)):
        rising = sum(step > 0 for step in steps)
        return max(rising, len(steps) - rising) >= (0.8 if len(steps) > 10 else 0.6) * len(steps)
    # Under any other name, or none: a column that mostly moves by one amount.
    usual, count = Counter(steps).most_common(1)[0]
    counts_rows = not name and abs(usual) == 1 and all(number.is_integer() for number in numbers)
    return 2 * count > len(steps) and usual != 0 and (len(steps) >= 4 or counts_rows)


def _obvious(candidates: list[Column], columns: list[Column], channels: int | None) -> list[Column]:
    named = [column for column in candidates if _OBSERVATION.fullmatch(bare_name(column))]
    if named and channels in (None, len(named)):
        return sorted(named, key=lambda column: int("0" + re.sub(r"\D", "", bare_name(column))))
    numeric = [column for column in candidates if any(map(looks_like_value, column.cells))]
    if numeric and channels is None:
        return numeric
    if len(numeric) == channels and all(any(column is other for other in numeric) for column in named):
        return numeric
    if not numeric and len(candidates) == channels:
        return candidates  # reading them will name the first cell that is no number
    found = ", ".join(column.label for column in (numeric or columns)[:12])
    problem = (
        f"{len(numeric)} column(s) of observations ({found})"
        if numeric
        else f"no observations beside {found}"
    )
    advice = "choose with records.columns"
    if len(columns) == 2 and not columns[0].names:
        advice += ', or set records.decimal to "," if each line is one number'
    wanted = f", and the model observes {channels} channel(s)" if channels else ""
    raise PfcoreError(f"has {problem}{wanted}; {advice}")
