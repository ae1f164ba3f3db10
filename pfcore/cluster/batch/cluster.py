"""Start a dask-jobqueue cluster whose jobs go through a `Submitter`, and leave no job behind."""

from __future__ import annotations

import asyncio
import math
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from distributed import Adaptive
from distributed.deploy.spec import ProcessInterface

from pfcore.cluster.batch import canceller, options
from pfcore.cluster.batch.submitter import Submitter, cause_of
from pfcore.cluster.dashboard import load_on_demand
from pfcore.cluster.signals import made_whole
from pfcore.errors import PfcoreError

if TYPE_CHECKING:
    from pfcore.cluster.settings import ClusterSettings

_CLOSE_SECONDS = 10


class _SubmittedJob:
    """Mixed into a job class of dask-jobqueue. Dask's `start` only puts the job on the submitter's list."""

    submitter: Submitter
    cancel_options: tuple[str, ...]

    async def start(self: Any) -> None:
        self.submitter.add(self)
        await ProcessInterface.start(self)

    async def close(self: Any) -> None:
        await self.submitter.remove(self)
        await ProcessInterface.close(self)

    @property
    def worker_names(self: Any) -> list[str]:
        count = self.worker_processes
        return [f"{self.name}-{index}" for index in range(count)] if count > 1 else [str(self.name)]

    @property
    def cancel_words(self: Any) -> list[str]:
        return [*shlex.split(self.cancel_command), *self.cancel_options]

    async def submit(self: Any) -> str:
        with self.job_file() as script:
            return str(self._job_id_from_submit_output(await self._submit_job(script)))

    async def cancel(self, job_id: str) -> None:
        await self.call([*self.cancel_words, job_id])

    async def call(self, command: list[str], **keywords: Any) -> str:
        # In a session of its own, since Ctrl-C must not stop a submission before it has told the job's id.
        return await super()._call(command, start_new_session=True, **keywords)  # type: ignore[misc]

    _call = call


class _WholeJobs(Adaptive):
    """Dask counts workers, and would cancel a queued job of eight whenever it needs only seven."""

    async def target(self) -> int:
        cluster: Any = self.cluster
        size = cluster.new_spec["options"]["processes"]
        return size * math.ceil(await super().target() / size)


def _job_of(worker: Any) -> str:
    return str(worker.name).rpartition("-")[0]


@contextmanager
def batch_cluster(settings: ClusterSettings, holds_gil: bool) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yield the cluster, and a function that raises if its jobs keep dying. All are cancelled on leaving."""
    options.check_options(settings)
    cluster_class = options.cluster_class(settings)
    command = shlex.split(cluster_class.job_cls.submit_command)[0]
    if not shutil.which(command):
        raise PfcoreError(
            f"kind {settings.kind}: `{command}` is not on the PATH; run on a node that can submit jobs"
        )
    submitter = Submitter(options.listing_command(settings), options.log_directory(settings))
    attributes = {"submitter": submitter, "cancel_options": options.other_cluster(settings)}
    job_class = type(cluster_class.job_cls.__name__, (_SubmittedJob, cluster_class.job_cls), attributes)
    with ExitStack() as stack:
        with _explained(f"the {settings.kind} cluster cannot start"):
            arguments = options.cluster_arguments(settings, holds_gil)
            cluster = made_whole(stack, lambda: cluster_class(job_cls=job_class, **arguments), _close)
        if not arguments["scheduler_options"]["dashboard"]:
            load_on_demand(cluster.scheduler)
        submitter.note = stack.enter_context(_canceller(cluster))
        stack.callback(cluster.sync, submitter.stop)
        # One job even for a minimum of 0: a refusal by the batch system should be told at once.
        with _explained(f"`{command}` did not take the job"):
            cluster.sync(_ask_for, cluster, max(settings.jobs.minimum, 1))
            cluster.sync(submitter.submit_first)
        if settings.jobs.minimum < settings.jobs.maximum:
            # Only a few tasks for each thread are ever in flight, and the default target would take that
            # for a study that is nearly done. A job is given up after ten idle seconds.
            cluster.adapt(
                _WholeJobs,
                minimum_jobs=settings.jobs.minimum,
                maximum_jobs=settings.jobs.maximum,
                target_duration="200ms",
                wait_count=10,
                worker_key=_job_of if arguments["processes"] > 1 else None,
            )
        keeper = asyncio.run_coroutine_threadsafe(submitter.keep_up(cluster), cluster.loop.asyncio_loop)
        stack.callback(keeper.cancel)
        stack.callback(cluster.sync, submitter.stop)  # before the keeper can be cut off in a submission

        def check() -> None:
            if keeper.done() and not keeper.cancelled():
                keeper.result()
            submitter.check()

        yield cluster, check


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, ValueError, TypeError) as error:
        raise PfcoreError(f"{what}: {cause_of(error)}; check the cluster file's options") from None


async def _ask_for(cluster: Any, jobs: int) -> None:
    cluster.scale(jobs=jobs)
    await cluster


def _key_files(cluster: Any) -> list[Any]:
    return [
        getattr(cluster, name) for name in ("_job_ca_file", "_job_cert", "_job_key") if hasattr(cluster, name)
    ]


@contextmanager
def _canceller(cluster: Any) -> Iterator[Callable[[str], None]]:
    """Run the canceller, and yield a function that sends it a line. Leaving waits until it has done."""
    arguments = [shlex.join(cluster._dummy_job.cancel_words), *(file.name for file in _key_files(cluster))]
    command = [sys.executable, "-I", canceller.__file__, *arguments]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0, start_new_session=True
    ) as process:

        def send(line: str) -> None:
            assert process.stdin
            process.stdin.write(f"{line}\n".encode())

        yield send


def _close(cluster: Any) -> None:
    cluster.shutdown_on_close = False  # or Dask would try again at exit, and wait as long again
    with suppress(Exception):  # the jobs are cancelled by now, and a stuck worker never answers
        cluster.close(timeout=_CLOSE_SECONDS)
    for file in _key_files(cluster):
        with suppress(OSError):
            file.close()
