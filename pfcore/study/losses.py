"""Compute losses.zarr, which describes the lost tracks that are too rare for a study's replications."""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from pfcore.study.datasets import reference_work
from pfcore.study.plan import seconds_each
from pfcore.study.study import Study
from pfcore.study.tasks import PureTask, RunTasks, run_here
from pfcore.variables.registry import for_weights
from pfcore.variables.summary import LOSSES, blank, labelled

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.losses.inquiry import Arrays, Job, Work

_SHARE = 0.2  # of the rest of a study's CPU time
_TARGET_SECONDS = 5.0  # a typical time for each probability that a target calls for
_STARTING_SECONDS = 2.0  # what even the smallest study takes, to start and to report
_AT_ONCE = 32  # pairs of a record and a filter whose work the driver holds


def examines_losses(study: Study) -> bool:
    """Whether the study searches for rare losses.

    A pool is expensive and inexact, so with a pooled reference the search runs only on request.
    """
    if study.reference.method in ("none", "truth"):
        return False
    is_usual = study.goal != "likelihood" and reference_work(study).choice.exact
    return bool(study.target_loss_probability or is_usual)


def loss_seconds(study: Study) -> float:
    """Estimate the most CPU time that the search for losses takes, from a cost model."""
    if not examines_losses(study):
        return 0.0
    seconds = sum(_allowance(study, name) for name in study.algorithms)
    if study.target_loss_probability:
        counts = len(study.algorithms) * len(study.particles) * len(study.functionals)
        each = max(_TARGET_SECONDS, seconds / len(study.algorithms))
        seconds += each * counts * (1 + len(study.exceedances))
    return study.n_records * seconds


def _allowance(study: Study, name: str) -> float:
    """Return the CPU seconds that may be spent on the losses of one record and filter."""
    own = study.replications * sum(seconds_each(study, study.algorithms[name], n) for n in study.particles)
    shared = reference_work(study).first.seconds + _STARTING_SECONDS / study.n_records
    return _SHARE * (own + shared / len(study.algorithms))


def make_losses(
    study: Study, records: "xr.Dataset", reference: "xr.Dataset", run_tasks: RunTasks = run_here
) -> "xr.Dataset":
    """Compute losses.zarr. Its numbers depend neither on where the tasks run nor on the replications."""
    from pfcore.losses.inquiry import finish, together

    coords = {
        **{"record": np.arange(study.n_records), "filter": list(study.algorithms)},
        **{"n_particles": study.particles, "order": _orders(study), "functional": study.functionals},
        **{"time": study.records.sample.report_times, "exceedance": np.array(study.exceedances, float)},
    }
    values = blank(LOSSES, coords)

    def run_jobs(jobs: list["Job"]) -> list["Arrays"]:
        return list(run_tasks([_as_task(job, study.n_records) for job in jobs]))

    def wanted() -> Iterator[tuple[tuple[int, int], "Work[Arrays]"]]:
        for record in range(study.n_records):
            exact = reference.isel(record=record)
            for column, name in enumerate(study.algorithms):
                if reason := _why_not_examined(study, name, exact):
                    values["loss_reason"][record, column] = f"Not examined: {reason}."
                else:
                    yield (record, column), _examination(study, name, records, record, exact)

    pairs = wanted()
    while batch := dict(islice(pairs, _AT_ONCE)):
        for place, found in zip(batch, finish(together(list(batch.values())), run_jobs), strict=True):
            for variable, array in found.items():
                values[variable][place] = array
    return labelled(values, coords)


def _orders(study: Study) -> np.ndarray:
    """Return the orders to compute.

    The usual ones are always included, so that choosing others among them in `moments` repeats no work.
    """
    return np.union1d([1, 2, 3, 4], study.moments)


def _why_not_examined(study: Study, name: str, exact: "xr.Dataset") -> str:
    if not study.algorithms[name].theory().uses_particles:
        return "this filter uses no particles"
    if not exact["reliable"]:
        return "the pooled reference cannot be trusted"
    if exact["pooled"] and not study.target_loss_probability:
        return "the reference is a pool, and the study has no target_loss_probability"
    return ""


def _examination(
    study: Study, name: str, records: "xr.Dataset", record: int, exact: "xr.Dataset"
) -> "Work[Arrays]":
    from pfcore.losses.inquiry import Subject
    from pfcore.losses.ladder import Exact, Wishes, examine

    algorithm = study.algorithms[name]
    names = ("expectation", "posterior_sd", "error_bound")
    if (target := algorithm.theory().target) != names[0]:
        names = (target, f"{target}_sd", f"{target}_error_bound")
    wishes = Wishes(
        ladder=study.particles,
        orders=_orders(study),
        rarest_visible=1 - 0.05 ** (1 / study.replications),
        seconds=_allowance(study, name),
        exceedances=study.exceedances,
        target_probability=study.target_loss_probability,
    )
    subject = Subject(algorithm, study.records.at(records, record), study.seed)
    value, sd, bound = (exact[each].values.T for each in names)
    # No resampling scheme has much less than half of the variance that multinomial resampling has.
    predicted = exact.get(for_weights("asymptotic_variance", algorithm.theory().weights or ""))
    variance = sd**2 if predicted is None else np.fmax(np.nan_to_num(predicted.values.T, posinf=0), sd**2)
    return examine(subject, Exact(value, sd, bound, variance / 2), wishes)


def _as_task(job: "Job", n_records: int) -> PureTask:
    from pfcore.losses.inquiry import perform

    algorithm, record, _ = job.subject
    label = f"record {record.number}" if n_records > 1 else ""
    return PureTask(
        job.key(), perform, (record, job.function, *job.arguments), algorithm, label, record.number
    )
