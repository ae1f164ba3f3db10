"""Compute a study's records and its reference as datasets."""

import json
from collections import Counter
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from pfcore.backends.loading import LoadedModel
from pfcore.compiler.functionals import parse_functionals
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.records.source import RecordSource
from pfcore.reference.cramer_rao import cramer_rao_bound
from pfcore.reference.result import Arrays, Task, Wanted
from pfcore.reference.work import ReferenceWork
from pfcore.study.study import Study
from pfcore.study.tasks import PureTask, RunTasks, labelled_error, run_here
from pfcore.variables import REFERENCE, make_dataset
from pfcore.variables.questions import BOUND
from pfcore.variables.registry import WEIGHTS

if TYPE_CHECKING:
    import xarray as xr

# A study's records as a Dataset.

# Many short records are simulated in about this many tasks, none with more than this many values.
_TASKS, _TASK_VALUES = 64, 2**20


def make_records(
    study: Study, run_tasks: RunTasks = run_here, stored: "xr.Dataset | None" = None
) -> "xr.Dataset":
    """Compute the content of records.zarr. Simulated records that are already `stored` are reused.

    Another type of CPU, or later random streams, would simulate other records than those that the stored
    replications have filtered.
    """
    if not study.records.simulated:
        return study.records.dataset()
    names = ("state", "observation")
    known = 0 if stored is None else min(stored.sizes["record"], study.n_records)
    made: dict[str, list[np.ndarray]] = {
        name: [] if stored is None else list(stored[name].values[:known]) for name in names
    }
    for some in run_tasks(_simulations(study, range(known, study.n_records))):
        for name in names:
            made[name] += list(some[name])
    return study.records.dataset((np.array(made.pop("state"), float), np.array(made["observation"], float)))


def _simulations(study: Study, numbers: range) -> list[PureTask]:
    shared, name = (study.records, study.simulator or study.loaded, study.seed), study.path or study.name
    size = max(
        min(len(numbers) // _TASKS, _TASK_VALUES // (study.steps * (study.dimension + study.channels))), 1
    )
    tasks = []
    for some in (numbers[first : first + size] for first in range(0, len(numbers), size)):
        which = f"record {some[0]}" if len(some) == 1 else f"records {some[0]} to {some[-1]}"
        tasks.append(PureTask(str(some), _simulate, (some,), shared, f"{name}: simulating {which}"))
    return tasks


def _simulate(shared: tuple[RecordSource, LoadedModel, int], numbers: range) -> dict[str, np.ndarray]:
    source, model, seed = shared
    states, observations = zip(*(source.simulate(model, seed, number) for number in numbers), strict=True)
    return {"state": np.array(states), "observation": np.array(observations)}


# A study's reference: the exact filter on each of its records.

_BOUND_SECONDS = 1e-3  # for each step and component of the Cramér-Rao bound


def reference_work(study: Study, checked: bool = True) -> ReferenceWork:
    """Divide the study's reference into tasks, which compute what the theory of the study's filters needs."""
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
    """Compute the content of reference.zarr. Its numbers do not depend on where the tasks run.

    Unless `checked`, a pool is not tested and keeps its bounds. That is enough to guide a pilot.
    """
    if study.against_truth:
        return _true_values(study, records, run_tasks)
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


def _true_values(study: Study, records: "xr.Dataset", run_tasks: RunTasks) -> "xr.Dataset":
    """The functionals of the simulated states, in the place of their conditional expectations."""
    sample, work = study.records.sample, reference_work(study)
    stride = len(sample) // len(sample.report_times)  # a diffusion reports at some of its steps only
    state = records["state"].transpose("component", "record", "time").values[..., stride - 1 :: stride]
    with np.errstate(all="ignore"):
        true = np.stack(
            [each(list(state)) for each in parse_functionals(study.functionals, study.loaded)], axis=-1
        )
    for record, row, place in np.argwhere(~np.isfinite(true))[:1]:
        raise PfcoreError(
            f'functionals: "{study.functionals[place]:.80}" is not finite at the true state of record '
            f"{record}, at time {sample.report_times[row]:g}"
        )
    shared = (study.simulator or study.loaded, sample, study.functionals, study.seed)
    (bound,) = run_tasks([PureTask(f"bound {work.fingerprint(False)}", _bound, shared=shared)])
    values = {"expectation": true, "cramer_rao_bound": bound["bound"]}
    if work.wanted.smoothed:
        values["smoothed_sum"] = true.cumsum(axis=1)
    coords = {"record": np.arange(len(true)), "time": sample.report_times, "functional": study.functionals}
    reference = make_dataset(REFERENCE | BOUND, values, coords)
    reference["expectation"].attrs["long_name"] = "the functional of the true state"
    return reference.assign_attrs(method="truth", method_reason=f"{work.choice.reason} {bound['sentence']}")


def _bound(shared: tuple[LoadedModel, Record, list[str], int]) -> Arrays:
    model, sample, functionals, seed = shared
    bound, sentence = cramer_rao_bound(model, sample, parse_functionals(functionals, model), seed)
    return {"bound": bound, "sentence": np.array(sentence)}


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
    """Estimate the CPU time of the reference from a cost model, without timing anything."""
    if study.against_truth:
        return study.steps * study.dimension * _BOUND_SECONDS
    return study.n_records * reference_work(study).seconds
