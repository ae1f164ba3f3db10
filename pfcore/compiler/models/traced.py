"""A model's laws as expressions in the state, the time and the observation."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from types import SimpleNamespace
from typing import Any, overload

import numpy as np

from pfcore.compiler.models.methods import Traced, blaming, first_problem, trace_method
from pfcore.compiler.models.rows import DT, ROW_TIME, START, Covariates, is_row_symbol, values_by_row
from pfcore.compiler.tracing.arrays import vector
from pfcore.compiler.tracing.frozen import freeze
from pfcore.compiler.tracing.graph import Expr, Value, evaluate, in_order, symbol
from pfcore.distributions import Distribution
from pfcore.distributions.base import Noise
from pfcore.errors import ModelError, PfcoreError
from pfcore.limits import MAX_DIMENSION
from pfcore.models.arguments import rows_of
from pfcore.models.base import Diffusion, Model, Parametrised
from pfcore.models.record import Record
from pfcore.models.state import accumulators_of, max_dt_of, observes_initial, state_names_of

TIME = symbol("t")


def symbols(name: str, size: int) -> tuple[Expr, ...]:
    return tuple(symbol(f"{name}:{index}") for index in range(size))


def _kind(result: Any) -> str:
    """What tells one law from another, beside its numbers. For a user's own, that is what it computes."""
    if not isinstance(result, Distribution):
        return "number"
    name = type(result).__name__
    if type(result).__module__.startswith("pfcore."):
        parts = [*getattr(result, "parts", ()), *vars(result).values()]
        return name + "".join(f"({_kind(part)})" for part in parts if isinstance(part, Distribution))
    computed: list[Value] = []
    # A law that is only drawn from needs no density, and the reverse.
    with suppress(NotImplementedError):
        computed += result.draw_components(Noise())
    with suppress(NotImplementedError):
        computed.append(result.marginal_log_density(symbols("y", result.size), [False] * result.size))
    return f"{name}:{freeze(computed).digest}"


class _Traced:
    """The part that discrete and continuous time share."""

    t = TIME
    channels = 1

    def __init__(self, model: Parametrised) -> None:
        self.model = model
        self.name = type(model).__name__
        self.methods: dict[str, Traced] = {}
        self._covariates: dict[str, tuple[str, ...]] = {}
        self.initial: Distribution = self._trace("initial")
        self.dimension, self.vector_state = self.initial.size, self.initial.is_vector
        self.state_names = state_names_of(model, self.dimension)
        self.x = symbols("x", self.dimension)
        self._state = vector(self.x) if self.vector_state else self.x[0]

    def __reduce__(self) -> tuple[Any, ...]:
        for name in ("proposal", "lookahead"):
            try:
                getattr(self, name, None)
            except PfcoreError:
                vars(self)[name] = None
        roots = [part for method in self.methods.values() for part in method.numbers()]
        roots += [part for method in self.methods.values() for item in method.requirements for part in item]
        # Each node is pickled after its arguments, so a deep graph needs no deep recursion.
        return _unpickled, (type(self), in_order(roots)), vars(self) | {"model": None}

    def _trace(self, name: str, *args: Value, **offered: Any) -> Any:
        u = Covariates()
        self.methods[name] = trace_method(self.model, name, args, {"u": u, **offered})
        self._covariates[name] = tuple(u.names)
        law = self.methods[name].result
        if isinstance(law, Distribution) and law.size > MAX_DIMENSION:
            raise ModelError(
                f"{self.name}.{name}: {law.size} components; the limit on dimension is {MAX_DIMENSION}"
            )
        return law

    def _digest(self, *names: str) -> str:
        traced = [self.methods[name] for name in names]
        kinds = []
        for name, method in zip(names, traced, strict=True):
            with blaming(f"{self.name}.{name}"):
                kinds.append(_kind(method.result))
        return (
            f"{','.join(kinds)}:{freeze(number for method in traced for number in method.numbers()).digest}"
        )


def _unpickled(kind: type[_Traced], _: list[Expr]) -> _Traced:
    return object.__new__(kind)


class TracedModel(_Traced):
    #: False for a simulator, whose `transition` is a law that can only be drawn from.
    has_transition_density = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        #: The first row observes x_0.
        self.observe_initial = observes_initial(model)
        #: The components that `transition`, `proposal` and `lookahead` take as zero.
        self.accumulators = accumulators_of(model, self.dimension)
        self._timing = SimpleNamespace(observe_initial=self.observe_initial, max_dt=max_dt_of(model))
        reset = [0.0 if k in self.accumulators else item for k, item in enumerate(self.x)]
        self._parent = vector(reset) if self.vector_state else reset[0]
        self.transition = self._next_state("transition", self._parent, TIME)
        previous = symbols("x_previous", self.dimension)
        self.observation: Distribution = self._trace(
            "observation",
            self._state,
            TIME,
            time=ROW_TIME,
            x_previous=vector(previous) if self.vector_state else previous[0],
            y_previous=symbol("y_previous:0"),
        )
        #: x_(t-1), if `observation` reads it.
        self.x_previous = previous if set(previous) & set(self._symbols("observation")) else ()
        self.channels = self.observation.size
        self.y = symbols("y", self.channels)
        self._observed = vector(self.y) if self.observation.is_vector else self.y[0]
        self.digest = self._digest("initial", "transition", "observation")

    @cached_property
    def proposal(self) -> Distribution | None:
        if getattr(self.model, "proposal", None) is None:
            return None
        return self._next_state("proposal", self._parent, self._observed, TIME)

    @cached_property
    def lookahead(self) -> Value:
        if getattr(self.model, "lookahead", None) is None:
            return None
        return self._trace("lookahead", self._parent, self._observed, TIME, time=START, dt=DT)

    @property
    def covariates(self) -> dict[str, tuple[str, ...]]:
        """For each method, the covariates that it reads."""
        for name in ("proposal", "lookahead"):
            with suppress(PfcoreError):  # a filter that needs the method reports this
                getattr(self, name)
        return self._covariates

    @cached_property
    def row_symbols(self) -> tuple[Expr, ...]:
        """What the methods read of a record's row beside y and t: times, covariates, y_previous."""
        found = {expr for name in self.covariates for expr in self._symbols(name) if is_row_symbol(expr)}
        return tuple(sorted(found, key=lambda expr: expr.data))

    def row_values(self, record: Record) -> np.ndarray:
        """(row, symbol): the values of `row_symbols` in the transition into a row and in its observation."""
        if not self.row_symbols:
            return np.empty((len(record), 0))
        return values_by_row(self.row_symbols, rows_of(self._timing, record), record, self.name)

    def at(
        self,
        method: str,
        x: Sequence[Any] = (),
        t: Any = 0,
        row: Sequence[Any] = (),
        x_previous: Sequence[Any] = (),
    ) -> Distribution:
        """The law that `method` returns at these states, with arrays for parameters.

        `row` holds a number or an array for each of `row_symbols`.
        """
        traced = self.methods[method]
        bindings = {TIME: t}
        for names, given in ((self.x, x), (self.row_symbols, row), (self.x_previous, x_previous)):
            bindings |= dict(zip(names, given, strict=False))
        if problem := first_problem(traced.requirements, bindings):
            when = f" at t = {t:g}" if np.ndim(t) == 0 and method != "initial" else ""
            raise ModelError(f"{self.name}.{method}{when}: {problem}")
        values = iter(evaluate(traced.numbers(), bindings))
        return traced.result.mapped(lambda _: next(values))

    def _symbols(self, name: str) -> list[Expr]:
        method = self.methods[name]
        roots = [*method.numbers(), *(part for item in method.requirements for part in item)]
        return [expr for expr in in_order(roots) if expr.op == "symbol"]

    def _next_state(self, name: str, *args: Value) -> Distribution:
        law = self._trace(name, *args, time=START, dt=DT)
        if law.size != self.dimension:
            raise ModelError(
                f"{self.name}.{name}: its law has {law.size} components, "
                f"but the state from initial has {self.dimension}"
            )
        return law


class TracedDiffusion(_Traced):
    def __init__(self, model: Diffusion) -> None:
        super().__init__(model)
        if self.vector_state:
            raise ModelError(f"{self.name}.initial: a Diffusion has a scalar state")
        self.drift = self._trace("drift", self._state)
        self.diffusion = self._trace("diffusion", self._state)
        self.sensor = self._trace("sensor", self._state)
        self.digest = self._digest("initial", "drift", "diffusion", "sensor")


@overload
def trace_model(model: Model) -> TracedModel: ...
@overload
def trace_model(model: Diffusion) -> TracedDiffusion: ...
@overload
def trace_model(model: Parametrised) -> TracedModel | TracedDiffusion: ...
def trace_model(model: Parametrised) -> TracedModel | TracedDiffusion:
    if isinstance(model, Model):
        return TracedModel(model)
    if isinstance(model, Diffusion):
        return TracedDiffusion(model)
    given = f"the class itself; write {model.__name__}()" if isinstance(model, type) else f"{model!r:.60}"
    raise PfcoreError(f"model: must be an instance of a pfcore.Model or pfcore.Diffusion, not {given}")
