"""What one pass over the particles computes, as plain data. Nothing here compiles."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pfcore.compiler.tracing.graph import Expr, FrozenGraph, Value, freeze, in_order, symbol

WEIGHTS = -1
"""The row number that stands for the array of weights, which lies outside the clouds."""


LIVE = symbol("live:0")
"""False in the lanes past the last particle, which hold anything. A plan's sums must be zero there."""

FIRST = symbol("first:0")
"""True for the first vector of a pass. No plan reads it: it lets a loop share its work with later vectors."""


def row(number: int) -> Expr:
    """What a particle holds in one row of the source cloud."""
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
