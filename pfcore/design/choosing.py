"""Choose the particle counts and the replications of an automatic study, and explain the choice."""

import os
import time
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from pfcore.algorithms.protocol import Algorithm
from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.algorithms.variants import Timed
from pfcore.design.likelihood import lean_design
from pfcore.design.pilot import Choice, Design, Pilot, pilot_filters
from pfcore.design.thorough import possible_counts, thorough_design
from pfcore.design.truth import truth_design
from pfcore.errors import PfcoreError
from pfcore.inputs.durations import format_budget
from pfcore.reference.methods import ReferenceSettings
from pfcore.storage.layout import checksum_of
from pfcore.study.automatic import MOST_BYTES, least_pilot_seconds, pilot_study, study_seconds, takes
from pfcore.study.datasets import reference_work
from pfcore.study.study import Study
from pfcore.study.tasks import PureTask, RunTasks

# Time trial runs of Python code, whose cost cannot be predicted, so that the budget holds for it too.

_TRIAL_SHARE = 0.02  # of the budget, for the longest trial run
_LONG_ENOUGH = 0.05  # seconds; in a longer run, what does not grow with N no longer matters
_QUICK = 0.01  # a run that takes less is repeated, and the shorter time counts
_MOST_PARTICLES = 2**14
_MARGIN = 1.15  # for the noise in a timing


def with_timings(study: Study, records: xr.Dataset, run_tasks: RunTasks) -> tuple[Study, float]:
    """The study with measured costs where the model's are only guesses, and the CPU time of the trials.

    A budget that turns out too small for the pilot and the smallest design is refused.
    """
    assert study.automatic
    lowest, is_untraced = study.particles[0], study.loaded.traced is None
    unknown: dict[str | None, Algorithm] = {
        name: algorithm
        for name, algorithm in study.algorithms.items()
        if algorithm.holds_gil and (is_untraced or not algorithm.cost(lowest).is_firm)
    }
    if not unknown:
        return study, 0.0
    if is_untraced and reference_work(study).may_pool:  # a pool runs the model in pfcore's own filter
        options = read_options({"backend": "numpy"})
        unknown[None] = make_algorithm(study.loaded, study.records.sample, study.functionals, options)
    arguments = (lowest, _TRIAL_SHARE * study.automatic.seconds / len(unknown))
    record, seed = study.records.at(records, 0), pilot_study(study, lowest).seed
    tasks = [
        PureTask(
            f"trials {checksum_of(each.fingerprint(), arguments)}",
            _trials,
            arguments,
            (each, record, seed),
            "timing the model" if name is None else f'timing filter "{name}"',
            record=0,
        )
        for name, each in unknown.items()
    ]
    trials = dict(zip(unknown, run_tasks(tasks), strict=True))
    timed = {
        name: cast(Algorithm, Timed(unknown[name], each["counts"], _MARGIN * each["seconds"]))
        for name, each in trials.items()
    }
    automatic, spent = study.automatic, sum(float(each["spent"]) for each in trials.values())
    if None in timed:
        counts = [*trials[None]["counts"].tolist(), _MOST_PARTICLES]
        slowdown = max(timed[None].cost(n).seconds / unknown[None].cost(n).seconds for n in counts[-2:])
        automatic = automatic._replace(slowdown=slowdown)
    algorithms = {name: timed.get(name, algorithm) for name, algorithm in study.algorithms.items()}
    study = replace(study, algorithms=algorithms, automatic=automatic)
    if (least := spent + least_pilot_seconds(study) + study_seconds(study)) > automatic.seconds:
        raise PfcoreError(
            f"budget: {format_budget(automatic.seconds * automatic.sharers)} is too small for the pilot and "
            "the smallest design, now that trial runs have timed the study's Python code; "
            f"the smallest budget that is enough is {format_budget(1.25 * least * automatic.sharers)}"
        )
    return study, spent


def _cpu_seconds() -> float:
    """Return the CPU time of this thread, and of child processes such as an external simulator."""
    children = os.times()
    return time.thread_time() + children.children_user + children.children_system


def _trials(shared: tuple[Any, ...], n_particles: int, longest: float) -> dict[str, np.ndarray]:
    """Time a run at this N, at four times it, and so on, until it is clear how the time grows."""
    algorithm, record, seed = shared

    def timed(count: int) -> float:
        before = _cpu_seconds()
        algorithm.run(record, count, np.arange(1), seed)
        return _cpu_seconds() - before

    started, seconds = _cpu_seconds(), dict[int, float]()
    timed(n_particles)  # the first run may import or compile something
    while True:
        seconds[n_particles] = last = timed(n_particles)
        if last < _QUICK:
            seconds[n_particles] = last = min(last, timed(n_particles))
        grows = last > max(_LONG_ENOUGH, 2.5 * seconds.get(n_particles // 4, np.inf))
        n_particles *= 4
        is_done = grows or 4 * last > longest or not algorithm.theory().uses_particles
        if is_done or n_particles > _MOST_PARTICLES or not takes([algorithm], n_particles, MOST_BYTES):
            found = {"counts": list(seconds), "seconds": list(seconds.values())}
            return {
                name: np.array(each) for name, each in (found | {"spent": _cpu_seconds() - started}).items()
            }


# Fill in the keys that an automatic study leaves open, and write the sentences that explain them.


def design_study(
    study: Study, records: xr.Dataset, run_tasks: RunTasks, run_reference: RunTasks
) -> dict[str, Any]:
    """Run the pilot for the study's goal, and choose. The result is made of JSON values.

    It depends on the study and its records alone, unless the study runs Python code that has to be timed.
    """
    assert study.automatic
    if not pilot_filters(study):
        note = (
            "No filter uses particles, so there was nothing for a pilot to choose, or for a budget to limit."
        )
        ladder = [1] if study.automatic.particles else study.particles
        return {"keys": Design(ladder, study.replications)._asdict(), "note": note, "settles": True}
    study, trial_seconds = with_timings(study, records, run_tasks)
    choice = _choose(study, records, run_tasks, run_reference, trial_seconds)
    return {
        "keys": choice.design._asdict(),
        "note": " ".join([_account(study, choice, was_timed=trial_seconds > 0), *choice.sentences]),
        "settles": choice.settles,
        "pilot_seconds": choice.pilot_seconds,
        "study_seconds": choice.study_seconds,
    } | ({"terms": list(choice.terms)} if choice.terms else {})


def _choose(
    study: Study, records: xr.Dataset, run_tasks: RunTasks, run_reference: RunTasks, spent: float
) -> Choice:
    counts, _ = possible_counts(study, may_pool=False)
    if study.against_truth:
        return truth_design(study, records, (run_tasks, run_reference), counts, spent)
    seen = study
    if study.goal == "likelihood":
        choice, spent = lean_design(study, records, run_tasks, counts, spent)
        if choice:
            return choice
        study = replace(study, target_errors=[])
        seen = replace(study, reference=ReferenceSettings(method="none"))
    return thorough_design(study, Pilot(seen, records, run_tasks, run_reference, spent))


def _account(study: Study, choice: Choice, was_timed: bool) -> str:
    assert study.automatic
    chosen = [
        text for text, is_auto in zip(("ladder", "replications"), study.automatic, strict=False) if is_auto
    ]
    scope = f" on the first {choice.records} records" if study.n_records > choice.records else ""
    budget = "this value's share of the budget" if study.automatic.sharers > 1 else "a budget"
    return (
        f"A pilot{scope} chose the {' and the '.join(chosen)}, and the results come from fresh runs alone. "
        f"By {'timed trial runs' if was_timed else 'the cost model'} the pilot takes "
        f"{format_budget(choice.pilot_seconds)} of CPU time and the study "
        f"{format_budget(choice.study_seconds)}, within {budget} of {format_budget(study.automatic.seconds)}."
    )
