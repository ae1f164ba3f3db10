"""Covariates that have their own times, and their values between those times."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pfcore.dispatch import Value, apply, find_symbolic, take

Interpolation: TypeAlias = Literal["linear", "previous"]


@dataclass(frozen=True, eq=False)
class CovariateTable:
    """The covariates of a set of records. Each is known from its first value to its last, and no further."""

    rule: Interpolation
    #: Strictly ascending. Dates are days since 1970-01-01.
    times: np.ndarray
    #: Each (record, time), with one row if all records share it. NaN where it has no value of its own.
    columns: Mapping[str, np.ndarray]
    is_dated: bool = False
    _stacked: dict[int, tuple[np.ndarray, ...]] = field(default_factory=dict, init=False, repr=False)

    def cell(self, time: Value) -> Value:
        """The position of the last of the table's times that is not after `time`: a number or a symbol."""
        edges = self.times - self._slack
        if find_symbolic(time) is None:
            return np.maximum(np.searchsorted(edges, time, side="right") - 1, 0)
        cell, edges = 0.0, np.append(edges, np.inf)
        for power in reversed(range((len(self.times) - 1).bit_length())):
            further = cell + 2.0**power
            cell = apply("where", take(edges, further) <= time, further, cell)
        return cell

    def value(self, name: str, time: Value, cell: Value, record: Value) -> Value:
        """A covariate at a time that it covers. Numbers and symbols go through the same arithmetic."""
        heights, slopes = self._pieces[name]
        place = cell + record * len(self.times) if len(heights) > 1 else cell
        height = take(heights.ravel(), place)
        if self.rule == "previous":
            return height
        return height + (time - take(self.times, cell)) * take(slopes.ravel(), place)

    def span(self, name: str, record: int) -> tuple[float, float]:
        """The first and last times at which a covariate has a value."""
        spans = self._spans[name]
        return spans[record if len(spans) > 1 else 0]

    def covers(self, name: str, time: Value, record: int) -> Value:
        first, last = self.span(name, record)
        return (time >= first - self._slack) & (time <= last + self._slack)

    def at(self, name: str, times: np.ndarray, record: int) -> np.ndarray:
        """A covariate at these times, with NaN outside its span."""
        values = self.value(name, times, self.cell(times), record)
        return np.where(self.covers(name, times, record), values, np.nan)

    def all_at(self, time: float, record: int) -> tuple[np.ndarray, np.ndarray]:
        """Every covariate at one time, as `value` gives it, and whether each covers that time."""
        if (stacked := self._stacked.get(record)) is None:
            own = [[rows[record % len(rows)] for rows in pieces] for pieces in self._pieces.values()]
            spans = [self.span(name, record) for name in self.columns]
            self._stacked.clear()
            stacked = self._stacked[record] = *np.transpose(own, (1, 2, 0)), *np.transpose(spans)
        (heights, slopes, first, last), cell = stacked, self.cell(time)
        rise = (time - self.times[cell]) * slopes[cell] if self.rule == "linear" else -0.0
        return heights[cell] + rise, (time >= first - self._slack) & (time <= last + self._slack)

    def outside(self, name: str, time: float, record: int) -> str:
        """The end of a sentence which says that a covariate is wanted at a time that it does not cover."""
        wanted, first, last = map(self._shown, (time, *self.span(name, record)))
        return (
            f'reads the covariate "{name}" at {wanted}, but its table runs from {first} to {last}; '
            "extend the table, or change the record's times or start"
        )

    def _shown(self, time: float) -> str:
        if not self.is_dated:
            return f"{time:.10g}"
        return str(np.datetime_as_string(np.datetime64(round(time * 86400), "s"), "auto"))

    @cached_property
    def _slack(self) -> float:
        """The time of a sub-step carries rounding, which must not put it before a time of the table."""
        spacing = np.diff(self.times).min() if len(self.times) > 1 else 0.0
        return float(max(8 * np.spacing(abs(self.times).max()), 1e-9 * spacing))

    @cached_property
    def _spans(self) -> dict[str, list[tuple[float, float]]]:
        return {
            name: [tuple(self.times[~np.isnan(values)][[0, -1]].tolist()) for values in rows]
            for name, rows in self.columns.items()
        }

    @cached_property
    def _pieces(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each covariate, its value at every time of the table and its slope from there on."""
        pieces = {}
        for name, rows in self.columns.items():
            heights = np.array([self._filled(values) for values in rows])
            slopes = np.diff(heights, append=heights[:, -1:]) / np.append(np.diff(self.times), 1.0)
            pieces[name] = heights, slopes
        return pieces

    def _filled(self, values: np.ndarray) -> np.ndarray:
        known = ~np.isnan(values)
        if self.rule == "linear":
            return np.interp(self.times, self.times[known], values[known])
        return values[known][np.maximum(np.cumsum(known) - 1, 0)]


class TablePlace(NamedTuple):
    """Where one record stands in a table. Its times are the record's own, even if the model counts rows."""

    table: CovariateTable
    record: int
    #: The time of each row and of x_0, as in a `Record`.
    times: np.ndarray | None
    start: float | None
