"""A run as Snakemake sees it: completion files, logs, and how it ends.

The completion files lie in a temporary folder that is laid out anew, from the ledgers, each time the
Snakefile is read. So Snakemake never parses a user's path, in which braces would be wildcards; a dry
run writes nothing to the results; and time stamps and the working folder have no say in what is redone.
"""

import atexit
import contextlib
import logging
import os
import re
import shutil
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

from pfcore.cluster.progress import say
from pfcore.errors import PfcoreError
from pfcore.pipeline.config import run_from_config
from pfcore.pipeline.graph import Job
from pfcore.pipeline.interrupts import Interrupts
from pfcore.pipeline.output import show
from pfcore.pipeline.run import Run
from pfcore.storage.files import writing

SNAKEMAKE_LOG = logging.getLogger("snakemake.logging")


class Jobs:
    """What the Snakefile and its rules call."""

    #: `pfcore run` has already checked its study, and leaves it here for the Snakefile.
    handed_over: ClassVar[Run | None] = None

    @classmethod
    def of(cls, workflow: Any, config: Mapping[str, Any]) -> Self:
        """The jobs that Snakemake's configuration asks for. A mistake in it ends the process."""
        try:
            if workflow.subprocess_exec or workflow.remote_exec:
                raise PfcoreError("pfcore's rules run in Snakemake's own process; add --force-use-threads")
            run = cls.handed_over or run_from_config(config, sys.argv, workflow.overwrite_configfiles or [])
            with writing(Path(tempfile.gettempdir())):
                return cls(run, workflow)
        except PfcoreError as error:
            sys.exit(str(error))

    def __init__(self, run: Run, workflow: Any) -> None:
        self._run, self._workflow = run, workflow
        self._scratch = Path(tempfile.mkdtemp(prefix="pfcore-"))
        self._held = contextlib.ExitStack()
        self._interrupts = Interrupts()
        self._turn = threading.Lock()
        self._failures: list[str] = []
        # Read now, since Zarr's threads are gone by the time that it is printed.
        self._closing_text = "" if run.work.left else self._findings()
        atexit.register(self._finish)

        self._labels: dict[str, str] = {}
        for folder in dict.fromkeys(job.study.folder for job in run.work.needs):
            label = re.sub(r"[^\w=.+-]", "_", folder.replace("/", "."))
            self._labels[folder] = (
                f"{label}~{len(self._labels)}" if (self._scratch / label).exists() else label
            )
            (self._scratch / self._labels[folder]).mkdir()
        self._jobs = {(job.step, self._labels[job.study.folder]): job for job in run.work.needs}
        for job in run.work.needs:
            if job not in run.work.left:
                self._file(job).touch()
                os.utime(self._file(job), (0, 0))  # equally old, so that none outdates another

    def done(self, step: str) -> str:
        """The pattern of a step's completion file."""
        return str(self._scratch / "{study}" / f"{step}.done")

    def log(self, step: str) -> str:
        """The pattern of a step's log. Once the run starts, its folder is a link to logs/ in the results."""
        return str(self._scratch / "{study}" / "logs" / f"{step}.log")

    def needs(self, step: str) -> Callable[[Any], list[str]]:
        """The input function of a step."""
        needs = self._run.work.needs
        return lambda wildcards: [str(self._file(need)) for need in needs[self._jobs[step, wildcards.study]]]

    def targets(self) -> list[str]:
        """Every completion file: Snakemake would not remake a missing one in the middle of the graph."""
        return [str(self._file(job)) for job in self._run.work.needs]

    def start(self) -> None:
        """Claim the results. Snakemake calls this only when there is work, and never in a dry run."""
        os.chdir(self._run.origin)  # `pfcore run` started Snakemake in a scratch folder
        try:
            self._held.enter_context(self._run.claim(self._workflow.cores))
        except PfcoreError as error:
            self._failures.append(str(error))
            self.abort()
        for (_, label), job in self._jobs.items():
            with contextlib.suppress(FileExistsError):
                (self._scratch / label / "logs").symlink_to(self._run.log(job).parent.absolute())
        self._interrupts.listen()
        # Once pfcore has the reason for a failure, Snakemake's pages about it only bury it.
        SNAKEMAKE_LOG.addFilter(lambda _: not self._failures)

    def perform(self, step: str, label: str) -> None:
        """Do one job. Jobs take turns, since Matplotlib and the tracing of models are not thread-safe."""
        try:
            if self._workflow.execution_settings.no_hooks:
                raise PfcoreError("pfcore locks its results in Snakemake's `onstart`; leave out --no-hooks")
            with self._turn, self._interrupts.welcome():
                self._run.perform(self._jobs[step, label])
            self._file(self._jobs[step, label]).touch()
        except KeyboardInterrupt:
            self._failures.append("Interrupted. What is finished is stored, and the same command resumes.")
            raise PfcoreError("interrupted") from None
        except Exception as error:
            self._failures.append(str(error) if isinstance(error, PfcoreError) else traceback.format_exc())
            raise

    def succeed(self) -> None:
        """End a run whose jobs are all done."""
        self._closing_text = self._findings()

    def abort(self) -> None:
        """End a failed run. Its reasons are printed last of all."""
        if self._failures:
            sys.exit(128 + self._interrupts.signal if self._interrupts.signal else 1)

    def _findings(self) -> str:
        with contextlib.chdir(self._run.origin):
            return self._run.closing_text()

    def _finish(self) -> None:
        """Say how the run ended, after Snakemake's own lines. It has no handler for a run with no work."""
        self._held.close()
        shutil.rmtree(self._scratch, ignore_errors=True)
        if self._failures:
            say("\n".join(["", *dict.fromkeys(self._failures)]))
        elif self._closing_text and self._workflow.scheduler and not self._workflow.dryrun:
            show(self._closing_text)

    def _file(self, job: Job) -> Path:
        return self._scratch / self._labels[job.study.folder] / f"{job.step}.done"
