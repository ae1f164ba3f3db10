"""One record of observations, with its time grid and its covariates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from pfcore.dispatch import Value, apply, find_symbolic, take
from pfcore.errors import PfcoreError
from pfcore.limits import MAX_STEPS
from pfcore.validation import Integer, KeyProblem, Number, Settings

# The time grid of a record in continuous time, and how a filter cuts it into Euler steps.


def whole_steps(interval: float, step: float) -> int | None:
    """How many steps make the interval, or None if that is no whole number."""
    count = round(min(interval / step, 1e18))
    return count if count >= 1 and math.isclose(count * step, interval, rel_tol=1e-9) else None


class Clock(Settings):
    """`steps` equal increments up to `horizon`, with results every `report_every` (default: at the end)."""

    horizon: Number = Field(gt=0)
    steps: Integer = Field(ge=1, le=MAX_STEPS)
    report_every: Number | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _reports_fall_on_steps(self) -> Self:
        if self.report_every is not None:
            if whole_steps(self.horizon, self.report_every) is None:
                raise KeyProblem(
                    "report_every", f"{self.report_every:g} must divide the horizon, {self.horizon:g}"
                )
            if self.steps % self.n_reports:
                raise KeyProblem(
                    "report_every", f"{self.report_every:g} is no multiple of the step, {self.dt:g}"
                )
        return self

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @property
    def n_reports(self) -> int:
        return round(self.horizon / (self.report_every or self.horizon))

    @property
    def fine_times(self) -> np.ndarray:
        """The end of each increment."""
        return np.arange(1, self.steps + 1) * self.horizon / self.steps

    @property
    def times(self) -> np.ndarray:
        """The times at which filters report."""
        return np.arange(1, self.n_reports + 1) * self.horizon / self.n_reports


_DEFAULT_CORRECTIONS, _LONGEST_DEFAULT_INTERVAL = 20, 0.5


class EulerSteps(NamedTuple):
    count: int  # type: ignore[assignment]
    dt: float
    #: Steps between two reports, and between two corrections. There is no correction after the last step.
    report_every: int
    correct_every: int

    def observed(self, increments: np.ndarray, clock: Clock) -> np.ndarray:
        """Return, for each step, the increment of Y and the length of time for which Y was observed."""
        grouped = increments.reshape(self.count, -1)
        return np.column_stack([np.nansum(grouped, axis=1), clock.dt * (~np.isnan(grouped)).sum(axis=1)])


def euler_steps(clock: Clock, steps: int | None, correction_interval: float | None) -> EulerSteps:
    steps = steps or clock.steps
    if clock.steps % steps:
        raise PfcoreError(f"steps: {steps} must divide the record's {clock.steps} steps")
    dt = clock.horizon / steps
    if steps % clock.n_reports:
        raise PfcoreError(
            f"steps: report_every, {clock.report_every:g}, is no multiple of this filter's step, {dt:g}"
        )
    if correction_interval is None:
        between = max(1, round(min(clock.horizon / _DEFAULT_CORRECTIONS, _LONGEST_DEFAULT_INTERVAL) / dt))
    elif not (between := whole_steps(correction_interval, dt) or 0):
        raise PfcoreError(f"correction_interval: {correction_interval:g} is no multiple of the step, {dt:g}")
    return EulerSteps(steps, dt, steps // clock.n_reports, between)


# Covariates that have their own times, and their values between those times.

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
        """Return every covariate at one time, as `value` would, and whether the table of each covers that
        time.
        """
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
        """Return each covariate's value at every time of the table, and its slope from that time on."""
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


# One observation record, as filters and references receive it.


@dataclass(frozen=True, eq=False)
class Record:
    """The observations, times and covariates of one record. The code that reads them checks them."""

    #: (row, channel), with NaN where missing. For a diffusion, the increments of Y.
    observations: np.ndarray
    #: The record's own times, ascending; dates are days since 1970-01-01. None stands for 1..T.
    times: np.ndarray | None = None
    #: The time of x_0. None stands for one median interval before the first row.
    start: float | None = None
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: The time grid of a diffusion.
    clock: Clock | None = None
    #: Its place among a study's records, which is part of the key of every random stream.
    number: int = 0
    #: True if the record is yet to be simulated, so that its observations are only placeholders.
    blank: bool = False
    #: The covariates that are interpolated. `covariates` holds those too, at the times of the rows.
    table: TablePlace | None = None
    #: How many rows come before these, if this is a piece of a longer record.
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.observations)

    @property
    def channels(self) -> int:
        return self.observations.shape[1]

    @property
    def row_times(self) -> np.ndarray:
        return np.arange(1.0, len(self) + 1) if self.times is None else self.times

    @property
    def start_time(self) -> float:
        if self.start is not None:
            return self.start
        times = self.row_times
        return float(times[0] - (np.median(np.diff(times)) if len(times) > 1 else 1.0))

    @property
    def report_times(self) -> np.ndarray:
        """The `time` coordinate of estimates."""
        return np.arange(1, len(self) + 1) if self.clock is None else self.clock.times
