"""Send tasks to the workers, and hand back their results or the reason why there are none."""

import asyncio
import operator
import uuid
import warnings
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from pkgutil import resolve_name
from queue import Empty, SimpleQueue
from typing import Any, Self

import cloudpickle
from dask.task_spec import Task
from distributed import KilledWorker

from pfcore.backends.shipping import ship
from pfcore.cluster.calls import Call, Finished, Shared
from pfcore.cluster.clusters import Connection
from pfcore.cluster.remote import release
from pfcore.cluster.signals import heed_stop
from pfcore.cluster.watch import Watch, scheduler_lost
from pfcore.errors import PfcoreError
from pfcore.study.study import Study
from pfcore.study.tasks import labelled_error

# A small shared argument rides with each task; a large one is sent once.
_INLINE_BYTES = 2**17
_PICKLED_BYTES = 16 * 2**20
# Results beyond these wait on their workers, so a slow disk and a large cluster cannot swamp the driver.
_RESULTS_HELD = 16


class Dispatcher:
    """The tasks in flight on a cluster. Leaving its context withdraws them.

    Each worker's memory is checked against `studies`.
    """

    def __init__(self, connection: Connection, studies: Sequence[Study] = ()) -> None:
        self._client: Any = connection.client
        self._expected_threads = connection.expected_threads
        self.watch = Watch(connection, studies)
        self._in_flight: dict[Future[Any], list[tuple[str, Any]]] = {}  # each call's label and tag
        self._ended: SimpleQueue[Future[Any]] = SimpleQueue()
        self._places = asyncio.Semaphore(_RESULTS_HELD)
        self._pickled: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._pickled_bytes = 0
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
        return max(self.watch.threads, self._expected_threads)

    def has_room(self) -> bool:
        """A task running and one waiting for each thread keeps all busy, and bounds the driver's memory."""
        return len(self) < 2 * self.threads() + 1

    def submit(self, name: str, calls: Sequence[Call], urgent: bool = False) -> None:
        shared = {each.key: each for call in calls for each in call.shared}
        places = {key: place for place, key in enumerate(shared)}
        pickled = cloudpickle.dumps(
            [(c.function, [places[each.key] for each in c.shared], c.arguments, c.bytes) for c in calls]
        )
        # The scheduler unpickles each task. Named rather than pickled, the function needs no pfcore there.
        function = Task(None, resolve_name, "pfcore.cluster.remote:run_task")
        payloads = [self._payload(each) for each in shared.values()]
        task = self._submit(name, operator.call, function, release(), pickled, payloads, priority=int(urgent))
        future = self._start(self._outcome(task))
        self._in_flight[future] = [(call.label, call.tag) for call in calls]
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
            calls = self._in_flight.pop(future)
            with suppress(RuntimeError):
                self._client.loop.asyncio_loop.call_soon_threadsafe(self._places.release)
            outcome = CancelledError() if future.cancelled() else future.result()
            if isinstance(outcome, BaseException):
                failure = failure or (calls[0][0], outcome)
                continue
            for (_, tag), (result, seconds) in zip(calls, outcome.results, strict=False):
                yield Finished(tag, result, seconds)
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
        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)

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

    def _payload(self, shared: Shared) -> Any:
        if shared.key not in self._pickled:
            payload: Any = ship(shared.make())
            if (size := len(payload)) > _INLINE_BYTES:
                payload = self._submit("shared", bytes, payload)  # since scattered data dies with its worker
            self._pickled[shared.key] = payload, size
            self._pickled_bytes += size
            while self._pickled_bytes > _PICKLED_BYTES and len(self._pickled) > 4:
                _, (_, freed) = self._pickled.popitem(last=False)
                self._pickled_bytes -= freed
        self._pickled.move_to_end(shared.key)
        return self._pickled[shared.key][0]

    def _explain(self, label: str, error: BaseException) -> BaseException:
        if isinstance(error, KilledWorker):
            error = PfcoreError(
                "each worker that took this task died: for lack of memory, at its job's time limit, or in "
                "a library that your code calls; give the workers more, or lower N. Finished work is kept."
            )
        if isinstance(error, PfcoreError):
            return labelled_error(label, error)
        # A worker that has just joined may have failed before it was vetted.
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
