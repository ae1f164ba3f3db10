"""Whether a model's graphs compute what its methods compute in plain Python."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.models.comparing import Difference, draw_difference, graph_difference, table
from pfcore.compiler.models.laws import Simulator, TracedLaw, is_users, leaves_of
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel
from pfcore.compiler.models.visits import Visit, diffusion_visits, discrete_visits
from pfcore.compiler.tracing.failures import fill_in
from pfcore.compiler.tracing.graph import Expr, apply
from pfcore.compiler.tracing.replay import Tape
from pfcore.dispatch import Value
from pfcore.distributions.base import Distribution, Either, named_requirements
from pfcore.models.calling import PlainModel, row_reader
from pfcore.models.generator import TraceableGenerator
from pfcore.models.purity import check_pure, numbers_in
from pfcore.models.record import Record

_SEED = 20240229
_DRAWS_OF_INITIAL = 16
_AT_A_ROW = ("observation", "log_likelihood", "observe")


class Mismatch(NamedTuple):
    #: With the model's name, as in "Walk.transition".
    method: str
    message: str


class _Differs(Exception):
    def __init__(self, point: int, cause: str) -> None:
        self.point, self.cause = point, cause


def check_against_python(
    model: Any, traced: TracedModel | TracedDiffusion, record: Record, methods: Sequence[str] = ()
) -> Mismatch | None:
    """The first method whose graph differs from Python, at states and rows that a filter on `record` meets.

    `methods` are those to check, by default the required ones. Points at which Python raises are passed
    over, and so are the built-in models, which the tests check. A method that keeps state raises ModelError.
    """
    if type(model).__module__.startswith("pfcore."):
        return None
    rng = np.random.default_rng(_SEED)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        plain = PlainModel(model, row_reader(model, record)(0))
        if isinstance(traced, TracedModel):
            traced = traced.started_on(record)
            visits = discrete_visits(traced, record, rng)
        else:
            visits = diffusion_visits(traced, record, rng)
        plain.describe(traced.dimension, traced.vector_state)
        for name in traced.usable(*(methods or traced.required)):
            if mismatch := _MethodCheck(plain, traced, name, rng).run(visits):
                check_pure(model, record)
                return mismatch
    return None


class _MethodCheck:
    def __init__(self, plain: PlainModel, traced: Any, name: str, rng: np.random.Generator) -> None:
        self.plain, self.traced, self.name, self.rng = plain, traced, name, rng
        self.method, self.tape = traced.methods[name], Tape(rng)
        self.visits: list[Visit] = []

    def run(self, visits: Sequence[Visit]) -> Mismatch | None:
        result, results = self.method.result, []
        if self.name == "initial":
            draws = isinstance(result, Simulator) or any(
                isinstance(law, TracedLaw) for law in leaves_of(result)
            )
            visits = [Visit([], [])] * (_DRAWS_OF_INITIAL if draws else 1)
        for visit in filter(self._is_called, visits):
            start, indexing = len(self.tape.entries), len(self.plain.indexing)
            with suppress(Exception):
                found = self._in_python(visit)
                if indexing == len(self.plain.indexing):  # or the method ran twice
                    results.append((start, found))
                    self.visits.append(visit)
        try:
            if results and isinstance(result, Simulator):
                _expect(
                    draw_difference(result.recipe, self._bindings(), self.tape, results),
                    "on the same draws, ",
                )
            elif results:
                self._compare([found for _, found in results])
        except _Differs as error:
            label = self.traced.labels[self.name]
            place = self._place(self.visits[error.point])
            return Mismatch(label, f"{label} differs from plain Python when compiled{place}: {error.cause}")
        return None

    def _is_called(self, visit: Visit) -> bool:
        if visit.row is None:
            return True
        if self.name in _AT_A_ROW:
            return bool(np.isfinite(visit.state).all() and not np.isnan(visit.y).all())
        return visit.row.t > 0 and (self.name == "transition" or not np.isnan(visit.y).any())

    def _in_python(self, visit: Visit) -> Any:
        plain, name, rng = self.plain, self.name, TraceableGenerator(self.tape)
        simulates = isinstance(self.method.result, Simulator)
        if name == "initial":
            return plain.initial(rng) if simulates else plain.call(name, None, rng=rng)
        if visit.row is None:
            return plain.call(name, visit.state)
        if name == "observation":
            return plain.observation(visit.state, visit.row, visit.parent)
        if name in _AT_A_ROW:
            law: Any = plain.observation(visit.state, visit.row, visit.parent)
            return law.observed(rng) if simulates else law.marginal_log_density(visit.y, np.isnan(visit.y))
        if name == "transition":
            if simulates:
                return plain.advance(visit.parent, visit.row, rng)
            return plain.before(plain.moving, visit.parent, visit.row, rng=rng)
        y = visit.y.copy() if self.traced.observation.is_vector else float(visit.y[0])
        return plain.before(name, visit.parent, visit.row, y)

    def _arguments(self, visit: Visit) -> tuple[list[float], int]:
        observes = self.name in _AT_A_ROW
        return visit.state if observes else visit.parent, visit.row.t - (not observes) if visit.row else 0

    def _place(self, visit: Visit) -> str:
        x, t = self._arguments(visit)
        state = ", ".join(f"{item:.6g}" for item in x[:6]) + ", ..." * (len(x) > 6)
        return (f", at x = {state}" if x else "") + (f" and t = {t}" if visit.row else "")

    def _bindings(self) -> dict[Expr, Any]:
        traced, visits = self.traced, self.visits
        states, times = zip(*map(self._arguments, visits), strict=True)
        groups = [([traced.t], [[t] for t in times]), (traced.x, states)]
        if visits[0].row is not None:
            groups += [
                (traced.y, [item.y for item in visits]),
                (traced.x_previous, [item.parent for item in visits]),
            ]
            groups.append((traced.row_symbols, [item.row_values for item in visits]))
        return {
            name: column
            for names, rows in groups
            for name, column in zip(names, np.array(rows, float).T, strict=False)
        }

    def _compare(self, results: Sequence[Any]) -> None:
        bindings, n = self._bindings(), len(results)
        self._compare_requirements(bindings, results)
        pieces = list(_pieces(self.method.result, 1.0))
        chosen = table([guard for guard, _ in pieces], bindings, n) != 0
        is_number = np.array([not isinstance(piece, Distribution) for _, piece in pieces])
        compared, expected = chosen[is_number], np.zeros((is_number.sum(), n))
        for point, result in enumerate(results):
            if len(numbers := numbers_in(result)) == compared[:, point].sum():
                expected[compared[:, point], point] = numbers
            elif isinstance(result, Distribution) and not result.is_vector and len(leaves_of(result)) == 1:
                raise _Differs(
                    point, f"Python returns {result!r:.80}, and the compiled code another kind of law"
                )
            else:
                compared[:, point] = False
        values = [piece for _, piece in pieces if not isinstance(piece, Distribution)]
        _expect(graph_difference(values, bindings, expected, compared))
        own = [(k, piece) for k, (_, piece) in enumerate(pieces) if isinstance(piece, TracedLaw)]
        theirs = [filter(is_users, leaves_of(result)) for result in results] if own else []
        for k, law in own:
            laws = {int(point): next(theirs[point], None) for point in np.flatnonzero(chosen[k])}
            self._compare_law(law, {i: item for i, item in laws.items() if type(item).__name__ == law.label})

    def _compare_requirements(self, bindings: dict[Expr, Any], results: Sequence[Any]) -> None:
        """The compiled code must not stop where Python gives a valid result."""
        items = self.method.requirements
        found = table([part for item in items for part in (item.holds, item.value)], bindings, len(results))
        for k, point in np.argwhere(found[::2] == 0):
            result = results[point]
            if isinstance(result, Distribution):
                valid = all(np.all(item.holds) for item in named_requirements(result))
            else:
                valid = np.isfinite(result).all()
            if valid:
                raise _Differs(
                    point, f"it stops, because {fill_in(items[k].problem, found[2 * k + 1, point])}"
                )

    def _compare_law(self, traced: TracedLaw, laws: dict[int, Any]) -> None:
        """The draws and the density of a user's distribution, at the parameters that Python gave it."""
        tape, drawn, densities = Tape(self.rng), {}, {}
        for point, law in laws.items():
            visit, start = self.visits[point], len(tape.entries)
            with suppress(Exception):
                drawn[point] = start, [float(item) for item in law.draw_components(tape)]
            given = visit.y if self.name == "observation" else visit.state
            value = drawn[point][1] if point in drawn and (point % 2 or len(given) != law.size) else given
            with suppress(Exception):
                value = [float(item) for item in value[: law.size]]
                densities[point] = *value, float(law.marginal_log_density(value, [False] * law.size))

        def compare(found: dict[int, Any], what: str, difference: Callable[[Any], Difference | None]) -> None:
            parameters = np.array([numbers_in(laws[point]) for point in found], float).T
            if len(parameters) == len(traced.names) and (
                wrong := difference(dict(zip(traced.names, parameters, strict=True)))
            ):
                _expect(wrong._replace(point=list(found)[wrong.point]), f"in {traced.label}.{what}, ")

        if drawn and (recipe := traced.recipe):
            compare(drawn, "draw", lambda at: draw_difference(recipe, at, tape, list(drawn.values())))
        if densities and traced.densities:
            columns = np.array(list(densities.values())).T
            values = dict(zip(traced.arguments, columns, strict=False))
            compare(
                densities,
                "log_density",
                lambda at: graph_difference(traced.densities[:1], at | values, columns[-1:]),
            )


def _expect(difference: Difference | None, place: str = "") -> None:
    if difference is not None:
        point, compiled, python = difference
        raise _Differs(point, f"{place}it gives {compiled:.10g} where Python gives {python:.10g}")


def _pieces(result: Any, guard: Value) -> Iterator[tuple[Value, Any]]:
    """The numbers of a result and the user's laws in it, each with the condition for returning it."""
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
