"""From an automatic study to its explicit keys, and the sentences that explain them."""

from dataclasses import replace
from typing import Any

import xarray as xr

from pfcore.design.likelihood import lean_design
from pfcore.design.pilot import Choice, Design, Pilot, pilot_filters
from pfcore.design.thorough import possible_counts, thorough_design
from pfcore.design.timing import with_timings
from pfcore.design.truth import truth_design
from pfcore.inputs.durations import format_budget
from pfcore.reference.settings import ReferenceSettings
from pfcore.study.study import Study
from pfcore.study.tasks import RunTasks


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
