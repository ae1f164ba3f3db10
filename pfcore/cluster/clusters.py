"""A Dask client for any of the three places to run."""

from __future__ import annotations

import asyncio
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple, Self

from pfcore.cluster.local import local_workers, worker_threads
from pfcore.cluster.settings import ClusterSettings, load_cluster
from pfcore.cluster.signals import made_whole
from pfcore.errors import PfcoreError
from pfcore.machine import allow_many_open_files

if TYPE_CHECKING:
    from distributed import Client, LocalCluster, Security

__all__ = ["ClusterSettings", "Connection", "SharedConnection", "connect", "load_cluster"]

_CONNECT_SECONDS = 10.0
_START_WORKERS = "start some with `dask worker ADDRESS`"
_WAIT = ", or raise `wait` in a cluster file"


class Connection(NamedTuple):
    client: Client
    expected_threads: int  # how many may come, so that there are tasks to make an adaptive cluster grow
    patience: float  # seconds to go without a worker
    advice: str  # what to do if none comes
    check: Callable[[], None] = lambda: None  # raises if no worker can come any more


class SharedConnection:
    """One cluster for all the steps of a run. It is started at first use, and stopped on leaving.

    `task_bytes` is the memory of the largest task, and `holds_gil` says whether the tasks are Python code.
    Both shape the workers that pfcore starts. A user's client is left as it was.
    """

    def __init__(
        self,
        where: ClusterSettings | Client,
        cores: int | None = None,
        task_bytes: int = 0,
        holds_gil: bool = False,
    ) -> None:
        self._where, self._cores, self._task_bytes, self._holds_gil = where, cores, task_bytes, holds_gil
        self._stack = ExitStack()
        self._turn = threading.RLock()
        self._local: tuple[Callable[[], LocalCluster], int] | None = None
        self._connection: Connection | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def prepare(self) -> None:
        """Start local worker processes without waiting for them, so that they load their libraries now."""
        where = self._where
        with self._turn:
            if isinstance(where, ClusterSettings) and where.kind == "local" and not self._local:
                allow_many_open_files()
                self._stack.enter_context(_quiet_dask())
                threads = worker_threads(where, self._cores, self._task_bytes, self._holds_gil)
                self._local = self._stack.enter_context(local_workers(where, threads)), sum(threads)

    def get(self) -> Connection:
        """Reach or start the cluster, unless that has been done."""
        with self._turn:
            if not self._connection:
                try:
                    self._connection = self._open()
                except BaseException:
                    self.close()
                    raise
            return self._connection

    def has_spare_cores(self) -> bool:
        """Whether local workers are running on several cores, with no limit of the user's on their memory."""
        where = self._where
        is_limited = isinstance(where, ClusterSettings) and where.worker_bytes
        threads = self._local[1] if self._local and self._connection else 0
        return threads > 1 and not is_limited

    def close(self) -> None:
        """Stop whatever was started. A later `get` starts it again."""
        with self._turn:
            self._local = self._connection = None
            self._stack.close()

    def _open(self) -> Connection:
        where, stack = self._where, self._stack
        if not isinstance(where, ClusterSettings):
            if getattr(where, "status", None) != "running" or where.asynchronous:
                raise PfcoreError(
                    f"client: must be a running, synchronous distributed.Client, not {where!r:.80}"
                )
            if where.cluster is not None:  # its scheduler is likely to be in this process
                allow_many_open_files()
            return Connection(where, 1, _patience_of(where), _START_WORKERS)
        self.prepare()
        if self._local:
            start, threads = self._local
            return Connection(
                _join(start(), stack), threads, where.patience, f"see their messages above{_WAIT}"
            )
        allow_many_open_files()  # the scheduler and the client need about four for each worker
        stack.enter_context(_quiet_dask())
        if where.kind == "scheduler":
            return Connection(_reach(where, stack), 1, where.patience, f"{_START_WORKERS}{_WAIT}")

        from pfcore.cluster.batch import options
        from pfcore.cluster.batch.cluster import batch_cluster

        cluster, check = stack.enter_context(batch_cluster(where, self._holds_gil))
        logs = options.log_directory(where)
        advice = f"look at the queue and the jobs' logs in {logs}, check options.interface{_WAIT}"
        return Connection(_join(cluster, stack), options.most_threads(where), where.patience, advice, check)


@contextmanager
def connect(
    where: ClusterSettings | Client, cores: int | None = None, task_bytes: int = 0, holds_gil: bool = False
) -> Iterator[Connection]:
    """Reach or start a cluster at once, and stop whatever was started."""
    with SharedConnection(where, cores, task_bytes, holds_gil) as shared:
        yield shared.get()


def _join(cluster: object, stack: ExitStack) -> Client:
    from distributed import Client

    # The scheduler shares this process, so results need not pass through it.
    return made_whole(stack, lambda: Client(cluster, set_as_default=False, direct_to_workers=True), _close)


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
