"""Large models on one core: speed as a ratio to a filter written in NumPy, the first call, and memory.

    python benchmarks/large_models.py [MODEL ...] [--rounds 3]

    towns     measles in twenty coupled towns, with daily sub-steps (80 components)
    dense     a linear Gaussian model with a dense matrix of 256 components
    lorenz    Lorenz-96 with 1000 components, and two Runge-Kutta sub-steps

Each model runs in a new process, with an empty cache of machine code and one BLAS thread. Times are CPU
times. The two filters' log-likelihoods must agree within Monte Carlo error, and the dense model's must agree
with Kalman's filter too. A disagreement or a missed target gives exit status 1.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding

import pfcore
from pfcore.distributions import NegativeBinomial, Normal

LONGEST_FIRST_CALL, MOST_COPIES = 5.0, 4.0
TOWNS, DENSE, LORENZ = 20, 256, 1000

_rng = np.random.default_rng(0)
POPULATION = np.round(3e6 / np.arange(1, TOWNS + 1) ** 1.4)
_places = _rng.uniform(size=(TOWNS, 2))
_distance = np.linalg.norm(_places[:, None] - _places, axis=2) + np.eye(TOWNS)
GRAVITY = np.outer(POPULATION, POPULATION) / _distance / POPULATION.mean() ** 2 * (1 - np.eye(TOWNS))
TOWNS_START = np.round(np.outer([0.035, 8e-5, 6e-5, 0], POPULATION)).ravel()
MATRIX = 0.8 * _rng.normal(size=(DENSE, DENSE)) / np.sqrt(DENSE)
LORENZ_START = 8 + 3 * np.sin(np.arange(LORENZ) ** 1.3)


class Towns(pfcore.Model):
    """After Park and Ionides (2020). A row is a week."""

    state_names = {"S": TOWNS, "E": TOWNS, "I": TOWNS, "C": TOWNS}
    accumulators = ("C",)
    max_dt: float = 1 / 7

    def initial(self, rng):
        return TOWNS_START

    def step(self, x, t, time, dt, rng):
        S, E, I, C = x.reshape(4, -1)
        share, beta = I / POPULATION, 17 * (1 + 0.25 * np.cos(2 * np.pi * time / 52))
        force = beta * np.maximum(
            (I + 2) ** 0.97 / POPULATION + 10 * (GRAVITY @ share - GRAVITY.sum(1) * share) / POPULATION, 0
        )
        noise = rng.gamma(dt / 0.04, 0.04, size=TOWNS)
        born = rng.poisson(POPULATION * 4e-4 * dt)
        exposed = rng.binomial(S.astype(int), 1 - np.exp(-force * noise))
        infectious = rng.binomial(E.astype(int), 1 - np.exp(-0.55 * dt))
        recovered = rng.binomial(I.astype(int), 1 - np.exp(-0.58 * dt))
        return np.concatenate(
            [S + born - exposed, E + exposed - infectious, I + infectious - recovered, C + recovered]
        )

    def observation(self, x, t):
        return NegativeBinomial(0.5 * x[3 * TOWNS :] + 1, 1.0)


def move_towns(x: np.ndarray, row: int, rng: np.random.Generator) -> np.ndarray:
    (S, E, I, _), C, dt = x.astype(int).reshape(len(x), 4, -1).swapaxes(0, 1), 0, 1 / 7
    for day in range(7):
        share, beta = I / POPULATION, 17 * (1 + 0.25 * np.cos(2 * np.pi * (row + day * dt) / 52))
        force = beta * np.maximum(
            (I + 2) ** 0.97 / POPULATION + 10 * (share @ GRAVITY.T - GRAVITY.sum(1) * share) / POPULATION, 0
        )
        exposed = rng.binomial(S, 1 - np.exp(-force * rng.gamma(dt / 0.04, 0.04, size=S.shape)))
        infectious, recovered = (
            rng.binomial(E, 1 - np.exp(-0.55 * dt)),
            rng.binomial(I, 1 - np.exp(-0.58 * dt)),
        )
        S = S + rng.poisson(POPULATION * 4e-4 * dt, S.shape) - exposed
        E, I, C = E + exposed - infectious, I + infectious - recovered, C + recovered
    return np.hstack([S, E, I, C], dtype=float)


def weigh_towns(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    mean = 0.5 * x[:, 3 * TOWNS :] + 1
    return (y * np.log(mean) - (y + 1) * np.log1p(mean)).sum(axis=1)


class Dense(pfcore.Model):
    def initial(self):
        return Normal(np.zeros(DENSE), 1)

    def transition(self, x, t):
        return Normal(MATRIX @ x, 1)

    def observation(self, x, t):
        return Normal(x, 20)


def lorenz_slope(x):
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8


def runge_kutta(x, h):
    a = lorenz_slope(x)
    b = lorenz_slope(x + h / 2 * a)
    c = lorenz_slope(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + lorenz_slope(x + h * c))


class Lorenz(pfcore.Model):
    max_dt: float = 0.5

    def initial(self):
        return Normal(LORENZ_START, 0.1)

    def step(self, x, t, time, dt, rng):
        return runge_kutta(x, 0.02 * dt) + rng.normal(0, 0.05, size=LORENZ)

    def observation(self, x, t):
        return Normal(x[::2], 5)


def move_lorenz(x: np.ndarray, _: int, rng: np.random.Generator) -> np.ndarray:
    for _ in range(2):
        x = runge_kutta(x, 0.01) + rng.normal(0, 0.05, size=x.shape)
    return x


def normal_weights(x: np.ndarray, y: np.ndarray, sd: float) -> np.ndarray:
    gaps = x - y
    return -0.5 * np.einsum("ij,ij->i", gaps, gaps) / sd**2 - len(y) * np.log(sd * np.sqrt(2 * np.pi))


class Case(NamedTuple):
    model: pfcore.Model
    rows: int
    least_ratio: float | None
    #: The same model for NumPy, on arrays of (particle, component).
    start: Callable[[int, np.random.Generator], np.ndarray]
    move: Callable[[np.ndarray, int, np.random.Generator], np.ndarray]
    weigh: Callable[[np.ndarray, np.ndarray], np.ndarray]
    observe: Callable[[np.ndarray, np.random.Generator], np.ndarray]


CASES = {
    "towns": Case(
        Towns(),
        26,
        5,
        lambda n, _: np.tile(TOWNS_START, (n, 1)),
        move_towns,
        weigh_towns,
        lambda x, rng: rng.geometric(1 / (0.5 * x[3 * TOWNS :] + 2)) - 1.0,
    ),
    "dense": Case(
        Dense(),
        60,
        1,
        lambda n, rng: rng.standard_normal((n, DENSE)),
        lambda x, _, rng: x @ MATRIX.T + rng.standard_normal(x.shape),
        lambda x, y: normal_weights(x, y, 20),
        lambda x, rng: rng.normal(x, 20),
    ),
    "lorenz": Case(
        Lorenz(),
        6,
        None,
        lambda n, rng: rng.normal(LORENZ_START, 0.1, (n, LORENZ)),
        move_lorenz,
        lambda x, y: normal_weights(x[:, ::2], y, 5),
        lambda x, rng: rng.normal(x[::2], 5),
    ),
}


def record_of(case: Case) -> np.ndarray:
    rng = np.random.default_rng(1)
    x, rows = case.start(1, rng), []
    for row in range(case.rows):
        x = case.move(x, row, rng)
        rows.append(case.observe(x[0], rng))
    return np.array(rows)


def in_numpy(case: Case, y: np.ndarray, n: int, seed: int) -> float:
    """The bootstrap filter with systematic resampling. Like pfcore's, it takes the mean at each row."""
    rng, total = np.random.default_rng(seed), 0.0
    x, means = case.start(n, rng), []
    for row, observed in enumerate(y):
        x = case.move(x, row, rng)
        logs = case.weigh(x, observed)
        weights = np.exp(logs - logs.max())
        total += logs.max() + np.log(weights.mean())
        means.append(weights @ x / weights.sum())
        x = x[
            np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(n)) / n * weights.sum()).clip(
                max=n - 1
            )
        ]
    return total


def by_kalman(y: np.ndarray) -> float:
    """The dense model's exact log-likelihood."""
    mean, covariance, total = np.zeros(DENSE), np.eye(DENSE), 0.0
    for observed in y:
        mean, covariance = MATRIX @ mean, MATRIX @ covariance @ MATRIX.T + np.eye(DENSE)
        precision, gap = np.linalg.inv(covariance + 20**2 * np.eye(DENSE)), observed - mean
        total += (np.linalg.slogdet(precision / (2 * np.pi))[1] - gap @ precision @ gap) / 2
        mean, covariance = (
            mean + covariance @ precision @ gap,
            covariance - covariance @ precision @ covariance,
        )
    return total


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    started = time.process_time()
    result = call()
    return time.process_time() - started, result


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def measure(name: str, rounds: int, n: int = 2000, runs: int = 3) -> list[str]:
    """It prints each figure, and returns the targets that were missed."""
    case, missed = CASES[name], []
    y, run_filter = record_of(case), pfcore.run_filter

    def ours(size: int, rows: Any = y, **options: Any) -> Any:
        return run_filter(
            case.model, rows, size, resampling="systematic", backend="compiled", threads=1, **options
        )

    seconds, _ = timed(lambda: ours(16))
    print(f"{name}: first call {seconds:.2f} s; a later one {timed(lambda: ours(16))[0]:.2f} s")
    missed += ["first call"] * (seconds > LONGEST_FIRST_CALL)

    # The cloud is large enough to stand far above the peak so far.
    size = case.start(1, np.random.default_rng(0)).size
    many, before = 2**24 // size, resident_bytes()
    ours(many, y[:2])
    copies = (peak_bytes() - before) / (8 * size * many)
    print(f"{name}: memory of {copies:.2f} copies of {many:,} particles")
    missed += ["memory"] * (copies > MOST_COPIES)

    ratios, found, expected = [], [], []
    for seed in range(rounds):
        own, result = timed(lambda seed=seed: ours(n, replications=runs, seed=seed))
        other, totals = timed(lambda seed=seed: [in_numpy(case, y, n, seed * runs + k) for k in range(runs)])
        ratios.append(other / own)
        found += result.log_likelihood.values.ravel().tolist()
        expected += totals
        each = 1e9 / (n * runs * len(y))
        print(
            f"{name}: ns for a particle and a row: pfcore {own * each:,.0f}, NumPy {other * each:,.0f}; "
            f"ratio {ratios[-1]:.2f}"
        )
    missed += ["speed"] * bool(case.least_ratio and np.median(ratios) < case.least_ratio)

    error = np.sqrt((np.var(found, ddof=1) + np.var(expected, ddof=1)) / len(found))
    print(
        f"{name}: log-likelihood: pfcore {np.mean(found):.2f}, NumPy {np.mean(expected):.2f}, ± {error:.2f}"
    )
    missed += ["agreement"] * bool(abs(np.mean(found) - np.mean(expected)) > 4 * error)
    if name == "dense":
        exact = by_kalman(y)
        # The log of an unbiased estimate lies below the truth by half its variance.
        unbiased, error = (
            np.mean(found) + np.var(found, ddof=1) / 2,
            np.std(found, ddof=1) / np.sqrt(len(found)),
        )
        print(f"{name}: Kalman's filter {exact:.2f}; pfcore without its bias {unbiased:.2f} ± {error:.2f}")
        missed += ["agreement with Kalman's filter"] * bool(abs(unbiased - exact) > 4 * error)
    return missed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", default=list(CASES))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--here", action="store_true", help="measure one model in this process")
    options = parser.parse_args()
    if options.here:
        for target in (missed := measure(options.models[0], options.rounds)):
            print(f"{options.models[0]}: MISSED {target}")
        return bool(missed)
    print(f"CPU: {binding.get_host_cpu_name()}", flush=True)
    statuses = []
    for name in options.models:
        with tempfile.TemporaryDirectory() as cache:
            settings = {"PFCORE_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
            command = [sys.executable, __file__, name, "--here", "--rounds", str(options.rounds)]
            statuses.append(subprocess.run(command, env=os.environ | settings, check=False).returncode)
    return any(statuses)


if __name__ == "__main__":
    sys.exit(main())
