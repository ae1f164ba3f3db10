"""From the bytes of a table to a record."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.errors import PfcoreError, warn
from pfcore.inputs.text import decode
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import DASHES, Column, read_numbers, warn_of_sentinels
from pfcore.records.tables.layout import Table, parse_table
from pfcore.records.tables.roles import Roles, choose_columns, choose_covariates, unused_times
from pfcore.records.tables.rows import ABSENT
from pfcore.records.tables.times import Times, check_times
from pfcore.records.tables.workbook import is_workbook, sheet_as_text
from pfcore.records.times import Zone, fill_rows, fill_times, zone_of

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
