"""Work out how large a study is, and whether it fits in memory and on disk."""

import math
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfcore.algorithms.protocol import Algorithm
from pfcore.errors import PfcoreError
from pfcore.machine import format_bytes, machine_memory
from pfcore.study.study import Study
from pfcore.variables import OPTIONAL, REPLICATIONS, Variable

# Python, NumPy, Numba and Dask in a worker that has compiled a filter.
WORKER_BASE_BYTES = 300 * 10**6
# The exact filter holds a few numbers for each record, time and functional.
_REFERENCE_VARIABLES = 4
# A filter whose runs are all equal is run once for each block, which has about this many replications.
_BLOCK_REPLICATIONS = 1024


class StudySize(NamedTuple):
    """The sizes of a study, summed over its sub-studies."""

    replications: int  # runs of a filter: records × filters × particle counts × replications
    cpu_seconds: float  # a rough estimate, without the reference
    disk_bytes: int  # before compression, which gains little on estimates
    task_bytes: int  # the memory of the largest single run


def plan_study(study: Study) -> StudySize:
    """Work out the size of a study without running any of it."""
    plans = [_plan(part) for part in study.substudies()]
    return StudySize(
        replications=sum(plan.replications for plan in plans),
        cpu_seconds=sum(plan.cpu_seconds for plan in plans),
        disk_bytes=sum(plan.disk_bytes for plan in plans),
        task_bytes=max(plan.task_bytes for plan in plans),
    )


def _plan(study: Study) -> StudySize:
    repeats = study.n_records * study.replications
    runs = repeats * len(study.filters) * len(study.particles)
    seconds = sum(seconds_each(study, each, n) for each in study.algorithms.values() for n in study.particles)
    reference = 8 * _REFERENCE_VARIABLES * study.n_records * _times(study) * len(study.functionals)
    memory = max(each.cost(study.particles[-1]).bytes for each in study.algorithms.values())
    return StudySize(
        replications=runs,
        cpu_seconds=repeats * seconds,
        disk_bytes=study.n_records * len(study.particles) * _cell_bytes(study)
        + record_bytes(study)
        + reference,
        task_bytes=int(memory) + replication_bytes(study),
    )


def _times(study: Study) -> int:
    return len(study.records.sample.report_times)


def seconds_each(study: Study, algorithm: Algorithm, n_particles: int) -> float:
    """The CPU time that one replication adds, by the filter's cost model."""
    sharing = 1 if algorithm.theory().uses_particles else min(study.replications, _BLOCK_REPLICATIONS)
    return algorithm.cost(n_particles).seconds / sharing


def replication_bytes(study: Study, variables: Iterable[Variable] = REPLICATIONS.values()) -> int:
    """Return the bytes that one run adds to replications.zarr, or to the given variables of it."""
    sizes = {"time": _times(study), "functional": len(study.functionals)}
    return sum(
        np.dtype(variable.dtype).itemsize * math.prod(sizes.get(dim, 1) for dim in variable.dims)
        for variable in variables
    )


def _cell_bytes(study: Study) -> int:
    """Return the bytes that the replications of all filters take, for one record and one N."""
    optional = [
        OPTIONAL[name] for each in study.algorithms.values() for name in each.outputs if name in OPTIONAL
    ]
    variables = [*REPLICATIONS.values()] * len(study.algorithms) + optional
    kept = study.replications if study.keep_paths is None else min(study.keep_paths, study.replications)
    scalars = replication_bytes(study, (each for each in variables if "time" not in each.dims))
    # In place of the other paths there are accumulators: a sample of paths, and a few more for each block.
    dropped = study.replications - kept
    accumulated = min(dropped, 2**17 // _times(study) + 256 + dropped // 512)
    return (kept + accumulated) * replication_bytes(study, variables) + (dropped - accumulated) * scalars


def record_bytes(study: Study) -> int:
    """The size of all the records, with their states if they are simulated."""
    width = study.channels + (study.dimension if study.records.simulated else 0)
    return 8 * study.n_records * study.steps * width


def check_disk(study: Study, results: Path, done: int = 0) -> None:
    """Refuse a study whose remainder, after `done` stored runs, would not fit on the disk of `results`."""
    plan = plan_study(study)
    needed = plan.disk_bytes * max(plan.replications - done, 0) // plan.replications
    results = results.absolute()
    try:
        free = shutil.disk_usage(next(path for path in (results, *results.parents) if path.exists())).free
    except OSError as error:
        raise PfcoreError(f"{results}: cannot hold results: {error.strerror}") from None
    if needed > free:
        raise PfcoreError(
            f"{study.path or study.name}: the results need about {format_bytes(needed)} of disk, and "
            f"{results} has {format_bytes(free)} free; "
            "ask for fewer replications, steps or functionals, or choose another results folder"
        )


def check_memory(study: Study, worker_bytes: int | None = None) -> None:
    """Refuse a study whose largest run would not fit a worker's memory (by default, this machine's)."""
    own = machine_memory()
    available = worker_bytes or own
    # The driver holds the records of every sub-study, and a copy while it writes them.
    if (records := 2 * sum(map(record_bytes, study.substudies()))) > own:
        raise PfcoreError(
            f"{study.path or study.name}: records: they need about {format_bytes(records)} of memory, "
            f"and this machine has {format_bytes(own)}; ask for fewer or shorter records"
        )
    for part in study.substudies():
        needed = WORKER_BASE_BYTES + _plan(part).task_bytes
        if needed > available:
            raise PfcoreError(
                f"{study.path or study.name}: particles: one run with N = {part.particles[-1]} needs about "
                f"{format_bytes(needed)} of memory, and a worker has {format_bytes(available)}; "
                "lower N, or use workers with more memory"
            )
