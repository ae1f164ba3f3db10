"""Run a filter that the user has written as a Python function."""

import copy
import math
import random
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from pfcore.algorithms.protocol import Cost, Options, Problem, Runs
from pfcore.algorithms.replicating import collapsed_runs, fingerprint_of, run_name, values_of
from pfcore.algorithms.user_function import UserOptions, asked_arguments, find_function, label_of
from pfcore.backends.digests import code_digest
from pfcore.backends.faults import calling, during, shown
from pfcore.backends.loading import LoadedModel
from pfcore.backends.state_space import EulerSpace, Use, generator, plain_seeds
from pfcore.compiler.functionals import Functional
from pfcore.errors import PfcoreError, suggest, warn
from pfcore.models.record import Record
from pfcore.theory import Theory, belief_biases
from pfcore.variables import REPLICATIONS, Status

# The objects that a user's filter receives as `model` and `functionals`. Particles lie along the first axis.


def _by_component(x: Any, dimension: int, name: str) -> np.ndarray:
    x = np.asarray(x, np.float64)
    if x.ndim not in (1, 2) or x.shape[1:] not in ((dimension,), () if dimension == 1 else None):
        wanted = "(n,)" if dimension == 1 else f"(n, {dimension})"
        raise PfcoreError(f"{name} takes particles of shape {wanted}, not {x.shape}")
    return x.reshape(len(x), dimension).T


def _compiled_space(loaded: LoadedModel, record: Record) -> Any:
    from pfcore.engines.compiled.methods import CompiledSpace  # LLVM is slow to load.

    space = CompiledSpace(loaded.traced, record)
    return EulerSpace(space, loaded.name) if loaded.is_diffusion else space


class Functionals:
    def __init__(self, functionals: Sequence[Functional], dimension: int) -> None:
        self._functionals, self._dimension = functionals, dimension

    def __len__(self) -> int:
        return len(self._functionals)

    def __call__(self, x: Any) -> np.ndarray:
        """(n, functional)."""
        return values_of(self._functionals, _by_component(x, self._dimension, "functionals")).T


class ModelAsArrays:
    """The methods of an ArrayModel for any model. Times, covariates and y_previous come from the record.

    Any other attribute is the model's own, so its parameters are at hand.
    """

    def __init__(self, loaded: LoadedModel, model: Any, record: Record, compiles: bool = False) -> None:
        self._loaded, self._model = loaded, model
        self._space: Any = _compiled_space(loaded, record) if compiles else loaded.as_discrete(record)
        self._first_t, self._last_t = map(int, self._space.rows.t[[0, -1]])
        self._reads_previous, self._compiles = loaded.provides("x_previous"), compiles
        if loaded.traced is None:  # it learns the layout of its states from `initial`
            self._space.initial(1, generator(Use.PROBE, 0))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_model" not in vars(self):
            raise AttributeError(name)
        return getattr(self._model, name)

    def initial(self, n: int, rng: Generator) -> np.ndarray:
        if n < 1:
            raise PfcoreError(f"model.initial takes at least one particle, not {n}")
        return self._given(self._space.initial(int(n), rng))

    def transition(self, x: Any, t: int, rng: Generator) -> np.ndarray:
        row = self._row(t, "transition", 1)
        return self._given(self._space.transition(self._taken(x, "transition"), row, rng))

    def log_likelihood(self, x: Any, y: Any, t: int, x_previous: Any = None) -> np.ndarray:
        y, channels = np.asarray(y, np.float64).ravel(), self._space.record.channels
        if len(y) != channels:
            raise PfcoreError(f"model.log_likelihood takes one row of the record as y, not {len(y)} values")
        if all(map(math.isnan, y.tolist())):
            return np.zeros(len(x))
        x, previous, row = self._observed(x, x_previous, t, "log_likelihood")
        return np.array(
            self._space.log_likelihood(x, previous, y, row), copy=None if self._compiles else True
        )

    def observe(self, x: Any, t: int, rng: Generator, x_previous: Any = None) -> np.ndarray:
        y = self._space.observe(*self._observed(x, x_previous, t, "observe"), rng)
        return np.array(y[0] if len(y) == 1 else y.T)

    def _observed(self, x: Any, previous: Any, t: int, method: str) -> tuple[np.ndarray, np.ndarray, int]:
        x, row = self._taken(x, method), self._row(t, method, 0)
        if previous is None and t > 0 and self._reads_previous:
            raise PfcoreError(f"this model's observation reads x_previous; pass it to model.{method} by name")
        if previous is not None:
            return x, self._taken(previous, method), row
        return x, np.full(x.shape, np.nan) if self._reads_previous or self._loaded.is_diffusion else x, row

    def _row(self, t: int, method: str, ahead: int) -> int:
        first, last = max(self._first_t - ahead, 0), self._last_t - ahead
        if t != int(t) or not first <= t <= last:
            raise PfcoreError(f"model.{method} takes t from {first} to {last} on this record, not {t}")
        return int(t) + ahead - self._first_t

    def _taken(self, x: Any, method: str) -> np.ndarray:
        if not (x := _by_component(x, self._loaded.dimension, f"model.{method}")).size:
            raise PfcoreError(f"model.{method} takes at least one particle")
        return x

    def _given(self, x: np.ndarray) -> np.ndarray:
        """Compiled code gives a new array, which needs no copy of its own."""
        return np.array(
            x.T if self._loaded.vector_state else x[0], order="C", copy=None if self._compiles else True
        )


# Convert what a user's filter returns into the stored variables.

_KEYS = ("estimate", "log_likelihood", "ess")


def checked_result(result: Any, record: Record, functionals: int) -> dict[str, Any]:
    """What is not returned is NaN. A run whose log-likelihood is -inf has collapsed, and may hold NaN."""
    given = dict(result) if isinstance(result, Mapping) else {"estimate": result}
    for key in given:
        if key not in _KEYS:
            raise PfcoreError(f"returned the unknown key {key!r:.40}; {suggest(key, _KEYS)}")
    if given.get("estimate") is None:
        raise PfcoreError("returned no estimates; return an array, or a dict with the key estimate")
    arrays = {key: _numbers(key, value) for key, value in given.items() if value is not None}
    times = len(record.report_times)
    estimate = _at_reports(arrays["estimate"], record)
    if estimate.shape not in ((times, functionals), (times,) if functionals == 1 else None):
        wanted = f"({times},) or ({times}, 1)" if functionals == 1 else f"({times}, {functionals})"
        raise PfcoreError(
            f"returned estimates of shape {arrays['estimate'].shape}, but it must be {wanted}: "
            "a row for each time, and a column for each functional"
        )
    ess = _at_reports(arrays.get("ess", np.full(times, np.nan)), record)
    if ess.shape != (times,):
        raise PfcoreError(f"returned an ess of shape {ess.shape}, but it must be ({times},)")
    if (log_likelihood := arrays.get("log_likelihood", np.array(np.nan))).size != 1:
        raise PfcoreError(f"returned a log_likelihood of shape {log_likelihood.shape}; return its sum")
    total, estimate = log_likelihood.item(), estimate.reshape(times, functionals)
    if "log_likelihood" in arrays and not total < np.inf:
        raise PfcoreError(f"returned a log_likelihood of {shown(total)}")
    if total > -np.inf or np.isnan(total):
        _refuse_gaps(estimate, "an estimate", record)
        _refuse_gaps(ess[:, None] if "ess" in arrays else np.empty((0, 1)), "an ess", record)
    status = Status.COLLAPSED if total == -np.inf else Status.OK
    return {"estimate": estimate, "ess": ess, "log_likelihood": total, "status": status}


def _numbers(key: str, value: Any) -> np.ndarray:
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return np.ma.filled(np.ma.asarray(value, np.float64), np.nan)
    except (TypeError, ValueError):
        raise PfcoreError(f"returned {value!r:.60} as {key}, which is no array of real numbers") from None


def _at_reports(values: np.ndarray, record: Record) -> np.ndarray:
    """Values at every increment of a diffusion's record are cut down to the times of its reports."""
    every = len(record) // len(record.report_times)
    return values[every - 1 :: every] if values.shape[:1] == (len(record),) else values


def _refuse_gaps(values: np.ndarray, name: str, record: Record) -> None:
    if (wrong := ~np.isfinite(values)).any():
        time = record.report_times[wrong.any(axis=1).argmax()]
        raise PfcoreError(
            f"returned {name} of {shown(values[wrong][0])} at time {time:g}; "
            "if every weight was zero, return a log_likelihood of -inf, and the run counts as collapsed"
        )


# Wrap a user's function as an Algorithm.

# Two threads that each seed NumPy's global generator would draw from one another's stream.
_global_generators = threading.Lock()


def _global_states() -> Any:
    state: Any = np.random.get_state()  # noqa: NPY002
    return state[1].tobytes(), state[2], random.getstate()


class UserFilter:
    name: ClassVar[str] = "file.py:function"
    options_type: ClassVar[type[Options]] = UserOptions
    backend, holds_gil = "numpy", True
    outputs = tuple(REPLICATIONS)

    @staticmethod
    def serves(model: LoadedModel) -> bool:
        return True

    def __init__(self, problem: Problem, options: UserOptions) -> None:
        if options.backend == "compiled":
            raise PfcoreError("backend: your own filter runs as Python, and is not compiled; leave this out")
        self.options, self.functionals, self._loaded = options, problem.functionals, problem.model
        self._function, self._label = (
            find_function(options.algorithm, problem.files),
            label_of(options.algorithm),
        )
        self._asked = asked_arguments(self._function, options.options, self._label)
        self._digest = code_digest(self._function)
        self._model = problem.model.model if "model" in self._asked else None
        self._steps, self._wrong = len(problem.sample), problem.wrong_parameters
        self._compiles = options.backend == "auto" and not problem.model.obstacle
        self._shares_generator = "seed" in self._asked
        self._model_code: dict[str, Any] = {}
        if self._model is not None:
            # It can reach every method of the model, and not only those by which the study knows it.
            self._model_code["model_code"] = [code_digest(type(self._model)), *problem.model.fingerprint()]
            problem.model.warn_of_slowdown(unless_traced=True)

    def fingerprint(self) -> dict[str, Any]:
        return fingerprint_of(self.options, self.backend) | {"algorithm": self._digest} | self._model_code

    def cost(self, n_particles: int) -> Cost:
        """Guess that the cost is that of pfcore's own filter in NumPy, as nothing better is known."""
        seconds, size = self._loaded.numpy_cost(n_particles)
        return Cost(self._steps * seconds, size, is_firm=False)

    def theory(self) -> Theory:
        return Theory(biases=belief_biases(self._wrong))

    def rehearse(self, record: Record, n_particles: int, seed: int) -> None:
        """Run replication 0, so that a fault shows before any work starts. A quick filter runs it twice."""
        before, started = _global_states(), time.perf_counter()
        first = self.run(record, n_particles, np.arange(1), seed).values["estimate"]
        self._shares_generator = _global_states() != before
        if time.perf_counter() - started > 0.3:
            return
        again = self.run(record, n_particles, np.arange(1), seed).values["estimate"]
        if not np.allclose(first, again, rtol=1e-9, atol=0, equal_nan=True):
            warn(
                f"{self._label} gives other numbers on each call, so this study cannot be repeated; "
                "draw from `rng`, or start your own generator from `seed`, and keep nothing between calls"
            )

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        values = collapsed_runs(len(replications), len(record.report_times), len(self.functionals), ())
        values["log_likelihood"] = values.pop("log_predictive")[:, 0].copy()
        shared = {
            "n_particles": int(n_particles),
            "functionals": Functionals(self.functionals, self._loaded.dimension),
        }
        if self._model is not None:
            shared["model"] = ModelAsArrays(self._loaded, self._model, record, self._compiles)
        seeds, started = plain_seeds(seed, record.number, n_particles, replications), time.thread_time()
        # Three loops and not one: between calls that wait, caches go cold and all else costs more.
        streams = [generator(Use.FILTER, seed, record.number, n_particles, each) for each in replications]
        results, options = [], self.options.options
        with np.errstate(all="ignore"):
            for replication, rng, plain_seed in zip(replications, streams, seeds, strict=True):
                # Copies, since the function may change its arguments, and reuse its result.
                offered = shared | (copy.deepcopy(options) if options else {})
                offered |= {"observations": record.observations.copy(), "seed": plain_seed, "rng": rng}
                try:
                    with _global_generators if self._shares_generator else nullcontext():
                        result = self._function(**{name: offered[name] for name in self._asked})
                    results.append(result.copy() if type(result) is np.ndarray else copy.deepcopy(result))
                except (Exception, SystemExit):
                    with self._naming(replication, n_particles, record):
                        raise
        for place, (replication, result) in enumerate(zip(replications, results, strict=True)):
            with self._naming(replication, n_particles, record):
                for name, value in checked_result(result, record, len(self.functionals)).items():
                    values[name][place] = value
        return Runs(values, time.thread_time() - started)

    @contextmanager
    def _naming(self, replication: int, n_particles: int, record: Record) -> Iterator[None]:
        with during(run_name(replication, n_particles, record)), calling(self._label, None, self._function):
            yield
