"""A model's methods in plain Python, for one particle. This is what a model means."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfcore.distributions import Distribution
from pfcore.distributions.vector import in_components
from pfcore.errors import ModelError, PfcoreError
from pfcore.models.arguments import MODEL, asked_names, moving_method, rows_of
from pfcore.models.covariates import Covariates
from pfcore.models.record import Record
from pfcore.models.state import accumulators_of


class Row(NamedTuple):
    """One row of `Rows`, in Python's numbers, with its covariates."""

    t: int
    start: float
    dt: float
    time: float
    substeps: int
    y_previous: Any
    u: Covariates[float]


def row_reader(model: object, record: Record) -> Callable[[int], Row]:
    t, start, dt, time, substeps, previous = rows_of(model, record)

    def row(r: int) -> Row:
        u = Covariates({name: float(values[r]) for name, values in record.covariates.items()})
        y = float(previous[r, 0]) if record.channels == 1 else previous[r].copy()
        return Row(int(t[r]), float(start[r]), float(dt[r]), float(time[r]), int(substeps[r]), y, u)

    return row


def bound_method(model: object, name: str) -> tuple[Callable[..., Any], tuple[str, ...]]:
    """A method, and the names that it asks for."""
    if not callable(method := getattr(model, name, None)):
        usage = f"def {name}({', '.join(['self', *MODEL[name].leading])})"
        raise ModelError(f"{type(model).__name__} has no {name} method; add `{usage}`")
    return method, asked_names(method, MODEL[name], f"{type(model).__name__}.{name}")


def not_a_law(result: Any, may_simulate: bool = False) -> PfcoreError:
    is_state = isinstance(result, list | tuple | np.ndarray) or hasattr(result, "__float__")
    kind = "a number" if is_state and not hasattr(result, "__len__") else type(result).__name__
    advice = "; to return the state itself, ask for `rng`" if is_state and may_simulate else ""
    return PfcoreError(f"must return a distribution, such as Normal(mean, sd), not {kind}{advice}")


def wrong_length(size: int, dimension: int) -> str:
    return f"has {size} component{'s' * (size != 1)}, but the state from initial has {dimension}"


class PlainModel:
    """A state is a list of floats. A method sees a float, or an array of its own.

    `initial` or `describe` comes first, to tell the shape of the state. The user's errors are not caught.
    """

    def __init__(self, model: object) -> None:
        self.model, self.moving = model, moving_method(model)
        self.dimension, self.vector_state = 0, False
        self._accumulators: tuple[int, ...] = ()
        self._methods: dict[str, Any] = {}
        #: The methods that index with the state, and so get its whole numbers as ints.
        self.indexing: set[str] = set()

    def call(self, name: str, x: Sequence[float] | None, *args: Any, **offered: Any) -> Any:
        """What a method returns. It gets those of the `offered` arguments that it names."""
        if name not in self._methods:
            self._methods[name] = bound_method(self.model, name)
        method, names = self._methods[name]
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
        """What `transition`, `proposal` or `lookahead` returns on the way into a row. The last two take y."""
        return self.call(name, self._reset(x), *y, row.t - 1, rng=rng, time=row.start, dt=row.dt, u=row.u)

    def advance(self, x: Sequence[float], row: Row, rng: Any) -> list[float]:
        """A draw of the state at a row, through all sub-steps."""
        state, dt = self._reset(x), row.dt / row.substeps
        for k in range(row.substeps):
            result = self.call(
                self.moving, state, row.t - 1, rng=rng, time=row.start + k * dt, dt=dt, u=row.u
            )
            state = self.draw(self.moving, result, rng)
        return state

    def observation(self, x: Sequence[float], row: Row, x_previous: Sequence[float] | None) -> Distribution:
        previous = [np.nan] * self.dimension if x_previous is None else x_previous
        law = self.call(
            "observation", x, row.t, time=row.time, u=row.u, x_previous=previous, y_previous=row.y_previous
        )
        if not isinstance(law, Distribution):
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
