"""Read a record from a text table or an Excel workbook."""

import csv
import datetime
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pfcore.errors import PfcoreError, suggest, warn
from pfcore.inputs.text import decode
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import (
    ABSENT,
    DASHES,
    UNCOMPUTED,
    Column,
    looks_like_value,
    read_numbers,
    warn_of_sentinels,
)
from pfcore.records.tables.layout import Table, parse_table
from pfcore.records.tables.roles import Roles, choose_columns, choose_covariates, unused_times
from pfcore.records.tables.times import Times, check_times
from pfcore.records.times import Zone, fill_rows, fill_times, zone_of

# Convert a sheet of an Excel workbook to tab-separated text, with one line for each row.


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
    """Return a workbook cell as text, or None if nothing is stored in it."""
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


# Read a record from the bytes of a table.

_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|mean|average):?\s*")


class TableRecord(NamedTuple):
    observations: np.ndarray  # (time, channel)
    times: np.ndarray | None
    covariates: dict[str, np.ndarray]
    spacing: float | None  # the length of a step, if a column of numbers gives one
    zone: Zone | None


def read_table(
    data: bytes,
    settings: TableSettings,
    channels: int | None,
    covariates: Sequence[str] = (),
    uneven: bool = False,
) -> TableRecord:
    """`channels` is None for a model that takes any number; `uneven`, if it takes times as they are."""
    table = _parse(data, settings, covariates)
    roles = _choose_below_units(table.columns, settings, channels, covariates)
    values = _numbers(roles.observed + roles.covariates, table, settings)
    observed = len(roles.observed)
    if np.isnan(values[:, :observed]).all():
        label = roles.observed[0].label
        raise PfcoreError(f"column {label}: every observation is missing; check records.columns")
    times = spacing = offsets = None
    if roles.times:
        steps, spacing, times, offsets = _times(table, roles, settings, uneven)
        values = fill_rows(values, steps)
    else:
        empty = _empty_steps(table, settings.blank_lines)
        steps = np.arange(len(values)) + np.searchsorted(empty, roles.observed[0].lines)
        rows, values = values, np.full((len(values) + len(empty), values.shape[1]), np.nan)
        values[steps] = rows
    lacks_times = uneven and times is None and settings.time_column is None
    if lacks_times and (column := unused_times(table.columns, roles)):
        warn(
            f"the rows are taken to be at times 1, 2, ...; set records.time_column to {column.label} "
            "if that column holds their times, or else to false"
        )
    return TableRecord(
        values[:, :observed],
        None if times is None else fill_times(times, steps),
        dict(zip(covariates, values[:, observed:].T, strict=True)),
        spacing,
        zone_of(times, offsets),
    )


def _times(table: Table, roles: Roles, settings: TableSettings, uneven: bool) -> Times:
    try:
        return check_times(roles.times, settings, table.delimiter, uneven)
    except PfcoreError as error:
        if "is repeated" not in str(error):
            raise
        column = unused_times(table.columns, roles)
        if column is None:
            raise PfcoreError(f"{error}, or name another column in records.time_column") from None
        raise PfcoreError(
            f"{str(error).partition('is repeated')[0]}is repeated, while column {column.label} rises; "
            f"set records.time_column to {column.label} if that holds the times"
        ) from None


def read_covariates(
    data: bytes, settings: TableSettings, names: Sequence[str] | None, needs_times: bool
) -> tuple[np.ndarray | None, Zone | None, dict[str, np.ndarray]]:
    """The times and named columns of a table without observations. None names every column of numbers."""
    table = _parse(data, settings, names or ())
    roles = choose_covariates(table.columns, settings, names, needs_times)
    times = offsets = None
    if roles.times:
        as_they_are = settings.model_copy(update={"gaps": "refuse"})
        _, _, times, offsets = _times(table, roles, as_they_are, uneven=True)
    elif empty := _empty_steps(table, settings.blank_lines):
        raise PfcoreError(f"line {empty[0]}: is empty; write NA in it, or set records.blank_lines to skip")
    if not roles.covariates:
        return times, zone_of(times, offsets), {}
    labels = [column.names[0] for column in roles.covariates] if names is None else names
    values = _numbers(roles.covariates, table, settings)
    return times, zone_of(times, offsets), dict(zip(labels, values.T, strict=True))


def _parse(data: bytes, settings: TableSettings, covariates: Sequence[str]) -> Table:
    if is_workbook(data):
        table = parse_table(sheet_as_text(data, settings), settings.model_copy(update={"delimiter": "\t"}))
    else:
        names = [*(settings.columns or ()), *covariates, str(settings.time_column)]
        table = parse_table(decode(data, settings.encoding, names)[0], settings)
    for column in table.columns:
        if (
            _TOTAL.fullmatch(column.cells[-1])
            and len(column.cells) > 1
            and column.cells[-2] != column.cells[-1]
        ):
            raise column.error(
                -1, f"{column.quoted(-1)} begins a row of totals; delete it, or start it with #"
            )
    return table


def _numbers(columns: list[Column], table: Table, settings: TableSettings) -> np.ndarray:
    values = read_numbers(columns, settings.decimal, table.delimiter, settings.missing or ())
    for column, numbers in zip(columns, values.T, strict=True):
        warn_of_sentinels(numbers, f"column {column.label}", "list it under records.missing")
    return values


def _choose_below_units(
    columns: list[Column], settings: TableSettings, channels: int | None, covariates: Sequence[str]
) -> Roles:
    """Dashes under the header may say that the columns have no units, or that a first step is missing."""
    marks = {column.cells[0].strip() for column in columns} - {"", ABSENT}
    if not marks or marks - DASHES or len(columns[0].cells) == 1 or not any(c.names for c in columns):
        return choose_columns(columns, settings, channels, covariates)
    below = [column._replace(cells=column.cells[1:], lines=column.lines[1:]) for column in columns]
    roles = choose_columns(below, settings, channels, covariates)
    if roles.times:
        return roles
    if marks <= set(settings.missing or ()):
        return Roles(*([columns[column.position] for column in role] for role in roles))
    raise PfcoreError(
        f"line {columns[0].lines[0]}: the dashes may be units, or a missing observation; "
        f'start the line with # if they are units, or else set records.missing to ["{min(marks)}"]'
    )


def _empty_steps(table: Table, meaning: str | None) -> list[int]:
    """The empty lines that stand for a missing observation, in a table with no times to tell."""
    if meaning is not None:
        return [number for number, _ in table.empty_lines] if meaning == "missing" else []
    last = table.columns[0].lines[-1]
    steps = []
    for number, line in table.empty_lines:
        has_cells = table.delimiter not in (None, " ") and str(table.delimiter) in line
        if has_cells and number < last:
            steps.append(number)
        elif has_cells or (number < last and len(table.columns) == 1):
            # So a spreadsheet saves an empty cell of a lone column, but also a formatted row below a table.
            raise PfcoreError(
                f"line {number}: is empty, and no time column tells whether an observation is missing there; "
                "write NA in it, or set records.blank_lines to missing or skip"
            )
    return steps
