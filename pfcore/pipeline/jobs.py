"""A run as Snakemake sees it: what the Snakefile and its rules call, and how the run ends.

With the shipped profile, all jobs run in Snakemake's own process, under one claim on the results and on one
Dask cluster. Under a cluster executor, or in a module without `--force-use-threads`, each job is a process
that reads the Snakefile again and claims its study for itself.
"""

import atexit
import contextlib
import json
import logging
import os
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

from pfcore.cluster.progress import say
from pfcore.cluster.signals import Interrupts
from pfcore.errors import PfcoreError
from pfcore.inputs.notices import show_warnings_plainly
from pfcore.machine import available_cores, collect_rarely, visible_cores
from pfcore.pipeline.config import KEYS, RunSettings, module_settings, read_settings
from pfcore.pipeline.output import show
from pfcore.pipeline.run import Run
from pfcore.pipeline.steps import STEPS
from pfcore.pipeline.targets import StepRule, Targets, digest
from pfcore.storage.files import read_json, update_file, writing

SNAKEMAKE_LOG = logging.getLogger("snakemake.logging")
_HOME = Path(".snakemake", "pfcore")


class Jobs:
    """What the Snakefile and its rules call."""

    #: `pfcore run` has already checked its study, and leaves it here for the Snakefile.
    handed_over: ClassVar[Run | None] = None

    @classmethod
    def of(cls, workflow: Any, config: Mapping[str, Any]) -> Self:
        """The jobs that Snakemake's configuration asks for. A mistake in it ends the process."""
        try:
            if run := cls.handed_over:
                # Snakemake works in a scratch folder, and nothing builds on these rules.
                targets = Targets.of(run, _HOME.absolute(), workflow.cores, local=True, name_files=False)
                with writing(_HOME.absolute()):
                    targets.lay_out(run)
                return cls(workflow, targets, run)
            show_warnings_plainly()
            note = _HOME / f"{digest(repr([str(config.get(key)) for key in KEYS]))}.json"
            if workflow.is_main_process:
                return cls(workflow, *_prepare(workflow, config, note))
            if not (noted := read_json(note)):
                raise PfcoreError(
                    f"{note}: is missing; a job must see the folder in which Snakemake was started"
                )
            return cls(workflow, Targets(*noted["targets"]), RunSettings(*noted["settings"]))
        except PfcoreError as error:
            sys.exit(str(error))

    def __init__(self, workflow: Any, targets: Targets, run: Run | RunSettings) -> None:
        self._workflow, self._targets, self._run = workflow, targets, run
        self._held: contextlib.ExitStack | None = None
        self._interrupts = Interrupts()
        self._turn = threading.Lock()
        self._failures: list[str] = []
        self._to_do = set(run.work.left) if isinstance(run, Run) else set()
        self._closing_text = ""
        if workflow.is_main_process:
            for turn in targets.turns():
                workflow.register_resource(turn, 1)
        if not workflow.is_main_process or _is_module(workflow):  # no `onstart` comes
            self._interrupts.listen_beside()
        elif not self._to_do:  # read now, since Zarr's threads are gone by the time that it is printed
            self._closing_text = self._findings()
        atexit.register(self._finish)

    def rules(self, ancient: Callable[[str], str]) -> list[StepRule]:
        """A rule for each step. `ancient` is Snakemake's function of that name."""
        return [self._targets.rule(step, ancient) for step in STEPS]

    def targets(self) -> list[str]:
        """The files that stand for all the work."""
        return self._targets.everything()

    def start(self) -> None:
        """Claim the results. Snakemake calls this only when there is work, and never in a dry run."""
        assert isinstance(self._run, Run)
        os.chdir(self._run.origin)  # `pfcore run` started Snakemake in a scratch folder
        try:
            self._claim(self._run, self._targets.cores)
        except PfcoreError as error:
            self._failures.append(str(error))
            self.abort()
        if self._workflow.use_threads and (self._workflow.local_exec or self._targets.local):
            self._interrupts.listen()
            # No job is submitted anywhere, and the limiter's timer would hold up the exit for a second.
            self._workflow.scheduler.job_rate_limiter = None
            # Once pfcore has the reason for a failure, Snakemake's pages about it only bury it.
            SNAKEMAKE_LOG.addFilter(lambda _: not self._failures)
        else:
            self._release()

    def perform(self, step: str, label: str, threads: int) -> None:
        """Do one job. Jobs take turns, since Matplotlib and the tracing of models are not thread-safe."""
        with self._turn:
            try:
                with self._interrupts.welcome():
                    self._perform(step, label, threads)
            except KeyboardInterrupt:
                self._failures.append(
                    "Interrupted. What is finished is stored, and the same command resumes."
                )
                raise PfcoreError("interrupted") from None
            except Exception as error:
                self._failures.append(
                    str(error) if isinstance(error, PfcoreError) else traceback.format_exc()
                )
                raise
            finally:
                if self._failures or not self._to_do:  # the user's own rules may run on for hours
                    self._release()
        self._targets.finish(step, label)

    def succeed(self) -> None:
        """End a run whose jobs are all done."""
        self._release()
        self._closing_text = self._findings()

    def abort(self) -> None:
        """End a failed run. Its reasons are printed last of all."""
        self._release()
        if self._failures:
            sys.exit(128 + self._interrupts.signal if self._interrupts.signal else 1)

    def _perform(self, step: str, label: str, threads: int) -> None:
        index, folder = self._targets.places[label]
        if isinstance(self._run, Run):
            run, cores = self._run, self._targets.cores
        else:  # the other studies may have jobs of their own at this moment
            run, cores = self._run._replace(studies=[self._run.studies[index]]).run(), threads
        job = next(job for job in run.work.needs if (job.step, job.study.folder) == (step, folder))
        self._claim(run, cores)
        # An earlier job may have brought back results that were set aside. A forced job has no request.
        if job in run.work.left or not self._targets.request(step, label).stat().st_size:
            run.perform(job)
        self._to_do.discard(job)

    def _claim(self, run: Run, cores: int) -> None:
        if not self._held:
            held = contextlib.ExitStack()
            held.enter_context(run.claim(cores))
            self._held = held

    def _release(self) -> None:
        held, self._held = self._held, None
        if held:
            held.close()

    def _findings(self) -> str:
        assert isinstance(self._run, Run)
        with contextlib.chdir(self._run.origin):
            return self._run.closing_text()

    def _finish(self) -> None:
        """Say how the run ended, after Snakemake's own lines. It has no handler for a run with no work."""
        self._release()
        if self._failures:
            say("\n".join(["", *dict.fromkeys(self._failures)]))
        elif self._closing_text and self._workflow.scheduler and not self._workflow.dryrun:
            show(self._closing_text)


def _is_module(workflow: Any) -> bool:
    """Whether another Snakefile takes this one as a module."""
    return workflow.modifier.base_snakefile is not None


def _prepare(workflow: Any, config: Mapping[str, Any], note: Path) -> tuple[Targets, Run]:
    """Check the studies, survey their results, and leave what jobs in other processes need in `note`."""
    if not _is_module(workflow):
        collect_rarely()
        settings = read_settings(config, sys.argv, workflow.overwrite_configfiles or [])
    elif workflow.modifier.path_modifier.prefix:
        raise PfcoreError("module: `prefix` does not move pfcore's results; set `results` in its config")
    else:
        settings = module_settings(config, sys.argv, workflow.config_settings.overwrite_config)
    run = settings.run()
    cores = workflow.resource_settings.cores or 1
    if cores == visible_cores():  # which is what Snakemake makes of `--cores all`, whatever the CPU quota
        cores = available_cores()
    local = getattr(run.site.cluster, "kind", "local") != "local"
    targets = Targets.of(run, _HOME, cores, local, name_files=True)
    with writing(_HOME):
        targets.lay_out(run)
        update_file(note, json.dumps({"targets": targets, "settings": settings}).encode())
    return targets, run
