"""Trace one method of a model, and explain the failure if it cannot be traced."""

import linecache
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, NoReturn
from weakref import WeakKeyDictionary

import numpy as np

from pfcore.compiler.models.laws import Simulator, TracedLikelihood, graphs_of, without_users_code
from pfcore.compiler.tracing.adapting import View
from pfcore.compiler.tracing.arrays import Array, vector, writable
from pfcore.compiler.tracing.branches import explore, run_trace
from pfcore.compiler.tracing.context import Branch, Untraceable, active
from pfcore.compiler.tracing.draws import roll
from pfcore.compiler.tracing.graph import Expr, apply, evaluate, symbol, symbols
from pfcore.compiler.tracing.libraries import is_library
from pfcore.compiler.tracing.noise import Recipe, TracingNoise
from pfcore.compiler.tracing.operations import fill_in
from pfcore.dispatch import Requirement, Value, as_scalar
from pfcore.distributions.base import Distribution, finite, named_requirements
from pfcore.distributions.terms import all_of
from pfcore.distributions.vector import in_components
from pfcore.errors import ModelError, PfcoreError
from pfcore.models.arguments import MODEL, Rows
from pfcore.models.calling import bound_method, impure, likelihood_terms, not_a_law, wrong_length
from pfcore.models.covariates import table_times, unknown_covariate, vectors_among
from pfcore.models.generator import TraceableGenerator
from pfcore.models.record import Record
from pfcore.models.state import max_dt_of

# Turn an error from tracing into a short message that gives the method, the cause and the user's line.


class NotTraceable(ModelError):
    """The method could not be turned into a graph. It may still run as plain Python."""


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Turn whatever tracing raises into NotTraceable, or into a ModelError if Python would fail as well."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ModelError:
        raise
    except Exception as error:
        cause = error.__cause__ if isinstance(error.__cause__, Untraceable) else error
        text = (str(cause).splitlines() or [""])[0][:300].replace("'Expr'", "'symbolic value'")
        line = user_line(error)
        if isinstance(cause, PfcoreError):
            raise ModelError(f"{label}: {text}{line}") from None
        if isinstance(cause, IndexError) and "out of" in text:
            raise ModelError(f"{label}: an index is past the end: {text}{line}") from None
        kind = "" if isinstance(cause, Untraceable) else f"{type(cause).__name__}: "
        raise NotTraceable(f"{label} cannot be compiled: {kind}{text}{line}") from None


def user_line(error: BaseException) -> str:
    """The innermost line of the user's code that led to an error, to follow a message."""
    if (place := getattr(error, "place", None)) and isinstance(error, Untraceable) and place[0]:
        return quoted_line(*place)
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not is_library(frame.f_globals.get("__name__"), frame.f_code.co_filename):
            return quoted_line(frame.f_code.co_filename, line)
    return ""


def quoted_line(file: str, line: int) -> str:
    return f"\n  {Path(file).name}, line {line}: {linecache.getline(file, line).strip()}".rstrip(": ")


# Provide symbols for the values that a method reads from one row (one time step) of a record.

START, DT, ROW_TIME, SUBSTEPS = (symbol(f"rows:{name}") for name in ("start", "dt", "time", "substeps"))
_TABLE_START, _TABLE_DT, _TABLE_RECORD = (symbol(f"table:{name}") for name in ("start", "dt", "record"))
_KINDS = ("rows", "table", "u", "u_start", "y_previous")


class TracedCovariates:
    """The argument `u` in traced code. A sample record shows which covariates are vectors or interpolated.

    An interpolated covariate is a row symbol at the row's time and at the start of its interval. Only the
    sub-steps between those look it up in its table, which then becomes part of the graph.
    """

    def __init__(self, sample: Record | None, at_start: bool, read: dict[str, None], substep: Value = None):
        self._sample, self._at_start, self._read, self._substep = sample, at_start, read, substep
        self._vectors = vectors_among(sample.covariates if sample else ())
        self._cell: Value = None

    def __getitem__(self, name: str) -> Value:
        if not isinstance(name, str):
            raise KeyError(f'covariates are read by name, as in u["temp"], and not by {name!r:.40}')
        if name in self._vectors:
            return vector(map(self.__getitem__, self._vectors[name]))
        self._read[name] = None
        place = self._sample.table if self._sample else None
        if place is None or name not in place.table.columns:
            return symbol(f"u:{name}")
        if self._substep is None:
            return symbol(f"{'u_start' if self._at_start else 'u'}:{name}")
        time = _TABLE_START + self._substep * (_TABLE_DT / SUBSTEPS)
        if self._cell is None:
            self._cell = place.table.cell(time)
        return place.table.value(name, time, self._cell, _TABLE_RECORD)

    def __getattr__(self, _: Any = None) -> NoReturn:
        raise Untraceable('it uses u other than by name, as in u["temp"]')

    __iter__ = __contains__ = __len__ = __getattr__


def at_substep(u: TracedCovariates, substep: Value) -> TracedCovariates:
    return TracedCovariates(u._sample, True, u._read, substep)


def is_row_symbol(expr: Expr) -> bool:
    return expr.op == "symbol" and expr.data.partition(":")[0] in _KINDS


def values_by_row(symbols: Sequence[Expr], rows: Rows, record: Record, model_name: str) -> np.ndarray:
    """The value of each symbol at each row, as an array (row, symbol)."""
    values, place = np.empty((len(record), len(symbols))), record.table
    times: Any = table_times(record, rows) if place else None
    for column, expr in zip(values.T, symbols, strict=True):
        kind, _, name = expr.data.partition(":")
        if kind == "rows":
            column[:] = getattr(rows, name)
        elif kind == "y_previous":
            column[:] = rows.y_previous[:, int(name)]
        elif place and kind == "table":
            column[:] = place.record if name == "record" else getattr(times, name)
        elif place and kind == "u_start":
            column[:] = place.table.at(name, times.start, place.record)
        elif kind == "u" and name in record.covariates:
            column[:] = record.covariates[name]
        else:
            raise ModelError(f"{model_name}: {unknown_covariate(name, record.covariates)}")
    return values


# Trace one method of a model.

__all__ = ["NotTraceable", "SymbolicCall", "Traced", "fill_in", "first_problem", "trace_method"]

_RETURN_LAWS = ("initial", "transition", "step", "observation", "proposal")


_pure_methods: WeakKeyDictionary[type, set[str]] = WeakKeyDictionary()
"""This holds, for each class, the methods that have given the same graph twice in a row."""


class Traced(NamedTuple):
    """The result of a traced method, and the requirements that must hold at run time for it to be valid."""

    result: Any
    requirements: list[Requirement]
    #: The further conditions that apply when an observation is drawn from the law.
    draw_requirements: Sequence[Requirement] = ()

    def numbers(self) -> list[Value]:
        return self.result.numbers() if isinstance(self.result, Distribution) else [self.result]

    def graphs(self) -> list[Value]:
        checks = [part for item in (*self.requirements, *self.draw_requirements) for part in item[::2]]
        return [*graphs_of(self.result), *checks]


class SymbolicCall:
    """A call of a method on symbols. The method receives those of the `offered` arguments that it names."""

    def __init__(self, model: object, name: str, args: Sequence[Value], offered: Mapping[str, Any]) -> None:
        self.model, self.name, self.args = model, name, args
        self.label = f"{type(model).__name__}.{name}"
        self._rng = TraceableGenerator(TracingNoise())
        offered = {"rng": self._rng, **offered}
        self._interval = offered.get("time"), offered.get("dt")
        self.named = {key: offered[key] for key in bound_method(model, name)[1]}
        self._simulates = name in ("step", "observe") or "rng" in self.named
        self._writes = self._simulates
        #: Whether the last trace differs from an unrolled one.
        self.restructured = False
        #: The tests in the user's code that the last trace met.
        self.branches: list[Branch] = []

    def trace(self, unrolled: bool = False) -> tuple[Any, list[Requirement]]:
        """Trace the method, and return its result and the requirements of its code."""
        has_substeps = self.name == "step" and max_dt_of(self.model) is not None
        try:
            result, trace = run_trace(self._through_substeps if has_substeps else self._once, unrolled)
        except ValueError as error:
            if self._writes or "read-only" not in str(error):
                raise
            self._writes = True  # it assigns to its own copy of the state
            return self.trace(unrolled)
        self.restructured, self.branches = trace.restructured, trace.branches
        if self.name == "log_likelihood":
            holds = all_of(1.0, *(item.holds for item in trace.scope.requirements))
            terms = [apply("where", holds, term, np.nan) for term in result]
            return TracedLikelihood(terms, symbols("y", self._channels)), trace.scope.requirements
        if not self._simulates or isinstance(result, Distribution):
            return result, trace.scope.requirements
        is_vector = isinstance(result, list)
        return Simulator(Recipe.of(trace.scope, result if is_vector else [result]), is_vector), []

    def _call(self, args: Sequence[Value], named: Mapping[str, Any]) -> Any:
        method: Callable[..., Any] = getattr(View(self.model), self.name)
        if self._writes:
            args = [writable(arg) if isinstance(arg, Array) else arg for arg in args]
        return in_components(method(*args, **named))

    def _once(self) -> Any:
        if self.name == "log_likelihood":
            return explore(lambda: self._terms(self._call(self.args, self.named)))
        if not self._simulates:
            return self._call(self.args, self.named)
        result = explore(lambda: self._law_or_state(self._call(self.args, self.named)))
        return self._state(result) if active().scope.requests or self.name == "observe" else result

    @property
    def _channels(self) -> int:
        return np.array(self.args[1], dtype=object).size

    def _terms(self, result: Any) -> list[Value]:
        return likelihood_terms(result, self._channels)

    def _law_or_state(self, result: Any) -> Any:
        return result if isinstance(result, Distribution) else self._state(result)

    def _state(self, result: Any) -> Any:
        """Return the state as a number or a list of numbers, drawing it if the result is a law."""
        if isinstance(result, Distribution):
            result = result.sample(self._rng)
        if result is None:
            raise PfcoreError("must return the state or a distribution, but returns nothing")
        array = np.array(result, dtype=object)
        if any(isinstance(item, Distribution) for item in array.flat):
            raise PfcoreError("the state holds a distribution; draw from it with .sample(rng)")
        values = list(map(as_scalar, array.flat))
        if self.name == "observe":
            return values if array.ndim else values[0]
        if self.args and len(values) != (size := np.array(self.args[0], dtype=object).size):
            raise PfcoreError(f"what it returns {wrong_length(len(values), size)}")
        return values if (isinstance(self.args[0], Array) if self.args else array.ndim) else values[0]

    def _through_substeps(self) -> Any:
        (x, t), (start, length) = self.args, self._interval
        is_vector, dt = isinstance(x, Array), length / SUBSTEPS

        def turn(carried: list[Value]) -> tuple[Value, list[Value]]:
            k, *state = carried
            timing = {"time": start + k * dt, "dt": dt}
            if "u" in self.named:
                timing["u"] = at_substep(self.named["u"], k)
            named = {key: timing.get(key, value) for key, value in self.named.items()}
            args = [writable(state) if is_vector else state[0], t]
            new = explore(lambda: self._law_or_state(self._call(args, named)))
            new = explore(lambda: self._state(new))
            return k + 1 < SUBSTEPS, [k + 1, *(new if is_vector else [new])]

        _, *state = roll([0.0, *(x if is_vector else [x])], turn, bounded=True)
        return state if is_vector else state[0]


def trace_method(call: SymbolicCall) -> Traced:
    with blaming(call.label):
        traced = _checked(call, *call.trace())
        # Built-in models are known to be pure. If other parameters make a method impure, the check finds it.
        pure = _pure_methods.setdefault(type(call.model), set())
        if call.name not in pure and not type(call.model).__module__.startswith("pfcore."):
            again, _ = call.trace()
            numbers = again.numbers() if isinstance(again, Distribution) else [again]
            if list(map(_identity, traced.numbers())) != list(map(_identity, numbers)):
                raise impure(call.label)
            pure.add(call.name)
    for holds, problem, value in traced.requirements:
        if not isinstance(holds, Expr) and not holds:
            raise ModelError(f"{call.label}: {fill_in(problem, value)}")
    return traced._replace(
        requirements=[item for item in traced.requirements if isinstance(item.holds, Expr)]
    )


def _identity(value: Value) -> int | str:
    return id(value) if isinstance(value, Expr) else as_scalar(value).hex()


def _checked(call: SymbolicCall, result: Any, requirements: list[Requirement]) -> Traced:
    if isinstance(result, Simulator | TracedLikelihood):
        return Traced(result, requirements)
    if call.name in _RETURN_LAWS:
        if not isinstance(result, Distribution):
            raise not_a_law(result, "rng" in MODEL[call.name].optional)
        law, weighs = without_users_code(result), call.name == "observation"
        more = named_requirements(law) if weighs else ()
        return Traced(law, requirements + named_requirements(law, density_only=weighs), more)
    if not isinstance(result, Expr | float | int | np.number):
        raise PfcoreError(f"must return a number, not {type(result).__name__}")
    value = as_scalar(result)
    # A lookahead of -inf says that the particle cannot explain the observation.
    usable = finite("its value", value)._replace(holds=value < np.inf) if call.name == "lookahead" else None
    return Traced(value, [*requirements, usable or finite("its value", value)])


def first_problem(requirements: Sequence[Requirement], bindings: Mapping[Expr, Any]) -> str | None:
    """The first requirement that fails at these numbers or arrays, in words."""
    results = evaluate([part for item in requirements for part in (item.holds, item.value)], bindings)
    for item, holds, value in zip(requirements, results[::2], results[1::2], strict=True):
        holds, value = np.broadcast_arrays(holds, value)
        if not holds.all():
            return fill_in(item.problem, value[holds == 0].flat[0])
    return None
