"""The cluster of one run: how it is started or reached, and how the steps run their tasks on it."""

from __future__ import annotations

import asyncio
import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self

from pfcore.cluster import dask_internals
from pfcore.cluster.dispatch import Call, Dispatcher, InProcess, Shared, TaskRunner
from pfcore.cluster.local import local_workers, worker_threads
from pfcore.cluster.progress import ProgressBar, say
from pfcore.cluster.settings import ClusterSettings, Place, UsersClient
from pfcore.cluster.signals import made_whole
from pfcore.cluster.tasks import POLL_SECONDS, task_seconds
from pfcore.cluster.watch import Connection
from pfcore.errors import PfcoreError
from pfcore.machine import allow_many_open_files
from pfcore.study.tasks import PureTask, run_here

if TYPE_CHECKING:
    from distributed import Client, LocalCluster, Security

    from pfcore.study.study import Study

_CONNECT_SECONDS = 10.0
_MOST_CALLS = 256
_START_WORKERS = "start some with `dask worker ADDRESS`"
_WAIT = ", or raise `wait` in a cluster file"


class SharedConnection:
    """One cluster for all the steps of a run. It is started at first use, and stopped on leaving.

    `task_bytes` is the memory of the largest task, and `holds_gil` says whether the tasks are Python code.
    Both shape the workers that pfcore starts. A user's client is left as it was.
    """

    def __init__(
        self,
        where: Place,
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
            return _borrow(where if isinstance(where, UsersClient) else UsersClient(where))
        self.prepare()
        if self._local:
            start, threads = self._local
            return Connection(
                _join(start(), stack), threads, where.patience, f"see their messages above{_WAIT}"
            )
        allow_many_open_files()  # the scheduler and the client need about four for each worker
        stack.enter_context(_quiet_dask())
        if where.kind == "scheduler":
            advice = f"{_START_WORKERS}{_WAIT}"
            return Connection(_reach(where, stack), 1, where.patience, advice, may_adapt=True)

        from pfcore.cluster.batch import batch_cluster

        system = where.batch_system()
        cluster, check = stack.enter_context(batch_cluster(system, where.jobs, self._holds_gil))
        threads = where.jobs.maximum * system.option("cores")
        advice = f"look at the queue and the jobs' logs in {system.log_directory}, check options.interface"
        return Connection(_join(cluster, stack), threads, where.patience, advice + _WAIT, check)


class ClusterSession:
    """Runs the tasks of a run's steps. Work that is `brief` is done here, unless the cluster is already up.

    `needed_later` names modules that the driver imports while it waits for results. `studies` are those
    whose filters will run. The workers are checked against them before the first task of any step.
    """

    def __init__(
        self, connection: SharedConnection, needed_later: Iterable[str] = (), studies: Sequence[Study] = ()
    ) -> None:
        self.connection, self._studies = connection, studies
        self._needed_later = deque(needed_later)
        self._is_up = False

    def close(self) -> None:
        self._is_up = False
        self.connection.close()

    @contextmanager
    def runner(self, studies: Sequence[Study] = (), brief: bool = False) -> Iterator[TaskRunner]:
        if brief and not self._is_up:
            yield InProcess()
            return
        connection = self.connection.get()
        if not self._is_up:
            with suppress(KeyError):  # a scheduler without one
                say(f"Dask dashboard: {connection.client.dashboard_link}")
            self._is_up = True
        with Dispatcher(connection, studies or self._studies) as dispatcher:
            yield dispatcher

    def run(self, name: str, tasks: Sequence[PureTask], brief: bool = False) -> Iterator[Any]:
        """The results of tasks, in the tasks' order. `name` labels them in the progress and the dashboard."""
        results = {index: result for index, result, _ in self.as_completed(name, tasks, brief)}
        return (results.pop(index) for index in range(len(tasks)))

    def run_together(self, name: str, tasks: Sequence[PureTask]) -> Iterator[Any]:
        """Like `run`, for tasks not worth a cluster. The driver does them, helped by any spare cores."""
        if not self.connection.has_spare_cores():
            return run_here(tasks)
        waiting, results = deque(range(len(tasks))), dict[int, Any]()
        with self.runner() as runner:
            while waiting or len(runner):
                while len(waiting) > 1 and len(runner) < runner.threads():
                    index = waiting.popleft()
                    runner.submit(name, [_as_call(tasks[index], index)])
                if waiting:
                    index = waiting.popleft()
                    (results[index],) = run_here([tasks[index]])
                results |= {each.tag: each.result for each in runner.finished(0 if waiting else POLL_SECONDS)}
        return (results.pop(index) for index in range(len(tasks)))

    def as_completed(
        self, name: str, tasks: Sequence[PureTask], brief: bool = False
    ) -> Iterator[tuple[int, Any, float]]:
        """Yield each task's index, result and wall time. A task is read only when it is about to be sent.

        Quick tasks are sent together, because Dask spends a few milliseconds on each one.
        """
        if not tasks:
            return
        waiting, each = deque(range(len(tasks))), None
        with self.runner(brief=brief) as runner, ProgressBar(0, len(tasks), len(tasks), name, True) as bar:
            while waiting or len(runner):
                while waiting and runner.has_room():
                    count = task_seconds(len(waiting) * each, runner.threads()) / each if each else 1
                    taken = [
                        waiting.popleft() for _ in range(int(min(max(count, 1), len(waiting), _MOST_CALLS)))
                    ]
                    runner.submit(name, [_as_call(tasks[index], index) for index in taken])
                if imports := self._is_up and bool(self._needed_later):
                    import_module(self._needed_later.popleft())
                for index, result, seconds in runner.finished(0 if imports else POLL_SECONDS):
                    each = (seconds + 3 * (each or seconds)) / 4
                    bar.advance(1, 1)
                    yield index, result, seconds
                bar.show(runner.live_threads)


def _as_call(task: PureTask, index: int) -> Call:
    shared = task.shared
    return Call(task.function, (Shared(id(shared), lambda: shared),), task.arguments, task.label, index)


def _join(cluster: object, stack: ExitStack) -> Client:
    from distributed import Client

    # The scheduler shares this process, so results need not pass through it.
    return made_whole(stack, lambda: Client(cluster, set_as_default=False, direct_to_workers=True), _close)


def _borrow(given: UsersClient) -> Connection:
    client = given.client
    if getattr(client, "status", None) != "running" or client.asynchronous:
        raise PfcoreError(f"client: must be a running, synchronous distributed.Client, not {client!r:.80}")
    if client.cluster is not None:  # its scheduler is likely to be in this process
        allow_many_open_files()
    advice = f"scale the cluster up, {_START_WORKERS}, or give run_study a longer `wait`"
    return Connection(client, 1, given.patience, advice, may_adapt=True)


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
    loop = asyncio.new_event_loop()
    # In a thread, since a notebook's own thread already runs a loop.
    with ThreadPoolExecutor(1) as pool:
        task = loop.create_task(dask_internals.greet(address, security, timeout))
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
    """Dask logs a page of traceback for each lost connection. The driver reports what matters instead."""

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
