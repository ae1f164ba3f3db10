"""Compile a plan into a routine."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.llvm.code import Buffer, Code, narrowed, reduce
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import BOOL, FLOAT, INT, Operand, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import Bits, Count, Indices, Reals, Routine
from pfcore.compiler.numerics.variates import FILLS
from pfcore.compiler.simd.arrays import Elements, place_reader
from pfcore.compiler.simd.plans import FIRST, LIVE, WEIGHTS, Graph, Plan, given, row, symbols_of
from pfcore.compiler.simd.rolling import rolled
from pfcore.compiler.simd.translation import Translation, count_inputs, input_arrays, read_inputs
from pfcore.compiler.tracing.array_nodes import SHORTEST_LOOP, pack
from pfcore.compiler.tracing.graph import Expr, Value, is_small_whole, node, substitute, symbol

# Pass a graph's constants and tables to its routine as arguments, so that new values need no new code.

_MOST_KEPT_APART = 64
"""In a graph with more constants than this, equal ones share a place so that they fit in the L1 cache."""

_Item = int | str | tuple[int]
"""A row of the graph, a number written out, or the place of a number among the constants."""


class Template(NamedTuple):
    """A graph with its constants taken out.

    Zero, the infinities and NaN stay, since they simplify the code.
    """

    rows: tuple[tuple[str, tuple[_Item, ...], Any], ...]
    outputs: tuple[_Item, ...]
    n_numbers: int
    n_tables: int

    def bind(self, code: Code, constants: Buffer) -> tuple[list[Value], dict[Expr, Register]]:
        """Return the graph's outputs and the registers of its constants, and add its tables to
        `code.tables`.
        """
        numbers = [symbol(f"constant:{k}") for k in range(self.n_numbers)]
        exprs: list[Expr] = []

        def value(item: _Item) -> Value:
            if isinstance(item, tuple):
                return numbers[item[0]]
            return exprs[item] if isinstance(item, int) else float(item)

        for op, args, data in self.rows:
            exprs.append(node(op, map(value, args), data))
        places = range(self.n_numbers, self.n_numbers + 2 * self.n_tables, 2)
        code.tables = [code.array_at(constants[k], constants[k + 1], FLOAT) for k in places]
        known = {expr: constants[k].bits_as(FLOAT) for k, expr in enumerate(numbers)}
        return [value(item) for item in self.outputs], known


class Constants(NamedTuple):
    words: np.ndarray
    """The bits of each number, and then the address and size of each table."""
    tables: tuple[bytes, ...]
    """The tables are kept alive here for as long as their addresses are in use."""


def separate(graph: Graph) -> tuple[Template, Constants]:
    positions = {id(expr): position for position, expr in enumerate(graph.nodes)}
    numbers: list[float] = []
    places: dict[float, int] = {}
    tables: dict[bytes, int] = {}
    merges = sum(isinstance(arg, float) for expr in graph.nodes for arg in expr.args) > _MOST_KEPT_APART

    def item(value: Value) -> _Item:
        if isinstance(value, Expr):
            return positions[id(value)]
        if value == 0 or not math.isfinite(value):
            return repr(float(value))
        if not (merges and value in places):
            places[value] = len(numbers)
            numbers.append(value)
        return (places[value],)

    rows: list[tuple[str, tuple[_Item, ...], Any]] = []
    for expr in graph.nodes:
        op, args, data = expr.op, expr.args, expr.data
        if op == "divide" and _has_exact_reciprocal(args[1]):
            op, args = "multiply", (args[0], 1 / args[1])
        elif op == "lookup":
            data = tables.setdefault(data, len(tables))
        elif op == "table":
            op, data = "inputs", ("table", tables.setdefault(data, len(tables)), expr.length)
        if op == "power" and is_small_whole(args[1]):  # the exponent decides the instructions
            rows.append((op, (item(args[0]), repr(args[1])), data))
        else:
            rows.append((op, tuple(map(item, args)), data))
    outputs = tuple(map(item, graph.outputs))
    where = [(np.frombuffer(table).ctypes.data, len(table) // 8) for table in tables]
    words = np.concatenate([np.array(numbers, np.float64).view(np.int64), np.array(where, np.int64).ravel()])
    return Template(tuple(rows), outputs, len(numbers), len(tables)), Constants(words, tuple(tables))


def _has_exact_reciprocal(divisor: Value) -> bool:
    """A product is several times cheaper than a quotient, and LLVM no longer sees the number."""
    return isinstance(divisor, float) and abs(math.frexp(divisor)[0]) == 0.5 and 1e-300 < abs(divisor) < 1e300


# Compile a plan as one vector loop over the particles, or a random recursion on one state as a scalar loop.

_NOISE_PER_TILE = 1024
"""Variates are drawn this many at a time, so that they are still in the first-level cache when used."""

_ACCUMULATOR_LANES = 4
"""A running sum or maximum fits one register of AVX2, of which there are only 16."""

_Place = int | bytes
"""The row or the sum that a number goes to, or those of an array's elements as int64."""


class CompiledPass(NamedTuple):
    """A compiled plan. It returns the plan's peak, or NaN if the plan's condition fails for a particle.

    Particle i reads column parents[i] of the source, or its own if `parents` is empty, and writes
    column i of the target. A cloud's rows are as long as `weights`.
    """

    routine: Routine
    constants: Constants

    def __call__(self, *arguments: Any) -> float:
        return self.routine(*arguments, self.constants.words)


def compile_pass(plan: Plan) -> CompiledPass:
    """Compile a plan. Plans that differ only in their constants and tables share one routine."""
    holds, peak, *rest = rolled(plan.graph.outputs)
    written, rows = _in_arrays(rest[: len(plan.rows)], plan.rows)
    summed, places = _in_arrays(rest[len(plan.rows) :], range(len(rest) - len(plan.rows)))
    template, constants = separate(Graph([holds, peak, *written, *summed]))
    return CompiledPass(_routine(template, rows, places, plan.follows_parents), constants)


def _in_arrays(values: Sequence[Value], places: Sequence[int]) -> tuple[list[Value], tuple[_Place, ...]]:
    """Return the values and their destinations, with long runs of constants or elements grouped
    into arrays.
    """
    pairs = dict(zip(places, values, strict=True))
    many = [k for k, item in pairs.items() if k != WEIGHTS and getattr(item, "op", "element") == "element"]
    if len(many) < SHORTEST_LOOP:
        return list(values), tuple(places)
    array = pack([pairs.pop(k) for k in many])
    return [*pairs.values(), array], (*pairs, np.array(many, np.int64).tobytes())


@functools.cache
def _routine(
    template: Template, rows: tuple[_Place, ...], places: tuple[_Place, ...], follows_parents: bool
) -> Routine:
    def particle_pass(
        code: Code,
        n: Count,
        shared: Reals,
        parents: Indices,
        source: Reals,
        target: Reals,
        weights: Reals,
        stream: Bits,
        sums: Reals,
        constants: Bits,
    ) -> Register:
        outputs, known = template.bind(code, constants)
        holds, peak, *rest = outputs
        written, summed = rest[: len(rows)], rest[len(rows) :]
        counts = {kind: count for kind in FILLS if (count := count_inputs(outputs, kind))}
        tile = max(1, _NOISE_PER_TILE // (2 * LANES) // max(1, sum(counts.values()))) * 2 * LANES
        reader, writer = _Cloud(code, source, weights), _Cloud(code, target, weights)

        with code.scratch_memory():
            graph = Translation(code, known | read_inputs(code, outputs, "given", shared.__getitem__))
            graph.hoist(outputs)
            largest = code.variable(-math.inf, width=_ACCUMULATOR_LANES)
            totals = [_Total(code, place) for place in places]
            noise = {kind: code.scratch(tile * count) for kind, count in counts.items()}

            with code.loop(n, tile) as start:
                length = minimum((n - start + (LANES - 1)) & -LANES, tile)
                for kind, count in counts.items():
                    with code.loop(length * count, _NOISE_PER_TILE) as done:
                        size = minimum(length * count - done, _NOISE_PER_TILE)
                        FILLS[kind].inside(code, stream, size, noise[kind].after(done))
                with code.loop(length) as offset:
                    i = start + offset
                    live = graph.known[LIVE] = code.live(i, n)
                    graph.known[FIRST] = i.equals(0)
                    for kind, variates in noise.items():
                        read = functools.partial(_variate, variates.after(offset), length)
                        graph.known |= read_inputs(code, outputs, kind, read, LANES, renumbered=True)
                    graph.known |= reader.read(outputs, parents if follows_parents else None, i)
                    graph.hoist(outputs)

                    for place, value in zip(rows, written, strict=True):
                        writer.write(place, i, graph[value])
                    # A failure counts as an infinite peak, which saves a register.
                    height = where(graph[holds].to(BOOL), graph[peak].to(FLOAT), math.inf)
                    height = narrowed(where(live, height, -math.inf), _ACCUMULATOR_LANES, maximum)
                    largest.set(maximum(height, largest.get()))
                    for total, value in zip(totals, summed, strict=True):
                        total.add(graph[value])

            for total in totals:
                total.report(sums)
        highest = reduce(largest.get(), maximum)
        return where(highest < math.inf, highest, math.nan)

    return Routine(particle_pass)


def _variate(variates: Buffer, row_length: Register, k: Operand) -> Register:
    return variates.load(row_length * k)


class _Cloud(NamedTuple):
    """The rows of a cloud, a vector of particles at a time."""

    code: Code
    buffer: Buffer
    weights: Buffer

    def row(self, number: Operand) -> Buffer:
        is_weights = isinstance(number, int) and number == WEIGHTS
        return self.weights if is_weights else self.buffer.after(self.weights.size * number)

    def write(self, place: _Place, i: Register, value: Any) -> None:
        if isinstance(place, int):
            self.row(place)[i] = value.to(FLOAT).broadcast(LANES)
            return
        with self.code.loop(value.length, 1) as k:
            row = self.row(place_reader(self.code, place)(k))
            row[i] = value.at(k).to(FLOAT).broadcast(LANES)
            _prefetch(row, i)

    def read(self, outputs: Sequence[Value], parents: Buffer | None, i: Register) -> dict[Expr, Any]:
        """Load the values that the outputs need from the particles at `i`, or from their parents."""
        code, rows = self.code, symbols_of(outputs, "row")
        values = {expr: code.variable(0.0, width=LANES) for expr in rows}
        arrays = {expr: Elements.blank(code, expr.length, LANES) for expr in input_arrays(outputs, "row")}

        def copy(take: Callable[[Buffer], Register], last: Register) -> None:
            for expr, number in rows.items():
                values[expr].set(take(self.row(number)))
            for expr, array in arrays.items():
                with code.loop(array.length, 1) as k:
                    row = self.row(place_reader(code, expr.data[1])(k))
                    array.set(k, take(row))
                    _prefetch(row, last)

        def own() -> None:
            copy(lambda row: row.load(i), i)

        def inherited() -> None:
            assert parents is not None
            indices = [parents[i + lane].to(INT) for lane in range(LANES)]
            copy(lambda row: row.gather(indices), indices[0])

        if parents is None:
            own()
        else:
            code.either(parents.size > 0, inherited, own)
        return {expr: value.get() for expr, value in values.items()} | arrays


def _prefetch(row: Buffer, i: Register) -> None:
    """The next vector of a row. The hardware cannot follow hundreds of rows at once."""
    for ahead in (LANES, LANES + LANES // 2):
        row.prefetch(i + ahead)


class _Total:
    """A running sum over the particles, or an array of them."""

    def __init__(self, code: Code, place: _Place) -> None:
        self.code, self.place = code, place
        if isinstance(place, int):
            self.number = code.variable(0.0, width=_ACCUMULATOR_LANES)
        else:
            zeros = Elements(len(place) // 8, _ACCUMULATOR_LANES, lambda _: code.constant(0.0))
            self.array = zeros.copy(code)

    def add(self, value: Any) -> None:
        def folded(vector: Register) -> Register:
            return narrowed(vector.to(FLOAT).broadcast(LANES), _ACCUMULATOR_LANES)

        if isinstance(self.place, int):
            self.number.add(folded(value))
            return
        with self.code.loop(value.length, 1) as k:
            self.array.set(k, self.array.at(k) + folded(value.at(k)))

    def report(self, sums: Buffer) -> None:
        if isinstance(self.place, int):
            sums[self.place] = reduce(self.number.get())
            return
        with self.code.loop(self.array.length, 1) as k:
            sums[place_reader(self.code, self.place)(k)] = reduce(self.array.at(k))


_STEPS_PER_FILL = 2 * LANES


class Recursion:
    """A recursion whose `values` are expressions in `state` and `inputs`.

    The first values are the next state.
    """

    def __init__(
        self, values: Sequence[Value], holds: Value, state: Sequence[Expr], inputs: Sequence[Expr]
    ) -> None:
        names = {expr: row(k) for k, expr in enumerate(state)} | {
            expr: given(k) for k, expr in enumerate(inputs)
        }
        holds, *values = rolled(substitute([holds, *values], names))
        self._width = len(values)
        self._template, self._constants = separate(Graph([holds, pack(values)]))

    def run(
        self, state: Sequence[float], inputs: Sequence[np.ndarray], steps: int, stream: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The values at each step, and how many steps held. Each input has a value for each step."""
        path = np.zeros((steps + 1, self._width))
        path[0, : len(state)] = state
        table = np.array([*inputs, np.zeros(steps)], np.float64)
        done = _recursion_routine(self._template)(steps, self._constants.words, table, stream, path)
        return path[1:], int(done)


@functools.cache
def _recursion_routine(template: Template) -> Routine:
    def recursion(
        code: Code, steps: Count, constants: Bits, inputs: Reals, stream: Bits, path: Reals
    ) -> Register:
        outputs, known = template.bind(code, constants)
        holds, values = outputs
        counts = {kind: count for kind in FILLS if (count := count_inputs(outputs, kind))}
        step, held = code.variable(0, INT), code.variable(1, BOOL)
        with code.scratch_memory(), code.as_long_as(lambda: held.get() & (step.get() < steps)):
            t, graph = step.get(), Translation(code, known)
            turn, before = t & (_STEPS_PER_FILL - 1), path.after(t * values.length)
            for kind, count in counts.items():
                noise = code.scratch(_STEPS_PER_FILL * count)
                with code.when(turn.equals(0)):
                    FILLS[kind].inside(code, stream, noise.size, noise)
                variates = noise.after(turn * count)
                graph.known |= read_inputs(code, outputs, kind, variates.__getitem__, renumbered=True)
            graph.known |= read_inputs(code, outputs, "given", lambda k: inputs[steps * k + t])
            graph.known |= read_inputs(code, outputs, "row", before.__getitem__)
            graph.hoist(outputs)
            Elements.within(before.after(values.length), values.length, 1).fill(code, graph[values])
            held.set(graph[holds].to(BOOL))
            step.set(t + held.get().to(INT))
        return step.get()

    return Routine(recursion)
