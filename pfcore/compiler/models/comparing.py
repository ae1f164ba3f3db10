"""Call a model's methods in plain Python, and compare the results with those of the machine code."""

import itertools
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.llvm.memory import aligned_zeros, padded
from pfcore.compiler.models.laws import Simulator
from pfcore.compiler.models.methods import DT, ROW_TIME, START, SUBSTEPS
from pfcore.compiler.models.sides import Point, table
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel
from pfcore.compiler.simd.plans import given, plan_pass, row
from pfcore.compiler.tracing.array_nodes import SHORTEST_LOOP, elements, pack, summary
from pfcore.compiler.tracing.array_nodes import table as array_of
from pfcore.compiler.tracing.context import is_users_frame
from pfcore.compiler.tracing.draws import local
from pfcore.compiler.tracing.graph import Expr, apply, in_order, node, rewritten, substitute, symbol, symbols
from pfcore.compiler.tracing.nodes import Draw, Loop
from pfcore.compiler.tracing.operations import CONDITIONS, OPERATIONS, STRUCTURE
from pfcore.dispatch import Value, as_scalar
from pfcore.distributions.noise import GeneratorNoise, Noise
from pfcore.models.calling import PlainModel, Row, as_observed, row_reader
from pfcore.models.covariates import Covariates, vectors_among
from pfcore.models.generator import TraceableGenerator
from pfcore.models.record import Record

# Compare machine code with numbers from plain Python. Only differences due to rounding are allowed.

TAPE_START = symbol("tape:0")

_PER_PARTICLE = ("x", "x_previous", "tape", "parameter_of_law")
"""The kinds of symbol that a filter holds in vectors. The others are the same for all its particles."""
_EXACT = frozenset([*CONDITIONS, *STRUCTURE, "add", "subtract", "multiply", "divide", "negative", "where"])
_NUDGED = frozenset(["symbol", "lookup", "reduce", "scan", "matmul"])
_NUDGES = 4
_MARK = 2.0**-10


class Tape(Noise):
    """Draws from NumPy, and notes each variate with its two parameters."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._source = GeneratorNoise(generator)
        self.entries: list[tuple[float, ...]] = []
        #: Variates to give in place of the next ones, last first, each with its kind.
        self.script: list[tuple[str, float]] = []

    def variate(self, kind: str, *parameters: Value) -> Value:
        value = float(getattr(self._source, kind)(*parameters))
        if self.script and (chosen := self.script.pop())[0] == kind and not math.isnan(value):
            value = min(chosen[1], parameters[0]) if kind == "binomial" else chosen[1]
        self.entries.append((value, *parameters, 0.0, 0.0)[:3])
        return value


def replayed(
    values: Sequence[Value], draws: Sequence[Draw], entries: np.ndarray, start: Value
) -> tuple[list[Value], Value]:
    """Replace the variates in some values with a tape's entries, and also return where the reading stops.

    If a sampler has other parameters than were noted, that place is not a whole number.
    """
    tables = [column.tobytes() for column in np.vstack([np.reshape(entries, (-1, 3)), np.zeros(3)]).T]
    known: dict[int, Value] = {}
    end = _read(draws, tables, start, known)
    return rewritten(values, known), end


def _read(draws: Sequence[Draw], tables: list[bytes], place: Value, known: dict[int, Value]) -> Value:
    for (is_loop, _), group in itertools.groupby(
        draws, lambda draw: (draw.kind == "loop", id(draw.guard) * _is_node(draw.guard))
    ):
        if not is_loop:
            place = _read_variates(list(group), tables, place, known)
            continue
        for _, _, drawn in group:
            loop, inner = Loop.of(drawn), dict(known)
            n = len(loop.initial)
            end = _read(loop.draws, tables, local(loop.level, "carried", n), inner)
            enter, *initial = rewritten([loop.enter, *loop.initial], known)
            again, *following = rewritten([loop.again, *loop.following], inner)
            new = Loop(loop.level, 0.0, enter, [*initial, place], again, [*following, end], [])
            known[id(drawn)] = node("loop", *new.parts())
            place = node("result", [known[id(drawn)]], n)
    return place


def _read_variates(draws: list[Draw], tables: list[bytes], place: Value, known: dict[int, Value]) -> Value:
    """Read variates that are drawn consecutively under one condition. A long run is read as an array."""

    def noted(offsets: Sequence[int], column: bytes) -> list[Value]:
        if len(offsets) < SHORTEST_LOOP:
            return [node("lookup", [as_scalar(place + k)], column) for k in offsets]
        return [node("lookup", [place + array_of(offsets)], column)]

    (reached,), variates = rewritten([draws[0].guard], known), noted(range(len(draws)), tables[0])
    variates = variates if len(draws) < SHORTEST_LOOP else elements(variates[0], len(draws))
    known.update(zip((id(draw.value) for draw in draws), variates, strict=True))
    agrees: Value = 1.0
    for position in (1, 2):
        offsets = [k for k, draw in enumerate(draws) if len(draw.value.args) > position]
        own = rewritten([draws[k].value.args[position] for k in offsets], known)
        own = own if len(own) < SHORTEST_LOOP else [pack(own)]
        for ours, theirs in zip(own, noted(offsets, tables[position]), strict=True):
            close = (abs(ours - theirs) <= 1e-6 * abs(theirs) + 1e-9) | (ours == theirs) | (theirs != theirs)
            agrees = apply("logical_and", agrees, summary(close, 0.0)[0])
    return place + reached * apply("where", agrees, len(draws), len(draws) + _MARK)


def _columns(names: Sequence[Expr], points: Sequence[Point]) -> np.ndarray:
    return np.reshape(
        [[point.values[name] for name in names] for point in points], (len(points), len(names))
    ).T


def computed(values: Sequence[Value], points: Sequence[Point]) -> np.ndarray:
    """The values as an array (value, point): by machine code, unless some operation only runs in NumPy."""
    nodes = in_order(values)
    names = [expr for expr in nodes if expr.op == "symbol"]
    if not names or any(expr.op not in OPERATIONS and expr.op not in STRUCTURE for expr in nodes):
        return table(values, dict(zip(names, _columns(names, points), strict=True)), len(points))
    own = [name for name in names if name.data.partition(":")[0] in _PER_PARTICLE]
    shared = [name for name in names if name.data.partition(":")[0] not in _PER_PARTICLE]
    places = {name: row(k) for k, name in enumerate(own)} | {name: given(k) for k, name in enumerate(shared)}
    distinct = {value: k for k, value in enumerate(dict.fromkeys(filter(_is_node, values)))}
    from pfcore.compiler.simd.passes import compile_pass  # LLVM is slow to load, so it waits until here

    routine = compile_pass(plan_pass(dict(enumerate(substitute(distinct, places)))))
    source, target, weights = (aligned_zeros(n, padded(1)) for n in (len(own) + 1, len(distinct), 1))
    no_parents, stream, results = np.empty(0, np.int32), np.zeros(1, np.int64), []
    for state, numbers in zip(_columns(own, points).T, _columns(shared, points).T, strict=True):
        source[:-1] = state[:, None]
        routine(1, np.append(numbers, 0.0), no_parents, source, target, weights, stream, weights)
        results.append(target[:, 0].copy())
    found = np.transpose(results)
    return np.array(
        [found[distinct[item]] if _is_node(item) else [item] * len(points) for item in values], float
    )


def _is_node(value: Value) -> bool:
    return isinstance(value, Expr)


class Difference(NamedTuple):
    #: The places of the value and of the point.
    value: int
    point: int
    compiled: float
    python: float


def _gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return np.where(same, 0.0, np.nan_to_num(abs(a - b), nan=np.inf, posinf=np.inf))


def first_difference(
    values: Sequence[Value], points: Sequence[Point], found: np.ndarray, expected: np.ndarray
) -> Difference | None:
    """The first value that differs by more than rounding explains. NaN in `expected` is not compared.

    A value that moves as much when the last digits of its inputs are changed lies at a jump, or comes from
    chaos or from cancellation. There two correct programs may differ.
    """
    sizes = np.array([np.fmax.reduce(np.abs([1.0, *point.values.values()])) for point in points])
    allowance = 1e-7 * np.nan_to_num(abs(expected), posinf=0.0) + 1e-13 * np.minimum(sizes, 1e6)
    excess = np.where(np.isnan(expected), 0.0, _gap(found, expected) - allowance)
    suspects = np.flatnonzero((excess > 0).any(axis=0))
    if not len(suspects):
        return None
    names = [expr for expr in in_order(values) if expr.op == "symbol"]
    bindings = dict(zip(names, _columns(names, [points[k] for k in suspects.tolist()]), strict=True))
    plain, wrong = table(values, bindings, len(suspects)), excess[:, suspects] > 0
    for seed in range(_NUDGES):
        moved = _gap(plain, table(_nudged(values, seed), bindings, len(suspects)))
        wrong &= (excess[:, suspects] > 100 * moved) & np.isfinite(moved)
    for suspect, k in np.argwhere(wrong.T):
        point = int(suspects[suspect])
        return Difference(int(k), point, found[k, point], expected[k, point])
    return None


def _nudged(values: Sequence[Value], seed: int) -> list[Value]:
    """The values with a small error in each input and each inexact operation. Whole numbers are exact."""
    known: dict[int, Value] = {}
    rng, direction = np.random.default_rng(seed // 2), 1e-13 * (-1) ** seed
    for expr in in_order(values):
        (new,) = rewritten([expr], known)
        if expr.op in _NUDGED or expr.op not in _EXACT:
            factor = 1 + direction * rng.choice([-1, 1]) * rng.uniform(0.5, 1)
            known[id(expr)] = apply("where", apply("floor", new) == new, new, new * factor)
    return rewritten(values, known)


# Call a model's methods in plain Python at the same points at which their graphs are evaluated.

ROWS = 24
"""The check starts from this many of a record's first rows, and then varies their times and covariates."""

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
        """Call the user's code, and return its result, or None if it raises an error or runs for too long."""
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
        """Return the symbols that must keep the record's values, since only then do Python and the graph
        agree.
        """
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
        """Shorten a point's time interval to at most this many sub-steps."""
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
        """Simulate paths, and return the points that lead into each row and the points at it.

        A path ends where Python raises an error.
        """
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
