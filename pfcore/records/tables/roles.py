"""Decide which columns are times and which are observations."""

import re
from collections import Counter
from itertools import pairwise

from pfcore.errors import PfcoreError, suggest
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import Column, as_number, is_missing, looks_like_value
from pfcore.records.tables.layout import header_key
from pfcore.records.tables.rows import ABSENT

#: The parts of a date that may each have a column, and their names in some languages.
CALENDAR = {
    "year": {
        "year",
        "years",
        "yr",
        "yyyy",
        "jahr",
        "année",
        "annee",
        "año",
        "ano",
        "anno",
        "jaar",
        "år",
        "rok",
        "год",
    },
    "quarter": {"quarter", "qtr", "quartal", "trimestre"},
    "month": {"month", "mon", "mo", "monat", "mois", "mes", "mese", "maand"},
    "day": {"day", "tag", "jour", "día", "dia", "giorno"},
    "hour": {"hour", "hr", "stunde", "heure"},
    "minute": {"minute"},
}
_TIME_WORDS = {"time", "date", "datetime", "timestamp", "step", "timestep", "week", "period", "index"}
_TIME_WORDS |= {"zeit", "datum", "temps", "fecha", "tiempo", "дата", "время"}.union(*CALENDAR.values())
_MAYBE_TIME = {"t", "k", "n", "i", "id", "row", "frame", "sample", "epoch", "elapsed", "steps", "times"}
_MAYBE_TIME |= {"ms", "sec", "secs", "seconds", "minutes", "hours", "days", "weeks", "months"}
_OBSERVATION = re.compile(r"(d?y|obs|observations?|increments?)[ _\[]?\d*\]?")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}[-/ ]?[-/QM]\d\d?$|\d\d?:\d\d|(\d\d?\W)?[A-Za-z]{3,9}\W+\d{2,4}"
)
_SAMPLE = 200


def bare_name(column: Column) -> str:
    """A column's name without its unit: "time" for "Time (s)"."""
    return re.sub(r"\s*[(\[].*", "", header_key(column.names[0])) if column.names else ""


def choose_columns(
    columns: list[Column], settings: TableSettings, channels: int
) -> tuple[list[Column], list[Column]]:
    """The columns of observations, one for each channel, and the columns of times."""
    chosen = [_named(columns, name, "records.columns") for name in settings.columns or ()]
    others = [column for column in columns if all(column is not other for other in chosen)]
    if len(others) + len(chosen) != len(columns):
        raise PfcoreError("records.columns names one column twice")
    unchecked = _time_columns(others, len(columns))
    if isinstance(settings.time_column, str):
        times = [_named(columns, settings.time_column, "records.time_column")]
    else:
        times = [] if settings.time_column is False else unchecked
    if not chosen:
        taken = {column.position for column in times + unchecked}
        chosen = _obvious([column for column in others if column.position not in taken], columns, channels)
    for column in chosen + times:
        if ABSENT in column.cells:
            raise column.error(
                column.cells.index(ABSENT),
                "the row ends before this column; write NA for a missing value, or start a note with #",
            )
    return chosen, times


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
    return [
        column
        for column in candidates
        if column.position in certain or (width > 1 and _moves_like_time(column, trust_name=not certain))
    ]


def _sample(column: Column) -> list[str]:
    return [cell.strip() for cell in column.cells[:_SAMPLE] if not is_missing(cell) and cell != ABSENT]


def _is_called_or_spelt_as_time(column: Column) -> bool:
    cells = _sample(column)
    return bare_name(column) in _TIME_WORDS or 2 * sum(bool(_DATE.match(cell)) for cell in cells) > len(cells)


def _moves_like_time(column: Column, trust_name: bool) -> bool:
    name = bare_name(column)
    readings = (as_number(cell, ".") or as_number(cell, ",") for cell in _sample(column))
    numbers = [number for number in readings if number is not None]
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


def _obvious(candidates: list[Column], columns: list[Column], channels: int) -> list[Column]:
    named = [column for column in candidates if _OBSERVATION.fullmatch(bare_name(column))]
    if len(named) == channels:
        return sorted(named, key=lambda column: int("0" + re.sub(r"\D", "", bare_name(column))))
    numeric = [column for column in candidates if any(map(looks_like_value, column.cells))]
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
    raise PfcoreError(f"has {problem}, and the model observes {channels} channel(s); {advice}")
