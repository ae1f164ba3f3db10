"""How long a user waits: for a first result and the next, for help, for a refusal, and for the quick study.

    python benchmarks/latency.py [python] [commands] [study] [--repeats 5] [--cores 2]

Each is a new process with an empty results folder. The cache of compiled code starts empty, and a first
round, which is shown apart, fills it. A median over its limit gives exit status 1.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from itertools import product
from pathlib import Path

from pfcore.pipeline.bundle import SNAKEFILE, examples
from pfcore.pipeline.steps import STEPS

LIMITS = {
    "import to first result": 2.0,
    "new parameter values": 0.010,
    "pfcore --help": 0.5,
    "bad study, pfcore run": 3.0,
    "bad study, snakemake": 3.0,
    "quick study, snakemake": 10.0,
}
SESSION = """
import time
started = time.perf_counter()
import statistics, numpy, pfcore
from pfcore.models import Growth

def seconds_until_result(model, started):
    pfcore.run_filter(model, 5 + 5 * numpy.sin(numpy.arange(50)), n_particles=100).log_likelihood.values
    return time.perf_counter() - started

print(seconds_until_result(Growth(), started))
models = (Growth(10 + k / 7, 1.1 + k / 9) for k in range(50))
print(statistics.median(seconds_until_result(model, time.perf_counter()) for model in models))
"""


def seconds(arguments: list[str], folder: Path, status: int = 0) -> float:
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", *arguments], cwd=folder, capture_output=True, text=True)
    elapsed = time.perf_counter() - started
    if done.returncode != status:
        sys.exit(f"{' '.join(arguments)} ended with status {done.returncode}:\n{done.stderr}")
    return elapsed


def snakemake(study: Path, cores: int) -> list[str]:
    return ["snakemake", "--snakefile", str(SNAKEFILE), "--cores", str(cores), "--config", f"study={study}"]


def python(folder: Path, cores: int) -> dict[str, float]:
    first, repeated = subprocess.check_output([sys.executable, "-c", SESSION], cwd=folder).split()
    return {"import to first result": float(first), "new parameter values": float(repeated)}


def commands(folder: Path, cores: int) -> dict[str, float]:
    bad = folder / "bad.yaml"
    bad.write_text(examples()["quick"].read_text().replace("threshold", "treshold"))
    return {
        "pfcore --help": seconds(["pfcore", "--help"], folder),
        "bad study, pfcore run": seconds(["pfcore", "run", str(bad)], folder, status=1),
        "bad study, snakemake": seconds(snakemake(bad, cores), folder, status=1),
    }


def study(folder: Path, cores: int) -> dict[str, float]:
    command = snakemake(examples()["quick"], cores)
    whole = seconds(command, folder)
    logs = {step: folder / "results" / "quick" / "logs" / f"{step}.log" for step in STEPS}
    steps = {
        f"  {step}": float(re.findall(r"finished after (\S+) s", log.read_text())[0])
        for step, log in logs.items()
        if log.exists()
    }
    return {
        "quick study, snakemake": whole,
        **steps,
        "  Snakemake, checks and exit": whole - sum(steps.values()),
        "quick study again": seconds(command, folder),
    }


def main() -> int:
    groups = {group.__name__: group for group in (python, commands, study)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cores", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.groups) - set(groups):
        parser.error(f"unknown group: {unknown.pop()}")

    samples = defaultdict(list)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PFCORE_CACHE_DIR"] = cache
        for _, group in product(range(options.repeats + 1), options.groups or groups):
            with tempfile.TemporaryDirectory() as folder:
                for name, value in groups[group](Path(folder), options.cores).items():
                    samples[name].append(value)

    print(f"{'seconds':<30}{'first':>9}{'median':>9}{'least':>9}{'most':>9}{'limit':>9}")
    over = []
    for name, (first, *values) in samples.items():
        figures = first, statistics.median(values), min(values), max(values)
        print(f"{name:<30}{''.join(f'{figure:9.3g}' for figure in figures)}{LIMITS.get(name, ''):>9}")
        over += [name] * (statistics.median(values) > LIMITS.get(name, float("inf")))
    if over:
        print(f"Over the limit: {'; '.join(over)}")
    return int(bool(over))


if __name__ == "__main__":
    sys.exit(main())
