"""What a step is given: its folders, the run's cluster, and the design of an automatic study."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pfcore.storage.files import read_json, update_file
from pfcore.storage.layout import checksum_of, identities_of, layout_of
from pfcore.storage.stores import open_store, write_store
from pfcore.storage.task_results import TaskResults
from pfcore.study.automatic import with_design, with_parts
from pfcore.study.plan import check_disk
from pfcore.study.revisions import source_digest
from pfcore.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.cluster.session import ClusterSession
    from pfcore.cluster.settings import Place
    from pfcore.study.study import Study
    from pfcore.study.tasks import PureTask, RunTasks

# The folders and the cluster that a step works with.


class RunContext(NamedTuple):
    """Where a study runs. None of it changes a number."""

    results: Path
    cluster: Place
    #: Whether the stores of a sweep's values are packed.
    packs: bool = False
    #: There is one while the results are claimed.
    claimed_session: ClusterSession | None = None

    @property
    def session(self) -> ClusterSession:
        assert self.claimed_session, "steps run under `Run.claim`"
        return self.claimed_session

    def folder(self, study: Study) -> Path:
        return self.results / study.folder

    def store(self, study: Study, name: str) -> Path:
        return self.folder(study) / f"{name}.zarr"

    def read(self, study: Study, name: str) -> xr.Dataset:
        return open_store(self.store(study, name)).compute(scheduler="synchronous")

    def is_packed(self, study: Study) -> bool:
        return self.packs and not study.sweep

    def write(self, study: Study, name: str, dataset: xr.Dataset) -> None:
        write_store(dataset, self.store(study, name), study, self.is_packed(study))

    def keeping(
        self, study: Study, step: str, records: xr.Dataset | None = None, least_seconds: float = 0.0
    ) -> RunTasks:
        """Runs tasks on the cluster, unless their results, flat mappings of arrays, are on the disk.

        A result is found by the study's identity, the task's key, and the values of its record among
        `records`. One that took less than `least_seconds` is not worth a file.
        """
        kept, identity = TaskResults(self.folder(study), step), identities_of(study)[0]
        code = source_digest("filters" if step in ("records", "reference") else "analysis")
        observations = () if records is None else records["observation"].values
        digests = [hashlib.sha256(record.tobytes()).hexdigest() for record in observations]

        def run_tasks(tasks: Sequence[PureTask]) -> Iterator[Any]:
            keys = [
                json.dumps([identity, code, task.key, task.record is None or digests[task.record]])
                for task in tasks
            ]
            results = [kept.get(key) for key in keys]
            lacking = [index for index, result in enumerate(results) if result is None]
            for place, result, seconds in self.session.as_completed(step, [tasks[i] for i in lacking]):
                results[lacking[place]] = result
                if seconds >= least_seconds:
                    kept.put(keys[lacking[place]], result)
            return iter(results)

        return run_tasks


# The design of an automatic study, which lies beside its results in design.json.

DESIGN_FILE = "design.json"


def design_inputs(study: Study, _: RunContext | None = None) -> Any:
    """Return everything that a design depends on, as JSON values."""
    layout = layout_of(study)
    return [
        *(layout.identity, layout.records, layout.filter_names, layout.filter_keys),
        *(study.particles, study.replications, study.automatic, study.reference.described()),
        *(study.moments, study.target_errors, study.target_likelihood_variances, study.verdicts),
        study.goal,
        source_digest("analysis"),
    ]


def make_design(study: Study, site: RunContext) -> None:
    from pfcore.design.choosing import design_study

    records = site.read(study, "records")
    runners = (site.keeping(study, step, records) for step in ("design", "reference"))
    design = design_study(study, records, *runners)
    check_disk(with_design(study, design), site.results)
    stored = design | {"checksum": _checksum(study, design)}
    update_file(site.folder(study) / DESIGN_FILE, json.dumps(stored, indent=1).encode(), durable=True)


def designed(study: Study, site: RunContext) -> Study:
    """The study with the keys that its pilot chose. Until it has chosen, the study as it is."""
    if study.sweep:
        is_automatic = any(part.automatic for part in study.parts)
        return with_parts(study, [designed(part, site) for part in study.parts]) if is_automatic else study
    if not study.automatic:
        return study
    design = read_json(site.folder(study) / DESIGN_FILE)
    return with_design(study, design) if design.pop("checksum", None) == _checksum(study, design) else study


def _checksum(study: Study, design: dict[str, Any]) -> str:
    return checksum_of(design_inputs(study), design)
