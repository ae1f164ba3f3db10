"""A sheet of an Excel workbook as tab-separated text, whose lines are the sheet's rows."""

import csv
import datetime
import io
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any

from pfcore.errors import PfcoreError, suggest
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import UNCOMPUTED, looks_like_value


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def sheet_as_text(data: bytes, settings: TableSettings) -> str:
    with _opened(data, values=True) as book:
        title = _choose_sheet(book.worksheets, settings.sheet)
        rows = [[_as_text(cell, settings) for cell in row] for row in _rows(book[title])]
    if any(None in row for row in rows):
        # A program that writes formulas may leave it to Excel to compute them. They would read as empty.
        with _opened(data, values=False) as book:
            for row, cells in zip(rows, _rows(book[title]), strict=True):
                for index, cell in enumerate(cells):
                    if row[index] is None and cell.data_type == "f":
                        row[index] = UNCOMPUTED
    for row in rows:
        while row and not row[-1]:
            row.pop()
    while rows and not rows[-1]:
        rows.pop()
    width, text = max(map(len, rows), default=0), io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


@contextmanager
def _opened(data: bytes, values: bool) -> Iterator[Any]:
    import openpyxl

    try:
        # openpyxl warns of the styles and extensions that it leaves out.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)) as book,
        ):
            yield book
    except PfcoreError:
        raise
    except Exception:  # zipfile, the XML parser and openpyxl each have errors of their own
        raise PfcoreError(
            "is a damaged workbook, or a zip archive of another kind; save the table as .xlsx or CSV"
        ) from None


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state a wrong size, at which reading would stop
    return iter(sheet.iter_rows())


def _choose_sheet(sheets: list[Any], wanted: str | None) -> str:
    titles = [str(sheet.title) for sheet in sheets]
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        filled = [str(sheet.title) for sheet in visible if _holds_values(sheet)] or titles[:1]
        if len(filled) > 1:
            raise PfcoreError(f"has several sheets of data ({', '.join(filled)}); choose with records.sheet")
        return filled[0]
    names = {str(position): title for position, title in enumerate(titles, 1)}
    names |= {title.strip().casefold(): title for title in titles}
    if wanted.strip().casefold() not in names:
        raise PfcoreError(f'has no sheet "{wanted}" (records.sheet); {suggest(wanted, titles)}')
    return names[wanted.strip().casefold()]


def _holds_values(sheet: Any) -> bool:
    rows = islice(_rows(sheet), 400)
    return any(looks_like_value(str(cell.value)) for row in rows for cell in row)


def _as_text(cell: Any, settings: TableSettings) -> str | None:
    """None for a cell with nothing stored in it."""
    value = cell.value
    if value is None:
        return None if cell.data_type == "n" else ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, int | float):
        return repr(value + 0).replace(".", settings.decimal or ".")
    return " ".join(str(value).split())
