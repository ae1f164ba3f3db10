"""The symbols for what a method reads of a record's row, and their values."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from pfcore.compiler.tracing.arrays import vector
from pfcore.compiler.tracing.context import Untraceable
from pfcore.compiler.tracing.graph import Expr, Value, symbol
from pfcore.errors import ModelError
from pfcore.models.arguments import Rows
from pfcore.models.covariates import table_times, unknown_covariate, vectors_among
from pfcore.models.record import Record

START, DT, ROW_TIME, SUBSTEPS = (symbol(f"rows:{name}") for name in ("start", "dt", "time", "substeps"))
_TABLE_START, _TABLE_DT, _TABLE_RECORD = (symbol(f"table:{name}") for name in ("start", "dt", "record"))
_KINDS = ("rows", "table", "u", "u_start", "y_previous")


class TracedCovariates:
    """`u` in traced code. The sample tells which covariates are vectors, and which are interpolated.

    An interpolated covariate is a row symbol at the row's time and at the start of its interval. Only the
    sub-steps between those look it up in its table, which then becomes part of the graph.
    """

    def __init__(self, sample: Record | None, at_start: bool, read: dict[str, None], substep: Value = None):
        self._sample, self._at_start, self._read, self._substep = sample, at_start, read, substep
        self._vectors = vectors_among(sample.covariates if sample else ())
        self._cell: Value = None

    def __getitem__(self, name: str) -> Value:
        if not isinstance(name, str):
            raise KeyError(f'covariates go by name, as in u["temp"], and not by {name!r:.40}')
        if name in self._vectors:
            return vector(map(self.__getitem__, self._vectors[name]))
        self._read[name] = None
        place = self._sample.table if self._sample else None
        if place is None or name not in place.table.columns:
            return symbol(f"u:{name}")
        if self._substep is None:
            return symbol(f"{'u_start' if self._at_start else 'u'}:{name}")
        time = _TABLE_START + self._substep * (_TABLE_DT / SUBSTEPS)
        if self._cell is None:
            self._cell = place.table.cell(time)
        return place.table.value(name, time, self._cell, _TABLE_RECORD)

    def __getattr__(self, _: Any = None) -> NoReturn:
        raise Untraceable('it uses u other than by name, as in u["temp"]')

    __iter__ = __contains__ = __len__ = __getattr__


def at_substep(u: TracedCovariates, substep: Value) -> TracedCovariates:
    return TracedCovariates(u._sample, True, u._read, substep)


def is_row_symbol(expr: Expr) -> bool:
    return expr.op == "symbol" and expr.data.partition(":")[0] in _KINDS


def values_by_row(symbols: Sequence[Expr], rows: Rows, record: Record, model_name: str) -> np.ndarray:
    """The value of each symbol at each row, as an array (row, symbol)."""
    values, place = np.empty((len(record), len(symbols))), record.table
    times: Any = table_times(record, rows) if place else None
    for column, expr in zip(values.T, symbols, strict=True):
        kind, _, name = expr.data.partition(":")
        if kind == "rows":
            column[:] = getattr(rows, name)
        elif kind == "y_previous":
            column[:] = rows.y_previous[:, int(name)]
        elif place and kind == "table":
            column[:] = place.record if name == "record" else getattr(times, name)
        elif place and kind == "u_start":
            column[:] = place.table.at(name, times.start, place.record)
        elif kind == "u" and name in record.covariates:
            column[:] = record.covariates[name]
        else:
            raise ModelError(f"{model_name}: {unknown_covariate(name, record.covariates)}")
    return values
