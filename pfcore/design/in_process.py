"""Run a small study from start to finish in this process, with no cluster and no files."""

from collections.abc import Iterator, Sequence
from typing import Any

import xarray as xr

from pfcore.analysis.moments import truth_of
from pfcore.analysis.summary import join_records, summarise, summarise_record
from pfcore.analysis.sweeps import joint_summary
from pfcore.design.choosing import design_study
from pfcore.design.pilot import Request, accumulate_runs
from pfcore.design.truth import run_on_each_record
from pfcore.errors import located
from pfcore.storage.stores import labels_of
from pfcore.study.automatic import part_names, with_design, with_parts
from pfcore.study.datasets import make_records, make_reference
from pfcore.study.losses import examines_losses, make_losses
from pfcore.study.study import Study
from pfcore.study.tasks import PureTask, RunTasks, run_here


def summary_in_process(study: Study, run_tasks: RunTasks = run_here) -> xr.Dataset:
    """The summary that the pipeline would store, up to rounding and without CPU times."""
    if study.sweep:
        parts = []
        for name, part in zip(part_names(study), study.parts, strict=True):
            with located(name):
                parts.append(summary_in_process(part, run_tasks))
        designed = [
            with_design(part, each.attrs["study"]["design"]) if part.automatic else part
            for part, each in zip(study.parts, parts, strict=True)
        ]
        return joint_summary(with_parts(study, designed).resolved(), parts)
    kept: dict[str, Any] = {}

    def run_reference(tasks: Sequence[PureTask]) -> Iterator[Any]:
        new = [task for task in tasks if task.key not in kept]
        kept.update(zip((task.key for task in new), run_tasks(new), strict=True))
        return (kept[task.key] for task in tasks)

    records = make_records(study)
    if study.automatic:
        study = with_design(study, design_study(study, records, run_tasks, run_reference))
    reference, labels = make_reference(study, records, run_reference), labels_of(study, records)
    if study.against_truth:
        return summarise(run_on_each_record(study, records, run_tasks), reference)
    losses = make_losses(study, records, reference, run_tasks) if examines_losses(study) else None
    summaries = []
    for record in range(study.n_records):
        truths = {name: truth_of(labels, reference, record, name) for name in study.algorithms}
        cells = [(name, n_particles) for name in truths for n_particles in study.particles]
        wanted = [(Request(record, name, n, range(study.replications)), truths[name]) for name, n in cells]
        sums = dict(zip(cells, accumulate_runs(study, records, wanted, run_tasks), strict=True))
        summaries.append(summarise_record(labels, reference, record, sums, losses))
    return join_records(summaries)
