"""Watch the workers. Dask itself waits for ever for absent ones, and only warns about unfit ones."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, NamedTuple

from pfcore.backends.shipping import ship
from pfcore.cluster.dask_internals import WorkerState, worker_states
from pfcore.cluster.remote import Packer, check_worker, installed, wrong_pfcore
from pfcore.errors import PfcoreError
from pfcore.inputs.durations import format_duration
from pfcore.study.plan import check_memory
from pfcore.study.study import Study
from pfcore.version import __version__

_PROBE_SECONDS = 10
# How often all workers may be cut off at work with no result in between. Dask counts only crashes.
_FRUITLESS_GENERATIONS = 4


class Connection(NamedTuple):
    """A client, and what to expect of its cluster."""

    client: Any
    expected_threads: int  # how many worker threads pfcore has asked for
    patience: float  # seconds to go without a worker
    advice: str  # what to do if none comes
    check: Callable[[], None] = lambda: None  # raises if no worker can come any more
    may_adapt: bool = False  # someone else runs the cluster, and may scale it by the work in its queue


def scheduler_lost(address: str) -> PfcoreError:
    return PfcoreError(
        f"lost the connection to the scheduler at {address}; run the same command again when it is back. "
        "Finished work is kept."
    )


class Watch:
    """Counts the workers, and checks that each new one can run the filters of `studies`.

    Its coroutines run on the client's event loop, so that a slow answer never holds up the writer.
    """

    def __init__(self, connection: Connection, studies: Sequence[Study]) -> None:
        self.threads = 0  # of the workers that run or can take tasks now
        self.address = connection.client.scheduler.address
        self._connection, self._studies, self._installed = connection, studies, installed()
        self._checked: set[str] = set()
        self._sizes: set[int] = set()  # memory limits that are known to be enough
        self._busy: set[str] = set()  # workers seen at a task since the last result
        self._most_workers = 1

    def note_result(self) -> None:
        self._busy.clear()

    async def run(self) -> None:
        """Watch until the run cannot go on, and raise the reason."""
        last_seen, ever = time.monotonic(), False
        while True:
            workers = await self.look()
            self._connection.check()
            self._check_progress(workers)
            if self.threads:
                last_seen, ever = time.monotonic(), True
            elif time.monotonic() - last_seen > self._connection.patience:
                raise self._no_workers(workers, ever)
            # The scheduler describes every worker in its answer, so a large cluster is asked less often.
            await asyncio.sleep(max(1.0, len(workers) / 100) if self.threads else 0.2)

    async def look(self) -> dict[str, WorkerState]:
        """Count the workers, and check those that are new."""
        try:
            workers = await asyncio.wait_for(
                worker_states(self._connection.client), max(self._connection.patience, _PROBE_SECONDS)
            )
        except (OSError, AttributeError, RuntimeError):  # a client that has closed has no `scheduler`
            raise scheduler_lost(self.address) from None
        self._checked &= set(workers)
        # A task that nearly fills a worker's memory makes Dask pause the worker, but goes on running.
        usable = (each for each in workers.values() if each.status == "running" or each.is_busy)
        self.threads = sum(each.threads for each in usable)
        if new := [address for address in workers if address not in self._checked]:
            await self._check_software(new)
            for address in new:
                self._check_memory(address, workers[address].memory_limit)
        return workers

    async def _ask(self, addresses: list[str], name: str) -> dict[str, Any]:
        """The value of a name on each worker, or the error that it raises. This works without pfcore."""
        asking = self._connection.client.run(resolve_name, name, workers=addresses, on_error="return")
        try:
            return await asyncio.wait_for(asking, _PROBE_SECONDS)
        except OSError:
            return {}  # they are asked again, and each task makes the same check

    async def _check_software(self, addresses: list[str]) -> None:
        for address, answer in (await self._ask(addresses, "pfcore.cluster.remote:INSTALLED")).items():
            if isinstance(answer, dict):
                is_other_python = answer["Python"] != self._installed["Python"]
                check_worker(address, answer, self._installed, is_other_python and self._sends_code)
                self._checked.add(address)
            elif isinstance(answer, ImportError | AttributeError | SyntaxError):
                version = (await self._ask([address], "pfcore:__version__")).get(address, answer)
                has = f"no pfcore that it can import ({answer})"
                if isinstance(version, str) and version != __version__:
                    has = f"pfcore {version}"
                elif isinstance(version, str):
                    has = f"another commit or a broken copy of pfcore ({answer})"
                raise wrong_pfcore(address, has, __version__)

    @cached_property
    def _sends_code(self) -> bool:
        packer = Packer()
        ship([list(study.algorithms.values()) for study in self._studies], packer.reduce)
        return packer.has_code

    def _check_memory(self, address: str, limit: int | None) -> None:
        if limit and limit not in self._sizes:
            try:
                for study in self._studies:
                    check_memory(study, limit)
            except PfcoreError as error:
                raise PfcoreError(f"{error} (worker {address})") from None
            self._sizes.add(limit)

    def _check_progress(self, workers: dict[str, WorkerState]) -> None:
        """Workers that retire before a task can end would otherwise be replaced for ever."""
        self._most_workers = max(self._most_workers, len(workers))
        self._busy |= {address for address, each in workers.items() if each.is_busy}
        if (gone := len(self._busy - set(workers))) > _FRUITLESS_GENERATIONS * self._most_workers:
            raise PfcoreError(
                f"{gone} workers in a row have ended before finishing a task; raise `lifetime` and the jobs' "
                "walltime or memory, or lower N. Finished work is kept."
            )

    def _no_workers(self, workers: dict[str, WorkerState], ever: bool) -> PfcoreError:
        waited = format_duration(self._connection.patience)
        if any(each.status == "paused" for each in workers.values()):
            return PfcoreError(f"every worker has been out of memory for {waited}; give the workers more")
        what = "all workers have gone, and no worker came back" if ever else "no workers came"
        return PfcoreError(
            f"{what} to the scheduler at {self.address} in {waited}; {self._connection.advice}. "
            "Finished work is kept."
        )
