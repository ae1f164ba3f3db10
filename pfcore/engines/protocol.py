"""What both engines offer, and the state that they advance."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from pfcore.models.record import Record

LEAST_LOG_WEIGHT = -690.0
"""A weight below 1e-300 of the largest is zero: subnormal arithmetic is slow, and changes no sum."""

Reports = dict[str, np.ndarray]
"""Arrays by time: `estimate`, `ess`, `log_predictive`, `redraws`, `exhausted` and any `estimate_variance`.

From its collapse on, a run has NaN estimates, an ESS of zero and a log predictive density of -inf.
"""

Key = int | tuple[int, ...]


class Phase(IntEnum):
    """What the particles of a state are."""

    UNSTARTED = 0
    #: Equally weighted, and never predicted.
    FRESH = 1
    WEIGHTED = 2
    #: Resampled at the end of the last row, so the next row need not do it.
    RESAMPLED = 3
    COLLAPSED = 4
    #: In the middle of a row: its parents are chosen, or its first prediction is drawn as well.
    SELECTED = 5
    DRAWN = 6


class RunKey(NamedTuple):
    """All that a run's random numbers depend on."""

    seed: int
    record: int
    n_particles: int
    replication: int

    def __str__(self) -> str:
        return f"in replication {self.replication} with N = {self.n_particles} on record {self.record}"


class State(ABC):
    """A filter between two rows, as plain data that can be copied and pickled."""

    key: RunKey
    #: The next row to be filtered, counted from 0.
    row: int

    @property
    @abstractmethod
    def collapsed(self) -> bool: ...

    def copy(self, seed: Key | None = None) -> Self:
        """A state with the same future, or with a seed an independent future."""
        twin = self._duplicate()
        if seed is not None:
            parts = (*self.key, self.row, *(seed if isinstance(seed, tuple) else (seed,)))
            digest = hashlib.blake2b(repr(tuple(map(int, parts))).encode(), digest_size=8).digest()
            twin.key = self.key._replace(seed=int.from_bytes(digest))
            twin.reseed()
        return twin

    @abstractmethod
    def reseed(self) -> None:
        """Start the random streams that `key` names."""

    @abstractmethod
    def _duplicate(self) -> Self: ...


class Arrival(Protocol):
    """One row that reaches a filter by itself."""

    @property
    def y(self) -> Sequence[float]: ...

    def piece(self) -> Record:
        """A short record that ends with this row."""

    def inputs(self, names: Iterable[tuple[str, str]]) -> list[float] | None:
        """The values of row symbols, each named by its kind and its name. None if only the piece has them."""


class Report(NamedTuple):
    """What one row gives. It has the entries of `Reports`."""

    estimate: np.ndarray
    ess: float
    log_predictive: float
    redraws: int
    exhausted: bool
    estimate_variance: np.ndarray | None = None


S = TypeVar("S", bound=State)
"""Each engine has its own kind of state."""


class Engine(Protocol[S]):
    """A filter with N particles, on one record."""

    def start(self, seed: int, replication: int) -> S:
        """The state before the first row."""

    def restart(self, row: int, particles: np.ndarray, seed: Key) -> S:
        """A state before `row`, from N equally weighted particles (component, particle)."""

    def advance(self, state: S, stop: int) -> Reports:
        """Filter the rows from `state.row` up to `stop`, in place. After an error the state is undefined."""

    def step(self, state: S, arrival: Arrival) -> Report | None:
        """Filter one row that is not in the record. Gives None if the filter does not report at it."""

    def run(self, seed: int, replications: np.ndarray) -> tuple[Reports, float]:
        """Whole runs, along a leading axis; and their CPU time without compilation."""

    def resample(self, state: S) -> None:
        """Begin the next row, and pause when its parents are chosen. `advance` or `draw` goes on."""

    def draw(self, state: S) -> None:
        """Begin the next row, and pause after its first prediction, before the threshold is tested.

        A state that is already drawn gets a new first prediction from the same parents.
        """

    def log_weights(self, state: S) -> np.ndarray:
        """Of a state that `draw` has paused. They are not normalised."""

    def splice(self, states: Sequence[S], source: np.ndarray, slot: np.ndarray) -> S:
        """From drawn copies of a state. Particle i and its parent are at slot[i] of states[source[i]]."""

    def field(self, state: S, name: str) -> np.ndarray:
        """What the particles carry, as (component, particle)."""

    def particles(self, state: S) -> np.ndarray:
        """The states behind the last estimate, as (component, particle)."""

    def weights(self, state: S) -> np.ndarray:
        """Their weights, which sum to 1 unless the filter has collapsed."""


def blank_reports(shape: tuple[int, ...], n_functionals: int, with_variance: bool) -> Reports:
    """Those of runs that have collapsed at once, to be filled in."""
    estimates = ("estimate", "estimate_variance")[: 1 + with_variance]
    return {name: np.full((*shape, n_functionals), np.nan) for name in estimates} | {
        "ess": np.zeros(shape),
        "log_predictive": np.full(shape, -np.inf),
        "redraws": np.zeros(shape, np.int32),
        "exhausted": np.zeros(shape, np.int32),
    }


def not_finite(functional: str, time: float, key: RunKey) -> str:
    return f'functionals: "{functional}" is not finite for some particle at time {time:.10g}, {key}'
