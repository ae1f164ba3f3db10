"""Find the notes below a table: its source, its copyright, its footnotes.

A last row with a mistake in it must be refused and not dropped, so a note has to be plainly prose.
"""

import re
from statistics import mode

from pfcore.records.tables.cells import as_number, is_missing, looks_like_value

_LONGEST = 200  # lines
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


class _Line:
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


def footer_start(lines: list[str], marks: list[str]) -> int:
    """The index of the footer's first line, with the empty lines above it; len(lines) if there is none."""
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
