"""How far one driver scales: in workers, in replications, in records, and for a filter in Python.

    python benchmarks/scaling.py [threads] [million] [references] [own] [quick] [--scale 1]

Each study is a whole `pfcore run` in a fresh process, from its first import to the report. All but `million`
need an otherwise idle machine with two cores or more. `--scale 0.05` only shows that the script works.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml

SLEEP = 0.5
SLEEPER = f"""
import time

def run(observations, n_particles, rng):
    time.sleep({SLEEP})
    return rng.normal(size=len(observations)) / n_particles**0.5
"""
# The loop over particles is Python's, so it holds the interpreter's lock throughout.
PLAIN_PYTHON = """
import math

def run(observations, n_particles, rng):
    x, means = rng.normal(size=n_particles).tolist(), []
    for (y,) in observations.tolist():
        x = [0.9 * each + noise for each, noise in zip(x, rng.normal(size=n_particles).tolist())]
        weights = [math.exp(-0.5 * (y - each) ** 2) for each in x]
        total = sum(weights)
        means.append(sum(w * each for w, each in zip(weights, x)) / total)
        x = [x[i] for i in rng.choice(n_particles, n_particles, p=[w / total for w in weights])]
    return means
"""


def drive(figures_file, arguments):
    """Be `pfcore run`, and note what the driver, with its scheduler, has used."""
    from pfcore.cli import command
    from pfcore.cluster import session

    marks, runner = [], session.ClusterSession.runner  # for each task: its name, and the CPU time so far

    def counting(*given, **options):
        from pfcore.cluster.dispatch import Dispatcher

        session.ClusterSession.runner, submit = runner, Dispatcher.submit
        Dispatcher.submit = lambda self, name, *rest, **keys: (
            marks.append((name, time.process_time())),
            submit(self, name, *rest, **keys),
        )
        return runner(*given, **options)

    session.ClusterSession.runner = counting
    sys.argv[1:] = arguments
    status = command()
    during = [cpu for name, cpu in marks if name in ("replications", "accumulate")]
    used = os.times()
    figures = {
        "tasks": len(during),
        "driver during tasks": during[-1] - during[0],
        "driver": used.user + used.system,
        "workers": used.children_user + used.children_system,
        # `ru_maxrss` would start from the parent's size.
        "peak": int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000,
    }
    Path(figures_file).write_text(json.dumps(figures))
    return status


def run(study, cores=2, files=None, cluster=None):
    """Run a study on exactly `cores` cores, and return the figures."""
    with tempfile.TemporaryDirectory() as name:
        folder, arguments = Path(name), ["run", "study.yaml", "--cores", str(cores)]
        texts = {"study.yaml": yaml.safe_dump(study), **(files or {})}
        if cluster:
            texts["cluster.yaml"] = yaml.safe_dump(cluster)
            arguments += ["--cluster", "cluster.yaml"]
        for file, text in texts.items():
            (folder / file).write_text(text)
        allowed, started = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter()
        done = subprocess.run(
            [sys.executable, Path(__file__).absolute(), "--drive", "figures.json", *arguments],
            cwd=folder,
            capture_output=True,
            text=True,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        seconds = time.perf_counter() - started
        if done.returncode:
            sys.exit(done.stderr)
        results = folder / "results" / "study"
        steps = {path.stem: path.read_text().split()[-2] for path in sorted(results.glob("logs/*.log"))}
        figures = json.loads((folder / "figures.json").read_text())
        size = sum(path.stat().st_blocks * 512 for path in results.rglob("*")) / 1e6
    print(
        f"  {seconds:.1f} s on {cores}: " + ", ".join(f"{step} {s}" for step, s in steps.items()), flush=True
    )
    return {**figures, "seconds": seconds, "megabytes": size}


def verdict(what, figure, target, met):
    print(f"{what}: {figure} ({target}: {'met' if met else 'MISSED'})", flush=True)


def threads(scale):
    """1000 worker threads, and a filter that only sleeps. `scale` shortens the run, not the cluster."""
    count, replications = 1000, round(360_000 * scale)
    study = {
        "model": "linear_gaussian",
        "records": {"simulate": 1, "steps": 250},
        "filters": {"sleeper": {"algorithm": "sleeper.py:run"}},
        "particles": [100],
        "replications": replications,
    }
    cluster = {"kind": "local", "options": {"n_workers": 4, "threads_per_worker": count // 4}}
    found = run(study, files={"sleeper.py": SLEEPER}, cluster=cluster)
    busy = replications * SLEEP / (count * found["seconds"])
    verdict(f"{count} threads were busy for", f"{busy:.1%}", "at least 75%", busy >= 0.75)
    driver = found["driver during tasks"]
    print(
        f"The driver and scheduler used {driver:.1f} CPU s on {found['tasks']:,} tasks: "
        f"{1e3 * driver / found['tasks']:.1f} ms a task, "
        f"or {1e6 * driver / replications:.0f} µs a replication. "
        f"Peak memory {found['peak']:.0f} MB; the workers used {found['workers']:.0f} CPU s."
    )


def million(scale):
    """10^6 replications at N = 100 with 100 paths kept, against a tenth as many."""
    study = {
        "model": "growth",
        "records": {"simulate": 1, "steps": 100},
        "particles": [100],
        "keep_paths": 100,
    }
    count = round(10**6 * scale)
    tenth, whole = (run(study | {"replications": n}) for n in (count // 10, count))
    share = whole["driver"] / (whole["driver"] + whole["workers"])
    growth = whole["peak"] / tenth["peak"]
    of = f"{whole['driver']:.1f} of {whole['driver'] + whole['workers']:.1f} s"
    verdict(f"the driver's share of the CPU time, {of}", f"{share:.1%}", "under 10%", share < 0.1)
    what = f"its peak memory, {whole['peak']:.0f} MB, over that at {count // 10:,} replications"
    verdict(what, f"{growth:.2f}", "at most 1.2", growth <= 1.2)
    verdict("the results take", f"{whole['megabytes']:.0f} MB", "under 200 MB", whole["megabytes"] < 200)
    driver = whole["driver during tasks"]
    print(
        f"The driver used {driver:.1f} CPU s on {whole['tasks']:,} tasks: "
        f"{1e6 * driver / count:.1f} µs a replication."
    )


def second_core(what, target, study, files=None):
    one, two = (run(study, cores, files)["seconds"] for cores in (1, 2))
    verdict(f"{what}, 2 cores against 1", f"{one / two:.2f}", f"at least {target}", one / two >= target)


def references(scale):
    """200 records of 40 steps with grid references, and few replications."""
    records = {"simulate": max(round(200 * scale), 2), "steps": 40}
    study = {"model": "growth", "records": records, "reference": "grid", "particles": [64, 256]}
    second_core(f"{records['simulate']} records with grid references", 1.7, study | {"replications": 20})


def own(scale):
    """A user's filter in plain Python."""
    study = {
        "model": "linear_gaussian",
        "records": {"simulate": 1, "steps": 50},
        "filters": {"mine": {"algorithm": "mine.py:run"}},
        "particles": [100, 400, 1600],
        "replications": max(round(1000 * scale), 2),
    }
    second_core("a filter in Python", 1.6, study, {"mine.py": PLAIN_PYTHON})


def quick(_):
    """The shipped first study. The first of its runs fills the cache of compiled code."""
    study = yaml.safe_load((Path(__file__).parents[1] / "config/studies/quick.yaml").read_text())
    seconds = [run(study)["seconds"] for _ in range(3)][1:]
    verdict("the quick study", " and ".join(f"{s:.1f} s" for s in seconds), "under 10 s", max(seconds) < 10)


BENCHMARKS = {each.__name__: each for each in (threads, million, references, own, quick)}


def main():
    if sys.argv[1:2] == ["--drive"]:
        return drive(sys.argv[2], sys.argv[3:])
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="name", help=f"of {', '.join(BENCHMARKS)}; default: all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the size of every study")
    options = parser.parse_args()
    for name in set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {name}")
    for name in options.names or BENCHMARKS:
        print(f"{name}: {BENCHMARKS[name].__doc__}", flush=True)
        BENCHMARKS[name](options.scale)
    return 0


if __name__ == "__main__":
    sys.exit(main())
