"""Run the workflow from Python, through Snakemake's API. `pfcore run` and `run_study` both come here.

Snakemake runs in a thread of its own, since it cannot share one with a notebook's event loop. Its rules hand
each job back to the calling thread, where Ctrl-C, errors and progress behave as in any other function.
"""

import logging
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue

from pfcore.cluster.signals import orderly_stop
from pfcore.errors import PfcoreError
from pfcore.pipeline.bundle import SNAKEFILE
from pfcore.pipeline.rules import Jobs, handed_over
from pfcore.pipeline.run import Run
from pfcore.pipeline.steps import Job

SNAKEMAKE_LOG = logging.getLogger("snakemake.logging")


def run_workflow(run: Run, cores: int | None = None, until: str | None = None) -> bool:
    """Do what is left of a run, and return whether there was anything. `until` names the last rule to run."""
    run.examine()
    if not run.left:
        return False
    lacks_replications = run.check_sizes()
    with orderly_stop() as cleaning_up, run.claim(cores):
        try:
            if not run.left:  # results that had been set aside are back
                return False
            if lacks_replications:
                run.site.session.connection.prepare()  # the workers start while Snakemake loads
            with _scratch_folder() as scratch:
                _CalledJobs(run, scratch).serve(until, cleaning_up)
        finally:
            cleaning_up()
    return True


class _CalledJobs(Jobs):
    def __init__(self, run: Run, scratch: Path) -> None:
        super().__init__(run, scratch / "run.json", cores=1, has_targets=False)
        self.write_note({})
        self._origin = Path.cwd()
        self._requests: SimpleQueue[tuple[Job, list[str], threading.Event] | None] = SimpleQueue()
        self._has_stopped = threading.Event()

    def serve(self, until: str | None, cleaning_up: Callable[[], None]) -> None:
        """Start Snakemake, and do the jobs that it asks for until it ends."""
        with ThreadPoolExecutor(1, "snakemake") as pool:
            try:
                workflow = pool.submit(self._run_snakemake, until)
                workflow.add_done_callback(lambda _: self._requests.put(None))
                while request := self._requests.get():
                    job, needs, is_done = request
                    self.run.perform(job, needs)
                    is_done.set()
            finally:
                cleaning_up()
                self._has_stopped.set()
        workflow.result()

    def start(self) -> None:
        os.chdir(self._origin)  # Snakemake has noted where its own files go, and the user's paths hold again

    def do(self, job: Job, needs: list[str], threads: int) -> None:
        self._requests.put((job, needs, is_done := threading.Event()))
        while not is_done.wait(0.05):
            if self._has_stopped.is_set():
                raise PfcoreError("the run has stopped")

    def _run_snakemake(self, until: str | None) -> None:
        from snakemake.api import SnakemakeApi
        from snakemake.scheduling.greedy import SchedulerSettings as GreedySettings
        from snakemake.settings import types as settings

        handed_over.set(self)
        with _collected_errors() as errors, SnakemakeApi() as api:
            workflow = api.workflow(
                settings.ResourceSettings(cores=1), snakefile=SNAKEFILE, workdir=self.note.parent
            )
            try:
                workflow.dag(settings.DAGSettings(until={until} if until else set())).execute_workflow(
                    execution_settings=settings.ExecutionSettings(
                        use_threads=True, lock=False, keep_metadata=False
                    ),
                    scheduling_settings=settings.SchedulingSettings(scheduler="greedy"),
                    scheduler_settings=GreedySettings(),
                )
            except Exception as error:
                raise PfcoreError("\n".join([f"Snakemake has stopped: {error}", *errors])) from error


@contextmanager
def _collected_errors() -> Iterator[list[str]]:
    """Silence Snakemake, since the run names its own steps."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    SNAKEMAKE_LOG.addFilter(collect)
    try:
        yield errors
    finally:
        SNAKEMAKE_LOG.removeFilter(collect)


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    """A place for Snakemake's bookkeeping, which would otherwise litter the user's folder.

    Its cache goes there too if the home folder is read-only. What it adds to `sys.path` is taken out again.
    """
    cache, path = os.environ.get("XDG_CACHE_HOME"), list(sys.path)
    with tempfile.TemporaryDirectory(prefix="pfcore-", ignore_cleanup_errors=True) as scratch:
        if not _has_cache_folder():
            os.environ["XDG_CACHE_HOME"] = scratch
        try:
            yield Path(scratch).resolve()
        finally:
            sys.path[:] = path
            os.environ.pop("XDG_CACHE_HOME", None)
            os.environ.update({} if cache is None else {"XDG_CACHE_HOME": cache})


def _has_cache_folder() -> bool:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # the second, for a user without a home
        return False
    return os.access(folder, os.W_OK)
