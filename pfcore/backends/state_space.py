"""What a filter in NumPy works with: random generators, and a model as functions of all particles at once."""

import math
from enum import IntEnum
from typing import Any, Protocol, Self

import numpy as np
from numpy.random import Generator

from pfcore.backends.faults import Fault, calling, definition, finite_draws, usable_logs
from pfcore.errors import ModelError
from pfcore.limits import MAX_DIMENSION
from pfcore.models.arguments import ARRAY_MODEL, Rows, asked_names, moving_method, rows_of
from pfcore.models.calling import as_observed
from pfcore.models.covariates import CovariateReader
from pfcore.models.record import Record
from pfcore.models.state import accumulators_of

# Like the compiled streams, NumPy's generators are keyed by the seed, the record, N and the replication.


class Use(IntEnum):
    FILTER = 0
    SIMULATION = 1
    RESAMPLING = 2
    PROBE = 3
    PLAIN_SEED = 4
    SMOOTHING = 5
    TRAJECTORY = 6


def generator(
    use: Use, seed: int, record: int = 0, n_particles: int = 0, replication: int = 0
) -> np.random.Generator:
    key = int(use), int(record), int(n_particles), int(replication)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(int(seed), spawn_key=key)))


def plain_seeds(seed: int, record: int, n_particles: int, replications: np.ndarray) -> list[int]:
    """Integers below 2^32, for code with a generator of its own. No two replications of a cell share one."""
    offset = int(generator(Use.PLAIN_SEED, seed, record, n_particles).integers(2**32))
    return [(offset + 0x9E3779B1 * int(index)) % 2**32 for index in replications]


# A StateSpace gives a filter in NumPy all that it needs of a model and a record.
#
# States are arrays (component, particle). `row` counts the record's rows from 0. The methods leave their
# arguments unchanged, and raise a `Fault` for a value that no law can have.

_LEARNED = ("vector_state", "_whole", "_plain")


class StateSpace(Protocol):
    record: Record
    rows: Rows

    def initial(self, n: int, rng: Generator) -> np.ndarray: ...

    def transition(self, x: np.ndarray, row: int, rng: Generator) -> np.ndarray:
        """Draw the states at `row` from the states before it."""

    def log_likelihood(
        self, x: np.ndarray, previous: np.ndarray | None, y: np.ndarray, row: int
    ) -> np.ndarray:
        """Return the log-density of the channels of y that are present. At least one must be present."""

    def observe(self, x: np.ndarray, previous: np.ndarray | None, row: int, rng: Generator) -> np.ndarray:
        """Draw observations, with the dimensions (channel, particle)."""


class DensityStateSpace(StateSpace, Protocol):
    """The further methods that guided filters and backward sampling need.

    `LoadedModel.provides` says which of them a model has.
    """

    def log_transition(self, x: np.ndarray, previous: np.ndarray, row: int) -> np.ndarray: ...

    def propose(self, x: np.ndarray, row: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw from the proposal, and also return the log of the transition density over the proposal
        density.
        """

    def lookahead(self, x: np.ndarray, row: int) -> np.ndarray: ...


class DiffusionSpace(Protocol):
    record: Record

    def initial(self, n: int, rng: Generator) -> np.ndarray: ...

    def coefficients(self, x: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Evaluate the drift, the diffusion and the sensor at a vector of states."""


class EulerSpace:
    """A diffusion in Euler steps.

    As in the continuous-time filter, the likelihood is relative to Wiener measure.
    """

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
        """Evaluate the sensor at the start of the step if that state is known, and otherwise at its end."""
        state = x if previous is None or np.isnan(previous).any() else previous
        return self.space.coefficients(state[0], row * self._dt)[2]


class PlainSpace:
    """The base class of the spaces that call a user's methods directly."""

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


# Run an ArrayModel as a StateSpace.


class ArraySpace(PlainSpace):
    observer = "log_likelihood"

    def __init__(self, model: Any, record: Record) -> None:
        super().__init__(model, record)
        self.asked = {
            name: asked_names(method, signature, f"{self.name}.{name}")
            for name, signature in ARRAY_MODEL.items()
            if name in (self.mover, "initial", "log_likelihood", "observe")
            and callable(method := getattr(model, name, None))
        }
        for name in ("initial", self.mover, "log_likelihood"):
            if name not in self.asked:
                usage = ", ".join(["self", *ARRAY_MODEL[name].leading, *["rng"] * (name != "log_likelihood")])
                raise ModelError(f"{self.name} has no {name} method; add `def {name}({usage})`")
        # True if `initial` returned integers. The model then gets whole states back as integers.
        self._whole = False

    def initial(self, n: int, rng: Generator) -> np.ndarray:
        x = self._call("initial", 0, n, rng=rng, u=self.covariates.at("initial", 0))
        if x.shape[:1] != (n,) or x.ndim > 2 or not 1 <= x.size // n <= MAX_DIMENSION:
            raise self._wrong_shape("initial", 0, x, f"({n},) or ({n}, d), with d up to {MAX_DIMENSION}")
        self.vector_state, self._whole = x.ndim == 2, x.dtype.kind in "iu"
        return self._stored(x, "initial", 0)

    def transition(self, x: np.ndarray, row: int, rng: Generator) -> np.ndarray:
        rows, name, t = self.rows, self.mover, int(self.rows.t[row]) - 1
        state, count = self.as_given(x), int(rows.substeps[row])
        state.reshape(len(state), -1)[:, list(accumulators_of(self.model, len(x)))] = 0
        shape, dt = state.shape, float(rows.dt[row]) / count
        for k in range(count):
            time = float(rows.start[row]) + k * dt
            u = self.covariates.at(name, row, k)
            state = self._call(name, t, state, t, rng=rng, time=time, dt=dt, u=u)
            if state.shape != shape:
                raise self._wrong_shape(name, t, state, f"{shape}, like x")
        return self._stored(state, name, t)

    def log_likelihood(
        self, x: np.ndarray, previous: np.ndarray | None, y: np.ndarray, row: int
    ) -> np.ndarray:
        t = int(self.rows.t[row])
        logs = self._call("log_likelihood", t, self.as_given(x), as_observed(y), t, **self._at(previous, row))
        if logs.shape != x.shape[1:]:
            raise self._wrong_shape("log_likelihood", t, logs, f"{x.shape[1:]}, a number for each particle")
        with calling("", t, self.model.log_likelihood):
            return usable_logs(
                logs.astype(np.float64), "the log-likelihood", f"{self.name}.log_likelihood", t
            )

    def observe(self, x: np.ndarray, previous: np.ndarray | None, row: int, rng: Generator) -> np.ndarray:
        if "observe" not in self.asked:
            raise ModelError(
                f"{self.name} cannot simulate an observation; add `def observe(self, x, t, rng)`"
            )
        t, n = int(self.rows.t[row]), x.shape[1]
        y = self._call("observe", t, self.as_given(x), t, rng=rng, **self._at(previous, row))
        if y.shape[:1] != (n,) or y.ndim > 2 or not y.size:
            raise self._wrong_shape("observe", t, y, f"({n},) or ({n}, channels)")
        return self._stored(y, "observe", t)

    def as_given(self, x: np.ndarray) -> np.ndarray:
        """Copy the states into the model's own layout, since a method may change its argument in place."""
        whole = self._whole and (x == np.rint(x)).all() and abs(x).max() < 2**53
        return np.array(x.T if self.vector_state else x[0], np.int64 if whole else np.float64, order="C")

    def _at(self, previous: np.ndarray | None, row: int) -> dict[str, Any]:
        wanted = any("x_previous" in names for names in self.asked.values()) and previous is not None
        return {
            "time": float(self.rows.time[row]),
            "u": self.covariates.at(self.observer, row),
            "x_previous": self.as_given(previous) if wanted else None,  # type: ignore[arg-type]
            "y_previous": as_observed(self.rows.y_previous[row]),
        }

    def _call(self, name: str, t: int, /, *leading: Any, **offered: Any) -> np.ndarray:
        method = getattr(self.model, name)
        with calling(f"{self.name}.{name}", t, method):
            result = method(*leading, **{key: offered[key] for key in self.asked[name]})
            if (array := np.asarray(result)).dtype.kind not in "biuf":
                raise ModelError(f"must return an array of real numbers, not {result!r:.60}")
        return array

    def _stored(self, values: np.ndarray, name: str, t: int) -> np.ndarray:
        with calling("", t, getattr(self.model, name)):
            stored = np.array(values.reshape(len(values), -1).T, np.float64, order="C")
            return finite_draws(stored, f"{self.name}.{name}", t)

    def _wrong_shape(self, name: str, t: int, found: np.ndarray, wanted: str) -> Fault:
        problem = (
            f"returned shape {found.shape}, but it must be {wanted}{definition(getattr(self.model, name))}"
        )
        return Fault(f"{self.name}.{name}", t, problem)
