"""What the rules in workflow/rules/steps.smk are made of: the paths, inputs and resources of their jobs.

Snakemake compares time stamps, which do not survive a copy and do not show a damaged file. So the input
functions ask the receipts, and mark an input as `ancient` when its time stamp is to be ignored.
"""

import json
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from pfcore.pipeline.context import designed
from pfcore.pipeline.folders import receipt_name
from pfcore.pipeline.run import Run, megabytes, minutes
from pfcore.pipeline.steps import STEPS, Job, jobs_of
from pfcore.storage.files import update_file, writing
from pfcore.storage.layout import checksum_of
from pfcore.study.study import Study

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

InputFunction = Callable[[Any], list[str]]


class Jobs:
    """The jobs of a run, as Snakemake names them. The wildcard `{study}` is the label of a study's folder.

    `note` is the file that holds the run's settings, and is an input of every job. Where Snakemake cannot
    name the results, or need not, it reaches them through links beside that file. They are then no targets.
    """

    def __init__(self, run: Run, note: Path, cores: int, *, has_targets: bool) -> None:
        self.run, self.note, self.cores = run, note, cores
        self._needs: dict[str, list[str]] = {}
        self._earlier: dict[str, list[str]] = {}
        #: Whether the jobs submit batch jobs themselves, and so stay on this node under an executor.
        self.stay_local = getattr(run.site.cluster, "kind", "local") != "local"
        self._owners = {each.folder: study for study in run.studies for each in (study, *study.parts)}
        self.has_targets = (
            has_targets
            and not _UNFIT_PATH.search(str(run.site.results))
            and not any(map(_UNFIT_LABEL.search, self._owners))
        )
        self._root = run.site.results if self.has_targets else note.with_suffix("")
        self._labels = {each: each for each in self._owners} if self.has_targets else _plain(self._owners)
        self._studies = {
            self._labels[each.folder]: each for study in run.studies for each in (study, *study.parts)
        }

    def write_note(self, settings: dict[str, Any]) -> None:
        """Write the note anew, so that it is newer than the products of every job that is out of date."""
        with writing(self.note):
            update_file(self.note, json.dumps({**settings, "checked": time.time_ns()}).encode())
            stamps = [path.stat().st_mtime for path in map(self.run.receipt, self.run.left) if path.exists()]
            if (latest := max(stamps, default=0)) >= self.note.stat().st_mtime:  # from a clock that is ahead
                os.utime(self.note, (latest + 1, latest + 1))
            if not self.has_targets:
                self._root.mkdir(exist_ok=True)
                for label, study in self._studies.items():
                    (self._root / label).unlink(missing_ok=True)
                    (self._root / label).symlink_to(self.run.site.folder(study).absolute())

    def studies(self, step: str) -> str:
        """A regular expression for the labels of the studies that have this step."""
        labels = [self._labels[job.study.folder] for job in self._scheduled(step)]
        return "|".join(map(re.escape, labels)) or "(?!)"

    def inputs(self, step: str, needs: Sequence[str] = (), waits_for: Sequence[str] = ()) -> InputFunction:
        """The note, and the receipts of the steps that this one builds on or merely waits for.

        Their own inputs are included. Snakemake does not examine the jobs after one that it will run, so
        it would overlook a job that is out of date behind one that is not.
        """
        self._needs[step] = list(needs)
        direct = [*needs, *waits_for]
        self._earlier[step] = list(dict.fromkeys(each for name in direct for each in self._earlier[name]))
        self._earlier[step] += [name for name in direct if name not in self._earlier[step]]

        def paths(wildcards: Any) -> list[str]:
            from snakemake.io import ancient

            study = self._studies[wildcards.study]
            is_current = self.is_current(Job(step, study))
            found = [ancient(str(self.note)) if is_current else str(self.note)]
            for name in self._earlier[step]:
                # A forced job makes those after it run again, which `ancient` would prevent.
                is_ignored = is_current and (name in waits_for or not self.is_forcing())
                for job in [Job(name, self.owner(study))] if STEPS[name].is_pooled else jobs_of(name, study):
                    path = str(self._receipt_of(job))
                    found.append(ancient(path) if is_ignored else path)
            return found

        return paths

    def receipt(self, step: str) -> str:
        return str(self._root / "{study}" / receipt_name(step))

    def log(self, step: str) -> str:
        return str(self._root / "{study}" / "logs" / f"{step}.log")

    def targets(self, step: str, *names: str) -> list[str]:
        """List the outputs of a step that a user can ask Snakemake for."""
        is_packed = any(self.run.site.is_packed(job.study) for job in self._scheduled(step))
        return [str(self._root / "{study}" / name) for name in names if self.has_targets and not is_packed]

    def pages(self, step: str) -> list[str]:
        """The report and its tables."""
        return self.targets(step, "report.html", *(f"{name}.csv" for name in TABLE_NAMES))

    def figures(self, step: str) -> list[str]:
        """The folder of figures, unless one holds a file of the user's, which Snakemake would delete."""
        folders = (self.run.site.folder(study) / "figures" for study in self._studies.values())
        return self.targets(step, "figures") if all(map(_has_only_our_figures, folders)) else []

    def everything(self) -> list[str]:
        """The receipts of all jobs."""
        return [str(self._receipt_of(job)) for step in STEPS for job in self._scheduled(step)]

    def turns(self) -> dict[str, Study]:
        """A resource for each study, of which there is one unit. Its jobs take turns, since each locks it."""
        return {f"pfcore_{checksum_of(self.note.name, each.folder)[:8]}": each for each in self.run.studies}

    def resources(self, step: str) -> dict[str, Callable[..., int]]:
        """The memory, the time limit in minutes, and the study's turn. A retried job gets more time."""

        def study_of(wildcards: Any) -> Study:
            return designed(self._studies[wildcards.study], self.run.site)

        def workers(threads: int) -> int:
            return threads if STEPS[step].uses_cluster and not self.stay_local else 0

        def takes_turn(owner: Study) -> Callable[[Any], int]:
            return lambda wildcards: int(self._owners[self._studies[wildcards.study].folder] is owner)

        return {
            "mem_mb": lambda wildcards, threads: megabytes(study_of(wildcards), workers(threads)),
            "runtime": lambda wildcards, threads, attempt: (
                attempt * minutes(step, study_of(wildcards), workers(threads))
            ),
            **{name: takes_turn(study) for name, study in self.turns().items()},
        }

    def perform(self, step: str, label: str, threads: int) -> None:
        """The body of every rule."""
        with suppress(OSError):
            if self.note.stat().st_mtime > time.time():  # or Snakemake finds the output older than its input
                os.utime(self.note)
        self.do(Job(step, self._studies[label]), self._needs[step], threads)

    def do(self, job: Job, needs: list[str], threads: int) -> None:
        """Have `Run.perform` called. Where and how depends on who started Snakemake."""
        raise NotImplementedError

    def start(self) -> None:
        """Snakemake calls this only when there is work, and never in a dry run."""

    def succeed(self) -> None:
        """End a run whose jobs are all done."""

    def abort(self) -> None:
        """End a run in which a job has failed."""

    def is_current(self, job: Job) -> bool:
        return self.run.is_current(job)

    def is_forcing(self) -> bool:
        return False

    def owner(self, study: Study) -> Study:
        """The sweep to which a value belongs, or else the study itself."""
        return self._owners[study.folder]

    def _receipt_of(self, job: Job) -> Path:
        return self._root / self._labels[job.study.folder] / receipt_name(job.step)

    def _scheduled(self, step: str) -> list[Job]:
        if STEPS[step].is_pooled:
            return [Job(step, study) for study in self.run.studies]
        return [job for study in self.run.studies for job in jobs_of(step, study)]


#: `pfcore run` and `run_study` have already checked their study, and leave its jobs here for the Snakefile.
handed_over: ContextVar[Jobs | None] = ContextVar("handed_over", default=None)


def _plain(folders: Iterable[str]) -> dict[str, str]:
    """Labels that hold nothing that Snakemake or a shell would interpret."""
    labels = {folder: re.sub(r"[^\w=.+-]", "_", folder.replace("/", ".")) for folder in folders}
    counts = Counter(label.casefold() for label in labels.values())
    return {
        folder: f"{label}~{checksum_of(folder)[:8]}" if counts[label.casefold()] > 1 else label
        for folder, label in labels.items()
    }


def _has_only_our_figures(folder: Path) -> bool:
    """pfcore writes each figure as a PNG and a PDF, and nothing else."""
    names = {path.name for path in folder.glob("[!.]*")}
    return names == {f"{Path(name).stem}.{suffix}" for name in names for suffix in ("png", "pdf")}
