"""A user's function as an Algorithm."""

import copy
import random
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar

import numpy as np

from pfcore.algorithms.backend import fingerprint_of
from pfcore.algorithms.protocol import Cost, Options, Problem, Runs
from pfcore.algorithms.replicating import collapsed_runs, run_name
from pfcore.algorithms.user.arrays import Functionals, ModelAsArrays
from pfcore.algorithms.user.function import UserOptions, asked_arguments, find_function, label_of
from pfcore.algorithms.user.results import checked_result
from pfcore.backends.digests import code_digest
from pfcore.backends.faults import calling, during
from pfcore.backends.loading import LoadedModel
from pfcore.backends.streams import Use, generator, plain_seeds
from pfcore.errors import PfcoreError, warn
from pfcore.models.record import Record
from pfcore.theory import Theory, belief_biases
from pfcore.variables import REPLICATIONS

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
        """That of pfcore's own filter in NumPy, for want of a better guess."""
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
