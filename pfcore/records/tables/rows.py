"""Cut a table's text into lines and cells."""

import csv
import re
from collections.abc import Sequence
from itertools import pairwise, repeat

from pfcore.errors import PfcoreError
from pfcore.records.tables.cells import as_number, is_missing, looks_like_value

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
