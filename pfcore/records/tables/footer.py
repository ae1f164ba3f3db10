"""Find the notes below a table: its source, its copyright, its footnotes."""

import re

from pfcore.records.tables.cells import as_number, is_missing, looks_like_value

_LONGEST = 400  # lines
_OPENING = re.compile(
    r"(?i)\W*(©|\(c\)|copyright\b|all rights\b|https?://|www\.|doi:|end of\b|[-=_*]{4,}\W*$"
    r"|\d+ (rows?|records?)\b|(data )?(from|courtesy|provided|downloaded|retrieved|generated|exported)\s\w"
    r"|(data )?(sources?|notes?|footnotes?|quellen?|fuente|fonte|bron|stand|credits?|licen[cs]e)\s*:)|.*©"
)
_WORD = re.compile(r"[^\W\d_]{2,}")
_DELIMITER = re.compile(r"[,;\t|]")


def footer_start(lines: list[str], marks: list[str]) -> int:
    """The index of the footer's first line, with the empty lines above it; len(lines) if there is none.

    A last row with a mistake in it must be refused and not dropped, so a note has to be plainly prose.
    """
    last = len(lines) - 1
    while last >= 0 and not _is_row(lines[last], marks):
        last -= 1
        if last < len(lines) - _LONGEST:
            return len(lines)
    if last < 0:
        return len(lines)
    for index in range(last + 1, len(lines)):
        if _is_note(lines[index], lines[last], is_set_off=not _cells(lines[index - 1])):
            while not _cells(lines[index - 1]) and index > last + 1:
                index -= 1
            return index
    return len(lines)


def _cells(line: str) -> list[str]:
    cells = [cell.strip(' "\xa0') for cell in _DELIMITER.split(line)]
    return [cell for cell in cells if cell]


def _is_number(cell: str) -> bool:
    return as_number(cell, ".") is not None


def _is_row(line: str, marks: list[str]) -> bool:
    cells = _cells(line)
    if not cells or line.lstrip().startswith("#"):
        return False
    if _OPENING.match(cells[0]):
        # "Source: Cobb, 1978" is a note. Beside other numbers, the words may be a row's label.
        return any(
            _is_number(cell) and not re.fullmatch(r"(1[5-9]|20)\d\d|\d\d?", cell) for cell in cells[1:]
        )
    words = len(_WORD.findall(cells[0]))
    if is_missing(cells[0], marks) or (looks_like_value(cells[0]) and words < 2):
        return True
    if words >= 4 and len(cells) > 1:  # a sentence may end in a year
        return any(_is_number(cell) and not re.fullmatch(r"(19|20)\d\d", cell) for cell in cells[1:])
    if len(cells) > 1:
        return any(_is_number(cell) or is_missing(cell, marks) for cell in cells[1:])
    return words <= 2 and _is_number(cells[0].split()[-1])


def _is_note(line: str, last_row: str, is_set_off: bool) -> bool:
    cells = _cells(line)
    if not cells or line.lstrip().startswith("#"):
        return False
    if _OPENING.match(cells[0]):
        return True
    words = len(_WORD.findall(cells[0]))
    is_shorter = len(_DELIMITER.findall(line)) < len(_DELIMITER.findall(last_row))
    if not looks_like_value(_cells(last_row)[0]):  # the rows begin with words too
        return words >= 2 and is_shorter
    if looks_like_value(cells[0]):  # a numbered footnote, unless it is a row with a remark
        return is_set_off and words >= 2 and not any(map(_is_number, cells[0].split()[1:2] + cells[1:]))
    return words >= (2 if is_set_off or is_shorter or cells[0][0] in "*†" else 4)
