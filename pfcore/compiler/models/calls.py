"""A model's methods as plain Python, called at the same points as their graphs."""

import itertools
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pfcore.compiler.models.laws import Simulator
from pfcore.compiler.models.rows import DT, ROW_TIME, START, SUBSTEPS
from pfcore.compiler.models.sides import Point
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel
from pfcore.compiler.tracing.context import is_users_frame
from pfcore.compiler.tracing.graph import Expr, symbol, symbols
from pfcore.distributions.noise import Noise
from pfcore.models.calling import PlainModel, Row, as_observed, row_reader
from pfcore.models.covariates import Covariates, vectors_among
from pfcore.models.generator import TraceableGenerator
from pfcore.models.record import Record

ROWS = 24
"""The check starts from so many of a record's first rows. It varies their times and covariates by itself."""

AT_A_ROW = ("observation", "log_likelihood", "observe")
_TABLE_DT = symbol("table:dt")
_LIKELY_OBSERVATIONS = (1.0, 0.0, 2.0, 0.5, 7.0)
_MOST_LINES, _MOST_LINES_IN_ALL = 100_000, 500_000


class _TooLong(BaseException):
    """A call has run too many lines. At a state that no filter meets, a loop may never end."""


def first_rows(record: Record) -> Record:
    """The part of a record that the check reads. Its observations are no part of that."""
    n = min(len(record), ROWS)
    return replace(
        record,
        observations=np.full((n, record.channels), np.nan),
        times=None if record.times is None else record.times[:n],
        start=None if record.times is None and record.start is None else record.start_time,
        covariates={name: values[:n] for name, values in record.covariates.items()},
    )


class PlainCalls:
    """Calls the methods of a model with the values that a point gives to their symbols."""

    def __init__(
        self,
        model: Any,
        traced: TracedModel | TracedDiffusion,
        record: Record,
        parameters: Mapping[Expr, float],
        has_loops: bool,
    ) -> None:
        self._parameters = dict(parameters)
        self.traced: Any = traced
        self._record, self._has_loops, self._lines = record, has_loops, 0
        self._read_row = row_reader(model, record)
        self._plain = PlainModel(model, self._read_row(0))
        self._plain.describe(traced.dimension, traced.vector_state)
        self._previous = symbols("x_previous", traced.dimension)
        self._y, self._y_previous = (symbols(kind, traced.channels) for kind in ("y", "y_previous"))
        self._covariates = [
            (name, name.data.partition(":")[2])
            for name in getattr(traced, "row_symbols", ())
            if name.data.startswith(("u:", "u_start:"))
        ]

    def attempt(self, call: Callable[[], Any]) -> Any:
        """The result of a call of the user's code, or None if it raises or runs for too long."""
        indexing = len(self._plain.indexing)
        with suppress(Exception, _TooLong), self._counting_lines():
            result = call()
            # Otherwise the method ran twice, and drew twice.
            return result if indexing == len(self._plain.indexing) else None
        return None

    @contextmanager
    def _counting_lines(self) -> Iterator[None]:
        limit, earlier = min(self._lines + _MOST_LINES, _MOST_LINES_IN_ALL), sys.gettrace()

        def count(frame: Any, *_: Any) -> Any:
            self._lines += 1
            if self._lines > limit:
                raise _TooLong
            return count if is_users_frame(frame) else None

        if self._has_loops:
            sys.settrace(count)
        try:
            yield
        finally:
            if self._has_loops:
                sys.settrace(earlier)

    def begin(self) -> None:
        """Start on another method, which may run as many lines as the last."""
        self._lines = 0

    def call(self, name: str, point: Point, noise: Noise) -> Any:
        plain, values, rng = self._plain, point.values, TraceableGenerator(noise)
        simulates = isinstance(self.traced.methods[name].result, Simulator)
        if name == "initial":
            return plain.initial(rng) if simulates else plain.call(name, None, rng=rng)
        x = [values[item] for item in self.traced.x]
        if isinstance(self.traced, TracedDiffusion):
            return plain.call(name, x)
        row, y = self._row(name, point), [values[item] for item in self._y]
        if name in AT_A_ROW:
            law: Any = plain.observation(x, row, [values[item] for item in self._previous])
            if name == "observation":
                return law
            return law.observed(rng) if simulates else law.marginal_log_density(y, np.isnan(y))
        if name != "transition":
            return plain.before(name, x, row, as_observed(y))
        return plain.advance(x, row, rng) if simulates else plain.before(plain.moving, x, row, rng=rng)

    def _row(self, name: str, point: Point) -> Row:
        values, original = point.values, self._read_row(point.context)
        interpolated = self._record.table.table.columns if self._record.table else ()

        def u(method: str, substep: int = 0) -> Covariates:
            given = dict(original.u(method, substep))
            given |= {key: values[item] for item, key in self._covariates if key not in interpolated}
            for vector, parts in vectors_among(self._record.covariates).items():
                given[vector] = np.array([given.get(part, np.nan) for part in parts])
            return Covariates(given, {}, set())

        t, previous = int(values[self.traced.t]) + (name not in AT_A_ROW), map(values.get, self._y_previous)
        timing = values[START], values[DT], values[ROW_TIME], int(values[SUBSTEPS])
        return Row(t, *timing, as_observed(list(previous)), u)

    def fixed(self) -> set[Expr]:
        """The symbols that Python and the graph only agree on while they have a record's values."""
        interpolated = self._record.table.table.columns if self._record.table else ()
        of_table = (
            name for name in getattr(self.traced, "row_symbols", ()) if name.data.startswith("table:")
        )
        return {
            SUBSTEPS,
            *self._parameters,
            *of_table,
            *(item for item, key in self._covariates if key in interpolated),
        }

    def with_substeps(self, point: Point, most: int) -> Point:
        """The point with its interval cut short after so many sub-steps."""
        values = point.values
        if values.get(SUBSTEPS, 0) <= most:
            return point
        shorter = {name: values[name] / values[SUBSTEPS] * most for name in (DT, _TABLE_DT) if name in values}
        return point._replace(values=values | shorter | {SUBSTEPS: float(most)})

    def start(self) -> Point:
        """The point at which `initial` is called."""
        if isinstance(self.traced, TracedDiffusion):
            return Point(self._parameters)
        first = self.traced.row_values(self._record)[0].tolist()
        return Point(self._parameters | dict(zip(self.traced.row_symbols, first, strict=True)))

    def _first_state(self, rng: TraceableGenerator) -> list[float]:
        return self.attempt(lambda: self._plain.initial(rng)) or [1.0] * self.traced.dimension

    def visits(self, count: int, noise: Noise) -> tuple[list[Point], list[Point]]:
        """Points of simulated paths: on the way into a row, and at it. A path ends where Python raises."""
        traced, rng = self.traced, TraceableGenerator(noise)
        if isinstance(traced, TracedDiffusion):
            states = [
                Point(self._parameters | {traced.x[0]: self._first_state(rng)[0] + k * noise.normal() / 8})
                for k in range(count)
            ]
            return states, states
        before: list[Point] = []
        after: list[Point] = []
        table, unknown = (
            traced.row_values(self._record).tolist(),
            [np.nan] * max(traced.dimension, traced.channels),
        )
        for k, r in zip(range(count), itertools.cycle(range(len(self._record)))):
            row = self._read_row(r)
            if r == 0:
                x, y = self._first_state(rng), unknown
            values = self._parameters | dict(zip(traced.row_symbols, table[r], strict=True))
            values |= zip((START, DT, ROW_TIME, SUBSTEPS), map(float, row[1:5]), strict=True)
            values |= zip(self._y_previous, y, strict=False)
            values |= dict.fromkeys(self._y, _LIKELY_OBSERVATIONS[k % len(_LIKELY_OBSERVATIONS)])
            into = self.with_substeps(Point(values | self._state(x, unknown, row.t - 1), r), 2)
            previous, x = (x, self._moved(into, rng) or self._first_state(rng)) if row.t else (unknown, x)
            at = Point(values | self._state(x, previous, row.t), r)
            y = self._observed(at, noise) or [values[item] for item in self._y]
            for point in (into, at):
                point.values.update(zip(self._y, y, strict=False))
            before += [into] * (row.t > 0)
            after.append(at)
        return before, after

    def _state(self, x: list[float], previous: list[float], t: int) -> dict[Expr, float]:
        pairs = [*zip(self.traced.x, x, strict=True), *zip(self._previous, previous, strict=False)]
        return dict(pairs) | {self.traced.t: float(t)}

    def _moved(self, point: Point, rng: TraceableGenerator) -> list[float] | None:
        x, row = [point.values[item] for item in self.traced.x], self._row("transition", point)
        moved = self.attempt(lambda: self._plain.advance(x, row, rng))
        return moved if moved and np.isfinite(moved).all() else None

    def _observed(self, point: Point, noise: Noise) -> list[float] | None:
        drawn = self.attempt(
            lambda: [*map(float, self.call("observation", point, noise).draw_components(noise))]
        )
        return drawn if drawn and len(drawn) == len(self._y) and np.isfinite(drawn).all() else None
