"""From the bytes of a table to a record."""

import re

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.inputs.text import decode
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import DASHES, Column, read_numbers
from pfcore.records.tables.layout import Table, parse_table
from pfcore.records.tables.roles import choose_columns
from pfcore.records.tables.rows import ABSENT
from pfcore.records.tables.times import check_times

_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|mean|average):?\s*")


def read_table(data: bytes, settings: TableSettings, channels: int) -> tuple[np.ndarray, float | None]:
    """Observations (time, channel), and the length of a step if a column of numbers gives one."""
    names = [*(settings.columns or ()), str(settings.time_column)]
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
    observed, time_columns = _choose_below_units(table.columns, settings, channels)
    values = read_numbers(observed, settings.decimal, table.delimiter, settings.missing or ())
    if np.isnan(values).all():
        raise PfcoreError(f"column {observed[0].label}: every observation is missing; check records.columns")
    if time_columns:
        steps, spacing = check_times(time_columns, settings, table.delimiter)
        length = steps[-1] + 1
    else:
        empty = _empty_steps(table, settings.blank_lines)
        steps = np.arange(len(values)) + np.searchsorted(empty, observed[0].lines)
        length, spacing = len(values) + len(empty), None
    record = np.full((length, values.shape[1]), np.nan)
    record[steps] = values
    return record, spacing


def _choose_below_units(
    columns: list[Column], settings: TableSettings, channels: int
) -> tuple[list[Column], list[Column]]:
    """Dashes under the header may say that the columns have no units, or that a first step is missing."""
    marks = {column.cells[0].strip() for column in columns} - {"", ABSENT}
    if not marks or marks - DASHES or len(columns[0].cells) == 1 or not any(c.names for c in columns):
        return choose_columns(columns, settings, channels)
    below = [column._replace(cells=column.cells[1:], lines=column.lines[1:]) for column in columns]
    observed, times = choose_columns(below, settings, channels)
    if times:
        return observed, times
    if marks <= set(settings.missing or ()):
        return [columns[column.position] for column in observed], []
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
