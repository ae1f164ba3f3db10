"""Turn many scalar nodes of the same form into one array node, so that they compile to a loop.

A graph meets the engines as numbers: one for each component of the state, each variate and each check.
Laws and hand-written loops also repeat their formulas for each component. Two nodes have the same form if
they apply the same operation to arguments of the same forms. Neither can then depend on the other, so all
the nodes of a form can be computed together. No value changes, except that a loop which draws many variates
takes them from its generator in another order.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from pfcore.compiler.tracing.array_nodes import (
    REDUCTIONS,
    SHORTEST_LOOP,
    elements,
    operand,
    pack,
    reduced,
    table,
)
from pfcore.compiler.tracing.draws import ELEMENTARY, local
from pfcore.compiler.tracing.graph import Expr, Value, node, rewritten
from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS, Draw, Loop, in_order, inputs, schedule

_LARGEST_LEFT_ALONE = 1000
"""A graph of scalars with no more nodes than this compiles quickly as it is."""

_LARGEST_COMPILED = 22_000
"""LLVM takes 6 s for 6000 additions and products on a Zen 5, and the time grows almost as their square."""

_SIZES = dict.fromkeys(["symbol", "local", "element", "result"], 0)
_SIZES |= dict.fromkeys(
    ["exp", "expm1", "log", "log1p", "power", "sin", "cos", "tan", "tanh", "lookup", "reduce"], 15
)
_SIZE_OF_LOOP = 3
"""Code size is counted in additions. Expensive functions that are not listed are calls, which are short."""

_CHAINS = {op: op for op in REDUCTIONS} | {"subtract": "add"}


def rolled(values: Iterable[Value]) -> list[Value]:
    """Return the same values, with repeated scalar nodes rolled into arrays.

    Many symbols of one kind become an "inputs" node, whose data holds their numbers.
    """
    values = list(values)
    nodes = in_order(values)
    if len(nodes) <= _LARGEST_LEFT_ALONE and not any(expr.length for expr in nodes):
        return values
    return _Scope(-1, {}, {}, {}).rewrite(values)


def why_too_long(values: Iterable[Value]) -> str | None:
    """Why these values would take more than about a minute to compile, or None if they would not."""
    values = list(values)
    if _size_of(values) <= _LARGEST_COMPILED or (size := _size_of(rolled(values))) <= _LARGEST_COMPILED:
        return None
    return (
        f"it is as long as {size:,} separate operations, which would take over a minute to compile; "
        "write it with operations on whole arrays"
    )


def _size_of(values: Sequence[Value]) -> int:
    return sum(_SIZES.get(expr.op, 1) + _SIZE_OF_LOOP * bool(expr.length) for expr in in_order(values))


class _Scope:
    """The whole graph, at level -1, or the body of one loop."""

    def __init__(
        self, level: int, known: dict[int, Any], forms: dict[int, int], names: dict[Any, int]
    ) -> None:
        self.level = level
        #: By the id of a node: what replaces it, and the number of its form.
        self.known, self.forms = known, forms
        #: The number of each form.
        self.names = names

    def rewrite(self, values: Sequence[Value]) -> list[Value]:
        nodes = schedule(values, self.known, least_scope=1 << self.level if self.level >= 0 else 0)
        groups: dict[int, list[Expr]] = {}
        for expr in nodes:
            self.forms[id(expr)] = form = self.names.setdefault(self._form(expr), len(self.names))
            groups.setdefault(form, []).append(expr)
        links = _links(nodes, values, [expr for few in groups.values() if not _many(few) for expr in few])
        # A form is first met after the forms of its arguments, so this order is one of computation.
        for group in groups.values():
            if _many(group) and group[0].op not in ("element", "result"):
                array = self._together(group)
                self.known.update(zip(map(id, group), elements(array, len(group)), strict=True))
            elif group[0].op == "loop":
                self.known[id(group[0])] = self._results(Loop.of(group[0]))
            elif group[0].op in _CHAINS:
                for expr in group:
                    if id(expr) not in links:
                        self.known[id(expr)] = self._chain(expr, links)
            else:
                rewritten(group, self.known)
        return list(map(self._new, values))

    def _new(self, value: Value) -> Value:
        return self.known[id(value)] if isinstance(value, Expr) else value

    def _form(self, expr: Expr) -> Hashable:
        if expr.op == "symbol":
            kind, _, number = expr.data.partition(":")
            return kind if number.isdigit() else id(expr)
        if expr.op == "local":
            return expr.data[:2] if expr.data[1] in ELEMENTARY else id(expr)
        if expr.op in ("element", "result"):
            return expr.op, id(expr.args[0])
        if expr.length or expr.op == "loop" or expr.op in ARRAY_OPERATIONS:
            return id(expr)
        return (
            expr.op,
            expr.data,
            *[self.forms[id(arg)] if isinstance(arg, Expr) else -1 for arg in expr.args],
        )

    def _together(self, group: list[Expr]) -> Expr:
        """Turn a group of nodes into one array. A group of symbols is first sorted by their numbers."""
        first = group[0]
        if first.op == "symbol":
            group.sort(key=_number)
            numbers = np.array(list(map(_number, group)), np.int64)
            return node("inputs", (), (first.data.partition(":")[0], numbers.tobytes(), len(group)))
        if first.op == "local":
            return node("local", (), (*first.data[:2], 0, len(group)))
        columns = zip(*(expr.args for expr in group), strict=True)
        return node(first.op, [operand(list(map(self._new, column))) for column in columns], first.data)

    def _chain(self, last: Expr, links: set[int]) -> Value:
        """A long sum, product or conjunction as a reduction, which takes the terms in the same order."""
        steps = [last]
        while id(steps[-1].args[0]) in links:
            steps.append(steps[-1].args[0])
        steps.reverse()
        terms = [self._new(term) for term in (steps[0].args[0], *(step.args[1] for step in steps))]
        if not _many([term for term in terms if isinstance(term, Expr) and term.op == "element"]):
            return rewritten([last], self.known)[0]
        array, signs = pack(terms), [1.0, *(-1.0 if step.op == "subtract" else 1.0 for step in steps)]
        return reduced(_CHAINS[last.op], node("multiply", [array, table(signs)]) if -1.0 in signs else array)

    def _results(self, loop: Loop) -> list[Value]:
        """Many carried values become one array. The few that decide when the loop ends stay apart."""
        level, count = loop.level, len(loop.initial)
        names = [local(level, "carried", k) for k in range(count)]
        read = set(map(id, in_order([loop.again])))
        apart = [k for k in range(count) if id(names[k]) in read]
        apart = [] if _many(apart) else apart
        if not _many(joined := sorted(set(range(count)) - set(apart))):
            apart, joined = list(range(count)), []

        def arranged(values: Sequence[Value]) -> list[Value]:
            return [values[k] for k in apart] + ([pack(values[k] for k in joined)] if joined else [])

        def by_old_number(values: Sequence[Value]) -> list[Value]:
            numbers = [*values[: len(apart)], *(elements(values[-1], len(joined)) if joined else ())]
            return [numbers[k] for k in np.argsort(apart + joined)]

        own = [local(level, "carried", k) for k in range(len(apart))]
        own += [node("local", (), (level, "carried", len(apart), len(joined)))] if joined else []
        body = _Scope(level, dict(self.known), dict(self.forms), self.names)
        for name, new in zip(names, by_old_number(own), strict=True):
            body.known[id(name)] = new
            form = ("carried", level) if new.op == "element" else ("carried", level, name.data[2])
            body.forms[id(name)] = self.names.setdefault(form, len(self.names))
        again, *following = body.rewrite([loop.again, *loop.following])
        seed, enter, *initial = map(self._new, [loop.seed, loop.enter, *loop.initial])
        # Machine code needs to know only whether a loop draws.
        draws = [Draw("uniform", 0.0, 0.0)] if loop.draws else []
        new = node(
            "loop", *Loop(level, seed, enter, arranged(initial), again, arranged(following), draws).parts()
        )
        return by_old_number([node("result", [new], k) for k in range(len(own))])


def _many(items: Sequence[Any]) -> bool:
    return len(items) >= SHORTEST_LOOP


def _number(symbol: Expr) -> int:
    return int(symbol.data.partition(":")[2])


def _links(nodes: Sequence[Expr], outputs: Sequence[Value], candidates: Sequence[Expr]) -> set[int]:
    """The ids of the partial results, such as a + b in a + b + c, that nothing else uses."""
    uses = Counter(map(id, outputs))
    uses.update(id(arg) for expr in nodes for arg in inputs(expr))
    chains = {id(expr): _CHAINS[expr.op] for expr in candidates if expr.op in _CHAINS and not expr.length}
    firsts = ((id(expr.args[0]), chains[id(expr)]) for expr in candidates if id(expr) in chains)
    return {first for first, op in firsts if chains.get(first) == op and uses[first] == 1}
