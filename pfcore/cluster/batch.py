"""Workers as jobs of a batch system.

dask-jobqueue writes the job scripts, and Dask decides how many jobs there should be. pfcore runs the batch
system's commands itself. Left alone, Dask would submit all jobs at once, repeat a refused one without a
pause, and never notice one that dies before its worker connects.
"""

import asyncio
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Adaptive, Security

from pfcore.cluster import canceller, dask_internals
from pfcore.cluster.batch_systems import BatchSystem, Command
from pfcore.cluster.progress import say
from pfcore.cluster.settings import JobRange
from pfcore.cluster.signals import made_whole
from pfcore.errors import PfcoreError

_ROUND_SECONDS = 0.5
_COMMAND_SECONDS = 120
_CLOSE_SECONDS = 10
_BACK_OFF_SECONDS = (15.0, 60.0)  # after a refusal: at first, and at most
_LISTING_SECONDS = (3.0, 60.0)  # between looks at the queue: just after a submission, and at most
_SPARE_JOBS = 5  # replacements in a row, with no worker connecting in between


class CommandError(RuntimeError):
    """A command of the batch system failed. The message is what it said."""


async def _output_of(command: Command, environment: dict[str, str] | None = None) -> str:
    try:
        done = await asyncio.to_thread(
            subprocess.run,
            command.words,
            input=command.input or "",
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            timeout=_COMMAND_SECONDS,
            start_new_session=True,  # Ctrl-C must not stop a submission before it has told the job's id
        )
    except subprocess.TimeoutExpired:
        raise CommandError(f"no answer in {_COMMAND_SECONDS} s") from None
    except OSError as error:
        raise CommandError(str(error)) from None
    if done.returncode:
        said = " ".join(f"{done.stderr} {done.stdout}".split())
        raise CommandError(said or f"it ended with status {done.returncode} and no message")
    return done.stdout


@dataclass
class _Slot:
    """One job that Dask wants, through all the submissions that it takes."""

    job: Any
    id: str | None = None  # while it is with the batch system
    last_id: str | None = None  # of the last submission that was taken for dead
    seen: float | None = None  # when one of its workers was last connected
    missed: bool = False  # the latest listing of the queue did not show it
    died: bool = False  # its last submission ended before any worker connected


class Submitter:
    """Puts the jobs that Dask asks for into the queue, at a pace that the site can bear.

    `note` sends a line to the canceller. All methods but `check` run on the cluster's event loop.
    """

    def __init__(self, system: BatchSystem, note: Callable[[str], None]) -> None:
        self._system, self._note = system, note
        self._slots: dict[str, _Slot] = {}
        self._turn = asyncio.Lock()  # one command runs at a time, and none is cut short
        self._stopped = self._refused = False
        self._back_off = self._next_try = self._last_submitted = self._last_listed = 0.0
        self._spares = _SPARE_JOBS
        self._last_death = self._failure = ""
        self._listing_works = False  # it has shown a job of this run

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
        async with self._turn:
            await self._listed()  # the first job should be there now, which shows that the listing works
        while not self._stopped:
            await cluster  # Dask forgets a job whose worker has gone, and asks for another only when awaited
            async with self._turn:
                await self._notice_ends(dask_internals.worker_names(cluster))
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
                except (OSError, CommandError) as error:
                    self._pause(error)
        if self._slots and not self._spares and all(s.died and not s.id for s in self._slots.values()):
            self._give_up()

    async def _submit(self, slot: _Slot) -> None:
        with slot.job.job_file() as script:
            output = await _output_of(self._system.submit_command(slot.job, script))
        slot.id, slot.missed = self._system.job_id(slot.job, output), False
        if not slot.id:
            raise CommandError(f'its answer holds no job id: "{output.strip()}"')
        self._note(f"+{slot.id}")
        self._spares -= slot.died
        self._back_off, self._last_submitted = 0.0, time.monotonic()

    def _pause(self, error: Exception) -> None:
        first, longest = _BACK_OFF_SECONDS
        self._back_off = min(max(2 * self._back_off, first), longest)
        self._next_try = time.monotonic() + self._back_off
        if not self._refused:
            held = sum(bool(slot.id) for slot in self._slots.values())
            say(f"a further job was refused ({error!s:.400}); going on with {held}, and asking again later")
        self._refused = True

    async def _cancel(self, slot: _Slot) -> None:
        with suppress(CommandError):  # the canceller then tries again at the end
            if slot.id:
                await _output_of(Command([*self._system.cancel_words(), slot.id]), self._system.environment())
                self._note(f"-{slot.id}")
        slot.id = slot.seen = None

    async def _notice_ends(self, connected: set[str]) -> None:
        now = time.monotonic()
        patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        unseen = []
        for slot in list(self._slots.values()):
            if not connected.isdisjoint(slot.job.worker_names):
                if slot.seen is None:
                    self._spares, self._failure = _SPARE_JOBS, ""
                slot.seen, slot.died = now, False
                slot.id = slot.id or slot.last_id  # a job that was wrongly taken for dead
            elif slot.id and slot.seen is None:
                unseen.append(slot)
            elif slot.seen and len(slot.job.worker_names) > 1 and now - slot.seen > patience:
                await self._cancel(slot)  # Dask does this only for a job of one worker
        shortest, longest = _LISTING_SECONDS
        gap = min(max((now - self._last_submitted) / 4, shortest), longest)
        if unseen and now > self._last_listed + gap and now > self._last_submitted + shortest:
            self._last_listed = now
            await self._find_dead(unseen)

    async def _listed(self) -> set[str] | None:
        """The ids of this run's jobs that are in the queue, or None if the batch system does not answer."""
        system = self._system
        try:
            queue = await _output_of(system.listing_command(), system.environment())
        except CommandError as error:
            return set() if system.empty_queue and re.search(system.empty_queue, str(error)) else None
        numbers = set(re.findall(r"\d+", queue))
        listed = {s.id for s in self._slots.values() if s.id and s.id.partition(".")[0] in numbers}
        self._listing_works |= bool(listed)
        return listed

    async def _find_dead(self, slots: list[_Slot]) -> None:
        """Replace a job that two listings in a row have not shown.

        It is not cancelled before the run ends, since a listing can be wrong.
        """
        if (listed := await self._listed()) is None:
            return
        for slot in slots:
            if slot.id and slot.id not in listed and slot.missed:
                self._note(f"?{slot.id}")
                self._last_death = slot.last_id = slot.id
                slot.id, slot.died = None, True
            slot.missed = slot.id not in listed

    def _give_up(self) -> None:
        """Stop the run if the jobs are known to have ended. Otherwise `wait` decides when to stop."""
        logs = self._system.log_directory
        files = list(Path(logs).glob(f"*-{self._last_death}.err"))
        if not files and not self._listing_works:
            return
        last_words = ""
        with suppress(OSError, IndexError):
            line = files[0].read_text(errors="replace").strip().splitlines()[-1]
            last_words = f' (job {self._last_death}: "{line:.200}")'
        self._failure = (
            f"the jobs keep ending before their workers connect{last_words}; see their logs in {logs}, "
            "and check the cluster file's options. Finished work is kept."
        )


def _job_class(base: Any, submitter: Submitter, keys: Security | None) -> Any:
    class Job(base):
        """A job of dask-jobqueue that leaves submitting and cancelling to the submitter."""

        def __init__(self, *arguments: Any, security: Security | None = None, **options: Any) -> None:
            super().__init__(*arguments, security=keys or security, **options)

        async def start(self) -> None:
            submitter.add(self)
            await dask_internals.mark_started(self)

        async def close(self) -> None:
            await submitter.remove(self)
            await dask_internals.mark_closed(self)

        @property
        def worker_names(self) -> list[str]:
            count = self.worker_processes
            return [f"{self.name}-{index}" for index in range(count)] if count > 1 else [str(self.name)]

    return Job


def _adapt(cluster: Any, jobs: JobRange, processes: int) -> None:
    class WholeJobs(Adaptive):
        """Dask counts workers, and would cancel a queued job of eight whenever it needs only seven."""

        async def target(self) -> int:
            return processes * math.ceil(await super().target() / processes)

    # Only a few tasks for each thread are in flight, and the default target would take that for a study
    # that is nearly done. A job is given up after ten idle seconds.
    cluster.adapt(
        WholeJobs,
        minimum_jobs=jobs.minimum,
        maximum_jobs=jobs.maximum,
        target_duration="200ms",
        wait_count=10,
        worker_key=_job_of if processes > 1 else None,
    )


def _job_of(worker: Any) -> str:
    return str(worker.name).rpartition("-")[0]


@contextmanager
def batch_cluster(
    system: BatchSystem, jobs: JobRange, holds_gil: bool
) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yield the cluster, and a function that raises if its jobs keep dying. All are cancelled on leaving."""
    system.check()
    command = shlex.split(system.cluster_class.job_cls.submit_command)[0]
    if not shutil.which(command):
        raise PfcoreError(
            f"kind {system.kind}: `{command}` is not on the PATH; run on a node that can submit jobs"
        )
    with ExitStack() as stack:
        closing = stack.enter_context(ExitStack())  # the cluster closes after its jobs have been cancelled
        with _explained(f"the {system.kind} cluster cannot start"):
            note = stack.enter_context(_canceller(system))
            submitter, arguments, keys = Submitter(system, note), system.cluster_arguments(holds_gil), None
            if arguments["security"] is True:
                arguments["security"], keys = _write_keys(system.key_directory, note)
            job_class = _job_class(system.cluster_class.job_cls, submitter, keys)
            cluster = made_whole(
                closing,
                lambda: system.cluster_class(job_cls=job_class, **arguments),
                lambda cluster: dask_internals.close_once(cluster, _CLOSE_SECONDS),
            )
        if not arguments["scheduler_options"]["dashboard"]:
            dask_internals.load_dashboard_on_demand(cluster)
        stack.callback(cluster.sync, submitter.stop)
        # One job is submitted even for a minimum of 0, so that a refusal is reported at once.
        with _explained(f"`{command}` did not take the job"):
            cluster.sync(_ask_for, cluster, max(jobs.minimum, 1))
            cluster.sync(submitter.submit_first)
        if jobs.minimum < jobs.maximum:
            _adapt(cluster, jobs, arguments["processes"])
        keeper = asyncio.run_coroutine_threadsafe(
            submitter.keep_up(cluster), dask_internals.event_loop(cluster)
        )
        stack.callback(keeper.cancel)
        stack.callback(cluster.sync, submitter.stop)  # before the keeper can be cut off in a submission

        def check() -> None:
            if keeper.done() and not keeper.cancelled():
                keeper.result()
            submitter.check()

        yield cluster, check


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, ValueError, TypeError) as error:
        cause = " ".join(str(error).split())
        raise PfcoreError(f"{what}: {cause:.400}; check the cluster file's options") from None


async def _ask_for(cluster: Any, jobs: int) -> None:
    cluster.scale(jobs=jobs)
    await cluster


def _write_keys(folder: str, note: Callable[[str], None]) -> tuple[Security, Security]:
    """Make TLS keys for the run, and write the workers' to files that only the user can read.

    The first result is for this process. The second is for the jobs, whose shell expands `~` and variables
    in the name of the folder.
    """
    made, names = Security.temporary(), {}
    here = os.path.expanduser(os.path.expandvars(folder))  # noqa: PTH111
    for field in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        descriptor, path = tempfile.mkstemp(prefix=f".pfcore-{field}-", dir=here)
        note(f"!{path}")
        with os.fdopen(descriptor, "w") as file:
            file.write(getattr(made, field))
        setattr(made, field, path)
        names[field] = f"{folder}/{Path(path).name}"
    return made, Security(require_encryption=True, **names)


@contextmanager
def _canceller(system: BatchSystem) -> Iterator[Callable[[str], None]]:
    """Run the canceller, and yield a function that sends it a line. Leaving waits until it has finished."""
    with subprocess.Popen(
        [sys.executable, "-I", canceller.__file__, *system.cancel_words()],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env=system.environment(),
        bufsize=0,
        start_new_session=True,
    ) as process:

        def send(line: str) -> None:
            assert process.stdin
            process.stdin.write(os.fsencode(f"{line}\n"))

        yield send
