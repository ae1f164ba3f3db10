"""A study's reference: the exact filter on each of its records."""

import json
from collections import Counter
from functools import cache
from typing import TYPE_CHECKING

from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.reference.result import Arrays, Task, Wanted
from pfcore.reference.work import ReferenceWork
from pfcore.study.study import Study
from pfcore.study.tasks import PureTask, RunTasks, labelled_error, run_here
from pfcore.variables.reference import WEIGHTS

if TYPE_CHECKING:
    import xarray as xr


def reference_work(study: Study, checked: bool = True) -> ReferenceWork:
    """The study's reference as tasks. It computes what the theory of the study's filters calls for."""
    algorithms = list(study.algorithms.values())
    theories = [algorithm.theory() for algorithm in algorithms]
    used = {"bootstrap", *(theory.weights for theory in theories)}
    wanted = Wanted(
        weights=tuple(weights for weights in WEIGHTS if weights in used),
        smoothed=any(theory.target == "smoothed_sum" for theory in theories),
    )
    return ReferenceWork(
        study.loaded,
        study.records.sample,
        study.functionals,
        study.reference,
        wanted,
        seed=study.seed,
        largest=max(study.particles),
        judged=algorithms,
        checked=checked,
    )


def make_reference(
    study: Study, records: "xr.Dataset", run_tasks: RunTasks = run_here, checked: bool = True
) -> "xr.Dataset":
    """The content of reference.zarr. Its numbers do not depend on where the tasks run.

    Unless `checked`, a pool is not tested and keeps its bounds. That is enough to guide a pilot.
    """
    work, count = reference_work(study, checked), records.sizes["record"]
    done: dict[int, dict[Task, Arrays]] = {number: {} for number in range(count)}
    results: dict[int, Arrays] = {}
    fingerprint = cache(lambda pooled: json.dumps(work.fingerprint(pooled), sort_keys=True))

    def label(number: int) -> str:
        return f"record {number}" if count > 1 else ""

    def pure(number: int, task: Task, record: Record) -> PureTask:
        key = f"{number} {task.stage} {task.rival} {task.runs} {fingerprint(task != work.first)}"
        return PureTask(key, ReferenceWork.run, (task, record), work, label(number), number)

    # A round for the exact filters, one for the pilots of a pool, and one for its runs.
    while done:
        data = {number: study.records.at(records, number) for number in done}
        due = [(number, task) for number, finished in done.items() for task in work.tasks(finished)]
        left = Counter(number for number, _ in due)
        answers = run_tasks([pure(number, task, data[number]) for number, task in due])
        for (number, task), answer in zip(due, answers, strict=True):
            done[number][task] = answer
            left[number] -= 1
            if not left[number] and not work.tasks(done[number]):
                try:
                    results[number] = work.finish(done.pop(number))
                except PfcoreError as error:
                    raise labelled_error(label(number), error) from None
    return work.dataset([results[number] for number in range(count)])


def check_reference(study: Study) -> None:
    """Refuse a reference that cannot serve the study's model and filters."""
    work = reference_work(study)
    if work.choice.name == "particle" or study.reference.proposal:
        work.pool.tasks({})


def reference_size(study: Study, pooled: bool = False) -> list[object]:
    """What the reference depends on beyond the model, the records and the seed, as JSON values.

    `pooled` says that a pool stands in for the exact filter on some record.
    """
    work = reference_work(study)
    return work.fingerprint(pooled or work.choice.name == "particle")


def reference_seconds(study: Study) -> float:
    """Rough CPU time of the reference, by a model and not by the clock."""
    return study.n_records * reference_work(study).seconds
