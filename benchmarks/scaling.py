"""How much of the kernel's speed survives Dask and the store, and how many workers a driver can feed.

    python benchmarks/scaling.py [--cores 2] [--scale 1]

It takes about three minutes and needs an otherwise idle machine. Each figure is a ratio within this run.
Every study runs in a fresh process, and its time includes the cluster's start, compilation, the last check
of the store and the shutdown. `--scale 0.02` only shows that the script works.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STEPS = 250
LARGE_N = 8192


def growth_study(n_particles, replications, steps=STEPS):
    from pfcore.study.loading import load_study

    records = {"simulate": 1, "steps": steps}
    return load_study(
        {
            "name": "scaling",
            "model": "growth",
            "records": records,
            "particles": [n_particles],
            "replications": replications,
        }
    )


def kernel_seconds(n_particles, duration):
    """Wall seconds of one replication on one core, compiled, with no Dask and no store."""
    from pfcore.compiler.kernels.prepared import prepare_filter
    from pfcore.study.records import make_records

    study = growth_study(n_particles, 1)
    (options,) = study.filters.values()
    prepared = prepare_filter(study.model, make_records(study)["observation"].values[0], None, options)
    batch = list(range(max(10**5 // n_particles, 1)))
    prepared.run(n_particles, replications=[0], seed=0, record=0)
    started, count = time.perf_counter(), 0
    while not count or time.perf_counter() - started < duration:
        prepared.run(n_particles, replications=batch, seed=0, record=0)
        count += len(batch)
    return (time.perf_counter() - started) / count


def drive(n_particles, replications, cores, steps=STEPS, singly=False):
    """Be the driver of one study, and measure it. `singly` gives each replication a task of its own."""
    from pfcore.cluster import driver, tasks
    from pfcore.storage.writer import Writer
    from pfcore.study.records import make_records

    writer_seconds = 0.0

    def timed(method):
        def wrapper(*arguments):
            nonlocal writer_seconds
            started = time.perf_counter()
            method(*arguments)
            writer_seconds += time.perf_counter() - started

        return wrapper

    marks = []  # at each result: the driver's CPU time, the writer's wall time, and the task's CPU time
    add = timed(Writer.add)
    Writer.add = lambda *given: (add(*given), marks.append((time.process_time(), writer_seconds, given[-1])))
    Writer.flush = timed(Writer.flush)
    if singly:
        tasks.LONGEST_TASK_SECONDS = 1e-9
    study = growth_study(n_particles, replications, steps)
    records = make_records(study)
    with tempfile.TemporaryDirectory() as results:
        folder = Path(results) / "scaling"
        started = time.perf_counter()
        driver.replicate([(study, records, folder)], cores=cores)
        seconds = time.perf_counter() - started
        files = sum(path.is_file() for path in folder.rglob("*"))
    between = max(len(marks) - 1, 1)
    return {
        "seconds": seconds,
        "files": files,
        "tasks": len(marks),
        "in kernel": sum(mark[2] for mark in marks) / (cores * seconds),
        "peak": peak_megabytes(),
        "driver": (marks[-1][0] - marks[0][0]) / between,
        "writer": (marks[-1][1] - marks[0][1]) / between,
    }


def peak_megabytes():
    # On Linux `ru_maxrss` starts from the parent's size, which would hide growth.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_fresh_process(*arguments):
    done = subprocess.run(
        [sys.executable, __file__, "--drive", json.dumps(arguments)], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def efficiency(n_particles, replications, cores, duration):
    """The study, between two timings of the kernel."""
    before = kernel_seconds(n_particles, duration)
    run = in_fresh_process(n_particles, replications, cores)
    each = (before + kernel_seconds(n_particles, duration)) / 2
    return {**run, "each": each, "efficiency": replications * each / (cores * run["seconds"])}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the size of every study")
    parser.add_argument("--drive", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.drive:
        return print(json.dumps(drive(*json.loads(options.drive))))

    cores, scale = options.cores, options.scale
    duration, many = 4 * scale, round(10**5 * scale)
    replications = max(round(75 * scale * cores / kernel_seconds(LARGE_N, duration)), 2)
    long = efficiency(LARGE_N, replications, cores, duration)
    small = efficiency(100, many, cores, duration)
    tenth = in_fresh_process(100, many // 10, cores)
    empty = in_fresh_process(1, max(round(3000 * scale), 20), cores, 2, True)

    growth = small["peak"] / tenth["peak"]
    lines = [
        (
            f"N = {LARGE_N}, {replications:,} replications, {long['seconds']:.0f} s: "
            f"share of {cores} × the kernel's speed",
            f"{long['efficiency']:.0%}",
            "at least 85%",
            long["efficiency"] >= 0.85,
        ),
        (
            f"N = 100, {many:,} replications, {small['seconds']:.0f} s: the same share",
            f"{small['efficiency']:.0%}",
            "at least 60%",
            small["efficiency"] >= 0.6,
        ),
        (
            f"driver's peak memory, {small['peak']:.0f} MB, over that at {many // 10:,} replications",
            f"{growth:.2f}",
            "at most 1.5",
            growth <= 1.5,
        ),
        (f"files for {many:,} replications", f"{small['files']:,}", "under 2,000", small["files"] < 2000),
    ]
    for what, figure, target, met in lines:
        print(f"{what}: {figure} ({target}: {'met' if met else 'MISSED'})")

    # Unlike the shares above, this one holds when the machine's own speed drifts during the run.
    print(
        f"The workers spent {long['in kernel']:.0%} and {small['in kernel']:.0%} of that time in the kernel."
    )
    print(f"\nA task with no work costs the driver and its scheduler {1e3 * empty['driver']:.1f} ms of CPU.")
    print(
        "| N | kernel per task | driver per task | of which the writer | worker threads fed |\n"
        "|---|---|---|---|---|"
    )
    for n_particles, count, run in ((LARGE_N, replications, long), (100, many, small)):
        work = count * run["each"] / run["tasks"]
        cost = max(run["driver"], run["writer"], 1e-9)
        times = " | ".join(f"{1e3 * each:.1f} ms" for each in (work, run["driver"], run["writer"]))
        print(f"| {n_particles} | {times} | {work / cost:.0f} |")
    return None


if __name__ == "__main__":
    main()
