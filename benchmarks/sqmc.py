"""Sequential quasi-Monte Carlo on the growth record, against the bootstrap filter and against `particles`.

    python benchmarks/sqmc.py [--rounds 4] [--replications 200] [--no-study]

The filters take turns on one core. The verdict is that of config/studies/sqmc.yaml, which is run unless
--no-study is given. A missed target gives exit status 1.
"""

import argparse
import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
from peer_filters import cases
from peer_filters.engines import Engine, Engines

import pfcore
from pfcore.models import Growth

ROOT = Path(__file__).resolve().parents[1]
N = 2**14
LEAST_GAIN, LEAST_SPEEDUP = 15, 5


def compare(engines: Engines, y: np.ndarray, rounds: int, replications: int) -> bool:
    exact = pfcore.exact_filter(Growth(), y).expectation.values
    filters = {
        "sqmc": (Engine("pfcore"), "sqmc", replications // rounds),
        "systematic": (Engine("pfcore"), "systematic", replications // rounds),
        "particles sqmc": (Engine("particles"), "sqmc", 1),
    }
    seconds: dict[str, list[float]] = {name: [] for name in filters}
    errors: dict[str, list[float]] = {name: [] for name in filters}
    for engine, scheme, _ in filters.values():
        engines.run(engine, "growth", 3, N, scheme, 1, 0)  # to compile
    for seed in range(rounds):
        for name, (engine, scheme, count) in filters.items():
            answer = engines.run(engine, "growth", len(y), N, scheme, count, seed)
            seconds[name].append(answer.seconds / count)
            errors[name] += ((answer.means - exact) ** 2).mean(axis=(1, 2)).tolist()
    time = {name: np.median(values) for name, values in seconds.items()}
    mse = {name: np.mean(values) for name, values in errors.items()}
    noise = {name: np.std(e, ddof=1) / np.sqrt(len(e)) / mse[name] for name, e in errors.items()}
    for name in filters:
        print(
            f"{name:15} {time[name] / N / len(y) * 1e9:6.1f} ns a particle-step, "
            f"mean square error {mse[name]:.3g} ± {noise[name]:.0%} in {len(errors[name])} runs"
        )
    gain = mse["systematic"] * time["systematic"] / (mse["sqmc"] * time["sqmc"])
    speedup = time["particles sqmc"] / time["sqmc"]
    error = gain * np.hypot(noise["sqmc"], noise["systematic"])
    print(f"error times CPU time: {gain:.1f} ± {error:.1f} times below systematic's (target {LEAST_GAIN})")
    print(f"speed: {speedup:.1f} times that of the SQMC of particles (target {LEAST_SPEEDUP})")
    return bool(gain >= LEAST_GAIN and speedup >= LEAST_SPEEDUP)


def is_unbiased(y: np.ndarray, n: int, replications: int) -> bool:
    """N is small, since a bias would be of order 1 / N."""
    exact = float(pfcore.exact_filter(Growth(), y).log_predictive.sum())
    logs = pfcore.run_filter(Growth(), y, n, replications, algorithm="sqmc").log_likelihood.values - exact
    mean, error = np.exp(logs).mean(), np.exp(logs).std() / np.sqrt(replications)
    print(
        f"likelihood over the exact one, {len(y)} steps, N = {n}: {mean:.4f} ± {error:.4f} "
        f"(the mean of its log is {logs.mean():.3f})"
    )
    return bool(abs(mean - 1) < 4 * error)


def is_faster(results: Path) -> bool:
    study = ROOT / "config" / "studies" / "sqmc.yaml"
    subprocess.run([sys.executable, "-m", "pfcore", "run", study, "--results", results], check=True)
    with (results / "sqmc" / "rates.csv").open() as file:
        return {row["verdict"] for row in csv.DictReader(file) if row["filter"] == "sqmc"} == {"faster"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--no-study", action="store_true")
    parser.add_argument("--results", type=Path, default=ROOT / "results")
    parser.add_argument("--environment", type=Path, default=ROOT / ".venv-peers")
    arguments = parser.parse_args()
    y = cases.growth().y
    with Engines(arguments.environment) as engines:
        met = [compare(engines, y, arguments.rounds, arguments.replications)]
    met += [is_unbiased(y[:20], n, 20_000) for n in (100, 256)]
    if not arguments.no_study:
        met.append(is_faster(arguments.results))
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
