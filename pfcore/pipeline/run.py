"""One run of one or more studies: checked, surveyed, claimed, and performed a job at a time."""

from __future__ import annotations

import os
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pfcore.cluster.progress import say
from pfcore.cluster.session import ClusterSession
from pfcore.cluster.settings import ClusterSettings
from pfcore.cluster.signals import heed_stop, orderly_stop
from pfcore.errors import PfcoreError
from pfcore.pipeline.context import RunContext
from pfcore.pipeline.designs import designed
from pfcore.pipeline.folders import identities, make_room
from pfcore.pipeline.graph import Job, Work, survey
from pfcore.pipeline.ledger import Ledger
from pfcore.pipeline.steps import STEPS, restate_study
from pfcore.pipeline.workers import session_for
from pfcore.storage.files import refuse_url, replace_file, writing
from pfcore.storage.inventory import progress
from pfcore.storage.lock import hold_results
from pfcore.study.loading import load_study
from pfcore.study.plan import check_disk, check_memory, plan_study
from pfcore.study.study import Study
from pfcore.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_MEASURES = ("records", "reference")  # the steps that an accumulator depends on


class Run:
    """Making one refuses whatever can be refused before any work, and writes nothing."""

    def __init__(
        self,
        studies: Sequence[Any],
        results: Any,
        cluster: ClusterSettings | Client,
        *,
        announce: bool = False,
    ) -> None:
        #: The folder to which the user's paths are relative.
        self.origin = Path.cwd()
        self.studies = [load_study(study) for study in studies]
        _refuse_namesakes(self.studies)
        self.site = RunContext(_results_folder(results, self.studies), cluster)
        self._announce = announce
        self.work = self._survey()
        self._now = Work({}, [])
        self._spared: set[Job] = set()
        self._session: ClusterSession | None = None
        self._lacks_replications = False
        for study in self.studies:
            if Job("replications", study) in self.work.left:
                self._check_size(designed(study, self.site))

    def replications_done(self, study: Study) -> int:
        """Those that need not be computed, nor computed again for want of their paths."""
        return sum(self._done(part) for part in designed(study, self.site).substudies())

    def _done(self, part: Study) -> int:
        folder = self.site.folder(part)
        done = progress(part, folder).done
        if part.keep_paths is None or not done:
            return done
        if all(Ledger(folder).is_up_to_date(s, Job(s, part).fingerprint(self.site)) for s in _MEASURES):
            from pfcore.pipeline.summaries import order_for

            return progress(part, folder, order_for(part, self.site).fingerprints).done
        return done  # whether a new reference differs shows only once it is computed

    @contextmanager
    def claim(self, cores: int | None) -> Iterator[None]:
        """Lock the studies' folders, and set aside what does not belong in them."""
        with ExitStack() as locks:
            for study in self.studies:
                locks.enter_context(hold_results(self.site.folder(study)))
            for study in self.studies:
                with writing(self.site.folder(study)):
                    for line in make_room(study, self.site):
                        say(line)
            # The first survey was made without the lock, and before any folder was moved.
            self._now = self._survey()
            self._spared = set(self.work.left) - set(self._now.left)
            for study in dict.fromkeys(job.study for job in self.work.needs):
                with writing(folder := self.site.folder(study)):
                    steps = [job.step for job in self._now.left if job.study is study]
                    Ledger(folder).begin(identities(study), steps)
                    (folder / "logs").mkdir(exist_ok=True)
            session = self._session or session_for(self._now.left, self.site.cluster, cores)
            locks.callback(session.close)
            self._session = None
            self.site = self.site._replace(claimed_session=session)
            yield

    def prepare(self, cores: int | None) -> None:
        """Start local workers that are sure to be needed, so that they load their libraries meanwhile."""
        if self._lacks_replications and not self._session:
            self._session = session_for(self.work.left, self.site.cluster, cores)
            self._session.connection.prepare()

    def perform(self, job: Job) -> None:
        """Do a job, under `claim`, and enter it in the ledger."""
        heed_stop()
        step, folder = STEPS[job.step], self.site.folder(job.study)
        # Snakemake deletes a job's files just before it, also of one that has turned out to be done.
        if job in self._spared and Ledger(folder).is_up_to_date(job.step, job.fingerprint(self.site)):
            return
        for need in self._now.needs[job]:
            if need in self._now.left:  # only if its results were set aside after the first survey
                self.perform(need)
                self._spared.add(need)
        if self._announce:
            say(f"{job.study.folder}: {job.step.replace('_', ' ')}")
        with _logged(self.log(job)), writing(folder):
            step.perform(job.subject(self.site), self.site)
            Ledger(folder).enter(job.step, job.fingerprint(self.site), step.products)
            if job.step == "summary":
                for kept in ("records", "reference"):
                    if restate_study(self.site.store(job.study, kept), job.subject(self.site)):
                        fingerprint = Job(kept, job.study).fingerprint(self.site)
                        Ledger(folder).enter(kept, fingerprint, STEPS[kept].products)
        if job in self._now.left:
            self._now.left.remove(job)
        session, left = self.site.session, self._now.left
        helps_report = bool(left) and session.connection.has_spare_cores()
        if not helps_report and not any(STEPS[each.step].uses_cluster for each in left):
            session.close()  # no batch job idles while the report is drawn

    def perform_all(self, cores: int | None = None, until: str | None = None) -> None:
        """Claim the results and do what is left, without Snakemake. `until` names the last step to do."""
        steps = list(STEPS)[: list(STEPS).index(until) + 1 if until else None]
        if jobs := [job for job in self.work.left if job.step in steps]:
            with orderly_stop() as cleaning_up, self.claim(cores):
                try:
                    for job in jobs:
                        self.perform(job)
                finally:
                    cleaning_up()

    def log(self, job: Job) -> Path:
        return self.site.folder(job.study) / "logs" / f"{job.step}.log"

    def closing_text(self) -> str:
        """Each study's slopes and intervention counts, and where its results are."""
        from pfcore.report.console import closing_text, recap

        texts = (
            []
            if self.work.left or not self._announce
            else ["Nothing to be done: the results are up to date."]
        )
        summaries = []
        for study in self.studies:
            folder = self.site.folder(study)
            if ("joint_report" if study.sweep else "report") in Ledger(folder).finished:
                summaries.append(self.site.read(study, "summary"))
                texts.append(closing_text(summaries[-1], folder).strip("\n"))
            else:
                texts.append(f"{folder}: some steps are left; run the whole workflow to finish them")
        return "\n" + "\n\n".join(filter(None, [*texts, recap(summaries)]))

    def _survey(self) -> Work:
        works = [survey(study, self.site) for study in self.studies]
        needs = {job: needs for work in works for job, needs in work.needs.items()}
        return Work(needs, [job for work in works for job in work.left])

    def _check_size(self, study: Study) -> None:
        done = self.replications_done(study)
        check_disk(study, self.site.results, done)
        cluster, is_done = self.site.cluster, done == plan_study(study).replications
        self._lacks_replications |= not is_done
        # Workers that are already running are asked for their memory once they are reached.
        if not isinstance(cluster, ClusterSettings) or is_done:
            return
        if cluster.kind == "local" or cluster.worker_bytes:
            check_memory(study, cluster.worker_bytes)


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
