"""The workers, memory and time that jobs call for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pfcore.cluster.session import ClusterSession, SharedConnection
from pfcore.pipeline.steps import STEPS, Job
from pfcore.study.datasets import reference_seconds
from pfcore.study.losses import loss_seconds
from pfcore.study.plan import WORKER_BASE_BYTES, plan_study, record_bytes

if TYPE_CHECKING:
    from pfcore.cluster.settings import Place
    from pfcore.study.study import Study

# Python work of more than this repays the time in which each further process loads its libraries.
_WORTH_PROCESSES_SECONDS = 5.0
_SUMMARY_SECONDS = 0.3  # of one record
_REPLICATION_SECONDS = 1e-5  # seeding, accumulating and encoding
_DRIVER_BYTES = 10**9  # Snakemake, the libraries, and the blocks that are waiting to be written
_REPORT_SECONDS = 10.0
# A batch system kills a job at its limit, so the limit is well above the estimate.
_SPARE_MINUTES, _TIME_MARGIN, _UNKNOWN_TIME_MARGIN = 10, 4, 20
_LIBRARIES = {
    "records": ("xarray", "dask.array", "zarr"),
    "summary": ("pfcore.pipeline.summaries",),
    "report": ("pfcore.report.writing", "matplotlib.backends.backend_pdf"),
}


def session_for(jobs: Sequence[Job], cluster: Place, cores: int | None) -> ClusterSession:
    """Nothing is started yet. Python code needs a process for each core; compiled filters share one."""
    studies = {job.step: [each.study for each in jobs if each.step == job.step] for job in jobs}
    filtered = studies.get("replications", ())
    references = studies.get("reference", ())
    python_seconds = (
        sum(reference_seconds(part) for part in references if part.n_records > 1)
        # Counted twice, since on threads it would take one core while the replications took them all.
        + 2 * sum(map(loss_seconds, studies.get("losses", ())))
        + _SUMMARY_SECONDS * sum(part.n_records for part in studies.get("summary", ()))
        + _REPLICATION_SECONDS * sum(plan_study(part).replications for part in filtered)
    )
    holds_gil = (
        python_seconds > _WORTH_PROCESSES_SECONDS
        or any(algorithm.holds_gil for part in filtered for algorithm in part.algorithms.values())
        or any(part.loaded.traced is None for part in references)
    )
    task_bytes = max((plan_study(part).task_bytes for part in filtered), default=0)
    libraries = [name for step in studies for name in _LIBRARIES.get(step, ())]
    return ClusterSession(SharedConnection(cluster, cores, task_bytes, holds_gil), libraries, filtered)


def megabytes(study: Study, workers: int) -> int:
    """The memory of a job that starts this many local workers."""
    records = 2 * sum(map(record_bytes, study.substudies()))
    each = WORKER_BASE_BYTES + plan_study(study).task_bytes
    return math.ceil((_DRIVER_BYTES + records + workers * each) / 10**6)


def minutes(step: str, study: Study, workers: int) -> int:
    """A time limit for a job that has this many workers."""
    parts = study.substudies()
    is_firm = all(each.cost(part.particles[0]).is_firm for part in parts for each in part.algorithms.values())
    seconds = sum(_cpu_seconds(step, part) for part in parts) / max(workers, 1)
    return _SPARE_MINUTES + math.ceil((_TIME_MARGIN if is_firm else _UNKNOWN_TIME_MARGIN) * seconds / 60)


def _cpu_seconds(step: str, study: Study) -> float:
    if step == "records":
        return study.n_records * study.steps * study.loaded.numpy_cost(1)[0]
    if step == "summary":
        return _SUMMARY_SECONDS * study.n_records
    if not STEPS[step].uses_cluster:
        return _REPORT_SECONDS
    if step == "losses" and not study.automatic:
        return loss_seconds(study)
    if study.automatic:  # until the pilot has chosen, only the budget is known
        return study.automatic.seconds
    return reference_seconds(study) if step == "reference" else plan_study(study).cpu_seconds
