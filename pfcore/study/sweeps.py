"""Studies that have several parts: a sweep over one key, or the parameter values that `at` lists."""

import hashlib
import json
import math
import os
import re
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pfcore.errors import PfcoreError, located, suggest
from pfcore.inputs.text import decode, locate, read_bytes
from pfcore.models.base import as_plain, parameter_checks
from pfcore.records.settings import TableSettings
from pfcore.records.tables.cells import Column, as_number, is_missing, plain
from pfcore.records.tables.layout import parse_table
from pfcore.records.tables.reading import is_workbook, sheet_as_text
from pfcore.study.model_source import ModelSource
from pfcore.study.settings import StudySettings
from pfcore.study.study import Sweep
from pfcore.validation import Settings

# A sweep: one dotted key, and a sub-study for each of its values.

_MAX_VALUES = 1000


def parse_sweep(sweep: Any) -> Sweep:
    """Check the value of a study's `sweep` key."""
    if not isinstance(sweep, Mapping) or len(sweep) != 1:
        raise PfcoreError("must hold one dotted key and its values, as in {records.steps: [100, 1000]}")
    ((key, values),) = sweep.items()
    if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
        raise PfcoreError(f"{key}: must be a list of values; the key is dotted, as in model.parameters.mu")
    if len(values) > _MAX_VALUES:
        raise PfcoreError(f"{key}: has {len(values)} values; the limit is {_MAX_VALUES}")
    keys = [name for name in StudySettings.model_fields if name not in ("name", "sweep", "at")]
    if (first := str(key).partition(".")[0]) not in keys:
        raise PfcoreError(f"{first}: is not a key that can be swept; {suggest(first, keys)}")
    try:
        values = json.loads(json.dumps(list(values), default=lambda value: value.tolist()))
    except AttributeError:
        raise PfcoreError(f"{key}: the values must be numbers, text, lists or mappings") from None
    for index, value in enumerate(values):
        if value in values[:index]:
            raise PfcoreError(f"{key}: {shown(value)} is listed twice; list it once")
    return Sweep(key, values)


def with_value(values: Any, key: str, value: Any, above: str = "") -> dict[str, Any]:
    """A copy of the nested `values` with `value` at the dotted `key`; `filters.*` stands for every filter."""
    if isinstance(values, Settings):
        values = values.model_dump(exclude_unset=True)
    if not isinstance(values, Mapping | None):
        raise PfcoreError(f"{above}: holds a value, so it has no key {key}")
    copy = {str(name): inner for name, inner in (values or {}).items()}
    head, _, rest = key.partition(".")
    heads = [head]
    if above == "filters" and head == "*":
        heads = list(copy)
    elif above == "filters":
        # A filter's name may itself hold dots.
        heads = sorted((name for name in copy if f"{key}.".startswith(f"{name}.")), key=len)[-1:]
        if not heads:
            raise PfcoreError(f"filters.{head}: no such filter; {suggest(head, [*copy, '*'])}")
        rest = key[len(heads[0]) + 1 :]
    for name in heads:
        copy[name] = with_value(copy.get(name), rest, value, f"{above}.{name}".lstrip(".")) if rest else value
    return copy


def shown(value: Any) -> str:
    """Format a swept value for a message."""
    return f"{value if isinstance(value, str) else json.dumps(value):.60}"


def label(key: str, value: Any) -> str:
    """Name a sub-study's folder. The name depends on no other value, so a sweep can grow and be reordered."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    text = value if isinstance(value, str) else json.dumps(value, sort_keys=True)
    # Lower case, because some file systems do not tell the cases apart.
    safe = re.sub(r"[^a-z0-9_.+-]+", "_", text.lower())[:40].strip("_.")
    if safe != text or not safe:
        safe += "-" + hashlib.sha256(ascii(text).encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_]', '_', key.rpartition('.')[2]):.40}={safe}"


# A study's `at` key: a table of parameter values, with one point in each row.

MAX_POINTS = 1000
_ENTRY = re.compile(r"(\w+)\s*\[\s*(\d+(?:\s*,\s*\d+)*)\s*\]")
_TRUTH_VALUES = {"true": True, "false": False}


class Point(NamedTuple):
    """The parameters that a row sets, and how many rows repeat them, as the draws of a Markov chain do."""

    values: dict[str, Any]
    #: The first row that holds it, counted from 1, and how a message names that row.
    row: int
    place: str
    repeats: int


def read_points(given: Any, folder: Path, source: ModelSource, base: Mapping[str, Any]) -> list[Point]:
    """The distinct points of a file, a DataFrame or a list of mappings, each checked against the model.

    `base` holds the parameters that the study sets for every point.
    """
    is_file = isinstance(given, str | os.PathLike)
    with located(str(given) if is_file else ""):
        rows = _file_rows(locate(os.fspath(given), folder)) if is_file else _python_rows(given)
        if not rows:
            raise PfcoreError("holds no rows; give one point in each row, under the parameters' names")
        points: dict[str, Point] = {}
        for number, (origin, cells) in enumerate(rows, 1):
            place = f"row {number}{origin}"
            with located(place):
                values = _parameters(cells, source, base)
                model = source.build({**base, **values})
            # As the model holds them, so that 2 and 2.0 are one point.
            values = {name: as_plain(getattr(model, name)) for name in values}
            point = points.get(key := repr(sorted(values.items())), Point(values, number, place, 0))
            points[key] = point._replace(repeats=point.repeats + 1)
            if len(points) > MAX_POINTS:
                raise PfcoreError(
                    f"has more than {MAX_POINTS} different points, which is the limit. Each gets a study of "
                    "its own, so thin the table; 20 to 50 draws usually show the spread"
                )
    return list(points.values())


def _python_rows(given: Any) -> list[tuple[str, dict[str, Any]]]:
    if hasattr(given, "columns") and hasattr(given, "index"):
        _refuse_repeated([str(name) for name in given.columns])
        return [
            (f" (index {label!s:.40})", {str(name): as_plain(value) for name, value in row.items()})
            for label, row in zip(given.index, given.to_dict("records"), strict=False)
        ]
    if isinstance(given, Mapping):
        columns = {name: as_plain(column) for name, column in given.items()}
        if not all(isinstance(column, list) for column in columns.values()):
            given = [columns]
        elif len({len(column) for column in columns.values()}) > 1:
            raise PfcoreError("its columns differ in length; give each parameter one value for each point")
        else:
            given = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if not isinstance(given, list | tuple) or not all(isinstance(row, Mapping) for row in given):
        raise PfcoreError(
            f"must name a table's file, or be a DataFrame or a list such as [{{sd: 0.1}}]; not {given!r:.60}"
        )
    return [("", {str(name): as_plain(value) for name, value in row.items()}) for row in given]


def _file_rows(path: Path) -> list[tuple[str, dict[str, Any]]]:
    data = read_bytes(path)
    if is_workbook(data):
        text, delimiter = sheet_as_text(data, TableSettings.checked({})), "\t"
    else:
        text, delimiter = decode(data)[0], None
    # The names are on the first line that is neither empty nor a comment. Guessing could skip a bad row.
    lines = enumerate(text.splitlines(), 1)
    header = next((n for n, line in lines if line.strip(" \t,;") and not re.match(r'\s*#|"?sep=', line)), 0)
    if not header:
        return []
    table = parse_table(text, TableSettings.checked({"delimiter": delimiter, "header_line": header}))
    # pandas and R write their row labels first, under no name.
    columns = [
        column
        for column in table.columns
        if column.names or (column.position > 0 and any(map(str.strip, column.cells)))
    ]
    for column in columns:
        if not column.names:
            raise PfcoreError(
                f"column {column.label} has no name in line {header}; name it, or begin a title with #"
            )
    _refuse_repeated([column.names[0] for column in columns])
    return [
        (f" (line {line})", {plain(column.names[0]): _cell(column, row) for column in columns})
        for row, line in enumerate(table.columns[0].lines)
    ]


def _refuse_repeated(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise PfcoreError(f'there are two columns "{name:.40}"; keep one')


def _cell(column: Column, row: int) -> Any:
    """Read a cell as a number if possible. Parameters have no thousands separators, so a comma is decimal."""
    text = plain(column.cells[row])
    if not text or (is_missing(text) and text != "none"):
        return None
    number = as_number(text, "," if "," in text and "." not in text else ".")
    if number is None:
        return _TRUTH_VALUES.get(text.lower(), text)
    return int(number) if re.fullmatch(r"[-+]?\d{1,15}", text) else number


def _parameters(cells: Mapping[str, Any], source: ModelSource, base: Mapping[str, Any]) -> dict[str, Any]:
    """Turn a row into complete parameters.

    A column such as `beta[2]` sets one entry of a vector or a matrix.
    """
    kind = source.template if isinstance(source.template, type) else type(source.template)
    names, values = list(parameter_checks(kind)), dict[str, Any]()
    if not cells:
        raise PfcoreError("sets no parameter")
    for column, value in cells.items():
        entry = _ENTRY.fullmatch(column)
        name = entry[1] if entry else column
        if name not in names:
            raise PfcoreError(
                f'unknown column "{column:.40}", which is not a parameter of {kind.__name__}; '
                f"{suggest(name, names) if names else 'that model has no parameters'}"
            )
        if value is None or (isinstance(value, float) and math.isnan(value)):
            raise PfcoreError(f"{column}: the value is missing; every point needs one")
        if entry is None:
            values[name] = value
            continue
        if name in cells:
            raise PfcoreError(f'{column}: the column "{name}" sets all of this parameter; keep one of them')
        whole = values.get(name, base.get(name, getattr(source.template, name, None)))
        values[name] = _with_entry(whole, [int(index) for index in entry[2].split(",")], value, column)
    return values


def _with_entry(whole: Any, indices: list[int], value: Any, column: str) -> Any:
    shape = np.shape(whole)
    if len(shape) != len(indices) or any(index >= size for index, size in zip(indices, shape, strict=True)):
        held = (
            f"has the shape {shape}, and its entries count from 0" if shape else "is not a vector or a matrix"
        )
        raise PfcoreError(f"{column}: there is no such entry; the parameter {held}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise PfcoreError(f"{column}: must be a number, not {value!r:.40}")
    inner = changed = deepcopy(as_plain(whole))
    for index in indices[:-1]:
        inner = inner[index]
    inner[indices[-1]] = value
    return changed
