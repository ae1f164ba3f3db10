"""A model and a record as functions of whole clouds: all that a filter in NumPy needs of either.

States are arrays (component, particle). `row` counts the record's rows from 0. The methods leave their
arguments unchanged, and raise a `Fault` for a value that no law can have.
"""

import math
from typing import Any, Protocol, Self

import numpy as np
from numpy.random import Generator

from pfcore.backends.faults import finite_draws
from pfcore.models.arguments import Rows, moving_method, rows_of
from pfcore.models.covariates import CovariateReader
from pfcore.models.record import Record

_LEARNED = ("vector_state", "_whole", "_plain")


class StateSpace(Protocol):
    record: Record
    rows: Rows

    def initial(self, n: int, rng: Generator) -> np.ndarray: ...

    def transition(self, x: np.ndarray, row: int, rng: Generator) -> np.ndarray:
        """The states at `row`, drawn from those before it."""

    def log_likelihood(
        self, x: np.ndarray, previous: np.ndarray | None, y: np.ndarray, row: int
    ) -> np.ndarray:
        """The log-density of the channels of y that are present. At least one must be."""

    def observe(self, x: np.ndarray, previous: np.ndarray | None, row: int, rng: Generator) -> np.ndarray:
        """Draws of the observation, (channel, particle)."""


class DensityStateSpace(StateSpace, Protocol):
    """What guided filters and backward sampling need too. `LoadedModel.provides` says what a model has."""

    def log_transition(self, x: np.ndarray, previous: np.ndarray, row: int) -> np.ndarray: ...

    def propose(self, x: np.ndarray, row: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws from the proposal, with the log of transition over proposal."""

    def lookahead(self, x: np.ndarray, row: int) -> np.ndarray: ...


class DiffusionSpace(Protocol):
    record: Record

    def initial(self, n: int, rng: Generator) -> np.ndarray: ...

    def coefficients(self, x: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Drift, diffusion and sensor at a vector of states."""


class EulerSpace:
    """The likelihood is relative to Wiener's measure, as that of the filter in continuous time is."""

    def __init__(self, space: DiffusionSpace, name: str) -> None:
        assert space.record.clock is not None
        self.space, self.record, self.rows = space, space.record, rows_of(None, space.record)
        self.initial, self._name, self._dt = space.initial, name, space.record.clock.dt

    def transition(self, x: np.ndarray, row: int, rng: Generator) -> np.ndarray:
        f, sigma, _ = self.space.coefficients(x[0], row * self._dt)
        moved = x + f * self._dt + sigma * math.sqrt(self._dt) * rng.standard_normal(x.shape)
        return finite_draws(moved, f"{self._name}.drift", row * self._dt)

    def log_likelihood(
        self, x: np.ndarray, previous: np.ndarray | None, y: np.ndarray, row: int
    ) -> np.ndarray:
        h = self._sensor(x, previous, row)
        return h * (y[0] - 0.5 * self._dt * h)

    def observe(self, x: np.ndarray, previous: np.ndarray | None, row: int, rng: Generator) -> np.ndarray:
        return self._sensor(x, previous, row) * self._dt + math.sqrt(self._dt) * rng.standard_normal(x.shape)

    def _sensor(self, x: np.ndarray, previous: np.ndarray | None, row: int) -> np.ndarray:
        """At the start of the step if that is known, and otherwise at its end."""
        state = x if previous is None or np.isnan(previous).any() else previous
        return self.space.coefficients(state[0], row * self._dt)[2]


class PlainSpace:
    """What the spaces that call a user's methods directly have in common."""

    #: Whether the state is a vector, as `initial` last returned it.
    vector_state = False
    #: The method that gives the likelihood.
    observer: str

    def __init__(self, model: Any, record: Record) -> None:
        self.model, self.record, self.rows = model, record, rows_of(model, record)
        self.name, self.mover = type(model).__name__, moving_method(model)
        self.covariates = CovariateReader(record, self.rows)

    def on(self, record: Record) -> Self:
        """The same model on another record. It keeps what `initial` has shown about the states."""
        other = type(self)(self.model, record)
        vars(other).update({name: value for name, value in vars(self).items() if name in _LEARNED})
        return other
