"""A Dask client for any of the three places to run."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple

from pfcore.cluster.local import local_cluster, worker_threads
from pfcore.cluster.settings import ClusterSettings, load_cluster
from pfcore.cluster.signals import made_whole
from pfcore.errors import PfcoreError

if TYPE_CHECKING:
    from distributed import Client, Security

__all__ = ["ClusterSettings", "Connection", "connect", "load_cluster"]

_CONNECT_SECONDS = 10.0


class Connection(NamedTuple):
    client: Client
    expected_threads: int  # how many may come, so that there are tasks to make an adaptive cluster grow
    patience: float  # seconds to go without a worker
    advice: str  # what to do if none comes


@contextmanager
def connect(
    where: ClusterSettings | Client, cores: int | None = None, task_bytes: int = 0
) -> Iterator[Connection]:
    """Reach or start a cluster, and stop whatever was started. A user's client is left as it was."""
    start_workers = "start some with `dask worker ADDRESS`"
    if not isinstance(where, ClusterSettings):
        if getattr(where, "status", None) != "running" or where.asynchronous:
            raise PfcoreError(f"client: must be a running, synchronous distributed.Client, not {where!r:.80}")
        yield Connection(where, 1, _patience_of(where), start_workers)
        return
    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        if where.kind == "scheduler":
            client, threads, advice = _reach(where, stack), 1, start_workers
        else:
            if where.kind == "local":
                processes = worker_threads(where, cores, task_bytes)
                cluster = stack.enter_context(local_cluster(where, processes))
                threads, advice = sum(processes), "see their messages above"
            else:
                from pfcore.cluster import batch

                cluster = stack.enter_context(batch.batch_cluster(where))
                threads = batch.most_threads(where)
                logs = batch.log_directory(where)
                advice = f"look at the queue and the jobs' logs in {logs}, check options.interface"

            from distributed import Client

            # The scheduler shares this process, so results need not pass through it.
            client = made_whole(
                stack, lambda: Client(cluster, set_as_default=False, direct_to_workers=True), _close
            )
        yield Connection(client, threads, where.patience, f"{advice}, or raise `wait` in a cluster file")


def _patience_of(client: Client) -> float:
    """A user's own batch cluster may have to queue."""
    return ClusterSettings(kind="slurm" if hasattr(client.cluster, "job_cls") else "local").patience


def _reach(settings: ClusterSettings, stack: ExitStack) -> Client:
    from distributed import Client, Security

    timeout = settings.wait or _CONNECT_SECONDS
    try:
        security = Security(require_encryption=True, **settings.options) if settings.options else None
        _await_greeting(settings.address, security or Security(), timeout)
        return made_whole(
            stack,
            lambda: Client(settings.address, timeout=timeout, security=security, set_as_default=False),
            _close,
        )
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        cause = (
            f"no answer in {timeout:g} s"
            if "Timed out" in str(error) or not str(error)
            else f"{error!s:.200}"
        )
        raise PfcoreError(
            f"cannot reach the scheduler at {settings.address}: {cause}; "
            "check the address, and that `dask scheduler` is running there"
        ) from None


def _await_greeting(address: str | None, security: Security, timeout: float) -> None:
    """A client waits for ever on a port that is open but silent: its timeout leaves out the handshake."""
    from distributed.comm import connect

    async def greet() -> None:
        connecting = connect(address, timeout, **security.get_connection_args("client"))
        (await asyncio.wait_for(connecting, timeout + 1)).abort()

    loop = asyncio.new_event_loop()
    # In a thread, since a notebook's own thread already runs a loop.
    with ThreadPoolExecutor(1) as pool:
        task = loop.create_task(greet())
        try:
            pool.submit(loop.run_until_complete, task).result()
        finally:
            loop.call_soon_threadsafe(task.cancel)  # after Ctrl-C
            pool.submit(loop.close)


def _close(client: Client) -> None:
    with suppress(OSError):  # the scheduler may be gone
        client.close(timeout=5)


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a page of traceback for each lost connection. What matters is said by the driver."""

    def refuse(record: logging.LogRecord) -> bool:
        return False

    names = (
        "",
        ".client",
        ".core",
        ".comm",
        ".scheduler",
        ".batched",
        ".utils",
        ".deploy.adaptive",
        ".deploy.spec",
    )
    loggers = [
        logging.getLogger(name) for name in ("tornado.application", *(f"distributed{each}" for each in names))
    ]
    for logger in loggers:
        logger.addFilter(refuse)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(refuse)
