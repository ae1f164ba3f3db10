"""Call a model's methods in plain Python, and check that they have no side effects."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np

from pfcore.dispatch import Value, as_scalar
from pfcore.distributions import Distribution, Noise
from pfcore.distributions.vector import in_components
from pfcore.errors import ModelError, PfcoreError
from pfcore.models.arguments import MODEL, Rows, asked_names, moving_method, rows_of, weighing_method
from pfcore.models.base import Diffusion
from pfcore.models.covariates import CovariateReader, Covariates
from pfcore.models.generator import TraceableGenerator
from pfcore.models.record import Record
from pfcore.models.state import accumulators_of

# Call a model's methods for one particle. These calls define what a model means.


class Row(NamedTuple):
    """One row of `Rows`, with Python's int and float in place of NumPy's."""

    t: int
    start: float
    dt: float
    time: float
    substeps: int
    y_previous: Any
    #: Gives `u` for a method, by its name, and for `step` also by the number of the sub-step.
    u: Callable[..., Covariates]


def row_at(rows: Rows, covariates: CovariateReader, r: int) -> Row:
    t, start, dt, time, substeps, previous = (column[r] for column in rows)

    def u(method: str, substep: int = 0) -> Covariates:
        return covariates.at(method, r, substep)

    return Row(int(t), float(start), float(dt), float(time), int(substeps), as_observed(previous), u)


def row_reader(model: object, record: Record) -> Callable[[int], Row]:
    rows = rows_of(model, record)
    return functools.partial(row_at, rows, CovariateReader(record, rows))


def as_observed(y: Any) -> Any:
    """An observation as a method sees it: a float for one channel, and otherwise an array of its own."""
    return float(y[0]) if len(y) == 1 else np.array(y, np.float64)


def bound_method(model: object, name: str) -> tuple[Callable[..., Any], tuple[str, ...]]:
    """Return a method of the model and the names of the further arguments that it asks for."""
    if not callable(method := getattr(model, name, None)):
        usage = f"def {name}({', '.join(['self', *MODEL[name].leading, *['rng'] * (name == 'observe')])})"
        other = ", or `def log_likelihood(self, x, y, t)`" * (name == "observation")
        raise ModelError(f"{type(model).__name__} has no {name} method; add `{usage}`{other}")
    return method, asked_names(method, MODEL[name], f"{type(model).__name__}.{name}")


def not_a_law(result: Any, may_simulate: bool = False) -> PfcoreError:
    is_state = isinstance(result, list | tuple | np.ndarray) or hasattr(result, "__float__")
    kind = "a number" if is_state and not hasattr(result, "__len__") else type(result).__name__
    advice = "; to return the state itself, ask for `rng`" if is_state and may_simulate else ""
    return PfcoreError(f"must return a distribution, such as Normal(mean, sd), not {kind}{advice}")


def wrong_length(size: int, dimension: int) -> str:
    return f"has {size} component{'s' * (size != 1)}, but the state from initial has {dimension}"


def likelihood_terms(result: Any, channels: int) -> list[Value]:
    """What `log_likelihood` returned, as one number or as a term for each channel."""
    if result is None or isinstance(result, Distribution):
        kind = "nothing" if result is None else "a distribution; return its .log_density(y)"
        raise PfcoreError(
            f"must return a number, or an array with a term for each channel, but returns {kind}"
        )
    terms = np.array(result, dtype=object)
    if terms.shape not in ((), (channels,)):
        raise PfcoreError(
            f"returns shape {terms.shape}, but y has {channels} channel{'s' * (channels > 1)}; "
            "return a number, or a term for each channel"
        )
    return list(map(as_scalar, terms.flat))


class PlainLikelihood(Distribution):
    """A model's `log_likelihood` and `observe` at one state, in the form of an observation law."""

    def __init__(self, call: Callable[..., Any], t: int, channels: int) -> None:
        self._call, self._t, self._channels = call, t, channels
        vars(self)["is_vector"] = channels > 1

    @property
    def size(self) -> int:
        return self._channels

    def mapped(self, change: Callable[[Value], Value]) -> Self:
        return self

    def observed(self, rng: Any) -> list[float]:
        """Draw an observation. Its length is not checked, since a blank record does not know it yet."""
        drawn = self._call("observe", self._t, rng=rng)
        if drawn is None:
            raise PfcoreError("observe must return the observation, but returns nothing")
        return (
            np.array(drawn.sample(rng) if isinstance(drawn, Distribution) else drawn, float).ravel().tolist()
        )

    def draw_components(self, noise: Noise) -> list[Value]:
        return self.observed(TraceableGenerator(noise))

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        if all(missing):
            return 0.0
        terms = self._terms(values)
        return terms[0] if len(terms) == 1 else sum(compress(terms, np.logical_not(missing)))

    def channel_terms(self, values: Sequence[Value], missing: Sequence[Value]) -> list[Value] | None:
        terms = self._terms(values)
        return np.where(missing, 0.0, terms).tolist() if len(terms) == self.size else None

    def _terms(self, y: Sequence[float]) -> list[float]:
        return likelihood_terms(self._call("log_likelihood", as_observed(y), self._t), self.size)


class PlainModel:
    """A state is a list of floats. A method sees a float, or an array of its own.

    `initial` or `describe` comes first, to tell the shape of the state. The user's errors are not caught.
    """

    def __init__(self, model: object, first_row: Row | None = None) -> None:
        """`initial` reads its covariates from the record's first row."""
        self.model, self.moving, self.weighing = model, moving_method(model), weighing_method(model)
        self._first_row = first_row
        self.dimension, self.vector_state = 0, False
        self._accumulators: tuple[int, ...] = ()
        self._methods: dict[str, Any] = {}
        #: The methods that use the state as an index. They are given its whole numbers as ints.
        self.indexing: set[str] = set()

    def call(self, name: str, x: Sequence[float] | None, *args: Any, **offered: Any) -> Any:
        """Call a method with those of the `offered` arguments that it names, and return its result."""
        if name not in self._methods:
            self._methods[name] = bound_method(self.model, name)
        method, names = self._methods[name]
        if x is None and self._first_row:
            offered["u"] = self._first_row.u(name)
        named = {key: offered[key] for key in names}
        if x is None:
            return in_components(method(**named))
        if "x_previous" in named:
            named["x_previous"] = self._argument(name, named["x_previous"])
        try:
            return in_components(method(self._argument(name, x), *args, **named))
        except (TypeError, IndexError) as error:
            if name in self.indexing or "integer" not in str(error):
                raise
        self.indexing.add(name)
        return self.call(name, x, *args, **offered)

    def _argument(self, name: str, x: Sequence[float]) -> Any:
        if name in self.indexing:
            x = [int(item) if item % 1 == 0 else float(item) for item in x]
            return np.array(x, dtype=object) if self.vector_state else x[0]
        return np.array(x, dtype=np.float64) if self.vector_state else float(x[0])

    def describe(self, dimension: int, vector_state: bool) -> None:
        self.dimension, self.vector_state = dimension, vector_state
        self._accumulators = accumulators_of(self.model, dimension)

    def initial(self, rng: Any) -> list[float]:
        result = self.call("initial", None, rng=rng)
        if not self.dimension:
            is_law = isinstance(result, Distribution)
            self.describe(
                *(result.size, result.is_vector) if is_law else (np.size(result), np.ndim(result) > 0)
            )
        return self.draw("initial", result, rng)

    def before(self, name: str, x: Sequence[float], row: Row, *y: Any, rng: Any = None) -> Any:
        """Call `transition`, `proposal` or `lookahead` for the interval up to a row. The last two take y."""
        return self.call(
            name, self._reset(x), *y, row.t - 1, rng=rng, time=row.start, dt=row.dt, u=row.u(name)
        )

    def advance(self, x: Sequence[float], row: Row, rng: Any) -> list[float]:
        """A draw of the state at a row, through all sub-steps."""
        state, dt = self._reset(x), row.dt / row.substeps
        for k in range(row.substeps):
            result = self.call(
                self.moving,
                state,
                row.t - 1,
                rng=rng,
                time=row.start + k * dt,
                dt=dt,
                u=row.u(self.moving, k),
            )
            state = self.draw(self.moving, result, rng)
        return state

    def observation(self, x: Sequence[float], row: Row, x_previous: Sequence[float] | None) -> Distribution:
        previous = [np.nan] * self.dimension if x_previous is None else x_previous
        offered = {"time": row.time, "x_previous": previous, "y_previous": row.y_previous}

        def call(name: str, *args: Any, **more: Any) -> Any:
            return self.call(name, x, *args, u=row.u(name), **offered, **more)

        if self.weighing == "log_likelihood":
            return PlainLikelihood(call, row.t, np.size(row.y_previous))
        if not isinstance(law := call("observation", row.t), Distribution):
            raise not_a_law(law)
        return law

    def draw(self, name: str, result: Any, rng: Any) -> list[float]:
        """The state that a method returned, or a draw from the law that it returned."""
        if isinstance(result, Distribution):
            result = result.sample(rng)
        elif result is None or not (name == "step" or "rng" in self._methods[name][1]):
            raise not_a_law(result, "rng" in MODEL[name].optional)
        state = (
            [float(result)] if isinstance(result, float | int) else np.array(result, float).ravel().tolist()
        )
        if len(state) != self.dimension:
            raise PfcoreError(f"what it returns {wrong_length(len(state), self.dimension)}")
        return state

    def _reset(self, x: Sequence[float]) -> list[float]:
        state = list(x)
        for k in self._accumulators:
            state[k] = 0.0
        return state


# A method may depend on its arguments, the parameters and `rng`, and on nothing else.

_ROWS = 6
_Call = Callable[[np.random.Generator], Any]


def numbers_in(result: Any) -> list[float]:
    """The numbers of a state, or of a law's parameters."""
    if isinstance(result, float | int):
        return [result]
    if isinstance(result, Distribution):
        return numbers_in(list(vars(result).values()))
    if isinstance(result, list | tuple):
        return [number for item in result for number in numbers_in(item)]
    is_numeric = isinstance(result, np.ndarray | np.generic) and result.dtype.kind in "biufO"
    return np.ravel(result).astype(float).tolist() if is_numeric else []


def impure(label: str) -> ModelError:
    return ModelError(
        f"{label} gives another result on every call. It may depend on its arguments and the parameters "
        "alone, not on random numbers of its own, the clock, or anything kept from an earlier call"
    )


def check_pure(model: Any, record: Record) -> None:
    """Refuse a method whose results change when a few calls are repeated in the opposite order."""
    made: list[tuple[str, _Call, Any]] = []
    with suppress(Exception), np.errstate(all="ignore"):
        for name, call in _calls(PlainModel(model, row_reader(model, record)(0)), record):
            _outcome(call, len(made))  # a first call may fill a cache
            made.append((name, call, _outcome(call, len(made))))
    for seed, (name, call, first) in reversed(list(enumerate(made))):
        if not np.array_equal(first, _outcome(call, seed), equal_nan=True):
            raise impure(f"{type(model).__name__}.{name}")


def _outcome(call: _Call, seed: int) -> list[float]:
    rng, numbers = np.random.default_rng(seed), []
    with suppress(Exception), np.errstate(all="ignore"):
        numbers += numbers_in(result := call(rng))
        if isinstance(result, Distribution):
            numbers += numbers_in(result.sample(rng))
    return numbers


def _calls(plain: PlainModel, record: Record) -> Iterator[tuple[str, _Call]]:
    rng = np.random.default_rng(0)
    x = plain.initial(rng)
    yield "initial", plain.initial
    if isinstance(plain.model, Diffusion):
        for name in ("drift", "diffusion", "sensor") * 2:
            yield name, _without_rng(plain.call, name, plain.initial(rng))
        return
    for r, row in enumerate(map(row_reader(plain.model, record), range(min(len(record), _ROWS)))):
        parent, y = x if row.t else None, record.observations[r]
        if parent is not None:
            yield plain.moving, functools.partial(plain.advance, parent, row)
            for name in ("proposal", "lookahead"):
                if callable(getattr(plain.model, name, None)):
                    yield (
                        name,
                        _without_rng(plain.before, name, parent, row, y if len(y) > 1 else float(y[0])),
                    )
            x = plain.advance(parent, row, rng)
        if plain.weighing == "observation":
            yield "observation", _without_rng(plain.observation, x, row, parent)
        else:
            law = plain.observation(x, row, parent)
            yield plain.weighing, _without_rng(law.marginal_log_density, y, np.isnan(y))


def _without_rng(method: Callable[..., Any], *args: Any) -> _Call:
    return lambda _: method(*args)
