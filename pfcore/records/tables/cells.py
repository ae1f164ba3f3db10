"""What a cell holds: a number in one of the world's spellings, a missing value, or text."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from pfcore.errors import PfcoreError, warn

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
