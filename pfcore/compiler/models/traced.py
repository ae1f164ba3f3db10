"""A model's laws as expressions in the state, the time and the observation."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, overload

import numpy as np

from pfcore.compiler.models.methods import Traced, blaming, first_problem, trace_method
from pfcore.compiler.tracing.arrays import vector
from pfcore.compiler.tracing.frozen import freeze
from pfcore.compiler.tracing.graph import Expr, Value, evaluate, in_order, symbol
from pfcore.distributions import Distribution
from pfcore.distributions.base import Noise
from pfcore.errors import ModelError, PfcoreError
from pfcore.limits import MAX_DIMENSION
from pfcore.models.base import Diffusion, Model, Parametrised
from pfcore.models.record import Record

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
    state_names: tuple[str, ...] | None = None

    def __init__(self, model: Parametrised) -> None:
        self.model = model
        self.name = type(model).__name__
        self.methods: dict[str, Traced] = {}
        self.initial: Distribution = self._trace("initial")
        self.dimension, self.vector_state = self.initial.size, self.initial.is_vector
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

    def _trace(self, name: str, *args: Value) -> Any:
        self.methods[name] = trace_method(self.model, name, *args)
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
    #: The first row observes x_0.
    observe_initial = False
    #: False for a simulator, whose `transition` is a law that can only be drawn from.
    has_transition_density = True
    #: x_(t-1), if `observation` asks for it.
    x_previous: tuple[Expr, ...] = ()
    #: What the methods read of a record's row beside y and t: times, covariates, y_previous.
    row_symbols: tuple[Expr, ...] = ()

    def row_values(self, record: Record) -> np.ndarray:
        """(row, symbol): the values of `row_symbols` in the transition into a row and in its observation."""
        return np.empty((len(record), 0))

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.transition = self._next_state("transition", self._state, TIME)
        self.observation: Distribution = self._trace("observation", self._state, TIME)
        self.channels = self.observation.size
        self.y = symbols("y", self.channels)
        self._observed = vector(self.y) if self.observation.is_vector else self.y[0]
        self.digest = self._digest("initial", "transition", "observation")

    @cached_property
    def proposal(self) -> Distribution | None:
        if getattr(self.model, "proposal", None) is None:
            return None
        return self._next_state("proposal", self._state, self._observed, TIME)

    @cached_property
    def lookahead(self) -> Value:
        if getattr(self.model, "lookahead", None) is None:
            return None
        return self._trace("lookahead", self._state, self._observed, TIME)

    def at(self, method: str, x: Sequence[Any] = (), t: Any = 0) -> Distribution:
        """The law that `method` returns at these states, with arrays for parameters."""
        traced = self.methods[method]
        bindings = {TIME: t, **dict(zip(self.x, x, strict=False))}
        if problem := first_problem(traced.requirements, bindings):
            when = f" at t = {t:g}" if np.ndim(t) == 0 and method != "initial" else ""
            raise ModelError(f"{self.name}.{method}{when}: {problem}")
        values = iter(evaluate(traced.numbers(), bindings))
        return traced.result.mapped(lambda _: next(values))

    def _next_state(self, name: str, *args: Value) -> Distribution:
        law = self._trace(name, *args)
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
