"""Every use of Dask that its documentation does not promise.

Nothing else in pfcore relies on such names. Each function has a test in test_dask_internals.py, which fails
when a release of Dask removes what it uses. Dask is imported late, because a run with nothing to do should
not load it.
"""

import asyncio
import signal
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

#: For a scheduler that serves HTTP on the loopback address only, and has not loaded its dashboard.
SCHEDULER_OPTIONS = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


class WorkerState(NamedTuple):
    threads: int
    memory_limit: int | None
    status: str  # such as "running", or "paused" for lack of memory
    is_busy: bool


def event_loop(client_or_cluster: Any) -> asyncio.AbstractEventLoop:
    return client_or_cluster.loop.asyncio_loop


async def worker_states(client: Any) -> dict[str, WorkerState]:
    """Ask the scheduler about its workers. The public `scheduler_info` would block the client's loop."""
    workers = (await client.scheduler.identity(n_workers=-1))["workers"]
    return {
        address: WorkerState(
            each["nthreads"],
            each["memory_limit"],
            each["status"],
            bool(each["metrics"].get("task_counts", {}).get("executing")),
        )
        for address, each in workers.items()
    }


def worker_names(cluster: Any) -> set[str]:
    """The names of the workers that are connected to a scheduler in this process."""
    return {str(each.name) for each in cluster.scheduler.workers.values()}


def memory_limit(worker: Any) -> int | None:
    return worker.memory_manager.memory_limit


async def greet(address: str | None, security: Any, timeout: float) -> None:
    """Shake hands with a scheduler. A client's own timeout leaves this out, so a silent port hangs it."""
    from distributed.comm import connect

    connecting = connect(address, timeout, **security.get_connection_args("client"))
    (await asyncio.wait_for(connecting, timeout + 1)).abort()


def close_once(cluster: Any, timeout: float) -> None:
    """Close a cluster. If that fails, Dask would otherwise try again at exit, and wait as long again."""
    cluster.shutdown_on_close = False
    with suppress(Exception):  # a worker that is stuck never answers
        cluster.close(timeout=timeout)


async def mark_started(job: Any) -> None:
    """Tell Dask that a job of dask-jobqueue has started, without submitting it."""
    await import_module("distributed.deploy.spec").ProcessInterface.start(job)


async def mark_closed(job: Any) -> None:
    """Tell Dask that a job of dask-jobqueue has ended, without cancelling it."""
    await import_module("distributed.deploy.spec").ProcessInterface.close(job)


def import_jobqueue() -> ModuleType:
    """A plain import of dask-jobqueue makes Ctrl-C exit with status 0, and fails outside the main thread."""
    install = signal.signal
    signal.signal = lambda number, _: signal.getsignal(number)  # type: ignore[assignment]
    try:
        return import_module("dask_jobqueue")
    finally:
        signal.signal = install


def is_jobqueue_handler(handler: object) -> bool:
    """Whether this is the signal handler that a user gets by importing dask-jobqueue."""
    return getattr(handler, "__module__", None) == "dask_jobqueue.runner"


class _DashboardLoader:
    """It joins the scheduler's web applications, which are asked in turn for each unknown page."""

    def __init__(self, scheduler: Any) -> None:
        self._waiting = [scheduler]

    def find_handler(self, *_: Any, **__: Any) -> None:
        if self._waiting:
            scheduler = self._waiting.pop()
            with suppress(ImportError):  # Bokeh is not installed
                from distributed.dashboard.scheduler import connect

                connect(scheduler.http_application, scheduler.http_server, scheduler)


def load_dashboard_on_demand(cluster: Any) -> None:
    """Load the dashboard of a scheduler in this process when someone first opens it.

    Importing Bokeh takes about a second, and a loaded dashboard makes the scheduler record every task.
    """
    cluster.scheduler.http_application.applications.append(_DashboardLoader(cluster.scheduler))
