"""Search for inputs that take each side of each branch in the user's code.

The tracer notes every test with the tests that lead to it. From those comes, for each side, a distance that
is zero where the side is taken. Random changes to known inputs then climb down that distance, in NumPy.
A draw is an input like any other, and plain Python is later given the value that the search chose.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.tracing.context import Branch, Scope
from pfcore.compiler.tracing.draws import local
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, apply, in_order, node, rewritten, symbol
from pfcore.compiler.tracing.nodes import Loop, inputs, schedule
from pfcore.dispatch import Value, as_scalar

_ROUNDS, _CANDIDATES, _WITNESSES = 24, 512, 3
_MOST_ROUTES = 6
"""A test that is reached along many paths is sought along the first and the last few."""
_MOST_TURNS = 64
_WORK = 200_000
"""The search is limited by the number of nodes evaluated, and not by time, so that it is repeatable."""


class Point(NamedTuple):
    """The inputs of one call."""

    values: dict[Expr, float]
    #: What else the call needs, such as the row of the record that these values started from.
    context: Any = None
    #: The first variates that the call is to draw, each with its kind.
    script: tuple[tuple[str, float], ...] = ()


class Side(NamedTuple):
    file: str
    line: int
    instruction: int
    outcome: bool


class _Route(NamedTuple):
    """One path through the code that reaches a given side of a branch."""

    side: Side
    distance: Value
    #: The draws on the way: the kind of each, whether it is made, and its symbol.
    draws: list[tuple[str, Value, Expr]]


def table(values: Sequence[Value], bindings: Mapping[Expr, Any], n: int) -> np.ndarray:
    """The values in NumPy, as an array (value, point)."""
    return _filled(Evaluator(values)(bindings), n)


def _filled(results: Sequence[Any], n: int) -> np.ndarray:
    array = np.empty((len(results), n))
    for place, result in zip(array, results, strict=True):
        place[:] = result
    return array


def _distance(condition: Value, outcome: bool) -> Value:
    """0 where the condition has this outcome. Elsewhere it is at least 1, and less the nearer that is."""
    if not isinstance(condition, Expr):
        return float(bool(condition) != outcome)
    if condition.op == "logical_not":
        return _distance(condition.args[0], not outcome)
    if condition.op in ("logical_and", "logical_or"):
        needs_both = (condition.op == "logical_and") == outcome
        return apply("add" if needs_both else "minimum", *(_distance(arg, outcome) for arg in condition.args))
    gap = 1.0
    if condition.op in ("less", "less_equal", "equal", "not_equal"):
        gap = apply("log1p", abs(condition.args[0] - condition.args[1]))
    missed = 1 + apply("fmin", gap / (1 + gap), 1.0)
    return apply("where", condition, *((0.0, missed) if outcome else (missed, 0.0)))


def _variate(level: int, kind: str, position: int) -> Expr:
    return local(level, kind, position) if level < 0 else symbol(f"own_{kind}:{position}:{level}")


def _on_first_turn(values: list[Value], scope: Scope) -> list[Value]:
    """Values from the body of a loop, in terms of what is outside it."""
    assert scope.entry
    inside = schedule(values, least_scope=1 << scope.level)
    read = [*values, *(item for expr in inside for item in inputs(expr))]
    known: dict[int, Value] = {
        id(item): item for item in read if isinstance(item, Expr) and not item.scope >> scope.level
    }
    for expr in inside:
        if expr.op == "local":
            _, kind, k = expr.data
            first = as_scalar(scope.entry[2][k]) if kind == "carried" else 1.0
            known[id(expr)] = first if kind in ("carried", "active") else _variate(scope.level, kind, k)
    return rewritten(values, known)


def _draws_before(scope: Scope, end: float) -> tuple[list[tuple[str, Value, Expr]], bool]:
    """The draws of a scope up to a position, and False if a loop that draws cuts the list short."""
    guards: dict[tuple[int, str], Value] = {}
    for position, kind, guard, _ in scope.requests:
        if position < end:
            guards[position, kind] = apply("logical_or", guards.get((position, kind), 0.0), guard)
    first_loop = min((position for position, kind in guards if kind == "loop"), default=end)
    places = sorted(place for place in guards if place[0] < first_loop)
    return [(kind, guards[k, kind], local(scope.level, kind, k)) for k, kind in places], first_loop == end


def _routes(branch: Branch) -> list[_Route]:
    """A route to each side, in the first turn of any loop. There are none if the draws cannot be chosen."""
    before = sum(_distance(*test) for test in branch.earlier)
    values = [before + _distance(branch.condition, outcome) for outcome in (False, True)]
    uses_draws = any(_is_variate(expr) for expr in in_order(values))
    kinds: list[str] = []
    end = np.inf
    for scope in reversed(branch.scopes):
        if uses_draws or any(map(_is_variate, in_order(values))):
            draws, is_whole = _draws_before(scope, end)
            kinds = [kind for kind, _, _ in draws] + kinds * is_whole
            values[2:] = [part for draw in draws for part in draw[1:]] + values[2:] * is_whole
        if scope.entry:
            end, enter, _ = scope.entry
            values = _on_first_turn(values, scope)
            values[:2] = [value + _distance(enter, True) for value in values[:2]]
    read, chosen = in_order(values[:2]), set(values[3::2])
    if any(
        Loop.of(expr).draws if expr.op == "loop" else _is_own(expr) and expr not in chosen for expr in read
    ):
        return []
    *values, overrun = _with_short_loops(values)
    draws = list(zip(kinds, values[2::2], values[3::2], strict=True))
    sides = (Side(branch.file, branch.line, branch.instruction, outcome) for outcome in (False, True))
    return [_Route(side, distance + overrun, draws) for side, distance in zip(sides, values, strict=False)]


def _is_own(expr: Expr) -> bool:
    return expr.op == "symbol" and expr.data.startswith("own_")


def _is_variate(expr: Expr) -> bool:
    return _is_own(expr) or (expr.op == "local" and expr.data[1] not in ("carried", "active"))


def _with_short_loops(values: list[Value]) -> list[Value]:
    """The values with every loop cut short, since strange inputs may never end one; and how many were."""
    known: dict[int, Value] = {}
    overrun: Value = 0.0
    for expr in in_order(values):
        if expr.op == "loop":
            loop = Loop.of(rewritten([expr], known)[0])
            counter = len(loop.initial) - 3
            again = apply("logical_and", loop.again, loop.following[counter] < _MOST_TURNS)
            known[id(expr)] = short = node("loop", *loop._replace(again=again).parts())
            overrun += 0.0 if short.scope else node("result", [short], counter) >= _MOST_TURNS
    return [*rewritten(values, known), overrun]


def varied(values: np.ndarray, constants: np.ndarray, rng: np.random.Generator, reach: float) -> np.ndarray:
    """Other values in an array (input, point). Each point is changed in one way, by up to 10 ** `reach`."""
    n, noise = values.shape[1], rng.standard_normal(values.shape)
    known, sign, start = rng.choice(constants, n), rng.choice([-1.0, 1.0], n), np.nan_to_num(values)
    ways = [
        known,
        known + sign,
        known * sign + noise * (1 + abs(known)) * 10.0 ** rng.uniform(-4, 0, n),
        -start,
        start * 10.0 ** rng.uniform(-reach, reach, n),
        start + noise * (1 + abs(start)),
        *(start + noise * (1 + abs(start)) * 10.0 ** rng.uniform(-7, 0, n) for _ in range(2)),
        np.rint(start + noise),
        np.floor(10.0 ** rng.uniform(-1, reach + 1, n)),
    ]
    return np.choose(rng.integers(len(ways), size=n), ways, out=np.empty(values.shape))


def possible(name: str, values: np.ndarray, is_whole: bool = False) -> np.ndarray:
    """Move values to the nearest ones that the named symbol can take."""
    kind = name.partition(":")[0]
    if kind == "own_uniform":
        return np.clip(np.where(abs(values) > 1, 1 / values, abs(values)), 1e-300, 1 - 2.0**-53)
    if kind in ("t", "own_poisson", "own_binomial"):
        return np.minimum(np.rint(abs(values)), 2.0**31)
    if kind == "own_gamma" or name == "rows:dt":
        return np.maximum(abs(values), 1e-9)
    return np.rint(values) if is_whole else values


def witnesses(
    branches: Sequence[Branch], starts: Sequence[Point], free: Sequence[Expr], rng: np.random.Generator
) -> dict[Side, list[Point]]:
    """Find a few points that reach each side of each branch.

    They differ from `starts` only in the `free` symbols. A side that the search cannot reach gets no points.
    """
    by_place: dict[Any, dict[Any, Branch]] = {}
    for branch in branches:
        if all(scope.entry for scope in branch.scopes[1:]):  # or it is from an attempt that was given up
            by_place.setdefault(branch[:3], {})[branch.condition, branch.earlier] = branch
    found: dict[Side, list[Point]] = {
        Side._make([*place, way]): [] for place in by_place for way in (False, True)
    }
    routes = []
    for group in (list(group.values()) for group in by_place.values()):
        del group[_MOST_ROUTES // 2 : -_MOST_ROUTES // 2]
        routes += [route for branch in group for route in _routes(branch)]
    if routes and starts:
        _Search(routes, starts, set(free), rng).run(found)
    return found


class _Search:
    """Candidates are the columns of an array, whose rows are the symbols that the routes read."""

    def __init__(
        self, routes: Sequence[_Route], starts: Sequence[Point], free: set[Expr], rng: np.random.Generator
    ) -> None:
        self.routes, self.starts, self.rng = routes, starts, rng
        distances = [route.distance for route in routes]
        nodes = in_order(
            [*distances, *(part for route in routes for draw in route.draws for part in draw[1:])]
        )
        self.names = [expr for expr in nodes if expr.op == "symbol"]
        self.is_free = [name in free or _is_own(name) for name in self.names]
        self.rounds = min(max(_WORK // (len(nodes) + 1), 3), _ROUNDS)
        self.evaluate = Evaluator(distances)
        self.reads = list(map(self._read_by, routes))

    def _read_by(self, route: _Route) -> tuple[np.ndarray, np.ndarray]:
        """The rows that may be changed for a route, and the numbers in its tests."""
        nodes = in_order([route.distance])
        read = set(nodes)
        rows = [row for row, name in enumerate(self.names) if name in read and self.is_free[row]]
        numbers = {arg for expr in nodes for arg in expr.args if isinstance(arg, float) and abs(arg) < 1e30}
        return np.array(rows, int), np.array(sorted(numbers | {0.0}))

    def run(self, found: dict[Side, list[Point]]) -> None:
        origins, rng = np.arange(len(self.starts)), self.rng
        columns = [[point.values.get(name, rng.normal()) for point in self.starts] for name in self.names]
        values = np.reshape(columns, (len(self.names), len(origins)))
        is_whole = (values % 1 == 0).all(axis=1)
        for turn in range(self.rounds):
            # Counts stay whole at first, since a method may well raise at a fraction.
            for row, name in enumerate(self.names):
                values[row] = possible(name.data, values[row], is_whole[row] and turn < self.rounds // 2)
            distances = _filled(self.evaluate(dict(zip(self.names, values, strict=True))), len(origins))
            sizes = np.nan_to_num(abs(values)).max(axis=0, initial=0)
            for route, distance in zip(self.routes, distances, strict=True):
                hits = sorted(np.flatnonzero(distance == 0), key=sizes.__getitem__)
                for hit in hits[: _WITNESSES - len(found[route.side])]:
                    found[route.side].append(self._point(route, values[:, hit], origins[hit]))
            unmet = [
                k for k, route in enumerate(self.routes) if not found[route.side] and len(self.reads[k][0])
            ]
            if not unmet:
                return
            size = max(_CANDIDATES // len(unmet), 24)
            parents = [
                np.resize(np.argsort(distances[k] + 1e-12 * rng.random(len(sizes)))[:4], size) for k in unmet
            ]
            children = [
                self._children(k, values[:, chosen]) for k, chosen in zip(unmet, parents, strict=True)
            ]
            values, origins = np.hstack(children), origins[np.concatenate(parents)]

    def _children(self, k: int, parents: np.ndarray) -> np.ndarray:
        """Make the next generation of inputs.

        The first is the best parent unchanged, and the others differ in one input, in a few, or in all.
        """
        (rows, constants), rng, n = self.reads[k], self.rng, parents.shape[1]
        changes = rng.random((len(rows), n)) < rng.choice([0, 0, 1 / len(rows), 1], n)
        changes[rng.integers(len(rows), size=n), np.arange(n)] = True
        changes[:, 0] = False
        parents[rows] = np.where(changes, varied(parents[rows], constants, rng, 3), parents[rows])
        return parents

    def _point(self, route: _Route, column: np.ndarray, origin: int) -> Point:
        start, chosen = self.starts[origin], dict(zip(self.names, column.tolist(), strict=True))
        made = table([guard for _, guard, _ in route.draws], chosen, 1)[:, 0] if route.draws else ()
        script = tuple(
            (kind, chosen[name]) for (kind, _, name), yes in zip(route.draws, made, strict=True) if yes
        )
        changed = {name: value for name, value in chosen.items() if name in start.values}
        return Point(start.values | changed, start.context, script)
