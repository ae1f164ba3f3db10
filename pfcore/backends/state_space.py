"""A model and a record as functions of whole clouds: all that a filter in NumPy needs of either.

States are arrays (component, particle). `row` counts the record's rows from 0. The methods leave their
arguments unchanged, and raise a `Fault` for a value that no law can have.
"""

from typing import Protocol

import numpy as np
from numpy.random import Generator

from pfcore.models.arguments import Rows
from pfcore.models.record import Record


class StateSpace(Protocol):
    record: Record
    rows: Rows

    def initial(self, n: int, rng: Generator) -> np.ndarray: ...

    def transition(self, x: np.ndarray, row: int, rng: Generator) -> np.ndarray:
        """The states at `row`, drawn from those before it."""

    def log_likelihood(
        self, x: np.ndarray, previous: np.ndarray | None, y: np.ndarray, row: int
    ) -> np.ndarray:
        """Of the channels of y that are present, and there is at least one."""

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
