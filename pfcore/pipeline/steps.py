"""What each step reads and writes. Libraries are imported by the step that needs them."""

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
from pfcore.storage.layout import layout_of
from pfcore.storage.stores import is_whole, write_store
from pfcore.storage.task_results import TaskResults
from pfcore.study import records
from pfcore.study.reference import make_reference, reference_size
from pfcore.study.study import Study
from pfcore.version import FORMAT_VERSION, __version__

# A record that is simulated faster than this is not kept on its own until records.zarr is written.
_WORTH_KEEPING_SECONDS = 0.01


def make_records(study: Study, site: RunContext) -> None:
    store = site.store(study, "records")
    is_kept = read_attributes(store).get("identity") == study.identity and is_whole(store)
    run_tasks = site.keeping(study, "records", least_seconds=_WORTH_KEEPING_SECONDS)
    made = records.make_records(study, run_tasks, site.read(study, "records") if is_kept else None)
    write_store(made.assign_attrs(identity=study.identity), store, study)
    TaskResults(site.folder(study), "records").clear()


def compute_reference(study: Study, site: RunContext) -> None:
    stored = site.read(study, "records")
    reference = make_reference(study, stored, site.keeping(study, "reference", stored))
    write_store(reference, site.store(study, "reference"), study)


def run_replications(study: Study, site: RunContext) -> None:
    from pfcore.cluster.driver import replicate
    from pfcore.pipeline.summaries import order_for

    replicate([order_for(part, site) for part in study.substudies()], site.session)


def summarise_errors(study: Study, site: RunContext) -> None:
    from pfcore.pipeline.summaries import write_summary

    write_summary(study, site)


def write_report(study: Study, site: RunContext) -> None:
    from pfcore.report import writing

    run_tasks = partial(site.session.run_together, "figures")
    writing.write_report(site.read(study, "summary"), site.folder(study), run_tasks)


def join_summaries(study: Study, site: RunContext) -> None:
    from pfcore.analysis import sweeps

    assert study.sweep is not None
    summaries = [site.read(part, "summary") for part in study.substudies()]
    write_store(sweeps.join_summaries(*study.sweep, summaries), site.store(study, "summary"), study)


def write_joint_report(study: Study, site: RunContext) -> None:
    from pfcore.report import writing

    parts = [site.folder(part).name for part in study.substudies()]
    run_tasks = partial(site.session.run_together, "figures")
    writing.write_sweep_report(site.read(study, "summary"), site.folder(study), parts, run_tasks)


def restate_study(store: Path, study: Study) -> bool:
    """Make a store that did not need remaking name the study as it now is. True if that changed it."""
    root = read_json(store / "zarr.json")
    if root["attributes"]["study"] == study.resolved():
        return False
    root["attributes"]["study"] = study.resolved()
    update_file(store / "zarr.json", json.dumps(root, indent=2).encode(), durable=True)
    return True


def _labels(study: Study) -> list[str]:
    """The records' own times, which may change while every number stays."""
    return [digest for part in study.substudies() if (digest := part.records.labels_digest())]


def _records_inputs(study: Study, _: RunContext) -> Any:
    return [layout_of(study).identity, study.n_records, *_labels(study)]


def _reference_inputs(study: Study, site: RunContext) -> Any:
    # A pool that stands in for an exact filter depends on the ladder, as any pool does.
    is_pooled = read_attributes(site.store(study, "reference")).get("method") == "particle"
    size = reference_size(study, is_pooled)
    return [_records_inputs(study, site), study.functionals, study.reference.described(), size, __version__]


def _everything(study: Study, _: RunContext) -> Any:
    identities = [part.identity for part in study.substudies()]
    filters = [layout_of(part).filter_keys for part in study.substudies()]  # they hash a user's code
    return [identities, filters, study.resolved(), __version__, FORMAT_VERSION, *_labels(study)]


class PipelineStep(NamedTuple):
    perform: Callable[[Study, RunContext], None]
    #: All that the products depend on, as JSON values.
    inputs: Callable[[Study, RunContext], Any]
    #: Glob patterns in the study's folder.
    products: tuple[str, ...]
    needs: tuple[str, ...] = ()
    #: Done once for a whole sweep, not for each of its values.
    shared: bool = False
    #: Steps that it reads when it has work to do, but whose being done again does not outdate it.
    after: tuple[str, ...] = ()
    #: Whether it may start the cluster. Once no such step is left, only local workers are kept.
    uses_cluster: bool = False


_REPORT = ("report.html", "*.csv", "figures")

# In an order in which they can run.
STEPS = {
    "records": PipelineStep(make_records, _records_inputs, ("records.zarr",), uses_cluster=True),
    "design": PipelineStep(make_design, design_inputs, (DESIGN_FILE,), ("records",), uses_cluster=True),
    "reference": PipelineStep(
        compute_reference, _reference_inputs, ("reference.zarr",), ("records", "design"), uses_cluster=True
    ),
    # replications.zarr checks its own chunks, so that damage to one costs only that one.
    "replications": PipelineStep(
        run_replications,
        _everything,
        (),
        ("records", "design"),
        shared=True,
        after=("reference",),
        uses_cluster=True,
    ),
    "summary": PipelineStep(
        summarise_errors, _everything, ("summary.zarr",), ("reference", "replications"), uses_cluster=True
    ),
    "report": PipelineStep(write_report, _everything, _REPORT, ("summary",)),
    "joint_summary": PipelineStep(join_summaries, _everything, ("summary.zarr",), ("summary",), shared=True),
    "joint_report": PipelineStep(
        write_joint_report, _everything, _REPORT, ("joint_summary", "report"), shared=True
    ),
}
