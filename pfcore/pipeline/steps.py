"""What each step does, and which settings its results depend on.

The order of the steps is not here: the rules in workflow/rules/steps.smk give it. Each step imports the
libraries that it needs, so that checking a study stays quick.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pfcore.pipeline.context import RunContext
from pfcore.pipeline.designs import DESIGN_FILE, design_inputs, make_design
from pfcore.storage.attributes import read_attributes
from pfcore.storage.files import read_json, update_file
from pfcore.storage.inventory import shows_study
from pfcore.storage.layout import PROVENANCE, STORE, layout_of
from pfcore.storage.stores import is_whole
from pfcore.storage.task_results import TaskResults
from pfcore.study import records
from pfcore.study.losses import examines_losses, make_losses
from pfcore.study.reference import make_reference, reference_size
from pfcore.study.revisions import source_digest
from pfcore.study.study import Study

# A record that is simulated faster than this is not kept on its own until records.zarr is written.
_WORTH_KEEPING_SECONDS = 0.01


def make_records(study: Study, site: RunContext) -> None:
    store = site.store(study, "records")
    is_kept = read_attributes(store).get("identity") == study.identity and is_whole(store)
    run_tasks = site.keeping(study, "records", least_seconds=_WORTH_KEEPING_SECONDS)
    made = records.make_records(study, run_tasks, site.read(study, "records") if is_kept else None)
    site.write(study, "records", made.assign_attrs(identity=study.identity))
    TaskResults(site.folder(study), "records").clear()


def compute_reference(study: Study, site: RunContext) -> None:
    stored = site.read(study, "records")
    reference = make_reference(study, stored, site.keeping(study, "reference", stored))
    site.write(study, "reference", reference)


def run_replications(study: Study, site: RunContext) -> None:
    from pfcore.cluster.driver import replicate
    from pfcore.pipeline.summaries import order_for

    replicate([order_for(part, site) for part in study.substudies()], site.session)


def examine_losses(study: Study, site: RunContext) -> None:
    stored = site.read(study, "records")
    losses = make_losses(study, stored, site.read(study, "reference"), site.keeping(study, "losses", stored))
    site.write(study, "losses", losses)


def summarise_errors(study: Study, site: RunContext) -> None:
    from pfcore.pipeline.summaries import write_summary

    write_summary(study, site)
    for name in ("records", "reference"):
        _restate_study(site.store(study, name), study)


def write_report(study: Study, site: RunContext) -> None:
    from pfcore.report import writing

    run_tasks = partial(site.session.run_together, "figures")
    writing.write_report(site.read(study, "summary"), site.folder(study), run_tasks)


def join_summaries(study: Study, site: RunContext) -> None:
    from pfcore.analysis import sweeps

    summaries = [site.read(part, "summary") for part in study.substudies()]
    site.write(study, "summary", sweeps.joint_summary(study.resolved(), summaries))


def write_joint_report(study: Study, site: RunContext) -> None:
    from pfcore.report import writing

    parts = [site.folder(part).name for part in study.substudies()]
    run_tasks = partial(site.session.run_together, "figures")
    writing.write_sweep_report(site.read(study, "summary"), site.folder(study), parts, run_tasks)


def _restate_study(store: Path, study: Study) -> None:
    """Update the `study` attribute of a store that did not have to be made again."""
    root = read_json(store / "zarr.json")
    if root["attributes"]["study"] != study.resolved():
        root["attributes"]["study"] = study.resolved()
        update_file(store / "zarr.json", json.dumps(root, indent=2).encode(), durable=True)


def _records_settings(study: Study, _: RunContext) -> Any:
    # The labels are the records' own times, which may change while every number stays the same.
    return [layout_of(study).identity, study.n_records, study.records.labels_digest()]


def _reference_settings(study: Study, site: RunContext) -> Any:
    # A pool that stands in for an exact filter depends on the ladder, as any pool does.
    is_pooled = read_attributes(site.store(study, "reference")).get("method") == "particle"
    size = reference_size(study, is_pooled)
    return [study.functionals, study.reference.described(), size, source_digest("filters")]


def _whole_study(code: str) -> Callable[[Study, RunContext], Any]:
    """Every key of the study, the user's code, and a part of pfcore's own code."""

    def settings(study: Study, _: RunContext) -> Any:
        layouts = [layout_of(part) for part in study.substudies()]
        return [
            [(each.identity, each.filter_keys) for each in layouts],
            study.resolved(),
            source_digest(code),
        ]

    return settings


class Step(NamedTuple):
    perform: Callable[[Study, RunContext], None]
    #: What the products depend on, apart from the products of earlier steps, as JSON values.
    settings: Callable[[Study, RunContext], Any]
    #: Glob patterns in the study's folder. If one of these files changes, the step is done again.
    products: tuple[str, ...]
    #: Whether a study has this step. It is asked of a sweep and of each of its values.
    applies: Callable[[Study], bool] = lambda study: not study.sweep
    #: Whether it may start the cluster. Once no such step is left, only local workers are kept.
    uses_cluster: bool = True
    #: Whether one job serves all the values of a sweep, so that their tasks fill the cluster together.
    is_pooled: bool = False
    #: A further check, for products that are too large to be checksummed as a whole.
    is_intact: Callable[[Study, Path], bool] = lambda study, folder: True


def _is_sweep(study: Study) -> bool:
    return bool(study.sweep)


_REPORT = ("report.html", "*.csv", "figures/*")

STEPS = {
    "records": Step(make_records, _records_settings, ("records.zarr",)),
    "design": Step(
        make_design, design_inputs, (DESIGN_FILE,), lambda study: bool(study.automatic) and not study.sweep
    ),
    "reference": Step(compute_reference, _reference_settings, ("reference.zarr",)),
    "replications": Step(
        run_replications,
        _whole_study("filters"),
        (f"{STORE}/{PROVENANCE}",),
        is_pooled=True,
        is_intact=shows_study,
    ),
    "losses": Step(
        examine_losses,
        _whole_study("analysis"),
        ("losses.zarr",),
        lambda study: not study.sweep and examines_losses(study),
    ),
    "summary": Step(summarise_errors, _whole_study("analysis"), ("summary.zarr",)),
    "report": Step(write_report, _whole_study("report"), _REPORT, uses_cluster=False),
    "joint_summary": Step(
        join_summaries, _whole_study("analysis"), ("summary.zarr",), _is_sweep, uses_cluster=False
    ),
    "joint_report": Step(write_joint_report, _whole_study("report"), _REPORT, _is_sweep, uses_cluster=False),
}


class Job(NamedTuple):
    """One step of a study, or of one value of a sweep."""

    step: str
    study: Study


def jobs_of(step: str, study: Study) -> list[Job]:
    """The jobs of a step within a study. For a pooled step, there is one for each value of a sweep."""
    return [Job(step, each) for each in (*study.parts, study) if STEPS[step].applies(each)]
