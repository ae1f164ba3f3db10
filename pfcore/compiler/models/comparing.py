"""Machine code against numbers from plain Python, with allowance for rounding and for nothing else."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.llvm.memory import aligned_zeros, padded
from pfcore.compiler.models.sides import Point, table
from pfcore.compiler.simd.passes import compile_pass
from pfcore.compiler.simd.plans import given, plan_pass, row
from pfcore.compiler.tracing.array_nodes import SHORTEST_LOOP, elements, pack, summary
from pfcore.compiler.tracing.array_nodes import table as array_of
from pfcore.compiler.tracing.draws import local
from pfcore.compiler.tracing.graph import Expr, apply, in_order, node, rewritten, substitute, symbol
from pfcore.compiler.tracing.nodes import Draw, Loop
from pfcore.compiler.tracing.operations import CONDITIONS, OPERATIONS, STRUCTURE
from pfcore.dispatch import Value, as_scalar
from pfcore.distributions.noise import GeneratorNoise, Noise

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
    """The values with their variates read from a tape's entries, and the place where reading stops.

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
    """Variates that are drawn one after another under one condition. Many are read as an array."""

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
