"""What each step does, and which settings its results depend on.

The order of the steps is not here: the rules in workflow/rules/steps.smk give it. Each step imports the
libraries that it needs, so that checking a study stays quick.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfcore.cluster.progress import say
from pfcore.pipeline.context import DESIGN_FILE, RunContext, design_inputs, make_design
from pfcore.storage.archive import superseded_name
from pfcore.storage.files import (
    files_in,
    pack,
    packed,
    read_attributes,
    read_file,
    read_json,
    update_file,
    write_zip,
)
from pfcore.storage.inventory import shows_study
from pfcore.storage.layout import PROVENANCE, STORE, identities_of, layout_of
from pfcore.storage.stores import is_whole, open_store, restate_study, store_files
from pfcore.storage.task_results import TaskResults
from pfcore.study import datasets
from pfcore.study.datasets import make_reference, reference_size
from pfcore.study.losses import examines_losses, make_losses
from pfcore.study.revisions import source_digest
from pfcore.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

# A record that is simulated faster than this is not kept on its own until records.zarr is written.
_WORTH_KEEPING_SECONDS = 0.01
# A packed store is read into memory whole, and larger replications have few files for their size.
_MOST_PACKED_BYTES = 32 * 2**20
_PACKED_REPORT = "tables_and_figures.zip"


def make_records(study: Study, site: RunContext) -> None:
    store = site.store(study, "records")
    is_kept = read_attributes(store).get("identity") in (study.identity, study.former_identity) and is_whole(
        store
    )
    run_tasks = site.keeping(study, "records", least_seconds=_WORTH_KEEPING_SECONDS)
    made = datasets.make_records(study, run_tasks, site.read(study, "records") if is_kept else None)
    site.write(study, "records", made.assign_attrs(identity=study.identity))
    TaskResults(site.folder(study), "records").clear()


def choose_design(study: Study, site: RunContext) -> None:
    path = site.folder(study) / DESIGN_FILE
    content, keys = read_file(path), read_json(path).get("keys")
    make_design(study, site)
    if content and keys and keys != read_json(path)["keys"]:
        update_file(kept := superseded_name(path), content)
        say(f"{path}: the pilot has chosen otherwise; the old design is kept in {kept}")


def compute_reference(study: Study, site: RunContext) -> None:
    stored = site.read(study, "records")
    reference = make_reference(study, stored, site.keeping(study, "reference", stored))
    _keep_if_superseded(site.store(study, "reference"), reference)
    site.write(study, "reference", reference)


def run_replications(study: Study, site: RunContext) -> None:
    from pfcore.cluster.driver import replicate
    from pfcore.pipeline.summaries import order_for, upgrade_accumulators

    orders = [order_for(part, site) for part in study.substudies()]
    for order in orders:
        upgrade_accumulators(order)
    replicate(orders, site.session)
    for part in filter(site.is_packed, study.substudies()):
        store = site.store(part, "replications")
        if sum(path.stat().st_size for path in store.rglob("*")) <= _MOST_PACKED_BYTES:
            pack(store, files_in(store))


def examine_losses(study: Study, site: RunContext) -> None:
    stored = site.read(study, "records")
    losses = make_losses(study, stored, site.read(study, "reference"), site.keeping(study, "losses", stored))
    site.write(study, "losses", losses)


def summarise_errors(study: Study, site: RunContext) -> None:
    from pfcore.pipeline.summaries import write_summary

    write_summary(study, site)
    for name in ("records", "reference"):
        restate_study(site.store(study, name), study)


def write_report(study: Study, site: RunContext) -> None:
    from pfcore.report import writing

    run_tasks = partial(site.session.run_together, "figures")
    summary, folder = site.read(study, "summary"), site.folder(study)
    if not site.is_packed(study):
        writing.write_report(summary, folder, run_tasks)
        (folder / _PACKED_REPORT).unlink(missing_ok=True)
        return
    with tempfile.TemporaryDirectory(prefix="pfcore-") as scratch:
        writing.write_report(summary, scratch, run_tasks)
        files = dict(files_in(Path(scratch)))
    update_file(folder / "report.html", files.pop("report.html"))
    write_zip(folder / _PACKED_REPORT, files)
    for name in files:  # from before the sweep was packed
        (folder / name).unlink(missing_ok=True)


def join_summaries(study: Study, site: RunContext) -> None:
    from pfcore.analysis import sweeps

    summaries = [site.read(part, "summary") for part in study.substudies()]
    site.write(study, "summary", sweeps.joint_summary(study.resolved(), summaries))


def write_joint_report(study: Study, site: RunContext) -> None:
    from pfcore.report import writing

    parts = [site.folder(part).name for part in study.substudies()]
    run_tasks = partial(site.session.run_together, "figures")
    writing.write_sweep_report(site.read(study, "summary"), site.folder(study), parts, run_tasks)


def _keep_if_superseded(store: Path, new: xr.Dataset) -> None:
    """Keep a reference that has other values than the one that replaces it. More records change none."""
    if not is_whole(store):
        return
    old = open_store(store)
    common = {"record": slice(min(old.sizes["record"], new.sizes["record"]))}
    pairs = [
        [each[name].isel(common).values if name in each else np.nan for each in (old, new)]
        for name in ("expectation", "log_predictive", "smoothed_sum")
        if name in old
    ]
    if not all(np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True) for a, b in pairs):
        kept, is_packed = superseded_name(store), not store.is_dir()
        store_files(kept, files_in(store), is_packed)
        say(f"{store}: has changed; the old reference is kept in {packed(kept) if is_packed else kept}")


def _records_settings(study: Study, _: RunContext) -> Any:
    # The labels are the records' own times, which may change while every number stays the same.
    return [identities_of(study)[0], study.n_records, study.records.labels_digest()]


def _reference_settings(study: Study, site: RunContext) -> Any:
    # A pool that stands in for an exact filter depends on the ladder, as any pool does.
    is_pooled = read_attributes(site.store(study, "reference")).get("method") == "particle"
    size = reference_size(study, is_pooled)
    return [study.functionals, study.reference.described(), size, source_digest("filters")]


def _whole_study(code: str) -> Callable[[Study, RunContext], Any]:
    """Make a step depend on every key of the study, the user's code, and a part of pfcore's own code."""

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


_REPORT = ("report.html", "*.csv", "figures/*", _PACKED_REPORT)

STEPS = {
    "records": Step(make_records, _records_settings, ("records.zarr",)),
    "design": Step(
        choose_design, design_inputs, (DESIGN_FILE,), lambda study: bool(study.automatic) and not study.sweep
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
