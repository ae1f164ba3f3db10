"""What several algorithms share: the choice of a backend, and the loop over replications."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pfcore.algorithms.protocol import Options, Runs
from pfcore.backends.faults import Fault, during
from pfcore.backends.loading import LoadedModel
from pfcore.backends.state_space import Use, generator
from pfcore.compiler.functionals import Functional
from pfcore.errors import ModelError, PfcoreError
from pfcore.models.record import Record
from pfcore.variables import OPTIONAL, Status

# The `backend` option chooses which implementation of an algorithm runs.


def choose_backend(model: LoadedModel, options: Options, not_compiled: str | None) -> str:
    """ "compiled" or "numpy". `not_compiled` names what the algorithm itself has no compiled form of."""
    if options.backend == "numpy":
        return "numpy"
    if options.backend == "compiled":
        if not_compiled:
            raise PfcoreError(f"backend: {not_compiled} has no compiled form; use auto or numpy")
        if model.obstacle:
            raise ModelError(f"{model.obstacle}\n  With backend: auto or numpy it runs without compiling.")
    if model.obstacle and not (not_compiled and model.traced):
        model.warn_of_slowdown()
    return "numpy" if not_compiled or model.obstacle else "compiled"


def fingerprint_of(options: Options, backend: str) -> dict[str, Any]:
    """The options that change the numbers, with the backend that runs in place of the one asked for.

    Defaults are left out, so that a later release can add an option and keep stored results.
    """
    changed = {name: value for name, value in options.changed().items() if name not in ("backend", "threads")}
    return changed if backend == "compiled" else changed | {"backend": backend}


# Algorithms that have no engine share the loop over replications and the check of their estimates.

Report = dict[str, Any]
"""What a run gives at one time: `estimate`, `ess`, `log_predictive` and more. A collapse has no estimate."""


def collapsed_runs(count: int, times: int, functionals: int, outputs: Sequence[str]) -> dict[str, np.ndarray]:
    """The outputs of runs that have collapsed at once, to be filled in."""
    estimates = ["estimate", *(name for name in outputs if name in OPTIONAL)]
    return {name: np.full((count, times, functionals), np.nan) for name in estimates} | {
        "redraws": np.zeros((count, times), np.int32),
        "ess": np.zeros((count, times)),
        "log_predictive": np.full((count, times), -np.inf),
        "exhausted": np.zeros(count, np.int32),
        "status": np.full(count, Status.COLLAPSED, np.int8),
    }


def run_name(replication: int, n_particles: int, record: Record) -> str:
    return f"in replication {replication} with N = {n_particles} on record {record.number}"


def replicate(
    run: Callable[[np.random.Generator], Iterable[Report]],
    algorithm: Any,
    record: Record,
    n_particles: int,
    replications: np.ndarray,
    seed: int,
) -> Runs:
    """Call `run` on each replication's own stream, and collect its reports."""
    times, started = len(record.report_times), time.thread_time()
    values = collapsed_runs(len(replications), times, len(algorithm.functionals), algorithm.outputs)
    for place, replication in enumerate(replications):
        with during(run_name(replication, n_particles, record)):
            rng = generator(Use.FILTER, seed, record.number, n_particles, replication)
            for row, report in enumerate(run(rng)):
                values["exhausted"][place] += report.pop("exhausted", 0)
                for name, value in report.items():
                    values[name][place, row] = value
                if row == times - 1 and "estimate" in report:
                    values["status"][place] = Status.OK
    values["log_likelihood"] = values["log_predictive"].sum(axis=1)
    return Runs(values, time.thread_time() - started)


def values_of(functionals: Sequence[Functional], x: Any) -> np.ndarray:
    """(functional, particle)."""
    return np.array([functional(x) for functional in functionals])


def finite_estimate(estimate: np.ndarray, functionals: Sequence[Functional], time: float) -> np.ndarray:
    if not (finite := np.isfinite(estimate)).all():
        text = functionals[int(finite.argmin())].text
        raise Fault(f'functionals: "{text}" is not finite for some particle', time, "give it a finite form")
    return estimate
