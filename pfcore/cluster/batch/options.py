"""From a cluster file's options to the arguments of dask-jobqueue's cluster class."""

from __future__ import annotations

import inspect
import logging
import os
import pwd
import re
import shlex
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
from dask.utils import parse_bytes
from distributed import Security

from pfcore.cluster.batch.systems import BATCH_SYSTEMS, JobResources
from pfcore.cluster.dashboard import SCHEDULER_OPTIONS
from pfcore.cluster.signals import handlers_kept
from pfcore.errors import PfcoreError, suggest
from pfcore.machine import ONE_THREAD

if TYPE_CHECKING:
    from pfcore.cluster.settings import ClusterSettings

with handlers_kept():
    import dask_jobqueue

_NOT_OPTIONS = {"self", "scheduler", "n_workers", "loop", "asynchronous", "job_cls", "scheduler_cls"}


def cluster_class(settings: ClusterSettings) -> Any:
    return getattr(dask_jobqueue, BATCH_SYSTEMS[settings.kind].cluster_class)


def _option(settings: ClusterSettings, name: str) -> Any:
    """An option from the cluster file, or else from the site's Dask configuration."""
    section = settings.options.get("config_name", settings.kind)
    return settings.options.get(name, dask.config.get(f"jobqueue.{section}.{name.replace('_', '-')}", None))


def check_options(settings: ClusterSettings) -> None:
    """Refuse what the batch system would refuse, or would accept and then not do."""
    kind = cluster_class(settings)
    known = {"walltime"} | {
        parameter.name
        for cls in (kind, dask_jobqueue.JobQueueCluster, *kind.job_cls.__mro__)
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
    for key in ("job_extra_directives", "job_script_prologue", "worker_extra_args"):
        wanted = dict if (settings.kind, key) == ("htcondor", "job_extra_directives") else list
        if not isinstance(_option(settings, key) or wanted(), wanted):
            raise PfcoreError(f"options.{key}: must be a {'list' if wanted is list else 'mapping'}")
    walltime = _walltime(settings)
    if settings.lifetime and walltime and settings.lifetime >= walltime and not _has_own_limit(settings):
        raise PfcoreError(
            f"lifetime: {settings.lifetime:g} s is not under the jobs' walltime of {walltime} s, so a job "
            "would be killed before its worker retires; lower it, or raise options.walltime"
        )


def _walltime(settings: ClusterSettings) -> int | None:
    return BATCH_SYSTEMS[settings.kind].seconds(_option(settings, "walltime"))


def _directives(settings: ClusterSettings) -> str:
    return " ".join(map(str, _option(settings, "job_extra_directives") or []))


def _has_own_limit(settings: ClusterSettings) -> bool:
    """Whether a directive sets the time limit, in place of `walltime`."""
    return bool(re.search(r"(^| )(-[tW] ?\d|--time[ =])|(walltime|h_rt)=", _directives(settings)))


def other_cluster(settings: ClusterSettings) -> tuple[str, ...]:
    """Slurm's other commands must be told if the jobs go to another of the site's clusters."""
    match = re.search(r"(?:^| )(?:-M ?|--clusters?[ =])(\S+)", _directives(settings))
    return (f"--clusters={match[1]}",) if match and settings.kind == "slurm" else ()


def listing_command(settings: ClusterSettings) -> list[str]:
    """The command that lists this user's jobs."""
    try:
        user = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        user = str(os.getuid())
    words = BATCH_SYSTEMS[settings.kind].listing.split()
    return [*(word.format(user=user) for word in words), *other_cluster(settings)]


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


def cluster_arguments(settings: ClusterSettings, holds_gil: bool = False) -> dict[str, Any]:
    """The user's options over defaults that are safe on a shared machine."""
    option = partial(_option, settings)
    security, logs = settings.options.get("security", True), log_directory(settings)
    scheduler = option("scheduler_options") or {}
    arguments = {
        "job_name": "pfcore",
        "silence_logs": logging.CRITICAL,
        **settings.options,
        # Threads share one compilation, but Python code runs on one thread of a process at a time.
        "processes": option("processes") or (option("cores") if holds_gil else 1),
        # -P: a `random.py` in the job's folder must not stand in for the library's.
        "python": f"{option('python') or shlex.quote(sys.executable)} -P",
        "job_script_prologue": [*_thread_limits(option("shebang")), *(option("job_script_prologue") or [])],
        "worker_extra_args": _worker_arguments(settings),
        "log_directory": logs,
        # dask-jobqueue takes False for a request to use TLS.
        "security": Security(**security) if isinstance(security, dict) else security or None,
        "scheduler_options": {**SCHEDULER_OPTIONS, "dashboard": "http_prefix" in scheduler, **scheduler},
    }
    if security is True:
        arguments["shared_temp_directory"] = option("shared_temp_directory") or _shared_folder()
    request = JobResources(option, option("cores"), parse_bytes(option("memory")), _walltime(settings), logs)
    arguments |= BATCH_SYSTEMS[settings.kind].complete(request)
    return {key: value for key, value in arguments.items() if value is not None or key == "security"}


def _thread_limits(shebang: str | None) -> list[str]:
    line = "setenv {} {}" if "csh" in (shebang or "") else "export {}={}"
    return [line.format(*pair) for pair in ONE_THREAD.items()]


def _worker_arguments(settings: ClusterSettings) -> list[str]:
    # A worker serves HTTP on every interface unless it is given an address, whatever `interface` says.
    arguments = ["--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    arguments += _option(settings, "worker_extra_args") or []
    if settings.lifetime:
        # Staggered, so that the workers do not all leave at once; never later than `lifetime`.
        stagger = 0.05 * settings.lifetime
        arguments += [
            "--lifetime",
            f"{settings.lifetime - stagger:.1f}s",
            "--lifetime-stagger",
            f"{stagger:.1f}s",
        ]
    return arguments
