"""The workers that a run's jobs call for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pfcore.cluster.clusters import SharedConnection
from pfcore.cluster.session import ClusterSession
from pfcore.study.plan import plan_study
from pfcore.study.reference import reference_seconds

if TYPE_CHECKING:
    from distributed import Client

    from pfcore.cluster.settings import ClusterSettings
    from pfcore.pipeline.graph import Job

# Python work of more than this repays the time in which each further process loads its libraries.
_WORTH_PROCESSES_SECONDS = 5.0
_SUMMARY_SECONDS = 0.3  # of one record
_REPLICATION_SECONDS = 1e-5  # seeding, accumulating and encoding
_LIBRARIES = {
    "records": ("xarray", "dask.array", "zarr"),
    "summary": ("pfcore.pipeline.summaries",),
    "report": ("pfcore.report.writing", "matplotlib.backends.backend_pdf"),
}


def session_for(jobs: Sequence[Job], cluster: ClusterSettings | Client, cores: int | None) -> ClusterSession:
    """Nothing is started yet. Python code needs a process for each core; compiled filters share one."""
    studies = {job.step: [each.study for each in jobs if each.step == job.step] for job in jobs}
    filtered = [part for study in studies.get("replications", ()) for part in study.substudies()]
    references = studies.get("reference", ())
    python_seconds = (
        sum(reference_seconds(part) for part in references if part.n_records > 1)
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
    return ClusterSession(SharedConnection(cluster, cores, task_bytes, holds_gil), libraries)
