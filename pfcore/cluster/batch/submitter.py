"""Put the jobs that Dask asks for into the site's queue, at a pace that the site can bear.

Dask decides how many jobs there should be. Left to itself, it would submit them all at once, repeat a
refused one without a pause, and never notice one that dies before its worker connects.
"""

import asyncio
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta

from pfcore.cluster.progress import say
from pfcore.errors import PfcoreError

_ROUND_SECONDS = 0.5
_COMMAND_SECONDS = 120
_BACK_OFF_SECONDS = (15.0, 60.0)  # after a refusal: at first, and at most
_LISTING_SECONDS = (3.0, 60.0)  # between looks at the queue: just after a submission, and at most
_SPARE_JOBS = 5  # replacements in a row, with no worker connecting in between


def cause_of(error: BaseException) -> str:
    """What a batch system's command said, without dask-jobqueue's frame around it."""
    return f"{' '.join(str(error).rpartition('stderr:')[2].split()) or 'no answer':.400}"


@dataclass
class _Slot:
    """One job that Dask wants, through all the submissions that it takes."""

    job: Any
    id: str | None = None  # while it is with the batch system
    seen: float | None = None  # when one of its workers was last connected
    died: bool = False  # its last submission ended before any worker connected


class Submitter:
    """All but `check` runs on the cluster's event loop.

    `listing` is the command that lists the queue, and `note` is told of each job as the canceller reads it.
    """

    def __init__(self, listing: list[str], logs: str) -> None:
        self.note: Callable[[str], None] = lambda _: None
        self._listing, self._logs = listing, logs
        self._slots: dict[str, _Slot] = {}
        self._turn = asyncio.Lock()  # one command at a time, and none is cut short
        self._stopped = False
        self._back_off = self._next_try = self._last_submitted = self._last_listed = 0.0
        self._refused = False
        self._spares = _SPARE_JOBS
        self._last_death = self._failure = ""

    def add(self, job: Any) -> None:
        self._slots[job.name] = _Slot(job)

    async def remove(self, job: Any) -> None:
        async with self._turn:
            if (slot := self._slots.get(job.name)) and slot.job is job and not self._stopped:
                await self._cancel(self._slots.pop(job.name))

    async def stop(self) -> None:
        """Submit nothing more. A submission under way is awaited, or its job would have no known id."""
        self._stopped = True
        async with self._turn:
            pass

    def check(self) -> None:
        """Raise if no job is left and none will be submitted."""
        if self._failure:
            raise PfcoreError(self._failure)

    async def submit_first(self) -> None:
        """A refusal of the very first job most likely means a wrong option, so it is raised."""
        async with self._turn:
            await self._submit(next(iter(self._slots.values())))

    async def keep_up(self, cluster: Any) -> None:
        while not self._stopped:
            await cluster  # Dask forgets a job whose worker has gone, and asks for another only when awaited
            async with self._turn:
                await self._notice_ends({str(each.name) for each in cluster.scheduler.workers.values()})
            await self._submit_waiting()
            await asyncio.sleep(_ROUND_SECONDS)

    async def _submit_waiting(self) -> None:
        for name, slot in list(self._slots.items()):
            async with self._turn:
                if self._stopped or time.monotonic() < self._next_try:
                    return
                if slot.id or self._slots.get(name) is not slot or (slot.died and not self._spares):
                    continue
                try:
                    await self._submit(slot)
                except (OSError, RuntimeError, ValueError) as error:
                    self._pause(cause_of(error))
        if self._slots and not self._spares and all(s.died and not s.id for s in self._slots.values()):
            self._failure = (
                f"the jobs keep ending before their workers connect{self._last_words()}; see their logs in "
                f"{self._logs}, and check the cluster file's options. Finished work is kept."
            )

    async def _submit(self, slot: _Slot) -> None:
        slot.id = await asyncio.wait_for(slot.job.submit(), _COMMAND_SECONDS)
        self.note(f"+{slot.id}")
        self._spares -= slot.died
        self._back_off, self._last_submitted = 0.0, time.monotonic()

    def _pause(self, cause: str) -> None:
        first, longest = _BACK_OFF_SECONDS
        self._back_off = min(max(2 * self._back_off, first), longest)
        self._next_try = time.monotonic() + self._back_off
        if not self._refused:
            held = sum(bool(slot.id) for slot in self._slots.values())
            say(f"a further job was refused ({cause}); going on with {held}, and asking again now and then")
        self._refused = True

    async def _cancel(self, slot: _Slot) -> None:
        with suppress(OSError, RuntimeError):  # the canceller then tries again at the end
            if slot.id:
                await asyncio.wait_for(slot.job.cancel(slot.id), _COMMAND_SECONDS)
                self.note(f"-{slot.id}")
        slot.id = slot.seen = None

    async def _notice_ends(self, connected: set[str]) -> None:
        now = time.monotonic()
        patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        unseen = []
        for slot in [slot for slot in self._slots.values() if slot.id]:
            if not connected.isdisjoint(slot.job.worker_names):
                if slot.seen is None:
                    self._spares, self._failure = _SPARE_JOBS, ""
                slot.seen, slot.died = now, False
            elif slot.seen is None:
                unseen.append(slot)
            elif len(slot.job.worker_names) > 1 and now - slot.seen > patience:
                await self._cancel(slot)  # Dask does this only for a job of one worker
        shortest, longest = _LISTING_SECONDS
        gap = min(max((now - self._last_submitted) / 4, shortest), longest)
        if unseen and now > self._last_listed + gap and now > self._last_submitted + shortest:
            self._last_listed = now
            await self._find_dead(unseen)

    async def _find_dead(self, slots: list[_Slot]) -> None:
        try:
            queue = await asyncio.wait_for(slots[0].job.call(self._listing), _COMMAND_SECONDS)
        except (OSError, RuntimeError, ValueError):
            return  # with no answer, no job is taken for dead
        listed = set(re.findall(r"\d+", queue))
        for slot in slots:
            if slot.id and slot.id.partition(".")[0] not in listed:
                self._last_death, slot.died = slot.id, True
                await self._cancel(slot)  # in case the listing has only missed it

    def _last_words(self) -> str:
        """The end of the last dead job's log, where the system names a log by its job."""
        for log in Path(self._logs).glob(f"*-{self._last_death}.err"):
            with suppress(OSError, IndexError):
                line = log.read_text(errors="replace").strip().splitlines()[-1]
                return f' (job {self._last_death}: "{line:.200}")'
        return ""
