"""Find the header and the rows of data among titles, units, comments, footers and blank lines."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import compress
from statistics import mode
from typing import NamedTuple

from pfcore.errors import PfcoreError, warn
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import (
    DASHES,
    Column,
    as_number,
    find_delimiter,
    is_comment,
    is_missing,
    looks_like_value,
    numbered_lines,
    plain,
    split_columns,
    split_line,
)

_SAMPLE = 400  # lines from which the layout is judged
_UNIT = re.compile(r"[(\[].*[)\]]|units?", re.IGNORECASE)
_SYMBOL = re.compile(r"[-–—%a]|°\w?|yr|min|deg|rad|[kcmµ]?[mgslLWV][23²³]?(/\w+)?")
# Neither a name nor a unit: taking a row of these for part of the header would lose a step.
_NO_VALUE = re.compile(r"#[A-Z/0]+[!?]|[?*]+|#{2,}|n\.?d\.?|err(or)?", re.IGNORECASE)

_LONGEST = 200  # lines of a footer
_CREDIT = re.compile(
    r"(?i)\W*(\(c\)\s|copyright\s|all rights\s"
    r"|(data )?(sources?|notes?|footnotes?|quellen?|fuente|fonte|bron|stand|credits?|licen[cs]e)\s*:)|.*©"
)
# These begin a note only below rows that begin with a number or a date.
_OPENING = re.compile(
    r"(?i)\W{0,3}(https?://|www\.|doi:|end of\b|\d+ (rows?|records?)\b"
    r"|(data )?(from|courtesy|provided|downloaded|retrieved|generated|exported)\s\w)|[-=_*]{4,}\W*$"
)
_YEAR = re.compile(r"(1[5-9]|20)\d\d\.?")
_WORD = re.compile(r"[^\W\d_]{2,}")
_DELIMITER = re.compile(r"[,;\t|]")


class Table(NamedTuple):
    columns: list[Column]
    delimiter: str | None
    #: Lines among the data that hold nothing, or only delimiters: (line number, text).
    empty_lines: list[tuple[int, str]]


def header_key(name: str) -> str:
    """A column's name without what people vary: letter case, spaces, the form of accents."""
    return " ".join(plain(name).casefold().split())


def parse_table(text: str, settings: TableSettings) -> Table:
    """The columns of a table, without its empty lines."""
    lines, numbers = numbered_lines(text)
    delimiter: str | None = settings.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's hint
        delimiter, lines[0] = delimiter or declared[1], ""
    skipped = sum(number < (settings.header_line or 0) for number in numbers[: settings.header_line or 0])
    lines, numbers = lines[skipped:], numbers[skipped:]
    end = _footer_start(lines, settings.missing or [])
    end = _end_of_first_table(lines[:end], numbers, settings)
    lines, numbers = lines[:end], numbers[:end]
    delimiter = delimiter or find_delimiter(lines[:_SAMPLE], settings.decimal)
    headers, start, width = _find_header(lines[:_SAMPLE], numbers, delimiter, settings)

    lines, numbers = lines[start:], numbers[start:]
    if "#" in text or "`" in text:
        lines, numbers = _keep(lines, numbers, [not is_comment(line) for line in lines])
    blanks = " \t\xa0" + ('"' + delimiter if delimiter else "")
    filled = [bool(line.strip(blanks)) for line in lines]
    empty_lines = [] if all(filled) else [(numbers[i], lines[i]) for i, full in enumerate(filled) if not full]
    if empty_lines:
        lines, numbers = _keep(lines, numbers, filled)
    if not lines:
        raise PfcoreError("holds no rows of data")
    columns = [
        Column(
            [row[index].strip() for row in headers if row[index:] and row[index].strip()],
            index,
            cells,
            numbers,
        )
        for index, cells in enumerate(split_columns(lines, numbers, delimiter, width))
    ]
    return Table(columns, delimiter, empty_lines)


def _end_of_first_table(lines: list[str], numbers: Sequence[int], settings: TableSettings) -> int:
    """A second table shows as rows of data, an empty line, a title or a header, and more rows of data."""
    marks = settings.missing or ()

    def kind(line: str) -> str:
        cells = [cell.strip(' "') for cell in re.split(r"[,;\t|]", line)]
        cells = (
            line.split() if len(cells) == 1 and len(line.split()) > 1 and not line[:1].isalpha() else cells
        )
        values = [looks_like_value(cell) or is_missing(cell, marks) for cell in cells if cell]
        if is_comment(line) or not values:
            return ""
        return "D" if values[0] else "d" if any(values) else "w"  # data, labelled data, or words

    for index in [index for index, line in enumerate(lines) if not line.strip(' \t,;|"')]:
        if index + 1 == len(lines) or kind(lines[index + 1]) in ("", "D"):
            continue
        above, below = (
            "".join(map(kind, lines[max(index + a, 0) : index + b])) for a, b in ((-8, 0), (1, 12))
        )
        if re.search("(wD|DD)D$", above) and re.match("[dw]{0,3}w[dD]", below):
            problem = (
                f'line {numbers[index + 1]}: "{lines[index + 1].strip(" ,;"):.40}" begins a second table'
            )
            if settings.header_line is None:
                raise PfcoreError(
                    f"{problem}; set records.header_line to the line of the column names of the one to read, "
                    "or start the line with # if it is a note"
                )
            warn(f"{problem}, which is not read")
            return index
    return len(lines)


def _keep(lines: list[str], numbers: Sequence[int], kept: list[bool]) -> tuple[list[str], list[int]]:
    return list(compress(lines, kept)), list(compress(numbers, kept))


def _find_header(
    lines: list[str], numbers: Sequence[int], delimiter: str | None, settings: TableSettings
) -> tuple[list[list[str]], int, int]:
    """The header rows, the index of the line after them, and the table's width."""
    rows = {
        i: split_line(line, delimiter)
        for i, line in enumerate(lines)
        if line.strip() and not is_comment(line)
    }
    marks = settings.missing or ()
    valued = [row for row in rows.values() if any(map(looks_like_value, row))]
    bulk = valued[len(valued) // 2 :] or list(rows.values())[-1:]
    if not bulk:
        raise PfcoreError("holds no rows of data")
    width = Counter(map(len, bulk)).most_common(1)[0][0]
    numeric = [i for i in range(width) if any(row[i:] and looks_like_value(row[i]) for row in bulk)]
    numeric = numeric or list(range(width))

    if settings.header_line is not None:
        labels = [0] if settings.header_line else []
        rows[0] = split_line(lines[0].lstrip("# "), delimiter)
    else:
        labels = _label_rows(rows, numeric, marks)
        _refuse_doubtful_header(rows, labels, numeric, numbers, settings)
    headers = [rows[index] for index in labels]
    first = next((index for index in rows if index > max(labels, default=-1)), 0)
    if not labels and first and settings.header_line is None and is_comment(lines[first - 1]):
        names = split_line(lines[first - 1].lstrip("# "), delimiter)  # as numpy.savetxt writes them
        headers = [names] if len(names) == width else []
    if len(headers) > 1:
        # The fullest row that is not one of units names the columns; a title names none.
        headers = [row for row in headers[:-1] if _filled(row) > 1 or width == 1] + headers[-1:]
        headers.reverse()
        headers.sort(key=lambda row: (_holds_units(row), -_filled(row)))
    if headers:
        if delimiter == " " and len(headers[0]) == width - 1:  # R leaves the column of row names unnamed
            headers[0].insert(0, "")
        # A cell under no name is more likely half of a number that holds the delimiter.
        width = max(map(len, headers)) if _filled(headers[0]) > 1 else width
    return headers, labels[-1] + 1 if labels else first, width


def _holds_units(row: list[str]) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    return any(map(_UNIT.fullmatch, cells)) or all(map(_SYMBOL.fullmatch, cells))


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _label_rows(rows: dict[int, list[str]], numeric: list[int], marks: Collection[str]) -> list[int]:
    """The last run of rows that hold only words, before the first whole row of data."""
    labels: list[int] = []
    for index, row in rows.items():
        cells = [row[i] for i in numeric if i < len(row)]
        values = [
            looks_like_value(cell)
            or is_missing(cell, marks)
            or bool(labels and _NO_VALUE.fullmatch(cell.strip()))
            for cell in cells
        ]
        if not _filled(row):
            continue
        if not labels and len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]:
            return [index]  # pandas, with columns that have no names
        if all(values) and len(cells) == len(numeric) and _filled(cells):
            break
        # A dash among words is a column without a unit.
        if not any(
            value and cell.strip() not in {"", *DASHES} for value, cell in zip(values, cells, strict=True)
        ):
            labels = [*labels, index] if labels[-1:] == [index - 1] else [index]
        elif len(row) > 2 and sum(values) < len(values) / 2:
            labels = [index]  # names, one of which begins with a digit
    return labels


def _refuse_doubtful_header(
    rows: dict[int, list[str]],
    labels: list[int],
    numeric: list[int],
    numbers: Sequence[int],
    settings: TableSettings,
) -> None:
    """A row of data taken for the header, or the reverse, would shift every time by one."""
    index = labels[-1] if labels else next(iter(rows))
    row = [cell.strip() for cell in rows[index]]
    if not labels:
        later = "".join(cell for other in list(rows.values())[1:] for cell in other[:1])
        doubtful = row == [str(i) for i in range(len(row))] and "." in later
    elif len(numeric) > 1 or len(row) <= numeric[0]:
        doubtful = False
    else:
        name = header_key(row[numeric[0]])
        wanted = name in {"y", *map(header_key, settings.columns or ())} or _UNIT.fullmatch(name)
        above = [rows[label][numeric[0] :][:1] for label in labels[:-1]][-1:]
        named_above = any(len(cell.split()) == 1 for cells in above for cell in cells)
        is_value = re.search(r"^#|^\W+$|\s[-+]?\d+([.,]\d+)?$", name)
        doubtful = not wanted and bool(named_above or (is_value and (above or "." in name or "#" in name)))
    if doubtful:
        raise PfcoreError(
            f'line {numbers[index]}: "{", ".join(row):.60}" may be the header or a row of data; correct it, '
            "or set records.header_line to the line of the column names (0 if there is none)"
        )


class _Line:
    """One of the last lines of a file, which may be a row or a note."""

    def __init__(self, text: str, marks: list[str]) -> None:
        self.cells = [cell.strip(' "\xa0')[:200] for cell in _DELIMITER.split(text)]
        self.first = first = self.cells[0]
        self.is_empty = not any(self.cells)
        self.is_content = not self.is_empty and not first.startswith("#")
        self.words = len(_WORD.findall(first))
        self.numbers = [cell for cell in self.cells[1:] if as_number(cell, ".") is not None]
        self.has_data = any(len(cell) > 2 and not _YEAR.fullmatch(cell) for cell in self.numbers)
        # In aligned text a row is one cell, and may end in a remark: "1871  1120  very wet".
        is_value = looks_like_value(first) and (self.words < 2 or _is_aligned(first))
        self.begins_with_value = bool(first) and (is_value or is_missing(first, marks))
        self.begins_with_value &= not _OPENING.match(first) and not _CREDIT.match(first)


def _is_aligned(text: str) -> bool:
    return any(looks_like_value(part) or is_missing(part) for part in text.split()[1:2])


def _footer_start(lines: list[str], marks: list[str]) -> int:
    """The index of the footer's first line, with the empty lines above it; len(lines) if there is none.

    A last row with a mistake in it must be refused and not dropped, so a note has to be plainly prose.
    """
    tail = [_Line(line, marks) for line in lines[-_LONGEST:]]
    valued = [index for index, line in enumerate(tail) if line.begins_with_value]
    labelled = [index for index, line in enumerate(tail) if line.numbers and not line.begins_with_value]
    plain = [index for index in labelled if not _CREDIT.match(tail[index].first)]
    has_labels = len(valued) <= len(plain) or bool(valued and plain and valued[0] < plain[0] < valued[-1])
    rows = sorted(valued + plain) if has_labels else valued
    if not rows:
        return len(lines)
    width = mode(len(tail[index].cells) for index in rows)
    start = len(tail)
    for index in range(len(tail) - 1, rows[0], -1):
        line, is_set_off = tail[index], tail[index - 1].is_empty
        if not line.is_content:
            continue
        if _is_note(line, width, has_labels, is_set_off):
            start = index
        elif line.begins_with_value or line.has_data or (len(line.cells) >= width > 1 and has_labels):
            break
    while start < len(tail) and tail[start - 1].is_empty:
        start -= 1
    return len(lines) - len(tail) + start


def _is_note(line: _Line, width: int, has_labels: bool, is_set_off: bool) -> bool:
    if line.begins_with_value or (line.has_data and len(line.cells) == width):
        return False
    if _CREDIT.match(line.first):
        return True
    is_shorter = len(line.cells) < width
    if has_labels:
        return is_shorter and (line.words >= 2 or bool(_OPENING.match(line.first)))
    if _OPENING.match(line.first):
        return True
    if looks_like_value(line.first):  # a numbered footnote, or a date in words
        return line.words >= 2 and not line.numbers and (is_set_off or is_shorter)
    if is_set_off or is_shorter or line.first.startswith(("*", "†")):
        return line.words >= 2
    ending = line.first.rpartition(" ")[2]  # in aligned text, it may be the value beside a long label
    return line.words >= 4 and (as_number(ending, ".") is None or bool(_YEAR.fullmatch(ending)))
