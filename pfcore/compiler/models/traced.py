"""A traced model, whose distributions are expressions in the state, the time and the observation."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self, overload

import numpy as np

from pfcore.compiler.models.identity import kind_of, name_of, numbers_of, plainest_form
from pfcore.compiler.models.laws import TracedLikelihood, has_density, needs_all_channels, tested_values
from pfcore.compiler.models.methods import (
    DT,
    ROW_TIME,
    START,
    NotTraceable,
    SymbolicCall,
    Traced,
    TracedCovariates,
    blaming,
    first_problem,
    is_row_symbol,
    trace_method,
    values_by_row,
)
from pfcore.compiler.simd.rolling import why_too_long
from pfcore.compiler.tracing.arrays import vector
from pfcore.compiler.tracing.context import Branch
from pfcore.compiler.tracing.graph import (
    Expr,
    Value,
    apply,
    evaluate,
    freeze,
    in_order,
    substitute,
    symbol,
    symbols,
)
from pfcore.compiler.tracing.operations import OPERATIONS, STRUCTURE
from pfcore.dispatch import Requirement
from pfcore.distributions import Distribution
from pfcore.distributions.multivariate_normal import LARGEST_WRITTEN_OUT
from pfcore.errors import ModelError, PfcoreError
from pfcore.limits import MAX_DIMENSION
from pfcore.models.arguments import Rows, moving_method, rows_of, weighing_method
from pfcore.models.base import Diffusion, Model, Parametrised
from pfcore.models.calling import bound_method, wrong_length
from pfcore.models.record import Record
from pfcore.models.state import (
    accumulators_of,
    max_dt_of,
    observes_initial,
    state_groups_of,
    state_names_of,
    too_many_components,
)

TIME = symbol("t")
_OPTIONAL = ("proposal", "lookahead")
_MOST_GUESSED_CHANNELS = 64
_PARTLY_MISSING = (
    f"only some channels are missing, under a dense covariance of more than {LARGEST_WRITTEN_OUT}"
)


class _Traced:
    """The part that discrete and continuous time share. It pickles without the user's code."""

    t = TIME
    channels = 1
    #: A sentence for each side of a branch that the check against Python could not reach.
    unreached: tuple[str, ...] = ()
    required: tuple[str, ...]

    def __init__(self, model: Parametrised, sample: Record | None = None) -> None:
        self.model = model
        #: A record like those that the graphs will meet: it has their channels and their covariates.
        self.sample = sample
        self.name = type(model).__name__
        #: By name. "transition" also stands for `step`, over a whole interval.
        self.methods: dict[str, Traced] = {}
        #: The name of each method in messages, such as "Walk.step".
        self.labels: dict[str, str] = {}
        self._calls: dict[str, SymbolicCall] = {}
        self._covariates: dict[str, tuple[str, ...]] = {}
        self.state_groups = state_groups_of(model)
        self.initial: Distribution = self._trace("initial")
        self.dimension, self.vector_state = self.initial.size, self.initial.is_vector
        self.state_names = state_names_of(model, self.dimension)
        self.x = symbols("x", self.dimension)
        self._state = vector(self.x) if self.vector_state else self.x[0]

    def __reduce__(self) -> tuple[Any, ...]:
        state: dict[str, Any] = {
            "digest": self.digest,
            "optional_digests": self.optional_digests,
            "model": None,
            "_calls": {},
        }
        state |= {name: None for name in _OPTIONAL if name not in self.methods}
        roots = [graph for method in self.methods.values() for graph in method.graphs()]
        # Each node is pickled after its arguments, so a deep graph needs no deep recursion.
        return _unpickled, (type(self), in_order(roots)), vars(self) | state

    def _trace(self, name: str, *args: Value, **offered: Any) -> Any:
        read: dict[str, None] = {}
        u = TracedCovariates(self.sample, name in ("initial", "transition", *_OPTIONAL), read)
        own_name = moving_method(self.model) if name == "transition" else name
        call = SymbolicCall(self.model, own_name, args, {"u": u, **offered})
        traced = trace_method(call)
        if isinstance(law := traced.result, Distribution):
            if law.size > MAX_DIMENSION:
                raise ModelError(f"{call.label}: {too_many_components(law.size)}")
            if name in ("transition", "proposal") and law.size != self.dimension:
                raise ModelError(f"{call.label}: its law {wrong_length(law.size, self.dimension)}")
        self.methods[name], self._calls[name], self.labels[name] = traced, call, call.label
        self._covariates[own_name] = tuple(read)
        return law

    def usable(self, *names: str) -> list[str]:
        """Return the named methods that the model has and that can be traced. A filter reports the others."""
        for name in names:
            with suppress(PfcoreError):
                getattr(self, name, None)
        return [name for name in names if name in self.methods]

    def branches(self, name: str) -> list[Branch]:
        return self._calls[name].branches

    @cached_property
    def digest(self) -> str:
        """A text that changes whenever the required methods compute something else."""
        kinds, numbers = [], []
        for name in self.required:
            with blaming(self.labels[name]):
                form = plainest_form(self._calls[name], self.methods[name])
                kinds.append(kind_of(form))
                numbers += numbers_of(form)
        return f"{','.join(kinds)}:{freeze(numbers).digest}{self._declarations()}"

    def _declarations(self) -> str:
        return ""

    @cached_property
    def optional_digests(self) -> list[str]:
        """The digests of `proposal` and `lookahead`."""
        forms = {
            name: plainest_form(self._calls[name], self.methods[name]) for name in self.usable(*_OPTIONAL)
        }
        return [f"{name}:{name_of(form)}:{freeze(numbers_of(form)).digest}" for name, form in forms.items()]

    @property
    def why_not_compiled(self) -> str | None:
        """Why the required methods run in NumPy only, or None if they compile."""
        return self.obstacle(*self.required)

    def obstacle(self, *names: str) -> str | None:
        for name in self.usable(*names):
            for expr in in_order(self.methods[name].graphs()):
                if expr.op not in OPERATIONS and expr.op not in STRUCTURE:
                    cause = f"it calls {expr.op}, which has no vector form"
                    return f"{self.labels[name]} cannot be compiled: {cause}"
            if reason := why_too_long(self.methods[name].graphs()):
                return f"{self.labels[name]} cannot be compiled: {reason}"
        return None


def _unpickled(kind: type[_Traced], _: list[Expr]) -> _Traced:
    return object.__new__(kind)


class TracedModel(_Traced):
    required: tuple[str, ...] = ("initial", "transition", "observation")

    def __init__(self, model: Model, sample: Record | None = None) -> None:
        super().__init__(model, sample)
        #: The first row observes x_0.
        self.observe_initial = observes_initial(model)
        #: The components that `transition`, `proposal` and `lookahead` take as zero.
        self.accumulators = accumulators_of(model, self.dimension)
        self.max_dt = max_dt_of(model) if moving_method(model) == "step" else None
        zeroed = set(self.accumulators)
        reset = [0.0 if k in zeroed else item for k, item in enumerate(self.x)]
        self._parent = vector(reset) if self.vector_state else reset[0]
        #: The law of the state after a whole interval, through all its sub-steps.
        self.transition: Distribution = self._trace("transition", self._parent, TIME, time=START, dt=DT)
        #: False for a law that can only be drawn from.
        self.has_transition_density = has_density(self.transition)
        previous = symbols("x_previous", self.dimension)
        trace = self._trace_law if weighing_method(model) == "observation" else self._trace_likelihood
        self.observation: Distribution = trace(vector(previous) if self.vector_state else previous[0])
        #: x_(t-1), if `observation` reads it.
        self.x_previous = previous if set(previous) & set(self._symbols("observation")) else ()
        self.channels = self.observation.size
        self.y = symbols("y", self.channels)
        self._observed = vector(self.y) if self.observation.is_vector else self.y[0]

    def _trace_at_row(self, name: str, previous: Value, channels: int) -> Any:
        y, y_previous = (symbols(kind, channels) for kind in ("y", "y_previous"))
        given, earlier = (vector(items) if channels > 1 else items[0] for items in (y, y_previous))
        leading = [given] if name == "log_likelihood" else []
        offered = {"time": ROW_TIME, "x_previous": previous, "y_previous": earlier}
        return self._trace(name, self._state, *leading, TIME, **offered)

    def _trace_law(self, previous: Value, name: str = "observation") -> Any:
        """Trace a method. Only its result shows the length of `y_previous`, so try likely lengths in turn."""
        if "y_previous" not in bound_method(self.model, name)[1]:
            return self._trace_at_row(name, previous, 1)
        likely = [self.sample.channels if self.sample else 1, *range(1, _MOST_GUESSED_CHANNELS + 1)]
        likely += [self.dimension, *map(len, self.state_groups.values())]
        errors = []
        for size in dict.fromkeys(likely):
            try:
                if (law := self._trace_at_row(name, previous, size)).size == size:
                    return law
            except ModelError as error:
                errors.append(error)
        raise (
            errors[0]
            if errors
            else ModelError(f"{self.name}.{name}: its distribution and y_previous differ in length")
        )

    def _trace_likelihood(self, previous: Value) -> Distribution:
        """Trace `log_likelihood` and `observe` separately, and combine them into one distribution."""
        sample, observe = self.sample, None
        is_observed = sample is not None and not sample.blank
        if callable(getattr(self.model, "observe", None)):
            # A filter on a given record need not be slowed down by a method that it never calls.
            with suppress(*[NotTraceable] * is_observed):
                observe = self._trace_law(previous, "observe")
        channels = observe.size if observe else sample.channels if sample else 1
        weighed = self._trace_at_row("log_likelihood", previous, channels)
        law, own = TracedLikelihood(weighed.terms, weighed.arguments, observe), self.methods["log_likelihood"]
        total = law.marginal_log_density(law.arguments, [apply("isnan", y) for y in law.arguments])
        self.methods |= {"log_likelihood": own._replace(result=total), "observation": Traced(law, [])}
        self.labels["observation"] = self.labels["log_likelihood"]
        self.required = ("initial", "transition", "log_likelihood", *["observe"] * bool(observe))
        return law

    def weighing(self, missing: Sequence[Value]) -> tuple[Value, list[Requirement]]:
        """Return the log-density of the channels that are not `missing`, and the requirements for it to be
        valid.

        The parameters of a missing channel's law are not checked.
        """
        concerned: dict[int, set[int]] = defaultdict(set)
        # Equal expressions are one object, so a requirement is known by the value that it tests.
        tested = list(tested_values(self.observation))
        for value, channels in tested:
            if isinstance(value, Expr):
                concerned[id(value)].update(channels)
        nothing_seen, requirements = sum(missing) == len(missing), []
        for item in self.methods["observation"].requirements:
            own = concerned.get(id(item.value))
            excused = sum(missing[k] for k in sorted(own)) == len(own) if own else nothing_seen
            if isinstance(excused, Expr):
                requirements.append(item._replace(holds=apply("logical_or", item.holds, excused)))
            elif not excused:
                requirements.append(item)
        for item in self.methods["log_likelihood"].requirements if "log_likelihood" in self.methods else ():
            requirements.append(item._replace(holds=apply("logical_or", item.holds, nothing_seen)))
        if needs_all_channels(self.observation) and isinstance(nothing_seen, Expr):
            whole = apply("logical_or", nothing_seen, sum(missing) == 0)
            requirements.append(Requirement(whole, f"{_PARTLY_MISSING}; say backend: numpy"))
        density = self.observation.marginal_log_density(self.y, missing)
        return apply("where", nothing_seen, 0.0, density), requirements

    def channel_terms(self, missing: Sequence[Value]) -> list[Value] | None:
        """The log-density of each channel, or 0 if it is missing. None unless they are independent."""
        return self.observation.channel_terms(self.y, missing)

    @property
    def why_not_compiled(self) -> str | None:
        if self.sample is not None and needs_all_channels(self.observation):
            missing = np.isnan(self.sample.observations)
            if (missing.any(axis=1) & ~missing.all(axis=1)).any():
                return f"{self.labels['observation']} cannot be compiled: {_PARTLY_MISSING}"
        return super().why_not_compiled

    def _declarations(self) -> str:
        return ":observe_initial" * self.observe_initial + (f":{self.max_dt!r}" if self.max_dt else "")

    @cached_property
    def proposal(self) -> Distribution | None:
        return self._optional("proposal")

    @cached_property
    def lookahead(self) -> Value:
        return self._optional("lookahead")

    def _optional(self, name: str) -> Any:
        if getattr(self.model, name, None) is None:
            return None
        return self._trace(name, self._parent, self._observed, TIME, time=START, dt=DT)

    def _row_readers(self) -> list[str]:
        """The methods that may read a row. Tracing the others can wait until a filter needs them."""
        present = [name for name in _OPTIONAL if callable(getattr(self.model, name, None))]
        for name in present:
            with suppress(PfcoreError):
                self.usable(*[name] * bool(bound_method(self.model, name)[1]))
        return list(self.methods)

    @property
    def covariates(self) -> dict[str, tuple[str, ...]]:
        """Return the names of the covariates that each method reads."""
        self._row_readers()
        return self._covariates

    @cached_property
    def row_symbols(self) -> tuple[Expr, ...]:
        """The symbols that the methods read from a row, apart from y and t: times, covariates and
        y_previous.
        """
        found = {expr for name in self._row_readers() for expr in self._symbols(name) if is_row_symbol(expr)}
        return tuple(sorted(found, key=lambda expr: expr.data))

    def rows(self, record: Record) -> Rows:
        timing = SimpleNamespace(observe_initial=self.observe_initial, max_dt=self.max_dt, step=self.rows)
        return rows_of(timing, record)

    def row_values(self, record: Record) -> np.ndarray:
        """Return the values of `row_symbols` at each row of a record, as an array (row, symbol)."""
        if not self.row_symbols:
            return np.empty((len(record), 0))
        return values_by_row(self.row_symbols, self.rows(record), record, self.name)

    def started_on(self, record: Record) -> Self:
        """The model with the covariates that `initial` reads replaced by their values in this record."""
        if not self._covariates["initial"]:
            return self
        first = dict(zip(self.row_symbols, self.row_values(record)[0].tolist(), strict=True))
        law, requirements, _ = self.methods["initial"]
        parts = iter(
            substitute([*law.numbers(), *(part for item in requirements for part in item[::2])], first)
        )
        started = object.__new__(type(self))
        vars(started).update(vars(self), initial=law.mapped(lambda _: next(parts)))
        requirements = [Requirement(next(parts), item.problem, next(parts)) for item in requirements]
        started.methods = self.methods | {"initial": Traced(started.initial, requirements)}
        return started

    def at(
        self,
        method: str,
        x: Sequence[Any] = (),
        t: Any = 0,
        row: Sequence[Any] = (),
        x_previous: Sequence[Any] = (),
    ) -> Distribution:
        """Return the distribution that `method` gives at these states, with arrays for its parameters.

        `row` holds a number or an array for each of `row_symbols`.
        """
        traced = self.methods[method]
        bindings = {TIME: t}
        for names, given in ((self.x, x), (self.row_symbols, row), (self.x_previous, x_previous)):
            bindings |= dict(zip(names, given, strict=False))
        if problem := first_problem(traced.requirements, bindings):
            when = f" at t = {t:g}" if np.ndim(t) == 0 and method != "initial" else ""
            raise ModelError(f"{self.labels[method]}{when}: {problem}")
        values = iter(evaluate(traced.numbers(), bindings))
        return traced.result.mapped(lambda _: next(values))

    def _symbols(self, name: str) -> list[Expr]:
        return [expr for expr in in_order(self.methods[name].graphs()) if expr.op == "symbol"]


class TracedDiffusion(_Traced):
    required = ("initial", "drift", "diffusion", "sensor")

    def __init__(self, model: Diffusion) -> None:
        super().__init__(model)
        if self.vector_state:
            raise ModelError(f"{self.name}.initial: a Diffusion has a scalar state")
        self.drift = self._trace("drift", self._state)
        self.diffusion = self._trace("diffusion", self._state)
        self.sensor = self._trace("sensor", self._state)


@overload
def trace_model(model: Model, sample: Record | None = None) -> TracedModel: ...
@overload
def trace_model(model: Diffusion, sample: Record | None = None) -> TracedDiffusion: ...
@overload
def trace_model(model: Parametrised, sample: Record | None = None) -> TracedModel | TracedDiffusion: ...
def trace_model(model: Parametrised, sample: Record | None = None) -> TracedModel | TracedDiffusion:
    if isinstance(model, Model):
        return TracedModel(model, sample)
    if isinstance(model, Diffusion):
        return TracedDiffusion(model)
    given = f"the class itself; write {model.__name__}()" if isinstance(model, type) else f"{model!r:.60}"
    raise PfcoreError(f"model: must be an instance of a pfcore.Model or pfcore.Diffusion, not {given}")
