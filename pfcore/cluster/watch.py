"""Keep an eye on the workers: Dask waits for ever for absent ones, and only warns of unfit ones."""

import asyncio
import time
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

import pfcore
from pfcore.cluster.clusters import Connection
from pfcore.cluster.progress import format_duration
from pfcore.cluster.remote import refusal
from pfcore.errors import PfcoreError
from pfcore.study.plan import check_memory
from pfcore.study.study import Study

_PROBE_SECONDS = 10
# How often the whole cluster may be cut off at work with no result in between. Dask counts only crashes.
_FRUITLESS_GENERATIONS = 4


def scheduler_lost(address: str) -> PfcoreError:
    return PfcoreError(
        f"lost the connection to the scheduler at {address}; run the same command again when it is back. "
        "Finished work is kept."
    )


def _is_busy(worker: dict[str, Any]) -> bool:
    return bool(worker["metrics"].get("task_counts", {}).get("executing"))


class Watch:
    """Its coroutines run on the client's event loop, so that a slow answer never holds up the writer."""

    def __init__(self, connection: Connection, studies: Sequence[Study]) -> None:
        self.threads = 0  # of the workers that run or can take tasks now
        self.address = connection.client.scheduler.address
        self._connection, self._studies = connection, studies
        self._vetted: set[str] = set()
        self._sizes: set[int] = set()
        self._busy: set[str] = set()  # workers seen at a task since the last result
        self._most_workers = 1

    def note_result(self) -> None:
        self._busy.clear()

    async def run(self) -> None:
        """Ends only by raising the reason why the run cannot go on."""
        last_seen, ever = time.monotonic(), False
        while True:
            workers = await self.look()
            self._connection.check()
            self._check_headway(workers)
            if self.threads:
                last_seen, ever = time.monotonic(), True
            elif time.monotonic() - last_seen > self._connection.patience:
                raise self._no_workers(workers, ever)
            # The scheduler describes every worker in its answer, so a large cluster is asked less often.
            await asyncio.sleep(max(1.0, len(workers) / 100) if self.threads else 0.2)

    async def look(self) -> dict[str, Any]:
        """Count the workers, and vet those that are new."""
        client = self._connection.client
        try:
            identity = await asyncio.wait_for(
                client.scheduler.identity(n_workers=-1), max(self._connection.patience, _PROBE_SECONDS)
            )
        except (OSError, AttributeError, RuntimeError):  # a client that has closed has no `scheduler`
            raise scheduler_lost(self.address) from None
        workers = identity["workers"]
        self._vetted &= set(workers)
        # A task that nearly fills a worker's memory makes Dask pause the worker, but goes on running.
        usable = (each for each in workers.values() if each["status"] == "running" or _is_busy(each))
        self.threads = sum(each["nthreads"] for each in usable)
        if new := [address for address in workers if address not in self._vetted]:
            await self._check_versions(new)
            for address in new:
                self._check_memory(address, workers[address]["memory_limit"])
        return workers

    async def _check_versions(self, addresses: list[str]) -> None:
        # The question is put in the standard library's words, which a worker without pfcore understands.
        asking = self._connection.client.run(
            resolve_name, "pfcore:__version__", workers=addresses, on_error="return"
        )
        try:
            answers = await asyncio.wait_for(asking, _PROBE_SECONDS)
        except OSError:
            return  # they are asked again, and each task checks for itself
        for address, answer in answers.items():
            if isinstance(answer, ImportError | AttributeError):
                raise refusal(address, f"no pfcore that it can import ({answer})", pfcore.__version__)
            if isinstance(answer, str):
                if answer != pfcore.__version__:
                    raise refusal(address, f"pfcore {answer}", pfcore.__version__)
                self._vetted.add(address)

    def _check_memory(self, address: str, limit: int | None) -> None:
        if limit and limit not in self._sizes:
            try:
                for study in self._studies:
                    check_memory(study, limit)
            except PfcoreError as error:
                raise PfcoreError(f"{error} (worker {address})") from None
            self._sizes.add(limit)

    def _check_headway(self, workers: dict[str, Any]) -> None:
        """Workers that retire before a task can end would otherwise be replaced for ever."""
        self._most_workers = max(self._most_workers, len(workers))
        self._busy |= {address for address, each in workers.items() if _is_busy(each)}
        if (gone := len(self._busy - set(workers))) > _FRUITLESS_GENERATIONS * self._most_workers:
            raise PfcoreError(
                f"{gone} workers in a row have ended before finishing a task; raise `lifetime` and the jobs' "
                "walltime or memory, or lower N. Finished work is kept."
            )

    def _no_workers(self, workers: dict[str, Any], ever: bool) -> PfcoreError:
        waited = format_duration(self._connection.patience)
        if any(each["status"] == "paused" for each in workers.values()):
            return PfcoreError(f"every worker has been out of memory for {waited}; give the workers more")
        what = "all workers have gone, and no worker came back" if ever else "no workers came"
        return PfcoreError(
            f"{what} to the scheduler at {self.address} in {waited}; {self._connection.advice}. "
            "Finished work is kept."
        )
