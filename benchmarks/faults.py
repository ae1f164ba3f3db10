"""Random faults, each followed by a rerun: the numbers stay, and only what was lost is computed again.

    python benchmarks/faults.py [--faults 200] [--seed 0]

A small study of a user's filter is run again and again, with and without `keep_paths`, on a real scheduler
with worker processes. Each run but the last of a series meets a fault at a random file operation of a random
step: the driver or a worker is killed, or the disk is full.
Between runs, stored files are damaged or deleted.
The filter logs every call, so what was computed is known apart from pfcore's own count.

Drivers and workers are forked from this process, which has loaded the libraries, so a run takes a second.
"""

import argparse
import asyncio
import errno
import faulthandler
import itertools
import logging
import os
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import suppress
from pathlib import Path

import dask.array  # noqa: F401 - xarray would import it in every driver
import distributed
import snakemake.api  # noqa: F401
import xarray as xr

import pfcore
import pfcore.report.writing
from pfcore.cluster import dispatch, driver, tasks  # noqa: F401
from pfcore.pipeline import summaries  # noqa: F401
from pfcore.pipeline.launch import run_workflow
from pfcore.pipeline.run import Run
from pfcore.storage import accumulators, files, layout
from pfcore.storage.task_results import TaskResults

FILTER = """
import os, time

def run(observations, n_particles, rng):
    mark = rng.random()  # it tells this replication from every other
    if log := os.environ.get("FAULTS_LOG"):
        with open(log, "a") as file:
            file.write(f"{mark!r}\\n")
        time.sleep(0.002)
    return {"estimate": rng.normal(size=len(observations)) / n_particles**0.5, "log_likelihood": mark}
"""
ROWS = 16
STUDY = {
    "name": "study",
    "model": "linear_gaussian",
    "records": {"simulate": 2, "steps": 6},
    "filters": {"mine": {"algorithm": "mine.py:run"}},
    "particles": [8, 64],
    "replications": 4 * ROWS + 5,
    "moments": [2],
}
RULES = {
    "records": "make_records",
    "reference": "compute_reference",
    "replications": "run_replications",
    "summary": "summarise_errors",
    "report": "write_report",
}
STEPS = tuple(RULES)
STORES = ("records", "reference", "replications", "summary")
DAMAGE = {
    "deleted": lambda data, _: None,
    "emptied": lambda data, _: b"",
    "cut short": lambda data, place: data[:place],
    "flipped": lambda data, place: data[:place] + bytes([data[place] ^ 2]) + data[place + 1 :],
}
KINDS = ("driver killed", "driver killed", "driver killed", "worker killed", "disk full", "quota reached")
PATIENCE_SECONDS = 120  # a driver that takes longer hangs
REFUSED = 3  # the exit status of a driver that has stopped with a message


def fork(function, *arguments):
    if pid := os.fork():
        return pid
    logging.disable(logging.CRITICAL)
    status = 1
    try:
        status = function(*arguments) or 0
    except BaseException:
        traceback.print_exc(file=sys.__stderr__)
    os._exit(status)


class Cluster:
    """A scheduler and two workers on the loopback address."""

    def __init__(self):
        self.log, file = Path("calls.log").absolute(), Path("address")
        self.scheduler = fork(self._scheduler, file)
        while not file.exists():
            time.sleep(0.02)
        self.address = file.read_text()
        self.workers = [fork(self._worker) for _ in range(2)]

    def _scheduler(self, file):
        async def serve():
            options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
            async with distributed.Scheduler(**options) as scheduler:
                file.with_suffix(".new").write_text(scheduler.address)
                file.with_suffix(".new").rename(file)
                await scheduler.finished()

        asyncio.run(serve())

    def _worker(self):
        async def serve():
            options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
            async with distributed.Worker(self.address, nthreads=1, **options) as worker:
                await worker.finished()

        os.environ["FAULTS_LOG"] = str(self.log)
        asyncio.run(serve())

    def replace_dead_workers(self):
        self.workers = [fork(self._worker) if os.waitpid(pid, os.WNOHANG)[0] else pid for pid in self.workers]

    def calls(self):
        """The replications that have been begun since the last look."""
        with suppress(FileNotFoundError):
            taken = self.log.rename(self.log.with_suffix(".read"))
            return [float(line) for line in taken.read_text().split()]
        return []

    def stop(self):
        for pid in (*self.workers, self.scheduler):
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def drive(cluster, study, until, fault):
    """Run what is left. `fault` is a kind, a step, and the number of the file operation that meets it."""
    kind, step, number = fault or (None, None, -1)
    counts, now = Counter(), [None]
    notes = os.open("notes", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)

    def watch(event, arguments):
        creates = event == "os.mkdir" or (event == "open" and bool((arguments[2] or 0) & os.O_CREAT))
        if not (creates or event in ("os.rename", "os.remove")) or "results" not in str(arguments[0]):
            return
        counts[now[0]] += 1
        if now[0] == step and counts[step] == number:
            os.write(notes, b"met")
            if kind in ("driver killed", "worker killed"):
                os.kill(
                    os.getpid() if kind == "driver killed" else cluster.workers[number % 2], signal.SIGKILL
                )
            elif kind == "quota reached":  # the system then cuts writes short
                resource.setrlimit(resource.RLIMIT_FSIZE, (100, resource.RLIM_INFINITY))
        if kind == "disk full" and event == "open" and counts[step] >= number:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def perform(self, job, needs, plain=Run.perform):
        now[0] = job.step
        plain(self, job, needs)

    Run.perform, sys.stderr = perform, Path(os.devnull).open("w")  # noqa: SIM115
    sys.addaudithook(watch)
    faulthandler.dump_traceback_later(PATIENCE_SECONDS, exit=True, file=sys.__stderr__)
    with distributed.Client(cluster.address, set_as_default=False) as client:
        while any(client.processing().values()) or any(client.run(_executing, on_error="ignore").values()):
            time.sleep(0.01)  # the tasks of a killed driver
        cluster.log.unlink(missing_ok=True)
        try:
            run_workflow(Run([study], "results", client), until=RULES[until])
        except pfcore.PfcoreError as error:
            if kind not in ("disk full", "quota reached") or "make room" not in str(error):
                raise
            return REFUSED
    if not fault:
        os.write(notes, " ".join(str(counts[name]) for name in STEPS).encode())
    return 0


def _executing(dask_worker):
    return len(dask_worker.state.executing)


def stored_marks(folder):
    """By the name of a block's `status` chunk: its finished replications, read without pfcore's checks."""
    marks = {}
    for path in folder.glob("replications.zarr/status/c.*"):
        status = files.decode(path.read_bytes(), "int8", (ROWS,))
        with suppress(FileNotFoundError):
            values = files.decode(
                (path.parents[1] / "log_likelihood" / path.name).read_bytes(), "f8", (ROWS,)
            )
            if status is not None and values is not None:
                marks[tuple(map(int, path.name.split(".")[1:]))] = set(values[status > 0].tolist())
    return marks


def kept_references(folder):
    """Where each undamaged result lies in the file of kept references. One that is computed again moves."""
    places, file = TaskResults(folder, "reference")._places, folder / "shelf/reference.tasks"
    return {
        name: start
        for name, (start, length) in places.items()
        if files.decode_arrays(name.decode(), file.read_bytes()[start : start + length])
    }


def held_by(path):
    """The blocks whose replications a file holds, as the indices of their chunks."""
    if match := re.search(r"replications\.zarr/.*/c\.(\d+)\.(\d+)\.(\d+)\.(\d+)", str(path)):
        return [tuple(map(int, match.groups()))]
    if match := re.search(r"/(\d+)\.[\w-]+\.(\d+)(?:/\w+\.(\d+)-(\d+)\.\d+|\.(\d+)\.held)$", str(path)):
        record, n, first, stop, block = match.groups()
        blocks = [int(block)] if block else range(int(first) // ROWS, -(-int(stop) // ROWS))
        return [(int(record), 0, STUDY["particles"].index(int(n)), each) for each in blocks]
    return []


def damage(folder, chance):
    """Harm one file, of a kind that is drawn first so that the many chunks do not crowd out the rest."""
    kinds = {}
    for path in sorted(folder.rglob("*")):
        if path.is_file() and path.stat().st_size and "logs" not in path.parts:
            kinds.setdefault((path.relative_to(folder).parts[0], path.suffix == ".json"), []).append(path)
    path, how = chance.choice(kinds[chance.choice(sorted(kinds))]), chance.choice(list(DAMAGE))
    content = DAMAGE[how](data := path.read_bytes(), chance.randrange(len(data)))
    path.unlink()
    if content is not None:
        path.write_bytes(content)
    return path, f"file {how}"


def compare(folder, undisturbed):
    found, wanted = pfcore.open_results(folder), pfcore.open_results(undisturbed)
    for name in STORES:
        pair = (tree[name].to_dataset().drop_vars("cpu_seconds", errors="ignore") for tree in (found, wanted))
        xr.testing.assert_equal(*pair)
    if (folder / "report.html").exists():
        assert (folder / "rates.csv").read_bytes() == (undisturbed / "rates.csv").read_bytes()


def status_of(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def series(cluster, study, steps, operations, chance, most, tally):
    """One study from nothing to its end, with a fault in each of `steps`. Returns what went wrong."""
    folder, story, problems, lost = Path("results/study"), [], [], set()
    shutil.rmtree("results", ignore_errors=True)
    for place, step in enumerate([*steps, None]):
        marks = stored_marks(folder)
        if place > 1 and len(story) < most and (not step or chance.random() < 0.7):
            path, how = damage(folder, chance)
            story.append(f"{how}: {path}")
            tally[how] += 1
            lost.update(*(marks.get(block, ()) for block in held_by(path)))
        kept, fault = kept_references(folder), None
        if step and len(story) < most:
            # A step that meets several faults has less left to do at each.
            fault = chance.choice(KINDS), step, chance.randint(1, operations[step] // steps.count(step))
        status = status_of(fork(drive, cluster, study, step or steps[-1], fault))
        if fault and Path("notes").read_text() == "met":
            story.append(fault)
            tally[f"{fault[0]}, in {step}"] += 1
        if status not in (0, REFUSED, -signal.SIGKILL):
            problems.append(f"the driver ended with status {status}")
        cluster.replace_dead_workers()
        if again := set(cluster.calls()) & (set().union(*marks.values()) - lost):
            problems.append(f"{len(again)} stored replications were computed again")
        if not kept.items() <= kept_references(folder).items():
            problems.append("a kept reference was computed again")
        if problems:
            break
    if not problems and status_of(fork(compare, folder, Path(f"undisturbed-{study.get('keep_paths')}"))):
        problems.append("the numbers differ")
    return [f"{problem}, after {story}" for problem in problems]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    # Small blocks, groups and tasks, so that a small study has many of each.
    layout._block_rows, accumulators._GROUP_BLOCKS = lambda _: ROWS, 2
    tasks.LONGEST_TASK_SECONDS, driver._FLUSH_SECONDS = 0.03, 0.01
    chance, tally, problems, started = random.Random(options.seed), Counter(), [], time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("mine.py").write_text(FILTER)
        pfcore.simulate(pfcore.models.LinearGaussian(), 6)  # so that no new worker has to compile it
        cluster = Cluster()
        try:
            studies = [STUDY, STUDY | {"keep_paths": ROWS + 3}]
            operations = []
            for study in studies:
                assert not status_of(fork(drive, cluster, study, "report", None))
                operations.append(dict(zip(STEPS, map(int, Path("notes").read_text().split()), strict=True)))
                assert len(set(cluster.calls())) == 4 * STUDY["replications"]
                Path("results/study").rename(f"undisturbed-{study.get('keep_paths')}")
            for count in itertools.count():
                if (left := options.faults - tally.total()) <= 0:
                    break
                # Drawing takes as long as all the rest, so few studies go on to the report.
                steps = [*STEPS[:2], *STEPS[2:3] * 6, "summary", *STEPS[4:] * (count % 3 == 2)]
                study, sizes = studies[count % 2], operations[count % 2]
                problems += series(cluster, study, steps, sizes, chance, left, tally)
        finally:
            cluster.stop()
    print(*(f"{count:4} {kind}" for kind, count in sorted(tally.items())), *problems, sep="\n")
    seconds = time.monotonic() - started
    print(f"{tally.total()} faults in {count} studies, {seconds:.0f} s: {len(problems)} problems")
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
