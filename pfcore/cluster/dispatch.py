"""Run tasks on a cluster or in this process, and hand back their results or the reason why there are none."""

import asyncio
import operator
import pickle
import time
import uuid
import warnings
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from pkgutil import resolve_name
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Protocol, Self

from pfcore.backends.shipping import ship
from pfcore.cluster.dask_internals import event_loop
from pfcore.cluster.remote import Packer, installed, release
from pfcore.cluster.signals import heed_stop
from pfcore.cluster.watch import Connection, Watch, scheduler_lost
from pfcore.errors import PfcoreError
from pfcore.study.study import Study
from pfcore.study.tasks import labelled_error

# A small shared argument rides with each task; a large one is sent once.
_INLINE_BYTES = 2**17
_PICKLED_BYTES = 16 * 2**20
# Results beyond these wait on their workers, so a slow disk and a large cluster cannot swamp the driver.
_RESULTS_HELD = 16
# Dask gives an adaptive cluster a thread for every 5 s of work that it knows of. A task takes about a second
# for every 32 threads, so a backlog of 640 tasks asks for 128 threads, or four times as many as there are.
# The backlog builds up gradually, so that a brief step has none and most of it is sized by measured times.
_BACKLOG_TASKS, _BACKLOG_TASKS_A_SECOND, _BACKLOG_BYTES = 640, 64, 64 * 2**20


class Shared(NamedTuple):
    """An argument that many calls have in common. It is made and pickled once for each `key`."""

    key: Hashable
    make: Callable[[], Any]


class Call(NamedTuple):
    """The call `function(*shared, *arguments)`. Short calls are put together in one task."""

    function: Callable[..., Any]
    shared: tuple[Shared, ...]
    arguments: tuple[Any, ...]
    label: str  # put before the message of an error
    tag: Any  # comes back with the result
    bytes: int = 0  # of a worker's memory


class Finished(NamedTuple):
    tag: Any
    result: Any
    seconds: float  # of wall time


class TaskRunner(Protocol):
    @property
    def live_threads(self) -> int:
        """The worker threads that are there now."""

    def __len__(self) -> int:
        """The tasks whose results have not been taken."""

    def threads(self) -> int:
        """The worker threads that are there or may come."""

    def has_room(self) -> bool: ...

    def submit(self, name: str, calls: Sequence[Call], urgent: bool = False) -> None: ...

    def finished(self, timeout: float) -> Iterator[Finished]:
        """The results that are in, after waiting at most `timeout` for one. Failures are raised last."""


class InProcess:
    """Runs tasks in this process, for work that would be over before a cluster had started."""

    live_threads = 1

    def __init__(self) -> None:
        self._waiting: deque[Sequence[Call]] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def threads(self) -> int:
        return 1

    def has_room(self) -> bool:
        return not self._waiting

    def submit(self, name: str, calls: Sequence[Call], urgent: bool = False) -> None:
        self._waiting.append(calls)

    def finished(self, timeout: float) -> Iterator[Finished]:
        for call in self._waiting.popleft():
            started = time.perf_counter()
            try:
                result = call.function(*(each.make() for each in call.shared), *call.arguments)
            except PfcoreError as error:
                raise labelled_error(call.label, error) from None
            yield Finished(call.tag, result, time.perf_counter() - started)


class _Payload(NamedTuple):
    """A shared argument as it is sent: its pickle, or the future of a large one."""

    content: Any
    bytes: int
    has_code: bool


class _Sent(NamedTuple):
    calls: list[tuple[str, Any]]  # each call's label and tag
    bytes: int  # that the scheduler holds for it


class Dispatcher:
    """The tasks in flight on a cluster. Leaving its context withdraws them.

    Each worker's software and memory are checked against `studies`.
    """

    def __init__(self, connection: Connection, studies: Sequence[Study] = ()) -> None:
        self._client: Any = connection.client
        self._connection, self._started = connection, time.monotonic()
        self._loop = event_loop(self._client)
        self.watch = Watch(connection, studies)
        self._in_flight: dict[Future[Any], _Sent] = {}
        self._ended: SimpleQueue[Future[Any]] = SimpleQueue()
        self._places = asyncio.Semaphore(_RESULTS_HELD)
        self._pickled: OrderedDict[Hashable, _Payload] = OrderedDict()
        self._pickled_bytes = self._sent_bytes = 0
        self._start(self.watch.look()).result()  # the first tasks are sized by the workers that are there
        self._watching = self._start(self.watch.run())
        self._watching.add_done_callback(self._ended.put)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for future in (self._watching, *self._in_flight):
            with suppress(RuntimeError):  # the client's loop has closed
                future.cancel()
        self._in_flight.clear()
        self._pickled.clear()

    def __len__(self) -> int:
        return len(self._in_flight)

    @property
    def live_threads(self) -> int:
        return self.watch.threads

    def threads(self) -> int:
        return max(self.watch.threads, self._connection.expected_threads)

    def has_room(self) -> bool:
        """One task running and one waiting for each thread keep all busy, and bound the driver's memory."""
        return len(self) < 2 * self.threads() + 1 + self._backlog()

    def _backlog(self) -> int:
        """The number of further tasks to send, so that an adaptive cluster sees a reason to grow."""
        is_behind = self._places.locked() or self._sent_bytes > _BACKLOG_BYTES
        if is_behind or not self._connection.may_adapt:
            return 0
        return min(int(_BACKLOG_TASKS_A_SECOND * (time.monotonic() - self._started)), _BACKLOG_TASKS)

    def submit(self, name: str, calls: Sequence[Call], urgent: bool = False) -> None:
        from dask.task_spec import Task

        shared = {each.key: each for call in calls for each in call.shared}
        places, packer = {key: place for place, key in enumerate(shared)}, Packer()
        pickled = packer.dumps(
            [(c.function, [places[each.key] for each in c.shared], c.arguments, c.bytes) for c in calls]
        )
        payloads = [self._payload(each) for each in shared.values()]
        sends_code = packer.has_code or any(each.has_code for each in payloads)
        arguments = (release(), (installed(), sends_code, pickled), [each.content for each in payloads])
        # The scheduler unpickles each task. The function goes by name, so that it needs no pfcore there.
        function = Task(None, resolve_name, "pfcore.cluster.remote:run_task")
        task = self._submit(name, operator.call, function, *arguments, priority=int(urgent))
        future = self._start(self._outcome(task))
        size = len(pickled) + sum(each.bytes for each in payloads if each.bytes <= _INLINE_BYTES)
        self._in_flight[future] = _Sent([(call.label, call.tag) for call in calls], size)
        self._sent_bytes += size
        future.add_done_callback(self._ended.put)

    def finished(self, timeout: float) -> Iterator[Finished]:
        heed_stop()
        ended = []
        with suppress(Empty):
            ended.append(self._ended.get(timeout=timeout))
            while True:
                ended.append(self._ended.get_nowait())
        failure = None
        for future in (each for each in ended if each is not self._watching):
            calls, size = self._in_flight.pop(future)
            self._sent_bytes -= size
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._places.release)
            outcome = CancelledError() if future.cancelled() else future.result()
            if isinstance(outcome, BaseException):
                failure = failure or (calls[0][0], outcome)
                continue
            for (_, tag), (result, seconds) in zip(calls, outcome.results, strict=False):
                yield Finished(tag, pickle.loads(result), seconds)
            if outcome.error:
                failure = failure or (calls[len(outcome.results)][0], outcome.error)
        if self._watching in ended:
            self._watching.result()
        if failure:
            raise self._explain(*failure)

    def _start(self, coroutine: Any) -> Future[Any]:
        if self._client.status != "running":
            coroutine.close()
            raise scheduler_lost(self.watch.address)
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def _submit(self, name: str, *call: Any, priority: int = 1) -> Any:
        if self._client.status != "running":
            raise scheduler_lost(self.watch.address)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, key=f"{name}-{uuid.uuid4().hex}", priority=priority)

    async def _outcome(self, future: Any) -> Any:
        try:
            await future.exception(asynchronous=True)  # only to wait until the task has ended
            await self._places.acquire()
            self.watch.note_result()
            return await self._client.gather(future, asynchronous=True)
        except Exception as error:
            return error
        finally:
            future.release()

    def _payload(self, shared: Shared) -> _Payload:
        if shared.key not in self._pickled:
            packer = Packer()
            content: Any = ship(shared.make(), packer.reduce)
            if (size := len(content)) > _INLINE_BYTES:
                content = self._submit("shared", bytes, content)  # scattered data would die with its worker
            self._pickled[shared.key] = _Payload(content, size, packer.has_code)
            self._pickled_bytes += size
            while self._pickled_bytes > _PICKLED_BYTES and len(self._pickled) > 4:
                self._pickled_bytes -= self._pickled.popitem(last=False)[1].bytes
        self._pickled.move_to_end(shared.key)
        return self._pickled[shared.key]

    def _explain(self, label: str, error: BaseException) -> BaseException:
        from distributed import KilledWorker

        if isinstance(error, KilledWorker):
            error = PfcoreError(
                "each worker that took this task died: for lack of memory, at its job's time limit, or in "
                "a library that your code calls; give the workers more, or lower N. Finished work is kept."
            )
        if isinstance(error, PfcoreError):
            return labelled_error(label, error)
        # A worker that has just joined may have failed before it was checked.
        self._start(self.watch.look()).result()
        if isinstance(error, CancelledError):
            return PfcoreError(
                "the scheduler cancelled the tasks; run the same command again. Finished work is kept."
            )
        if isinstance(error, ImportError):
            return PfcoreError(
                f"a worker cannot run pfcore: {error}; install pfcore {release()} on every worker"
            )
        return error
