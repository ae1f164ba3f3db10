"""Times that are written as numbers: packed into digits, as in 20240131 and 0930, or split over columns.

One rule decides what a column of numbers means. It is read in every way that fits all its cells. The column's
name narrows the choice, and the most regular reading is taken. Where that is a guess, a warning says so.
"""

import re

import numpy as np

from pfcore.errors import PfcoreError, warn
from pfcore.records.tables.cells import Column, as_number, plain
from pfcore.records.tables.dates import (
    NUMBER,
    Reading,
    date_readings,
    irregularity,
    likeliest,
    names_weeks,
    read_format,
    read_weeks,
    week_calendars,
)
from pfcore.records.tables.roles import (
    CALENDAR,
    CLOCK_NAME,
    DATE_WORDS,
    ZONE_WORDS,
    bare_name,
    calendar_parts,
)
from pfcore.records.times import DATE, from_serial, is_dated, positions

#: By the number of digits. A number that fits one of these is a date under any name.
_YEAR_FIRST = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_OTHER_DATES = {
    6: ("%y%m%d", "%d%m%y", "%m%d%y"),
    7: ("%Y%j", "%d%m%Y", "%m%d%Y"),
    8: ("%d%m%Y", "%m%d%Y"),
    10: ("%y%m%d%H%M",),
    12: ("%y%m%d%H%M%S",),
}
_MAYBE_CLOCK = {"time", "zeit", "utc", "gmt", "local time", "time_utc", "utc_time", *CALENDAR["hour"]}
_PLAIN_UNIT = re.compile(
    r"(?i)(^|[\W_])([mµun]?s|m?secs?|(milli)?seconds|millis|micros|mins?|minutes|hours|days|steps?|index|id|"
    r"frame|sample|epoch|unix|elapsed)($|[\W_])"
)


def number_reading(column: Column, numbers: np.ndarray, date_format: str | None, needed: bool) -> Reading:
    """What a column of numbers means. `needed` says that the model reads the intervals."""
    as_they_are, name = Reading(numbers, numbers, NUMBER), bare_name(column)
    if date_format == NUMBER or numbers.min() < 0:
        return as_they_are
    says_date = bool(DATE_WORDS & set(re.split(r"[\W_]+", name)))
    if (says_date or _falls_on_seconds(numbers)) and (dates := from_serial(numbers)) is not None:
        return Reading(positions(dates), dates, "spreadsheet")

    evident, possible = _packed_readings(column, numbers, says_date)
    if _PLAIN_UNIT.search(" ".join(column.names[:1])) and not evident:
        return as_they_are
    rising = [[each for each in kind if _runs_one_way(each.line)] for kind in (evident, possible)]
    evident, possible = rising if any(rising) else (evident, [])
    if evident:
        return likeliest(column, evident + possible, warns=needed)
    plain_score = irregularity(numbers) if _runs_one_way(numbers) else len(numbers)
    better = [each for each in possible if irregularity(each.line) < min(plain_score, (len(numbers) - 1) / 2)]
    if better:
        best = likeliest(column, better, warns=False)
        warn(
            f'column {column.label} is read as "{best.form}", since its rows are then more evenly spaced; '
            f"set records.date_format to that, or to {NUMBER} if they are plain numbers"
        )
        return best
    if needed and plain_score and name not in CALENDAR["year"]:
        _warn_of_carries(column, numbers, possible if name in _MAYBE_CLOCK or says_date else [])
    return as_they_are


def warn_if_packed_dates(numbers: np.ndarray) -> None:
    """Warn if a bare list of numbers looks like packed dates. Such a list is always used as it stands."""
    cells = [f"{number:.0f}" for number in numbers]
    evident, possible = _packed_readings(Column([], 0, cells, range(len(cells))), numbers, says_date=False)
    lengths = np.diff(numbers)
    for reading in evident + [each for each in possible if irregularity(each.line) < irregularity(numbers)]:
        if is_dated(reading.times) and lengths.all() and np.ptp(np.diff(reading.line) / lengths) > 0:
            warn(
                f"the times {cells[0]} to {cells[-1]} are taken as plain numbers; if they are dates or "
                "weeks, write them as 2024-01-31 or 2024-W05"
            )
            return


def _falls_on_seconds(days: np.ndarray) -> bool:
    """Whether the numbers have many decimals, and yet all are whole seconds if they count days."""
    off_grid = [abs(days * scale - np.round(days * scale)).max() for scale in (1e4, 86400)]
    return len(days) > 2 and off_grid[0] > 0.01 > off_grid[1]


def _runs_one_way(line: np.ndarray) -> bool:
    return bool((np.diff(line) > 0).all() or (np.diff(line) < 0).all())


def _packed_readings(
    column: Column, numbers: np.ndarray, says_date: bool
) -> tuple[list[Reading], list[Reading]]:
    """The readings that fit: those that the name or the digits make evident, and the others."""
    name, is_whole = bare_name(column), not (numbers % 1).any()
    # 2019.51 and 9.55 are packed too, if every cell shows both digits.
    has_point = not is_whole and all(re.fullmatch(r"\s*\d+[.,]\d\d\s*", cell) for cell in column.cells)
    digits = np.round(100 * numbers) if has_point else np.floor(numbers)
    width = len(f"{digits.max():.0f}")
    evident: list[Reading | None] = []
    possible: list[Reading | None] = []

    def by(form: str) -> Reading | None:
        reading = _read_packed(digits, 0 * numbers if has_point else numbers % 1, form)
        return reading._replace(form=f"{form[:2]}.{form[2:]}") if reading and has_point else reading

    if width == 6 and (is_whole or has_point) and digits.min() > 170000 and digits.max() < 220000:
        years, weeks = np.divmod(digits.astype(np.int64), 100)
        by_weeks = [read_weeks(years, weeks, form) for form in week_calendars(column, None)]
        if names_weeks(column):
            return [reading for reading in by_weeks if reading], []
        if "month" in name or "yyyymm" in name or name in CALENDAR["month"]:
            return [reading for reading in [by("%Y%m")] if reading], []
        possible += by_weeks
    if width in _YEAR_FIRST and (not has_point or width == 6):
        (possible if has_point else evident).insert(0, by(_YEAR_FIRST[width]))
    if not has_point:
        (evident if says_date else possible).extend(map(by, _OTHER_DATES.get(width, ())))
    if width <= 6 and not says_date and not (has_point and width > 4):
        if _is_called_clock(column):
            evident = [by(_clock_format(column, digits))]
        elif irregularity(numbers) and (digits.min() >= 100 or _is_padded(column)):
            possible.append(by(_clock_format(column, digits)))
    return [reading for reading in evident if reading], [reading for reading in possible if reading]


def _read_packed(digits: np.ndarray, fractions: np.ndarray, form: str) -> Reading | None:
    """Read times that are packed into digits in the given format. Only seconds may have a fraction."""
    if (fractions.any() and not form.endswith("%S")) or not read_format([f"{digits[-1]:.0f}"], form):
        return None
    if (reading := read_format([f"{number:.0f}" for number in digits], form)) is None:
        return None
    if not is_dated(reading.times):
        return Reading(reading.line + fractions, reading.times + fractions / 86400, form)
    if reading.times.min() < np.datetime64("1700") or reading.times.max() > np.datetime64("2200"):
        return None
    dates = reading.times + np.round(1e3 * fractions).astype("timedelta64[ms]")
    return Reading(positions(dates.astype(DATE)), dates.astype(DATE), form)


def _is_called_clock(column: Column) -> bool:
    return CLOCK_NAME.search(" ".join(column.names[:1])) is not None


def _is_padded(column: Column) -> bool:
    return any(re.match(r"\s*0\d\d\d", cell) for cell in column.cells[:2000])


def _clock_format(column: Column, digits: np.ndarray) -> str:
    has_seconds = digits.max() > 2400 or re.match(r"\s*\d{5}", column.cells[0]) or "mmss" in bare_name(column)
    return "%H%M%S" if has_seconds else "%H%M"


def _warn_of_carries(column: Column, numbers: np.ndarray, possible: list[Reading]) -> None:
    """Plain numbers that may be packed after all, in a known way or in one that pfcore cannot read."""
    lengths = np.diff(numbers)
    advice = f'set records.date_format to {NUMBER} if they are, or else to their format, such as "%s"'
    for reading in possible if (numbers % 50).any() else ():
        if np.ptp(np.diff(reading.line) / lengths) > 1e-6 * abs(np.diff(reading.line) / lengths).max():
            warn(f"column {column.label} is read as plain numbers; {advice % reading.form}")
            return
    # The mark of any packed spelling: a jump wherever the leading digits go up, and nowhere else.
    for unit in 10.0 ** np.arange(9):
        high, low = np.divmod(numbers, unit)
        carries = np.diff(high) > 0
        if high[0] > 0 and carries.any() and not carries.all() and np.diff(high).max() == 1:
            within, restart = lengths[~carries].max(), low[1:][carries].max()
            if lengths[carries].min() > 3 * within and restart <= within + (unit > 1) + 1e-9:
                row = int(carries.argmax()) + 1
                warn(
                    f"column {column.label} jumps from {column.quoted(row - 1)} to {column.quoted(row)}, as "
                    f"a date or a clock time would, but is read as plain numbers; {advice % '%y%m'}"
                )
                return


def joined_columns(columns: list[Column], date_format: str | None) -> list[Column]:
    """The columns of times, with those that hold parts of one time joined into one, which comes first."""
    columns = [column._replace(cells=list(map(plain, column.cells))) for column in columns]
    parts = calendar_parts(columns)
    rest = [column for column in columns if column.position not in {part.position for part in parts.values()}]
    day, used = _day(parts, rest, date_format)
    is_period = any(parts.get(part) is used[-1] for part in ("month", "quarter", "week")) if used else False
    clock, more = (None, []) if is_period else _time_of_day(parts, rest, day is not None)
    if day is None and clock is not None and len(more) == 1:  # a whole timestamp, or a clock time alone
        day, clock = clock, None
    pieces = [piece for piece in (day, clock) if piece is not None]
    zones = [column for column in rest if bare_name(column) in ZONE_WORDS]
    rest = [column for column in columns if bare_name(column) not in ZONE_WORDS]
    if pieces and ":" in pieces[-1][0] and zones:
        pieces, more = [*pieces, zones[0].cells], [*more, zones[0]]
    if len(used := used + more) < 2:
        return rest
    cells = [" ".join(row) for row in zip(*pieces, strict=True)]
    joined = used[0]._replace(names=[" and ".join(column.label.strip('"') for column in used)], cells=cells)
    taken = {column.position for column in [*used, *parts.values()]}
    return [joined, *(column for column in rest if column.position not in taken)]


def _values(column: Column) -> np.ndarray:
    """Return the numbers in a column, with NaN where a cell holds no number."""
    return np.array([as_number(cell.replace(",", "."), ".") for cell in column.cells], dtype=float)


def _counts_within(larger: Column, smaller: Column, most: int) -> bool:
    """Whether `smaller` starts again in each of `larger`. If not, it is a time by itself."""
    values = _values(smaller)
    is_a_count = len(set(np.diff(values))) == 1 and values[1] > values[0]
    return len(set(larger.cells)) > 1 and not (values > most).any() and not is_a_count


def _day(
    parts: dict[str, Column], others: list[Column], date_format: str | None
) -> tuple[list[str] | None, list[Column]]:
    """Return each row's date or period as text, and the columns that it comes from."""

    def spelt(pattern: str, *names: str) -> tuple[list[str], list[Column]]:
        used = [parts[name] for name in names]
        rows = zip(*([cell.lstrip("QqWw").removesuffix(".0") for cell in c.cells] for c in used), strict=True)
        return [pattern.format(*row) for row in rows], used

    def as_dates(found: tuple[list[str], list[Column]], form: str) -> tuple[list[str], list[Column]]:
        reading = date_readings(found[1][0]._replace(cells=found[0]), form)[0]
        return np.datetime_as_string(reading.times, unit="D").tolist(), found[1]

    if {"year", "month", "day"} <= set(parts):
        found = spelt("{}-{}-{}", "year", "month", "day")
        return as_dates(found, "%y-%m-%d") if re.fullmatch(r"\d\d?-\d+-\d+", found[0][0]) else found
    for column in others:
        first = column.cells[0]
        if ":" not in first and as_number(first, ".") is None and bare_name(column) not in ZONE_WORDS:
            return column.cells, [column]
        if bare_name(column) not in DATE_WORDS or ":" in first or not _has_clock(parts, others):
            continue
        if date_format not in (None, NUMBER):
            return column.cells, [column]
        if not ((numbers := _values(column)) % 1).any():
            times = number_reading(column, numbers, date_format, needed=False).times
            if is_dated(times):
                return np.datetime_as_string(times, unit="D").tolist(), [column]
    if "year" in parts and "month" in parts:
        return spelt("{}-{}", "year", "month")
    if "year" in parts and "quarter" in parts:
        return spelt("{}Q{}", "year", "quarter")
    if any(bare_name(column) in DATE_WORDS for column in others) or any(
        re.search(r"\d{4}.*:", column.cells[0]) for column in others
    ):
        return None, []
    if "year" in parts and "week" in parts and _counts_within(parts["year"], parts["week"], 53):
        return spelt("{}W{}", "year", "week")
    counts_days = "year" in parts and "day" in parts and not (_values(parts["day"]) % 1).any()
    if counts_days and (_has_clock(parts, others) or _counts_within(parts["year"], parts["day"], 366)):
        return as_dates(spelt("{}-{}", "year", "day"), "%Y-%j")
    if "month" in parts and "day" in parts and _counts_within(parts["month"], parts["day"], 31):
        raise PfcoreError(
            f"columns {parts['month'].label} and {parts['day'].label} make no date without a year; "
            "add a column of years, or choose one column with records.time_column"
        )
    return None, []


def _has_clock(parts: dict[str, Column], others: list[Column]) -> bool:
    return "hour" in parts or any(_may_be_clock(column) or ":" in column.cells[0] for column in others)


def _may_be_clock(column: Column) -> bool:
    return bare_name(column) in _MAYBE_CLOCK or _is_called_clock(column)


def _time_of_day(
    parts: dict[str, Column], others: list[Column], has_day: bool
) -> tuple[list[str] | None, list[Column]]:
    """Return each row's clock time as text, and the columns that it comes from."""
    spelt = [c for c in others if ":" in (c.cells[0][:3] if has_day else c.cells[0])]
    if spelt:
        cells, used = spelt[0].cells, spelt[:1]
        for part, pattern in (("second", "{}:{:0>2}"), ("millisecond", "{}.{:0>3}")):
            if part in parts and "hour" not in parts:
                cells = list(map(pattern.format, cells, parts[part].cells))
                used.append(parts[part])
        return cells, used
    units = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
    has_hour = "hour" in parts and not (_values(parts["hour"]) > 24).any()
    if has_hour and (has_day or ("minute" in parts and _counts_within(parts["hour"], parts["minute"], 59))):
        present = [part for part in units if part in parts]
        seconds = np.sum([units[part] * _values(parts[part]) for part in present], axis=0)
        return _as_clock(seconds), [parts[part] for part in present]
    for column in [*others, *parts.values()] if has_day else ():
        if _may_be_clock(column) and (seconds := _packed_clock(column)) is not None:
            return _as_clock(seconds), [column]
    return None, []


def _packed_clock(column: Column) -> np.ndarray | None:
    """The seconds since midnight in a column such as 0930 beside a date. None if it is a time by itself."""
    numbers = _values(column)
    if not np.isfinite(numbers).all() or numbers.min() < 0 or not np.ptp(numbers):
        return None
    is_evident = _is_called_clock(column) or _is_padded(column)
    if not is_evident and (numbers.max() < 100 or (np.diff(numbers) > 0).all()):
        return None
    form = _clock_format(column, numbers)
    hours, rest = np.divmod(numbers if form == "%H%M%S" else 100 * numbers, 10000)
    minutes, seconds = np.divmod(rest, 100)
    since_midnight = 3600 * hours + 60 * minutes + seconds
    if minutes.max() >= 60 or seconds.max() >= 60 or since_midnight.max() > 86400:
        return None
    if not is_evident and len(set(np.round(np.diff(since_midnight) % 86400, 3))) > 1:
        warn(f'column {column.label} is read as the time of day, "{form}"; write it as 09:30 to confirm that')
    return since_midnight


def _as_clock(seconds: np.ndarray) -> list[str]:
    """Format times of day as 09:30. Seconds and their fractions appear only if some row has them."""
    micro = np.round(1e6 * seconds)
    width = 5 if not (micro % 6e7 > 0).any() else 8 if not (micro % 1e6 > 0).any() else 15
    return [
        f"{each // 36e8:02.0f}:{each // 6e7 % 60:02.0f}:{each % 6e7 / 1e6:09.6f}"[:width]
        for each in micro.tolist()
    ]
