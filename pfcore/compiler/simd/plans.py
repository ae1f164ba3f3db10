"""Plans, which describe one pass over the particles, and estimates of their cost. Nothing here loads LLVM."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.tracing.graph import Expr, FrozenGraph, freeze, in_order, symbol
from pfcore.compiler.tracing.nodes import Loop, inputs, operations_in, schedule
from pfcore.dispatch import Value, is_constant

# A plan is plain data that says what one pass over the particles computes.

WEIGHTS = -1
"""The row number that stands for the array of weights, which lies outside the clouds."""


LIVE = symbol("live:0")
"""False in the lanes past the last particle, which hold anything. A plan's sums must be zero there."""

FIRST = symbol("first:0")
"""True for the first vector of a pass. No plan reads it: it lets a loop share its work with later vectors."""


def row(number: int) -> Expr:
    """Return the symbol for a particle's value in one row of the source array."""
    return symbol(f"row:{number}")


def given(number: int) -> Expr:
    """A number that all particles share."""
    return symbol(f"given:{number}")


def symbols_of(values: Iterable[Value], kind: str) -> dict[Expr, int]:
    """The symbols named "kind:number" that the values depend on, in the order of their numbers."""
    names = ((expr, expr.data.split(":")) for expr in in_order(values) if expr.op == "symbol")
    return dict(
        sorted(((expr, int(name[1])) for expr, name in names if name[0] == kind), key=lambda item: item[1])
    )


class Graph:
    """Values, with the nodes that they need. It is pickled frozen, which needs no deep recursion."""

    def __init__(self, outputs: Iterable[Value]) -> None:
        self.outputs = list(outputs)

    @functools.cached_property
    def nodes(self) -> list[Expr]:
        return in_order(self.outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return _thawed, (freeze(self.outputs),)


def _thawed(frozen: FrozenGraph) -> Graph:
    return Graph(frozen.thaw())


class Plan(NamedTuple):
    """The graph's outputs are: what must hold, what to maximise, the rows to write, and the sums."""

    graph: Graph
    rows: tuple[int, ...]
    follows_parents: bool


def plan_pass(
    writes: Mapping[int, Value],
    *,
    holds: Value = 1.0,
    peak: Value = -math.inf,
    sums: Sequence[Value] = (),
    follows_parents: bool = False,
) -> Plan:
    # Any number but zero is true, and an infinity is never made an argument of the routine.
    holds = holds if isinstance(holds, Expr) or not holds else math.inf
    return Plan(Graph([holds, peak, *writes.values(), *sums]), tuple(writes), follows_parents)


# The cost of a pass is estimated from its graph, and never timed. The figures are those of a Zen 3 core.

# Nanoseconds for one particle. A name stands for an operation, a kind of symbol, or a sampler.
_BY_PRICE = {
    0.04: "matmul",
    0.3: "divide uniform",
    0.5: "sqrt lookup pick row hypot",
    0.8: "exp expm1 moderate_exp log log1p",
    1.4: "normal sin cos tan tanh arctan arctan2",
    4.0: "power erf erfc ndtri lgamma",
    10.0: "binomial poisson log_ndtr ndtri_exp",
    15.0: "gamma von_mises sinh cosh arcsin arccos arcsinh arccosh arctanh cbrt fmod",
}
_NANOSECONDS = {name: price for price, names in _BY_PRICE.items() for name in names.split()}
_ARITHMETIC = 0.05

_SCALAR_FACTOR = 8.0
"""How many times more a value costs to compute alone than in one lane of a vector."""

_TURNS_IF_UNKNOWN = 4.0
"""The assumed number of turns of a loop that ends on a condition, such as a rejection test.

All lanes wait for the slowest one.
"""

_PER_PARTICLE = ("row", "normal", "uniform", "live")


class Price(NamedTuple):
    """The estimated cost of a pass, in nanoseconds."""

    per_particle: float
    fixed: float

    def seconds(self, n_particles: int) -> float:
        in_whole_vectors = -(-n_particles // LANES) * LANES
        return 1e-9 * (self.per_particle * in_whole_vectors + self.fixed)

    def plus(self, other: "Price", times: float) -> "Price":
        return Price(float(self[0] + times * other[0]), float(self[1] + times * other[1]))


def price_of(values: Iterable[Value], means: Mapping[Expr, float]) -> Price:
    """Estimate the cost of one pass.

    `means` holds typical values of the symbols, from which the number of turns of a loop may follow.
    """
    return _cost_of(schedule(values), set(), means)


def _cost_of(nodes: Iterable[Expr], varying: set[int], means: Mapping[Expr, float]) -> Price:
    """Add up the cost of some nodes.

    Those that differ between particles are collected in `varying`, and the others are computed only once in
    each step.
    """
    per_particle = fixed = 0.0
    for node in nodes:
        name = _name(node)
        if node.op == "local" or name in _PER_PARTICLE or any(id(item) in varying for item in inputs(node)):
            varying.add(id(node))
        if node.op == "loop":
            loop = Loop.of(node)
            price = _cost_of(loop.body()[0], varying, means).per_particle * _turns(loop, means)
        else:
            price = _NANOSECONDS.get(name, _ARITHMETIC) * operations_in(node)
        if id(node) in varying:
            per_particle += price
        else:
            fixed += price * _SCALAR_FACTOR
    return Price(per_particle, fixed)


def _name(node: Expr) -> str:
    if node.op == "symbol":
        return node.data.partition(":")[0]
    if node.op == "local":
        return node.data[1]
    return node.data if node.op == "sample" else node.op


def _turns(loop: Loop, means: Mapping[Expr, float]) -> float:
    """A loop that counts up to a number, or to a column of the record, as sub-steps do, has that many."""
    if isinstance(loop.again, Expr) and loop.again.op == "less":
        counter, bound = loop.again.args
        counts = isinstance(counter, Expr) and counter.op == "add" and is_constant(counter.args[1], 1)
        if counts and isinstance(bound, float):
            return max(bound, 1.0)
        if counts and bound in means:
            return float(means[bound])
    return _TURNS_IF_UNKNOWN
