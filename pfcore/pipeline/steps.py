"""What each step reads and writes. Libraries are imported by the step that needs them."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pfcore.storage.attributes import read_attributes
from pfcore.storage.files import read_json, update_file
from pfcore.storage.layout import layout_of
from pfcore.storage.stores import is_whole, open_store, write_store
from pfcore.study.study import Study
from pfcore.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from pfcore.cluster.settings import ClusterSettings


class RunContext(NamedTuple):
    """Where a study runs. None of it changes a number."""

    results: Path
    cluster: ClusterSettings | Client
    cores: int | None = None

    def folder(self, study: Study) -> Path:
        return self.results / study.folder

    def store(self, study: Study, name: str) -> Path:
        return self.folder(study) / f"{name}.zarr"

    def read(self, study: Study, name: str) -> xr.Dataset:
        return open_store(self.store(study, name)).compute(scheduler="synchronous")


def make_records(study: Study, site: RunContext) -> None:
    from pfcore.study import records

    store, made = site.store(study, "records"), records.make_records(study)
    if read_attributes(store).get("identity") == study.identity and is_whole(store):
        # Another type of CPU, or later random streams, would simulate other records than those that
        # the stored replications have filtered.
        kept = site.read(study, "records").isel(record=slice(study.n_records))
        for name in made.data_vars:
            made[name].values[: kept.sizes["record"]] = kept[name].values
    write_store(made.assign_attrs(identity=study.identity), store, study)


def compute_reference(study: Study, site: RunContext) -> None:
    from pfcore.cluster.local import available_cores
    from pfcore.study.reference import make_reference

    reference = make_reference(study, site.read(study, "records"), threads=site.cores or available_cores())
    write_store(reference, site.store(study, "reference"), study)


def run_replications(study: Study, site: RunContext) -> None:
    from pfcore.cluster.driver import replicate

    jobs = [(part, site.read(part, "records"), site.folder(part)) for part in study.substudies()]
    replicate(jobs, site.cluster, site.cores)


def summarise_errors(study: Study, site: RunContext) -> None:
    from pfcore.analysis import summarise
    from pfcore.storage.costs import read_costs

    replications = open_store(site.store(study, "replications"))
    summary = summarise(replications, site.read(study, "reference"), costs=read_costs(site.folder(study)))
    write_store(summary, site.store(study, "summary"), study)


def write_report(study: Study, site: RunContext) -> None:
    from pfcore.report import writing

    writing.write_report(site.read(study, "summary"), site.folder(study))


def join_summaries(study: Study, site: RunContext) -> None:
    from pfcore.analysis import sweeps

    assert study.sweep is not None
    summaries = [site.read(part, "summary") for part in study.substudies()]
    write_store(sweeps.join_summaries(*study.sweep, summaries), site.store(study, "summary"), study)


def write_joint_report(study: Study, site: RunContext) -> None:
    from pfcore.report import writing

    parts = [site.folder(part).name for part in study.substudies()]
    writing.write_sweep_report(site.read(study, "summary"), site.folder(study), parts)


def restate_study(store: Path, study: Study) -> bool:
    """Make a store that did not need remaking name the study as it now is. True if that changed it."""
    root = read_json(store / "zarr.json")
    if root["attributes"]["study"] == study.resolved():
        return False
    root["attributes"]["study"] = study.resolved()
    update_file(store / "zarr.json", json.dumps(root, indent=2).encode(), durable=True)
    return True


def _records_inputs(study: Study) -> Any:
    return [layout_of(study).identity, study.n_records]


def _reference_inputs(study: Study) -> Any:
    from pfcore.study.reference import reference_size

    return [
        _records_inputs(study),
        study.functionals,
        study.reference.described(),
        reference_size(study),
        __version__,
    ]


def _everything(study: Study) -> Any:
    return [[part.identity for part in study.substudies()], study.resolved(), __version__, FORMAT_VERSION]


class Step(NamedTuple):
    perform: Callable[[Study, RunContext], None]
    #: All that the products depend on, as JSON values.
    inputs: Callable[[Study], Any]
    #: Glob patterns in the study's folder.
    products: tuple[str, ...]
    needs: tuple[str, ...] = ()
    #: Done once for a whole sweep, not for each of its values.
    shared: bool = False


_REPORT = ("report.html", "*.csv", "figures")

# In an order in which they can run.
STEPS = {
    "records": Step(make_records, _records_inputs, ("records.zarr",)),
    "reference": Step(compute_reference, _reference_inputs, ("reference.zarr",), ("records",)),
    # replications.zarr checks its own chunks, so that damage to one costs only that one.
    "replications": Step(run_replications, _everything, (), ("records",), shared=True),
    "summary": Step(summarise_errors, _everything, ("summary.zarr",), ("reference", "replications")),
    "report": Step(write_report, _everything, _REPORT, ("summary",)),
    "joint_summary": Step(join_summaries, _everything, ("summary.zarr",), ("summary",), shared=True),
    "joint_report": Step(write_joint_report, _everything, _REPORT, ("joint_summary", "report"), shared=True),
}
