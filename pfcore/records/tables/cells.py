"""Split a table's text into cells, and read what each cell holds."""

import csv
import re
import unicodedata
from collections.abc import Collection, Sequence
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from pfcore.errors import PfcoreError, warn

# A cell holds a number in one of several regional formats, a missing value, or text.

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "none", "missing"}
)
DASHES = frozenset({"-", "--", "–", "—"})
MISSING |= DASHES | {".", ".."}

#: Stands for a formula that a workbook holds without its result.
UNCOMPUTED = "#FORMULA!"

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_VALUE = re.compile(
    rf"(?i)[-+−($€£<>~]{{0,2}}\s*([.,]?\d|inf(inity)?$)|(({_MONTHS})\w*|q)\W*\d|\w+,? \d+ ({_MONTHS})"
)


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}
_MAYBE_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}\.\d{3}\s*")
_CUSTOMARY = re.compile(
    r"-?(9{2,}(\.9+)?|9\.9{2,}|9{3,}0|8{3,}|7{3,}|3276[78]|65535|1e\+[23]\d|9\.96921e\+36|3\.40282\de\+38)"
    r"|-9(\.9)?|-2\.147484e\+09|-?9\.9+e\+\d+"
)
_ENOUGH = 8  # distinct values, to tell what is usual in a series


class Column(NamedTuple):
    names: list[str]  # one from each header row, the likeliest first
    position: int
    cells: list[str]
    lines: Sequence[int]

    @property
    def label(self) -> str:
        return f'"{self.names[0]:.40}"' if self.names else str(self.position + 1)

    def error(self, row: int, problem: str) -> PfcoreError:
        return PfcoreError(f"line {self.lines[row]}, column {self.label}: {problem}")

    def quoted(self, row: int) -> str:
        return f'"{self.cells[row].strip():.40}"'


def plain(cell: str) -> str:
    """A cell without typography: full-width digits, no-break spaces, the minus sign."""
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")).strip()


def is_missing(cell: str, marks: Collection[str] = ()) -> bool:
    return cell.strip().casefold() in MISSING or cell.strip() in marks


def looks_like_value(cell: str) -> bool:
    """Whether a cell is meant as a number or a date, however badly it is spelt."""
    return _VALUE.match(cell.strip()) is not None


def as_number(cell: str, decimal: str) -> float | None:
    """The number that a cell spells with this decimal mark, if it spells one."""
    cell = plain(cell)
    return float(cell.translate(_TO_PYTHON[decimal])) if _SPELLINGS[decimal].fullmatch(cell) else None


def read_numbers(
    columns: Sequence[Column], decimal: str | None, delimiter: str | None, marks: Collection[str] = ()
) -> np.ndarray:
    """The columns as (row, column) numbers, NaN where missing. They share one decimal mark."""
    decimal = decimal or _decimal_mark(columns, delimiter)
    values = np.column_stack([_read_column(column, decimal, marks) for column in columns])
    for mark in marks:
        if (number := as_number(mark, ".")) is not None:
            values[values == number] = np.nan
    if np.isinf(values).any():
        row, index = np.argwhere(np.isinf(values))[0]
        column = columns[index]
        raise column.error(row, f"{column.quoted(row)} is not finite; leave the cell empty if it is missing")
    return values


def _read_column(column: Column, decimal: str, marks: Collection[str]) -> np.ndarray:
    joined = "\0".join(column.cells)
    # float() is ten times as fast as the full grammar, and agrees with it where these signs are absent.
    quick = "_" not in joined and (decimal == "." or "." not in joined)
    cells = joined.replace(",", ".").split("\0") if quick and decimal == "," else column.cells
    values = []
    for row, cell in enumerate(cells):
        if quick:
            try:
                values.append(float(cell))
                continue
            except ValueError:
                cell = column.cells[row]
        number = np.nan if is_missing(cell, marks) else as_number(cell, decimal)
        if number is None:
            raise column.error(row, _why_no_number(column.quoted(row), cell, decimal))
        values.append(number)
    return np.array(values, dtype=float)


def _why_no_number(quoted: str, cell: str, decimal: str) -> str:
    if cell == UNCOMPUTED:
        return "holds a formula that was never computed; open the workbook in a spreadsheet and save it"
    if as_number(cell, "," if decimal == "." else ".") is not None:
        return (
            f'{quoted} does not have the decimal mark "{decimal}"; use one mark throughout (records.decimal)'
        )
    return (
        f"{quoted} is not a number; correct it, list it in records.missing if it marks a missing value, "
        "or start the line with # if it is a note"
    )


def _decimal_mark(columns: Sequence[Column], delimiter: str | None) -> str:
    if delimiter == "," and not any("," in "".join(column.cells) for column in columns):
        return "."
    doubtful: tuple[Column, int] | None = None
    whole = padded = False
    for column in columns:
        for row, cell in enumerate(column.cells):
            if whole and "." not in cell and "," not in cell:  # it has nothing more to tell
                continue
            point, comma = as_number(cell, "."), as_number(cell, ",")
            if point == comma:
                whole |= point is not None
            elif point is None or comma is None:
                return "." if comma is None else ","
            else:
                doubtful = doubtful or (column, row)
                padded |= cell.strip().endswith("0")
    if doubtful is None:
        return "."
    # Every mark is followed by exactly three digits, so it may part thousands.
    column, row = doubtful
    if _MAYBE_THOUSANDS.fullmatch(column.cells[row]):
        # No program that writes 963 for a whole number writes 1.120 for 1.12.
        if delimiter != ";" and not (whole and padded):
            return "."
    elif delimiter == ";" and not (whole and padded):
        return ","
    point, comma = (as_number(column.cells[row], mark) for mark in ".,")
    raise column.error(
        row, f'{column.quoted(row)} may be {point:g} or {comma:g}; set records.decimal to "." or ","'
    )


def warn_of_sentinels(values: np.ndarray, name: str, advice: str = "replace it with NaN") -> None:
    """Notice values such as -999, which instruments and archives write where a measurement is missing."""
    for value, count in _sentinels(values[~np.isnan(values)]):
        warn(
            f"{name}: {value:.7g} occurs {'once' if count == 1 else f'{count} times'}, far from the other "
            f"values, and is read as data; if it marks a missing value, {advice}"
        )


def _sentinels(values: np.ndarray) -> list[tuple[float, int]]:
    distinct, counts = np.unique(values, return_counts=True)
    # An archive may use two marks, such as -999 and -888, and one must not hide the other.
    ends = {index for index in (0, 1, len(distinct) - 2, len(distinct) - 1) if 0 <= index < len(distinct)}
    customary = {index for index in ends if _CUSTOMARY.fullmatch(f"{distinct[index]:.7g}")}
    found = []
    for index in sorted(ends):
        value, count = float(distinct[index]), int(counts[index])
        if count == 1 and index not in customary:
            continue
        rest = np.delete(distinct, list(customary | {index}))
        if len(rest) < (2 if index in customary else _ENOUGH):
            continue
        low, high = float(rest[0]), float(rest[-1])
        distance, is_only_negative = max(low - value, value - high), value < 0 <= low
        if index not in customary:
            is_far = distance > 3 * (high - low) or (value == -1 and is_only_negative)
        elif abs(value) < 99 or (value == 99 and count == 1):  # ordinary numbers too
            is_far = len(rest) >= _ENOUGH and (distance > 3 * (high - low) or is_only_negative)
        else:
            is_far = distance > (high - low) / 2 or is_only_negative
        if is_far:
            found.append((value, count))
    return found


# Cut a table's text into lines and cells.

# A spreadsheet's #N/A, #DIV/0! or ##### is a cell, not a comment.
_COMMENT = re.compile(r"\s*(```|#(?!N/A|NV\b|[A-Z/0]+[!?]|#{2,}\s*([,;\t]|$)))")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def split_line(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line. With no delimiter, the table has one column."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip(" ")
    elif '"' not in line:
        return line.split(delimiter) if delimiter else [line]
    try:
        return next(csv.reader([line], delimiter=delimiter or "\0", skipinitialspace=True)) or [""]
    except csv.Error:  # a cell beyond the csv module's limit, which is no number either
        return [line]


def numbered_lines(text: str) -> tuple[list[str], Sequence[int]]:
    """The lines of a text and their numbers. A quoted cell that holds line ends stays in one line."""
    lines = text.removesuffix("\n").split("\n")
    if '"' not in text or not any(count % 2 for count in map(str.count, lines, repeat('"'))):
        return lines, range(1, len(lines) + 1)
    joined: list[str] = []
    numbers: list[int] = []
    is_open = False
    for number, line in enumerate(lines, 1):
        odd = line.count('"') % 2 == 1
        if is_open:
            joined[-1] += " " + line
            is_open = not odd
        else:
            joined.append(line)
            numbers.append(number)
            # A quote inside a cell, as in 5", opens nothing.
            is_open = odd and not is_comment(line) and bool(re.search(r'(^|[,;\t|]) *"([^"]|"")*$', line))
    if is_open:
        raise PfcoreError(f'line {numbers[-1]}: a quote (") opens here and is never closed')
    return joined, numbers


def find_delimiter(lines: list[str], decimal: str | None) -> str | None:
    """What parts the cells of most lines that hold values; None for a single column."""
    lines = [line for line in lines if line.strip() and not is_comment(line)]
    body = [line for line in lines[len(lines) // 2 :] if not is_missing(line)]
    for delimiter in "\t;|, ":
        rows = [split_line(line, delimiter) for line in body]
        parted = sum(len(row) > 1 and any(map(looks_like_value, row)) for row in rows)
        if parted and delimiter in ", " and _is_one_column(lines, body, delimiter, decimal):
            return None
        if parted and 2 * sum(len(row) > 1 for row in rows) >= len(rows):
            return delimiter
    return None


def _is_one_column(lines: list[str], body: list[str], delimiter: str, decimal: str | None) -> bool:
    """Whether "1,5" or "1 120" is one number: so it is under a header of one name."""
    if any(as_number(line, ",") is None and as_number(line, ".") is None for line in body):
        return False
    if delimiter == "," and decimal == ",":
        return True
    labels = [
        line
        for line in lines[: len(lines) - len(body)]
        if not looks_like_value(line) and not is_missing(line)
    ]
    if not labels or len(split_line(labels[-1], delimiter)) > 1:
        return False
    leading = [as_number(split_line(line, delimiter)[0], ".") or 0 for line in body]
    if len(body) >= 5 and all(after - before == 1 for before, after in pairwise(leading)):
        raise PfcoreError(
            f'"{body[0].strip()}" may be one number, or a time and a value; '
            "name every column in the header, or set records.decimal or records.delimiter"
        )
    return True


def split_columns(
    lines: list[str], numbers: Sequence[int], delimiter: str | None, width: int
) -> list[list[str]]:
    """The cells of the lines, column by column. A row may not hold more than `width` cells."""
    text = (delimiter or "").join(lines)
    if '"' not in text and delimiter is None:
        return [lines]
    if '"' not in text and delimiter not in (None, " "):
        counts = set(map(str.count, lines, repeat(delimiter or "")))
        if counts == {width - 1}:  # a million rows take this path
            cells = text.split(delimiter)
            return [cells[index::width] for index in range(width)]
    cells = []
    for line, number in zip(lines, numbers, strict=True):
        row = split_line(line, delimiter)
        if len(row) != width:
            row = _fit(row, width, number, is_blank=not line.strip())
        cells += row
    return [cells[index::width] for index in range(width)]


#: Stands for a cell that a short row lacks; harmless in a column that is not read.
ABSENT = "\x01"


def _fit(row: list[str], width: int, number: int, is_blank: bool) -> list[str]:
    if any(cell.strip() for cell in row[width:]):
        raise PfcoreError(
            f"line {number}: has {len(row)} cells, and the table has {width}; "
            "put quotes around a cell that holds the delimiter, or set records.delimiter"
        )
    return row[:width] + ["" if is_blank else ABSENT] * (width - len(row))
