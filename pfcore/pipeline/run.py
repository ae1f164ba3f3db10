"""One run of one or more studies, and the resources that its jobs need."""

from __future__ import annotations

import math
import os
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pfcore.cluster.progress import say
from pfcore.cluster.session import ClusterSession, SharedConnection
from pfcore.cluster.settings import ClusterSettings, Place
from pfcore.cluster.signals import heed_stop
from pfcore.errors import PfcoreError
from pfcore.pipeline.context import RunContext, designed
from pfcore.pipeline.evidence import Evidence, Refutation, is_opaque
from pfcore.pipeline.folders import (
    Receipt,
    are_unchanged,
    checksums,
    digest_at,
    make_room,
    read_receipt,
    receipt_name,
    write_receipt,
)
from pfcore.pipeline.steps import STEPS, Job, jobs_of
from pfcore.storage.files import refuse_url, replace_file, writing
from pfcore.storage.inventory import progress
from pfcore.storage.layout import checksum_of
from pfcore.storage.lock import check_platform, hold_results
from pfcore.study.datasets import reference_seconds
from pfcore.study.loading import load_study
from pfcore.study.losses import loss_seconds
from pfcore.study.plan import WORKER_BASE_BYTES, check_disk, check_memory, plan_study, record_bytes
from pfcore.study.study import Study
from pfcore.version import __version__

if TYPE_CHECKING:
    from pfcore.cluster.settings import Place
    from pfcore.study.study import Study

    pass

# The workers, memory and time that jobs call for.

# Python work of more than this repays the time in which each further process loads its libraries.
_WORTH_PROCESSES_SECONDS = 5.0
_SUMMARY_SECONDS = 0.3  # of one record
_REPLICATION_SECONDS = 1e-5  # seeding, accumulating and encoding
_DRIVER_BYTES = 10**9  # Snakemake, the libraries, and the blocks that are waiting to be written
_REPORT_SECONDS = 10.0
# A batch system kills a job at its limit, so the limit is well above the estimate.
_SPARE_MINUTES, _TIME_MARGIN, _UNKNOWN_TIME_MARGIN = 10, 4, 20
_LIBRARIES = {
    "records": ("xarray", "dask.array", "zarr"),
    "summary": ("pfcore.pipeline.summaries",),
    "report": ("pfcore.report.writing", "matplotlib.backends.backend_pdf"),
}


def session_for(jobs: Sequence[Job], cluster: Place, cores: int | None) -> ClusterSession:
    """Describe the cluster that some jobs need, without starting it.

    Python code needs a process for each core, while compiled filters share one process.
    """
    studies = {job.step: [each.study for each in jobs if each.step == job.step] for job in jobs}
    filtered = studies.get("replications", ())
    references = studies.get("reference", ())
    python_seconds = (
        sum(reference_seconds(part) for part in references if part.n_records > 1)
        # Counted twice, since on threads it would take one core while the replications took them all.
        + 2 * sum(map(loss_seconds, studies.get("losses", ())))
        + _SUMMARY_SECONDS * sum(part.n_records for part in studies.get("summary", ()))
        + _REPLICATION_SECONDS * sum(plan_study(part).replications for part in filtered)
    )
    holds_gil = (
        python_seconds > _WORTH_PROCESSES_SECONDS
        or any(algorithm.holds_gil for part in filtered for algorithm in part.algorithms.values())
        or any(part.loaded.traced is None for part in references)
    )
    task_bytes = max((plan_study(part).task_bytes for part in filtered), default=0)
    libraries = [name for step in studies for name in _LIBRARIES.get(step, ())]
    return ClusterSession(SharedConnection(cluster, cores, task_bytes, holds_gil), libraries, filtered)


def megabytes(study: Study, workers: int) -> int:
    """The memory of a job that starts this many local workers."""
    records = 2 * sum(map(record_bytes, study.substudies()))
    each = WORKER_BASE_BYTES + plan_study(study).task_bytes
    return math.ceil((_DRIVER_BYTES + records + workers * each) / 10**6)


def minutes(step: str, study: Study, workers: int) -> int:
    """A time limit for a job that has this many workers."""
    parts = study.substudies()
    is_firm = all(each.cost(part.particles[0]).is_firm for part in parts for each in part.algorithms.values())
    seconds = sum(_cpu_seconds(step, part) for part in parts) / max(workers, 1)
    return _SPARE_MINUTES + math.ceil((_TIME_MARGIN if is_firm else _UNKNOWN_TIME_MARGIN) * seconds / 60)


def _cpu_seconds(step: str, study: Study) -> float:
    if step == "records":
        return study.n_records * study.steps * study.loaded.numpy_cost(1)[0]
    if step == "summary":
        return _SUMMARY_SECONDS * study.n_records
    if not STEPS[step].uses_cluster:
        return _REPORT_SECONDS
    if step == "losses" and not study.automatic:
        return loss_seconds(study)
    if study.automatic:  # until the pilot has chosen, only the budget is known
        return study.automatic.seconds
    return reference_seconds(study) if step == "reference" else plan_study(study).cpu_seconds


# One run of one or more studies. It checks them, locks their results, and does the jobs of the rules.

# The values of a longer sweep are packed into a few files each, in place of several hundred.
_MOST_UNPACKED_VALUES = 8


class Run:
    """Making one reads the studies and refuses bad ones. It writes nothing.

    `may_pack` is false if Snakemake may be asked for the files of a sweep's single values.
    """

    def __init__(
        self,
        studies: Sequence[Any],
        results: Any,
        cluster: Place,
        *,
        announce: bool = False,
        may_pack: bool = True,
    ) -> None:
        check_platform()
        self.studies = [load_study(study) for study in studies]
        _refuse_namesakes(self.studies)
        packs = may_pack and all(len(study.parts) > _MOST_UNPACKED_VALUES for study in self.studies)
        self.site = RunContext(_results_folder(results, self.studies), cluster, packs)
        self.jobs = [job for study in self.studies for step in STEPS for job in jobs_of(step, study)]
        self._announce = announce
        self._is_current: dict[tuple[str, str], bool] = {}  # by step and folder
        self._evidence = Evidence()
        self._suspects: set[str] = set()  # folders
        #: By folder: the stored results that the evidence speaks against.
        self.refuted: dict[str, Refutation] = {}

    def examine(self, studies: Sequence[Study] = ()) -> None:
        """Run a few stored replications again, where the source cannot tell whether they still stand.

        That is so for code that is not traced, and for a store that is about to be extended or that another
        version of pfcore wrote.
        """
        for part in [part for study in studies or self.studies for part in study.substudies()]:
            if is_opaque(part) or not self.is_current(Job("replications", part)):
                self._suspects.add(part.folder)
                if found := self._evidence.against(designed(part, self.site), self.site.folder(part)):
                    self.refuted[part.folder] = found
        if self.refuted:
            self._is_current.clear()

    @cached_property
    def _job_at(self) -> dict[Path, Job]:
        return {self.receipt(job): job for job in self.jobs}

    def receipt(self, job: Job) -> Path:
        return self.site.folder(job.study) / receipt_name(job.step)

    def is_current(self, job: Job) -> bool:
        """Whether a job's receipt still holds: its settings, its products and its inputs are unchanged."""
        if STEPS[job.step].is_pooled and job.study.sweep:
            return all(map(self.is_current, jobs_of(job.step, job.study)))
        if (key := (job.step, job.study.folder)) not in self._is_current:
            self._is_current[key] = False  # in case a damaged receipt names itself as an input
            self._is_current[key] = self._holds(job, read_receipt(self.receipt(job)))
        return self._is_current[key]

    def _holds(self, job: Job, receipt: Receipt | None) -> bool:
        step, folder, study = STEPS[job.step], self.site.folder(job.study), self.subject(job)
        return (
            receipt is not None
            and job.study.folder not in self.refuted
            and all(self._is_input_current(folder / name, digest) for name, digest in receipt.after.items())
            and receipt.settings == checksum_of(step.settings(study, self.site))
            and are_unchanged(folder, receipt.wrote)
            and step.is_intact(study, folder)
        )

    def _is_input_current(self, path: Path, digest: str | None) -> bool:
        return path in self._job_at and digest_at(path) == digest and self.is_current(self._job_at[path])

    @property
    def left(self) -> list[Job]:
        """The jobs whose results are missing or out of date."""
        return [job for job in self.jobs if not self.is_current(job)]

    def subject(self, job: Job) -> Study:
        """The study as a job sees it. Every step but `design` sees the keys that the pilot has chosen."""
        return job.study if job.step == "design" else designed(job.study, self.site)

    def check_sizes(self) -> bool:
        """Refuse work that is too large for the disk or a worker. True if any replication is missing."""
        cluster, any_missing = self.site.cluster, False
        for study in self.studies:
            if self.is_current(Job("replications", study)):
                continue
            done, study = self.replications_done(study), designed(study, self.site)
            check_disk(study, self.site.results, done)
            if done == plan_study(study).replications:
                continue
            any_missing = True
            # Workers that are already running are asked for their memory once they are reached.
            if isinstance(cluster, ClusterSettings) and (cluster.kind == "local" or cluster.worker_bytes):
                check_memory(study, cluster.worker_bytes)
        return any_missing

    def replications_done(self, study: Study) -> int:
        """Count the finished replications, except those that must be run again because their paths were not
        kept.
        """
        return sum(self._done(part) for part in designed(study, self.site).substudies())

    def _done(self, part: Study) -> int:
        folder = self.site.folder(part)
        if refutation := self.refuted.get(part.folder):
            sound = {name: each for name, each in part.algorithms.items() if name not in refutation.filters}
            if refutation.is_total or not sound:
                return 0
            part = replace(part, algorithms=sound)
        done = progress(part, folder).done
        # Whether a new reference differs from the old one shows only once it is computed.
        if part.keep_paths is None or not done or not self.is_current(Job("reference", part)):
            return done
        from pfcore.pipeline.summaries import order_for

        return progress(part, folder, order_for(part, self.site).fingerprints).done

    @contextmanager
    def claim(self, cores: int | None, studies: Sequence[Study] = ()) -> Iterator[None]:
        """Lock the folders of these studies, or of all, and set aside what does not belong in them."""
        studies = studies or self.studies
        with ExitStack() as stack:
            for study in studies:
                stack.enter_context(hold_results(self.site.folder(study)))
            for study in studies:
                with writing(self.site.folder(study)):
                    for line in make_room(study, self.site, self._evidence, self._suspects):
                        say(line)
            self.refuted, self._suspects = {}, set()
            self._is_current.clear()  # it was found without the lock, and before any folder was moved
            self.jobs = [job for study in studies for step in STEPS for job in jobs_of(step, study)]
            session = session_for(self.left, self.site.cluster, cores)
            stack.callback(session.close)
            self.site = self.site._replace(claimed_session=session)
            yield

    def perform(self, job: Job, needs: Sequence[str] = ()) -> None:
        """Do a job, under `claim`, and write its receipt. `needs` names the steps that were its inputs."""
        heed_stop()
        step, folder, study = STEPS[job.step], self.site.folder(job.study), self.subject(job)
        served = jobs_of(job.step, job.study) if step.is_pooled else [job]
        if step.is_pooled and study.sweep:
            served = [each for each in served if not self.is_current(each)] or served
            study = replace(study, parts=tuple(map(self.subject, served)))
        if self._announce:
            say(f"{study.folder}: {job.step.replace('_', ' ')}")
        with writing(folder):
            (folder / "logs").mkdir(exist_ok=True)
        with _logged(folder / "logs" / f"{job.step}.log"), writing(folder):
            for each in served:
                self.receipt(each).unlink(missing_ok=True)
            step.perform(study, self.site)
            for each in served:
                self._sign(each, needs)
            if job not in served:
                self._sign(job, [job.step])
        session, left = self.site.session, self.left
        helps_report = bool(left) and session.connection.has_spare_cores()
        if not helps_report and not any(STEPS[each.step].uses_cluster for each in left):
            session.close()  # so that no batch job idles while the report is drawn

    def _sign(self, job: Job, needs: Sequence[str]) -> None:
        step, folder = STEPS[job.step], self.site.folder(job.study)
        inputs = [self.receipt(each) for name in needs for each in jobs_of(name, job.study)]
        receipt = Receipt(
            checksum_of(step.settings(self.subject(job), self.site)),
            checksums(folder, step.products),
            {path.relative_to(folder).as_posix(): digest_at(path) for path in inputs},
        )
        write_receipt(self.receipt(job), receipt)
        self._is_current[job.step, job.study.folder] = True

    def closing_text(self) -> str:
        """Describe each study's findings, and say where its results are."""
        from pfcore.report.console import closing_text, recap

        texts, summaries = [], []
        for study in self.studies:
            folder = self.site.folder(study)
            if self.is_current(Job("joint_report" if study.sweep else "report", study)):
                summaries.append(self.site.read(study, "summary"))
                texts.append(closing_text(summaries[-1], folder).strip("\n"))
            else:
                texts.append(f"{folder}: some steps are left; run the whole workflow to finish them")
        return "\n" + "\n\n".join(filter(None, [*texts, recap(summaries)]))


@contextmanager
def _logged(path: Path) -> Iterator[None]:
    """Keep when a job ran, how long it took and, if it failed, the whole traceback."""
    started, outcome = time.perf_counter(), "finished"
    header = f"started {datetime.now().astimezone():%Y-%m-%d %H:%M:%S %z} by pfcore {__version__}\n"
    try:
        yield
    except BaseException:
        outcome = f"{traceback.format_exc()}stopped"
        raise
    finally:
        with suppress(OSError):  # on a full disk, the job's own error is the one to tell
            text = f"{header}{outcome} after {time.perf_counter() - started:.2f} s\n"
            replace_file(path, text.encode("utf-8", "backslashreplace"))


def _refuse_namesakes(studies: Sequence[Study]) -> None:
    seen: dict[str, Study] = {}
    for study in studies:
        # Some file systems do not tell the cases apart.
        if (first := seen.setdefault(study.folder.casefold(), study)) is not study:
            raise PfcoreError(
                f'{first.path} and {study.path} are both named "{study.name}", so they would share one '
                "results folder; give one of them another `name`"
            )


def _results_folder(results: Any, studies: Sequence[Study]) -> Path:
    if not isinstance(results, str | os.PathLike) or not os.fspath(results) or "\0" in str(results):
        raise PfcoreError(f"results: must name a folder, not {results!r:.60}")
    refuse_url(results, "results")
    results = Path(os.path.expanduser(results))  # noqa: PTH111 - pathlib's raises on an unknown user
    for study in studies:
        folder = results / study.folder
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise PfcoreError(f"{nearest}: is not a folder, so it cannot hold results; choose another")
        # Setting the folder aside would take the study file with it.
        if study.path and study.path.resolve().is_relative_to(folder.resolve()):
            raise PfcoreError(
                f"{study.path}: lies inside its own results folder, {folder}; "
                "move the file, or choose another results folder"
            )
    return results
