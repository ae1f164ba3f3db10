"""Send batches to the workers, and hand back their results or the reason why there are none."""

import asyncio
import operator
import uuid
import warnings
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any, Self

from dask.task_spec import Task
from distributed import KilledWorker

from pfcore.backends.shipping import ship
from pfcore.cluster.clusters import Connection
from pfcore.cluster.remote import release
from pfcore.cluster.tasks import Batch, PendingCell
from pfcore.cluster.watch import Watch, scheduler_lost
from pfcore.errors import PfcoreError
from pfcore.study.plan import replication_bytes
from pfcore.study.study import Study

# A prepared filter holds its record. A small one rides with each task; a large one is sent once.
_INLINE_BYTES = 2**17
# Preparing traces the model, which costs more than a small task. Each N of a record needs the same one.
_PREPARED_BYTES = 16 * 2**20
# Results beyond these wait on their workers, so a slow disk and a large cluster cannot swamp the driver.
_RESULTS_HELD = 16


class Dispatcher:
    """The tasks in flight. Leaving its context withdraws them."""

    def __init__(self, connection: Connection, studies: Sequence[Study]) -> None:
        self._client: Any = connection.client
        self._expected_threads = connection.expected_threads
        self.watch = Watch(connection, studies)
        self._watching = self._start(self.watch.run())
        self._in_flight: dict[Future[Any], Batch] = {}
        self._places = asyncio.Semaphore(_RESULTS_HELD)
        self._prepared: OrderedDict[tuple[int, int, str], tuple[Any, int]] = OrderedDict()
        self._prepared_bytes = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for future in (self._watching, *self._in_flight):
            with suppress(RuntimeError):  # the client's loop has closed
                future.cancel()
        self._in_flight.clear()
        self._prepared.clear()

    def __len__(self) -> int:
        return len(self._in_flight)

    def threads(self) -> int:
        return max(self.watch.threads, self._expected_threads)

    def has_room(self) -> bool:
        """A task running and one waiting for each thread keeps all busy, and bounds the driver's memory."""
        return len(self) < 2 * self.threads() + 1

    def submit(self, batch: Batch) -> None:
        study, cell = batch.shortfall.part.study, batch.shortfall.cell
        request = {
            "n_particles": cell.n_particles,
            "replications": batch.replications,
            "seed": study.seed,
            "bytes": study.algorithms[batch.shortfall.filter_name].cost(cell.n_particles).bytes
            + len(batch.replications) * replication_bytes(study),
        }
        # The scheduler unpickles each task. Named rather than pickled, the function needs no pfcore there.
        function = Task(None, resolve_name, "pfcore.cluster.remote:run_task")
        future = self._submit(
            "replications", operator.call, function, release(), self._payload(batch.shortfall), request
        )
        self._in_flight[self._start(self._outcome(future))] = batch

    def finished(self, timeout: float) -> Iterator[tuple[Batch, dict[str, Any]]]:
        """The results that are in, after waiting at most `timeout` for one. Failures are raised last."""
        done, _ = wait([self._watching, *self._in_flight], timeout, FIRST_COMPLETED)
        failure = None
        for future in done - {self._watching}:
            batch = self._in_flight.pop(future)
            with suppress(RuntimeError):
                self._client.loop.asyncio_loop.call_soon_threadsafe(self._places.release)
            outcome = CancelledError() if future.cancelled() else future.result()
            if isinstance(outcome, BaseException):
                failure = (batch, outcome)
            else:
                yield batch, outcome
        if self._watching in done:
            self._watching.result()
        if failure:
            raise self._explain(*failure)

    def _start(self, coroutine: Any) -> Future[Any]:
        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)

    def _submit(self, name: str, *call: Any) -> Any:
        if self._client.status != "running":
            raise scheduler_lost(self.watch.address)
        return self._client.submit(*call, key=f"{name}-{uuid.uuid4().hex}")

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

    def _payload(self, shortfall: PendingCell) -> Any:
        (study, records, _), record = shortfall.part, shortfall.cell.record
        key = (id(study), record, shortfall.filter_name)
        if key not in self._prepared:
            payload: Any = ship((study.algorithms[shortfall.filter_name], study.records.at(records, record)))
            if (size := len(payload)) > _INLINE_BYTES:
                # As a task, since scattered data dies with its worker.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    payload = self._submit("record", bytes, payload)
            self._prepared[key] = payload, size
            self._prepared_bytes += size
            while self._prepared_bytes > _PREPARED_BYTES and len(self._prepared) > 2:
                _, (_, freed) = self._prepared.popitem(last=False)
                self._prepared_bytes -= freed
        return self._prepared[key][0]

    def _explain(self, batch: Batch, error: BaseException) -> BaseException:
        if isinstance(error, PfcoreError):
            return type(error)(f"{batch.shortfall}: {error}")
        if isinstance(error, KilledWorker):
            return PfcoreError(
                f"{batch.shortfall}: each worker that took this task died, most likely for lack of memory or "
                "at its job's time limit; give the workers more, or lower N. Finished work is kept."
            )
        if isinstance(error, CancelledError | OSError) and self._client.status != "running":
            return scheduler_lost(self.watch.address)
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
