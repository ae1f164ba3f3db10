"""Workers as jobs of a batch system, through dask-jobqueue."""

import asyncio
import inspect
import logging
import os
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
from distributed import Security

from pfcore.cluster.progress import say
from pfcore.cluster.settings import BATCH_SYSTEMS, ClusterSettings
from pfcore.cluster.signals import handlers_kept, made_whole
from pfcore.errors import PfcoreError, suggest

with handlers_kept():
    import dask_jobqueue

_NOT_OPTIONS = {"self", "scheduler", "n_workers", "loop", "asynchronous", "job_cls", "scheduler_cls"}
_SUBMIT_SECONDS = 120
_CLOSE_SECONDS = 20
_TOP_UP_SECONDS = 2


def _cluster_class(settings: ClusterSettings) -> Any:
    return getattr(dask_jobqueue, BATCH_SYSTEMS[settings.kind])


def _option(settings: ClusterSettings, name: str) -> Any:
    """An option from the cluster file, or else from the site's Dask configuration."""
    section = settings.options.get("config_name", settings.kind)
    return settings.options.get(name, dask.config.get(f"jobqueue.{section}.{name.replace('_', '-')}", None))


def check_options(settings: ClusterSettings) -> None:
    cluster_class = _cluster_class(settings)
    known = {
        parameter.name
        for cls in (cluster_class, dask_jobqueue.JobQueueCluster, *cluster_class.job_cls.__mro__)
        for parameter in inspect.signature(cls.__init__).parameters.values()
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD
    } - _NOT_OPTIONS
    for key in settings.options:
        if key == "n_workers":
            raise PfcoreError("options.n_workers: use `jobs` to say how many jobs to submit")
        if key not in known:
            raise PfcoreError(f"options.{key}: unknown option; {suggest(key, sorted(known))}")
    for key, example in (("cores", 8), ("memory", "16GB")):
        if _option(settings, key) is None:
            raise PfcoreError(f"options.{key}: is required: what one job asks for, such as {example}")
    for key in ("cores", "processes"):
        if (count := _option(settings, key)) is not None and (type(count) is not int or count < 1):
            raise PfcoreError(f"options.{key}: must be a positive whole number, not {count!r}")
    if (_option(settings, "processes") or 1) > _option(settings, "cores"):
        raise PfcoreError("options.processes: cannot be more than options.cores")
    if settings.lifetime and (_option(settings, "processes") or 1) > 1:
        raise PfcoreError("lifetime: needs `processes: 1`; Dask does not replace a job of several workers")


def most_threads(settings: ClusterSettings) -> int:
    return settings.jobs.maximum * _option(settings, "cores")


def _shared_folder() -> str:
    """A folder that the nodes are likely to see. dask-jobqueue puts it in job scripts unquoted."""
    for folder in (Path.home() / ".pfcore" / "jobs", Path.cwd() / ".pfcore" / "jobs"):
        if shlex.quote(str(folder)) == str(folder):
            with suppress(OSError):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    return str(folder)
    raise PfcoreError(
        "set options.shared_temp_directory and options.log_directory to a folder that the nodes can see, "
        "with no space in its path"
    )


def log_directory(settings: ClusterSettings) -> str:
    return os.path.expanduser(_option(settings, "log_directory") or _shared_folder())  # noqa: PTH111


def cluster_arguments(settings: ClusterSettings) -> dict[str, Any]:
    """The user's options over defaults that are safe on a shared machine."""
    security = settings.options.get("security", True)
    arguments = {
        "job_name": "pfcore",
        "silence_logs": logging.CRITICAL,
        **settings.options,
        "processes": _option(settings, "processes") or 1,  # threads share one compilation
        "python": _option(settings, "python") or shlex.quote(sys.executable),
        "log_directory": log_directory(settings),
        # dask-jobqueue takes False for a request to use TLS.
        "security": Security(**security) if isinstance(security, dict) else security or None,
        "scheduler_options": {
            "dashboard_address": "127.0.0.1:0",
            **(_option(settings, "scheduler_options") or {}),
        },
    }
    if security is True:
        arguments["shared_temp_directory"] = _option(settings, "shared_temp_directory") or _shared_folder()
    if settings.lifetime:
        # Staggered, so that the workers do not all leave at once; never later than `lifetime`.
        stagger = 0.05 * settings.lifetime
        arguments["worker_extra_args"] = [
            *(_option(settings, "worker_extra_args") or []),
            *("--lifetime", f"{settings.lifetime - stagger:.1f}s", "--lifetime-stagger", f"{stagger:.1f}s"),
        ]
    return arguments


@contextmanager
def batch_cluster(settings: ClusterSettings) -> Iterator[Any]:
    """Submit the jobs, replace those that end, and cancel them all on the way out."""
    check_options(settings)
    cluster_class = _cluster_class(settings)
    command = shlex.split(cluster_class.job_cls.submit_command)[0]
    if not shutil.which(command):
        raise PfcoreError(
            f"kind {settings.kind}: `{command}` is not on the PATH; run on a node that can submit jobs"
        )
    with ExitStack() as stack:
        with _explained(f"the {settings.kind} cluster cannot start"):
            cluster = made_whole(stack, lambda: cluster_class(**cluster_arguments(settings)), _close)
        # One job even for a minimum of 0: a refusal by the batch system should be told at once.
        with _explained(f"`{command}` did not take the job"):
            cluster.sync(_submit, cluster, max(settings.jobs.minimum, 1), callback_timeout=_SUBMIT_SECONDS)
        if settings.jobs.minimum < settings.jobs.maximum:
            # Only a few seconds of tasks are ever in flight, and the default target would take that
            # for a study that is nearly done. A job is given up after ten idle seconds.
            cluster.adapt(
                minimum_jobs=settings.jobs.minimum,
                maximum_jobs=settings.jobs.maximum,
                target_duration="200ms",
                wait_count=10,
            )
        keeper = asyncio.run_coroutine_threadsafe(_replace_ended_jobs(cluster), cluster.loop.asyncio_loop)
        stack.callback(keeper.cancel)
        yield cluster


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, ValueError, TypeError) as error:
        cause = " ".join(str(error).rpartition("stderr:")[2].split()) or "no answer"
        raise PfcoreError(f"{what}: {cause:.400}; check the cluster file's options") from None


async def _submit(cluster: Any, jobs: int) -> None:
    cluster.scale(jobs=jobs)
    await cluster


async def _replace_ended_jobs(cluster: Any) -> None:
    """Dask forgets a job whose worker has gone, but submits another only when the cluster is awaited."""
    told = False
    while True:
        await asyncio.sleep(_TOP_UP_SECONDS)
        try:
            with _explained("a further job was refused"):
                await asyncio.shield(cluster)  # a submission cut short would leave a job with no known id
        except PfcoreError as error:
            if not told:
                say(str(error))
            told = True
            await asyncio.sleep(30)


def _close(cluster: Any) -> None:
    async def cancel_jobs() -> None:
        await asyncio.gather(*(job.close() for job in jobs), return_exceptions=True)

    jobs = list(cluster.workers.values())
    try:
        cluster.close(timeout=_CLOSE_SECONDS)
    except Exception:  # Dask first bids each worker farewell, which a stuck one never answers
        with suppress(Exception):
            asyncio.run(asyncio.wait_for(cancel_jobs(), _CLOSE_SECONDS))
    finally:
        # The files with the run's TLS keys would stay until the cluster is collected as garbage.
        for name in ("_job_ca_file", "_job_cert", "_job_key"):
            with suppress(AttributeError, OSError):
                getattr(cluster, name).close()
