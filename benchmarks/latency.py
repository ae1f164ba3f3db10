"""How long a user waits: for help, for a refusal, and for the quick study, with where its time goes.

    python benchmarks/latency.py [--repeats 5] [--cores 2]

Each command is a new process with an empty results folder. A median over its limit gives exit status 1.
"""

import argparse
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from pfcore.pipeline.bundle import SNAKEFILE, examples
from pfcore.pipeline.steps import STEPS

LIMITS = {
    "pfcore --help": 0.5,
    "bad study, pfcore run": 3.0,
    "bad study, snakemake": 3.0,
    "quick study, snakemake": 25.0,
}


def seconds(arguments: list[str], folder: Path, status: int = 0) -> float:
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", *arguments], cwd=folder, capture_output=True, text=True)
    elapsed = time.perf_counter() - started
    if done.returncode != status:
        sys.exit(f"{' '.join(arguments)} ended with status {done.returncode}:\n{done.stderr}")
    return elapsed


def measure(folder: Path, cores: int) -> dict[str, float]:
    quick = examples()["quick"]
    (folder / "bad.yaml").write_text(quick.read_text().replace("threshold", "treshold"))
    snakemake = ["snakemake", "--snakefile", str(SNAKEFILE), "--cores", str(cores), "--config"]
    times = {
        "pfcore --help": seconds(["pfcore", "--help"], folder),
        "bad study, pfcore run": seconds(["pfcore", "run", "bad.yaml"], folder, status=1),
        "bad study, snakemake": seconds([*snakemake, "study=bad.yaml"], folder, status=1),
        "quick study, snakemake": seconds([*snakemake, f"study={quick}"], folder),
    }
    logs = {step: folder / "results" / "quick" / "logs" / f"{step}.log" for step in STEPS}
    steps = {
        f"  {step}": float(re.findall(r"finished after (\S+) s", log.read_text())[0])
        for step, log in logs.items()
        if log.exists()
    }
    return {
        **times,
        **steps,
        "  Snakemake, checks and exit": times["quick study, snakemake"] - sum(steps.values()),
        "quick study again": seconds([*snakemake, f"study={quick}"], folder),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cores", type=int, default=2)
    options = parser.parse_args()

    samples = defaultdict(list)
    for _ in range(options.repeats):
        with tempfile.TemporaryDirectory() as folder:
            for name, value in measure(Path(folder), options.cores).items():
                samples[name].append(value)

    print(f"{'seconds':<30}{'median':>8}{'least':>8}{'most':>8}{'limit':>8}")
    for name, values in samples.items():
        figures = "".join(f"{pick(values):8.2f}" for pick in (statistics.median, min, max))
        print(f"{name:<30}{figures}{LIMITS.get(name, ''):>8}")
    over = [name for name, limit in LIMITS.items() if statistics.median(samples[name]) > limit]
    if over:
        print(f"Over the limit: {'; '.join(over)}")
    return int(bool(over))


if __name__ == "__main__":
    sys.exit(main())
