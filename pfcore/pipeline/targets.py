"""A run's jobs as the files that Snakemake goes by.

What is up to date is decided by the ledgers beside the results, not by time stamps. Snakemake learns it from
two small files for each job, in its own folder: a marker, which is an output, and a request, which is an
input and is made newer than the marker while the job is left to do. So a dry run writes nothing to the
results, and results can be moved or copied.
"""

import hashlib
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from pfcore.pipeline.graph import Job
from pfcore.pipeline.run import Run
from pfcore.pipeline.steps import STEPS

# A step that is not named here has a rule of its own name.
_RULE_NAMES = {
    "records": "make_records",
    "design": "choose_design",
    "reference": "compute_reference",
    "replications": "run_replications",
    "summary": "summarise_errors",
    "report": "write_report",
    "joint_summary": "join_summaries",
    "joint_report": "write_joint_report",
}
#: The report's tables, which Snakemake must know before any is made.
TABLE_NAMES = (
    "rates",
    "interventions",
    "moments",
    "errors",
    "sup_rates",
    "exceedances",
    "comparisons",
    "particles_needed",
    "particles_for_likelihood",
)
# Snakemake reads these as wildcards or path variables, or loses them on a job's command line.
_UNFIT_PATH = re.compile(r"[{}<>\x00-\x1f]|^\s")
_UNFIT_LABEL = re.compile(r"""[{}<>,'"`$\\]""")
_OLD, _NEWER = 10**9, 10**9 + 3600  # time stamps


class StepRule(NamedTuple):
    """The directives of one step's rule. Paths hold the wildcard `{study}`."""

    name: str
    rule: str
    studies: str  # a regular expression for the wildcard
    inputs: Callable[[Any], list[str]]
    marker: str
    stores: list[str]
    files: list[str]
    figures: list[str]
    log: str
    priority: int
    local: bool
    threads: int
    resources: dict[str, Callable[[Any], int]]


class Targets(NamedTuple):
    """It holds JSON values only, so that a job in another process need not survey the results again."""

    state: str  # the folder of the markers and requests
    results: str | None  # None if results are not file targets
    #: step -> label -> the step and label of each job before it, and whether it waits for that job this time
    needs: dict[str, dict[str, list[tuple[str, str, bool]]]]
    places: dict[str, tuple[int, str]]  # label -> which study of the run, and the folder of its part
    own_figures: bool  # whether no figures/ holds a file of the user's, which Snakemake would delete
    cores: int
    local: bool  # whether the jobs submit batch jobs themselves, and so stay on this node

    @classmethod
    def of(cls, run: Run, home: Path, cores: int, local: bool, name_files: bool) -> Self:
        """The targets of a run, with their markers below `home`."""
        owners = {
            part.folder: index
            for index, study in enumerate(run.studies)
            for part in (study, *study.substudies())
        }
        results = str(run.site.results)
        name_files &= not _UNFIT_PATH.search(results) and not any(map(_UNFIT_LABEL.search, owners))
        labels = {folder: folder for folder in owners} if name_files else _plain_labels(list(owners))
        needs: dict[str, dict[str, list[tuple[str, str, bool]]]] = {}
        for job, before in run.work.needs.items():
            needs.setdefault(job.step, {})[labels[job.study.folder]] = [
                (need.step, labels[need.study.folder], need in before)
                for need in run.work.needs
                if _may_wait_for(job, need)
            ]
        return cls(
            str(home / digest(results)),
            results if name_files else None,
            needs,
            {labels[folder]: (index, folder) for folder, index in owners.items()},
            all(_only_our_figures(run.site.results / folder / "figures") for folder in owners),
            cores,
            local,
        )

    def lay_out(self, run: Run) -> None:
        """Write the markers and requests as the ledgers have it."""
        left = {(job.step, job.study.folder) for job in run.work.left}
        for step, label in self._jobs():
            folder = self.places[label][1]
            request, marker = self.request(step, label), self.marker(step, label)
            request.parent.mkdir(parents=True, exist_ok=True)
            # Snakemake overlooks a newer input whose content it has seen.
            request.write_text(str(time.time_ns()) if (step, folder) in left else "")
            os.utime(request, (_NEWER, _NEWER) if (step, folder) in left else (_OLD, _OLD))
            if marker.exists() or (run.origin / run.site.results / folder).exists():
                marker.touch()
                os.utime(marker, (_OLD, _OLD))

    def finish(self, step: str, label: str) -> None:
        """Mark a job as done. Snakemake insists on every output, also on a table that has no rows."""
        if self.results is not None and "*.csv" in STEPS[step].products:
            for name in TABLE_NAMES:
                if not os.path.lexists(table := Path(self.results, label, f"{name}.csv")):
                    table.touch()
        self.marker(step, label).touch()

    def marker(self, step: str, label: str) -> Path:
        return Path(self.state, label, f"{step}.done")

    def request(self, step: str, label: str) -> Path:
        return Path(self.state, label, f"{step}.request")

    def everything(self) -> list[str]:
        """Every marker: Snakemake would not remake a missing one in the middle of the graph."""
        return [str(self.marker(step, label)) for step, label in self._jobs()]

    def turns(self) -> list[str]:
        """A resource for each study, of which there is one: its jobs take turns, since each locks it."""
        return [self._turn(index) for index in sorted({index for index, _ in self.places.values()})]

    def rule(self, step: str, ancient: Callable[[str], str]) -> StepRule:
        """Snakemake reruns a job whose list of inputs changes, so one not awaited is kept as `ancient`."""
        needs, products = self.needs.get(step, {}), STEPS[step].products

        def inputs(wildcards: Any) -> list[str]:
            markers = {str(self.marker(name, label)): waits for name, label, waits in needs[wildcards.study]}
            request = str(self.request(step, wildcards.study))
            return [request, *(path if waits else ancient(path) for path, waits in markers.items())]

        def outputs(product: str, *names: str) -> list[str]:
            if self.results is None or product not in products:
                return []
            return [str(Path(self.results, "{study}", name)) for name in names or [product]]

        def takes(turn: str) -> Callable[[Any], int]:
            return lambda wildcards: int(self._turn(self.places[wildcards.study][0]) == turn)

        tables = outputs("*.csv", *(f"{name}.csv" for name in TABLE_NAMES))
        return StepRule(
            name=step,
            rule=_RULE_NAMES[step],
            studies="|".join(map(re.escape, needs)) or "(?!)",
            inputs=inputs,
            marker=str(self.marker(step, "{study}")),
            stores=outputs("summary.zarr"),
            files=[*outputs("report.html"), *tables],
            figures=outputs("figures") if self.own_figures else [],
            log=str(Path(self.results or self.state, "{study}", "logs", f"{step}.log")),
            # Ahead of the replications, so that a model without an exact filter fails early.
            priority=int(step == "reference"),
            local=self.local,
            threads=1 if "report.html" in products or step == "joint_summary" else self.cores,
            resources={turn: takes(turn) for turn in self.turns()},
        )

    def _jobs(self) -> Iterator[tuple[str, str]]:
        return ((step, label) for step, labels in self.needs.items() for label in labels)

    def _turn(self, index: int) -> str:
        return f"pfcore_{Path(self.state).name}_{index}"


def digest(text: str) -> str:
    """A short name for a text."""
    return hashlib.sha256(ascii(text).encode()).hexdigest()[:8]


def _may_wait_for(job: Job, other: Job) -> bool:
    """Whether `other` is an earlier step of the same study, of its sweep or of one of its values."""
    if other.step not in (*STEPS[job.step].needs, *STEPS[job.step].after):
        return False
    ours, theirs = Path(job.study.folder), Path(other.study.folder)
    return ours.is_relative_to(theirs) or theirs.is_relative_to(ours)


def _plain_labels(folders: list[str]) -> dict[str, str]:
    labels = {folder: re.sub(r"[^\w=.+-]", "_", folder.replace("/", ".")) for folder in folders}
    counts = Counter(labels.values())
    return {
        folder: f"{label}~{digest(folder)}" if counts[label] > 1 else label
        for folder, label in labels.items()
    }


def _only_our_figures(folder: Path) -> bool:
    """pfcore writes each figure as a PNG and a PDF, and nothing else."""
    names = {path.name for path in folder.glob("[!.]*")}
    return names == {f"{Path(name).stem}.{suffix}" for name in names for suffix in ("png", "pdf")}
