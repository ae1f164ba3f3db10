"""The symbols for what a method reads of a record's row, and their values."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from pfcore.compiler.tracing.context import Untraceable
from pfcore.compiler.tracing.graph import Expr, symbol
from pfcore.errors import ModelError
from pfcore.models.arguments import Rows
from pfcore.models.covariates import unknown_covariate
from pfcore.models.record import Record

START, DT, ROW_TIME, SUBSTEPS = (symbol(f"rows:{name}") for name in ("start", "dt", "time", "substeps"))
_KINDS = ("rows", "u", "y_previous")


class TracedCovariates:
    """`u` in traced code."""

    def __init__(self) -> None:
        self.names: dict[str, None] = {}

    def __getitem__(self, name: str) -> Expr:
        if not isinstance(name, str):
            raise KeyError(f'covariates go by name, as in u["temp"], and not by {name!r:.40}')
        self.names[name] = None
        return symbol(f"u:{name}")

    def __getattr__(self, _: Any = None) -> NoReturn:
        raise Untraceable('it uses u other than by name, as in u["temp"]')

    __iter__ = __contains__ = __len__ = __getattr__


def is_row_symbol(expr: Expr) -> bool:
    return expr.op == "symbol" and expr.data.partition(":")[0] in _KINDS


def values_by_row(symbols: Sequence[Expr], rows: Rows, record: Record, model_name: str) -> np.ndarray:
    """(row, symbol)."""
    values = np.empty((len(record), len(symbols)))
    for column, expr in zip(values.T, symbols, strict=True):
        kind, _, name = expr.data.partition(":")
        if kind == "rows":
            column[:] = getattr(rows, name)
        elif kind == "y_previous":
            column[:] = rows.y_previous[:, int(name)]
        elif name in record.covariates:
            column[:] = record.covariates[name]
        else:
            raise ModelError(f"{model_name}: {unknown_covariate(name, record.covariates)}")
    return values
