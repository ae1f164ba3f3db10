"""Check that a model's machine code computes what its methods compute in plain Python.

The tracer accepts only what it translates exactly, and this is an independent test of that. Each method is
compared on simulated paths, at points far from those, and on each side of each of its branches.
"""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pfcore.compiler.models.comparing import (
    AT_A_ROW,
    TAPE_START,
    PlainCalls,
    Tape,
    computed,
    first_difference,
    first_rows,
    replayed,
)
from pfcore.compiler.models.laws import Simulator, TracedLaw, is_users, leaves_of
from pfcore.compiler.models.methods import quoted_line
from pfcore.compiler.models.sides import Point, Side, possible, varied, witnesses
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel, trace_model
from pfcore.compiler.tracing.branches import run_trace
from pfcore.compiler.tracing.context import Branch
from pfcore.compiler.tracing.graph import Expr, apply, freeze, in_order
from pfcore.compiler.tracing.noise import Recipe, TracingNoise
from pfcore.compiler.tracing.operations import fill_in
from pfcore.dispatch import Value
from pfcore.distributions.base import Distribution, Either, named_requirements
from pfcore.distributions.noise import GeneratorNoise
from pfcore.distributions.terms import all_of
from pfcore.models.base import parameter_checks
from pfcore.models.calling import check_pure, numbers_in
from pfcore.models.record import Record

_SEED = 20240229
_WORK, _FEWEST_POINTS, _MOST_POINTS = 40_000, 2, 48
"""A method is called at _WORK / (the size of the graphs) simulated points, and at twice as many others."""
_LARGEST_TRACED_AGAIN = 128
"""A larger state is not traced again at the default parameters, as that would delay the first call."""
_MOST_REQUIREMENTS = 256
"""At most this many requirements are compared, starting with those of the user's code.

The rest concern the parameters of a large distribution, which are compared anyway.
"""
_MOST_REMEMBERED = 64

_log = logging.getLogger("pfcore")
_Traced = TracedModel | TracedDiffusion


class Mismatch(NamedTuple):
    #: With the model's name, as in "Walk.transition".
    method: str
    message: str


class _Verdict(NamedTuple):
    mismatch: Mismatch | None = None
    unreached: tuple[str, ...] = ()


_verdicts: WeakKeyDictionary[type, dict[Any, Any]] = WeakKeyDictionary()


def check_against_python(
    model: Any,
    traced: _Traced,
    record: Record,
    methods: Sequence[str] = (),
    parameters: Mapping[Expr, float] | None = None,
) -> Mismatch | None:
    """The first of `methods`, by default the required ones, whose machine code differs from Python.

    `parameters` gives the model's value for each parameter that is a symbol in the graphs. Whatever could
    not be compared is added to `traced.unreached`. A method that keeps state raises ModelError. The built-in
    models are checked by the tests instead.
    """
    if type(model).__module__.startswith("pfcore."):
        return None
    names, rows = traced.usable(*(methods or traced.required)), first_rows(record)
    if parameters:
        verdict = _check(model, traced, rows, names, parameters)
    else:
        verdict = _remembered_verdict(traced, rows, names)
    traced.unreached = tuple(dict.fromkeys([*traced.unreached, *verdict.unreached]))
    return verdict.mismatch


def _remembered_verdict(traced: _Traced, rows: Record, names: Sequence[str]) -> _Verdict:
    """Return the result of the check. It is cached under all its inputs, so earlier calls cannot affect it.

    A sampler cannot wait for a check at each of its parameter values. So all values that give graphs of one
    shape get the verdict at the class's defaults, if those give that shape too.
    """
    known = _verdicts.setdefault(type(traced.model), {})
    setting = _setting(traced, rows, names)

    def remembered(graphs: Any, find: Callable[[], Any]) -> Any:
        if (found := known.get(key := (setting, graphs), known)) is known:
            if len(known) >= _MOST_REMEMBERED:
                known.clear()
            found = known[key] = find()
        return found

    def exactly(own: _Traced) -> _Verdict:
        return remembered(freeze(_graphs(own, names)).digest, lambda: _check(own.model, own, rows, names, {}))

    def at_defaults() -> _Verdict | None:
        standard = _with_standard_parameters(traced, names)
        return exactly(standard) if standard and _shape(standard, names) == shape else None

    if max(traced.dimension, traced.channels) > _LARGEST_TRACED_AGAIN:
        return exactly(traced)
    return remembered(shape := _shape(traced, names), at_defaults) or exactly(traced)


def _graphs(traced: _Traced, names: Sequence[str]) -> list[Value]:
    return [graph for name in names for graph in traced.methods[name].graphs()]


def _shape(traced: _Traced, names: Sequence[str]) -> tuple[Any, ...]:
    """Return the structure of the graphs, without their numbers and tables."""
    nodes = in_order(_graphs(traced, names))
    return tuple((expr.data if expr.op == "symbol" else expr.op, expr.length) for expr in nodes)


def _is_real(value: Any) -> bool:
    return isinstance(value, float | np.ndarray)


def _setting(traced: _Traced, rows: Record, names: Sequence[str]) -> tuple[Any, ...]:
    """Return everything that the check's result depends on, apart from the graphs and the real parameters."""
    model = traced.model
    code = [
        getattr(member, "__code__", None) for base in type(model).__mro__ for member in vars(base).values()
    ]
    others = [
        repr(value) for value in map(vars(model).get, parameter_checks(type(model))) if not _is_real(value)
    ]
    read = traced.row_values(rows).tobytes() if isinstance(traced, TracedModel) else b""
    return *names, *filter(None, code), *others, len(rows), read


def _with_standard_parameters(traced: _Traced, names: Sequence[str]) -> _Traced | None:
    """The model at the defaults of its real parameters, and at 1/2 for those that have none."""
    model, kind = traced.model, type(traced.model)
    given = {name: getattr(model, name) for name in parameter_checks(kind)}
    with suppress(Exception):
        standard = {
            name: getattr(kind, name, np.full(np.shape(value), 0.5)[()]) if _is_real(value) else value
            for name, value in given.items()
        }
        if all(np.array_equal(given[name], standard[name]) for name in given if _is_real(given[name])):
            return traced
        with warnings.catch_warnings(action="ignore"):
            again = trace_model(kind(**standard), traced.sample)
            return again if again.usable(*names) == list(names) else None
    return None


def _check(
    model: Any, traced: _Traced, record: Record, names: Sequence[str], parameters: Mapping[Expr, float]
) -> _Verdict:
    rng, nodes = np.random.default_rng(_SEED), in_order(_graphs(traced, [*traced.required, *names]))
    size = len(nodes) + 16 * (traced.dimension + traced.channels)
    count = int(np.clip(_WORK / (size + 1), _FEWEST_POINTS, _MOST_POINTS))
    own_loops = sum(expr.op == "loop" for expr in nodes) > bool(getattr(traced, "max_dt", None))
    unreached: list[str] = []
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        calls = PlainCalls(model, traced, record, parameters, own_loops)
        before, after = calls.visits(count, Tape(rng))
        for name in names:
            check = _MethodCheck(calls, name, rng)
            try:
                check.run(after if name in AT_A_ROW else before)
            except _Differs as error:
                check_pure(model, record)
                label = traced.labels[name]
                return _Verdict(Mismatch(label, f"{label} differs from plain Python when compiled{error}"))
            unreached += [f"{traced.labels[name]}: {sentence}" for sentence in dict.fromkeys(check.unreached)]
    for sentence in unreached:
        _log.info(sentence)
    return _Verdict(None, tuple(unreached))


class _Differs(Exception):
    """A difference that the check found. Its text continues "differs from plain Python when compiled"."""


def _differs(point: Point, cause: str) -> _Differs:
    named = {name.data: value for name, value in point.values.items()}
    x = [f"{value:.6g}" for name, value in named.items() if name.startswith("x:")]
    place = f", at x = {', '.join(x[:6])}{', ...' * (len(x) > 6)}" * bool(x)
    return _Differs(place + (f" and t = {named['t']:.0f}" if "t" in named else "") + f": {cause}")


class _Results(NamedTuple):
    """The points at which plain Python gave a result, and those results."""

    points: list[Point]
    results: list[Any]
    tape: Tape


class _MethodCheck:
    def __init__(self, calls: PlainCalls, name: str, rng: np.random.Generator) -> None:
        self.calls, self.traced, self.name, self.rng = calls, calls.traced, name, rng
        self.method = self.traced.methods[name]
        self.unreached: list[str] = []

    def run(self, visits: list[Point]) -> None:
        result, traced, fixed = self.method.result, self.traced, self.calls.fixed()
        if self.name == "initial":
            start = self.calls.start()
            visits, fixed = (
                [start] * (min(len(visits) + 1, 16) if isinstance(result, Simulator) else 1),
                set(start.values),
            )
        found = self._in_python(
            lambda point, tape: self.calls.call(self.name, point, tape),
            visits,
            self.method.graphs(),
            traced.branches(self.name),
            fixed,
        )
        if not found.points:
            self.unreached.append("it could not be compared with plain Python, which raised at every point")
        elif isinstance(result, Simulator):
            _compare_draws(result.recipe, found, "on the same draws, ")
        else:
            self._compare_results(found)

    def _in_python(
        self,
        call: Callable[[Point, Tape], Any],
        visits: list[Point],
        graphs: Sequence[Value],
        branches: Sequence[Branch],
        fixed: Any = (),
    ) -> _Results:
        """Results on each side of each branch, at the visits, and at points that are varied from those."""
        tests = [branch.condition for branch in branches]
        read = [expr for expr in in_order([*graphs, *tests]) if expr.op == "symbol" and expr not in fixed]
        free = [name for name in read if visits and name in visits[0].values]
        starts = [self.calls.with_substeps(point, 1) for point in visits]
        sides = witnesses(branches, starts, free, self.rng)
        found = _Results([], [], tape := Tape(self.rng))

        def attempt(point: Point) -> bool:
            tape.script, start = list(point.script[::-1]), len(tape.entries)
            if (result := self.calls.attempt(lambda: call(point, tape))) is None:
                del tape.entries[start:]
                return False
            found.points.append(point._replace(values=point.values | {TAPE_START: float(start)}))
            found.results.append(result)
            return True

        self.calls.begin()
        for side, points in sides.items():
            if not sum(map(attempt, points[: max(len(visits) // 2, 1)])):
                self.unreached.append(_not_reached(side, bool(points)))
        for point in [
            *visits,
            *_varied_points(starts * (1 + (len(starts) > _FEWEST_POINTS)), free, self.rng),
        ]:
            attempt(point)
        return found

    def _compare_results(self, found: _Results) -> None:
        """The numbers of a law or a plain number, and that the code does not stop where Python goes on."""
        (points, results, _), items = found, self.method.requirements[:_MOST_REQUIREMENTS]
        pieces = list(_pieces(self.method.result, 1.0))
        numbers = [(guard, piece) for guard, piece in pieces if not isinstance(piece, Distribution)]
        own = [(guard, piece) for guard, piece in pieces if isinstance(piece, TracedLaw)]
        # A number that is not returned on this path counts as 0.
        values = [
            all_of(1.0, *(item.holds for item in items)),
            *(apply("where", *pair, 0.0) for pair in numbers),
        ]
        outputs = computed([*values, *(guard for guard, _ in (*numbers, *own))], points)
        returned, chosen = np.split(outputs[len(values) :] != 0, [len(numbers)])
        expected = np.full((len(values), len(points)), np.nan)
        for k, result in enumerate(results):
            if not _is_valid(result):
                continue
            expected[0, k] = 1.0
            if len(theirs := numbers_in(result)) == returned[:, k].sum():
                expected[1:, k][returned[:, k]] = theirs
            elif isinstance(result, Distribution) and not result.is_vector and len(leaves_of(result)) == 1:
                raise _differs(points[k], f"Python returns {result!r:.80}, and the compiled code another law")
        if wrong := first_difference(values, points, outputs[: len(values)], expected):
            if wrong.value:
                raise _differs(points[wrong.point], _gives(wrong))
            parts = computed([part for item in items for part in item[::2]], [points[wrong.point]]).reshape(
                -1, 2
            )
            first = int(np.argmin(parts[:, 0] != 0))
            raise _differs(
                points[wrong.point], f"it stops, because {fill_in(items[first].problem, parts[first, 1])}"
            )
        self._compare_own_laws([law for _, law in own], chosen, found)

    def _compare_own_laws(self, laws: Sequence[TracedLaw], chosen: np.ndarray, found: _Results) -> None:
        """The draws and the densities of the user's distributions, from the parameters that Python gave."""
        theirs = [filter(is_users, leaves_of(result)) for result in found.results] if laws else []
        groups: dict[int, tuple[TracedLaw, list[Distribution]]] = {}
        for traced, is_chosen in zip(laws, chosen, strict=True):
            given: list[Any] = [next(theirs[k], None) for k in np.flatnonzero(is_chosen)]
            same = [law for law in given if type(law).__name__ == traced.label and _is_valid(law)]
            groups.setdefault(id(traced.densities), (traced, []))[1].extend(
                same
            )  # many laws may share a graph
        for traced, given in groups.values():
            if given and len(numbers_in(given[0])) == len(traced.names):
                self._compare_law(traced, given[:: -(-len(given) // _MOST_POINTS)])

    def _compare_law(self, traced: TracedLaw, laws: Sequence[Distribution]) -> None:
        visits, noise, read = [], GeneratorNoise(self.rng), set(in_order(traced.graphs()))
        for k, law in enumerate(laws):
            value = self.calls.attempt(lambda law=law: law.draw_components(noise)) or [k % 3] * traced.size  # type: ignore[misc]
            numbers = map(float, [*numbers_in(law), *value])
            visits.append(Point(dict(zip([*traced.names, *traced.arguments], numbers, strict=False)), law))

        def law_at(values: Any, law: Distribution) -> Distribution:
            names = iter(traced.names)
            return law.mapped(lambda number: values[name] if (name := next(names)) in read else number)

        def density(law: Distribution, value: Sequence[Value]) -> Value:
            return law.marginal_log_density(value, [False] * traced.size)

        general = law_at({name: name for name in traced.names}, laws[0])
        if traced.recipe:
            found = self._in_python(
                lambda point, tape: [*map(float, law_at(*point[:2]).draw_components(tape))],
                visits,
                traced.recipe.numbers(),
                _branches_of(lambda: general.draw_components(TracingNoise())),
            )
            _compare_draws(traced.recipe, found, f"in {traced.label}.draw, ")
        if traced.densities:
            found = self._in_python(
                lambda point, _: float(
                    density(law_at(*point[:2]), [point.values[y] for y in traced.arguments])
                ),
                visits,
                traced.densities[:1],
                _branches_of(lambda: density(general, traced.arguments)),
            )
            _compare(traced.densities[:1], found.points, [found.results], f"in {traced.label}.log_density, ")


def _branches_of(call: Callable[[], Any]) -> list[Branch]:
    with suppress(Exception):
        return run_trace(call)[1].branches
    return []


def _not_reached(side: Side, raises: bool) -> str:
    cause = "plain Python raises" if raises else "the check found no input"
    return f"{cause} where this test is {str(side.outcome).lower()}{quoted_line(side.file, side.line)}"


def _varied_points(points: Sequence[Point], free: Sequence[Expr], rng: np.random.Generator) -> list[Point]:
    """Change about half of each point's inputs to values that a simulation may never reach."""
    if not free:
        return []
    values = np.array([[point.values[name] for point in points] for name in free])
    new = np.where(rng.random(values.shape) < 0.5, varied(values, np.array([0.0, 1.0]), rng, 1.5), values)
    is_whole = (values % 1 == 0).all(axis=1)
    new = np.array([possible(name.data, *pair) for name, *pair in zip(free, new, is_whole, strict=True)])
    changes = (dict(zip(free, column, strict=True)) for column in new.T.tolist())
    return [
        point._replace(values=point.values | change) for point, change in zip(points, changes, strict=True)
    ]


def _is_valid(result: Any) -> bool:
    """Whether a filter in plain Python would go on after this result."""
    if not isinstance(result, Distribution):
        return bool(np.isfinite(result).all())
    with suppress(Exception):
        return all(item.holds is True or np.all(item.holds) for item in named_requirements(result))
    return False


def _compare_draws(recipe: Recipe, found: _Results, place: str) -> None:
    if not found.points:
        return
    (code, *drawn), end = replayed(
        [recipe.failure[0], *recipe.values], recipe.draws, np.array(found.tape.entries, float), TAPE_START
    )
    starts = [*(point.values[TAPE_START] for point in found.points), len(found.tape.entries)]
    expected = np.array(
        [[0.0, 0.0, count, *result] for count, result in zip(np.diff(starts), found.results, strict=True)]
    ).T
    expected[:, ~np.isfinite(expected).all(axis=0)] = np.nan
    values = [code, end - np.floor(end), end - TAPE_START, *drawn]
    if wrong := first_difference(values, found.points, computed(values, found.points), expected):
        problem = _gives(wrong) if wrong.value > 2 else "it draws from other laws than Python"
        if not wrong.value:
            problem = (
                f"it stops, because {recipe.problems[int(wrong.compiled) - 1].replace('{value}', 'a value')}"
            )
        raise _differs(found.points[wrong.point], place + problem)


def _compare(values: Sequence[Value], points: Sequence[Point], expected: Any, place: str) -> None:
    if points and (wrong := first_difference(values, points, computed(values, points), np.array(expected))):
        raise _differs(points[wrong.point], place + _gives(wrong))


def _gives(difference: Any) -> str:
    return f"it gives {difference.compiled:.10g} where Python gives {difference.python:.10g}"


def _pieces(result: Any, guard: Value) -> Iterator[tuple[Value, Any]]:
    """Yield the numbers and the user's distributions in a result, each with the condition for
    returning it.
    """
    if isinstance(result, Either):
        yield from _pieces(result.yes, apply("logical_and", guard, result.condition))
        yield from _pieces(result.no, apply("logical_and", guard, apply("logical_not", result.condition)))
    elif isinstance(result, TracedLaw):
        yield guard, result
        yield from _pieces(result.parameters, guard)
    elif isinstance(result, Distribution | tuple):
        for part in result if isinstance(result, tuple) else vars(result).values():
            yield from _pieces(part, guard)
    else:
        yield guard, result
