"""pfcore beside `particles`, JAX and a plain Numba loop: one core each, float64, interleaved.

    python benchmarks/peers.py [--models growth ...] [--particles 100 10000 ...] [--rounds 3]

The peers get an environment of their own, since `particles` pins an old NumPy. All must first give the
same answers within Monte Carlo error. A disagreement or a missed target gives exit status 1.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pfcore
from pfcore.models import Growth, LinearGaussian, StochasticVolatility
from pfcore.models.base import parameters_of

HERE = Path(__file__).parent
PEERS, SCHEMES = ("particles", "jax", "numba"), ("multinomial", "systematic")
TARGETS = {
    ("growth", 10**4, "multinomial"): {"particles": 8, "jax": 3.5, "numba": 1.7},
    ("growth", 10**4, "systematic"): {"particles": 12, "jax": 3.5, "numba": 1.7},
    **{("growth", 100, scheme): {"particles": 80} for scheme in SCHEMES},
    **{(name, 10**4, s): {"particles": 4} for name in ("stochastic_volatility", "tracking") for s in SCHEMES},
}
MOST_SLOWDOWN = 2
"""Of the growth model's particle-step, from N = 10^4 to 10^6."""
SECONDS_PER_TIMING, MOST_PARTICLE_STEPS = 0.5, 3 * 10**7
"""Each filter repeats for about this long. A large N gets only the start of the record."""


class Case(NamedTuple):
    model: pfcore.Model
    parameters: dict[str, Any]
    y: np.ndarray


class Answer(NamedTuple):
    seconds: float
    means: np.ndarray
    log_likelihoods: np.ndarray


Engine = Callable[[str, int, int, str, int, int], Answer]
"""Of the model's name, the steps, N, the scheme, the replications and the seed."""


def make_cases() -> dict[str, Case]:
    matrices = {
        "a": np.kron(np.eye(2), [[1, 1], [0, 1]]),
        "q": np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]]),
        "c": np.kron(np.eye(2), [[1, 0]]),
        "r": np.array([[25, 5], [5, 25]]),
    }
    tracking, volatility = LinearGaussian(*matrices.values()), StochasticVolatility()
    growth_record = np.loadtxt(HERE.parent / "data/growth/record.csv", delimiter=",", skiprows=1)[:, 1:]
    return {
        "growth": Case(Growth(), parameters_of(Growth()), growth_record),
        "stochastic_volatility": Case(
            volatility, parameters_of(volatility), pfcore.simulate(volatility, 250).observation.values
        ),
        "tracking": Case(
            tracking,
            {name: matrix.tolist() for name, matrix in matrices.items()},
            pfcore.simulate(tracking, 250).observation.values,
        ),
    }


def install_peers(folder: Path) -> Path:
    requirements, done = HERE / "peer_filters/requirements.txt", folder / "installed.txt"
    python = folder / "bin/python"
    if not done.exists() or done.read_text() != requirements.read_text():
        print(f"Installing the peers in {folder}", flush=True)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", requirements], check=True)
        done.write_text(requirements.read_text())
    return python


@contextmanager
def peer_engine(python: Path, peer: str, cases: dict[str, Case]) -> Iterator[Engine]:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}
    command = [python, HERE / "peer_filters/serve.py", peer]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    ) as server:

        def run(name: str, steps: int, n: int, scheme: str, replications: int, seed: int) -> Answer:
            assert server.stdin
            assert server.stdout
            request = {
                "model": name,
                "parameters": cases[name].parameters,
                "y": cases[name].y[:steps].tolist(),
            }
            request |= {"n": n, "scheme": scheme, "replications": replications, "seed": seed}
            print(json.dumps(request), file=server.stdin, flush=True)
            seconds, *arrays = json.loads(server.stdout.readline() or sys.exit(f"{peer} stopped"))
            return Answer(seconds, *map(np.array, arrays))

        yield run


def own_engine(cases: dict[str, Case]) -> Engine:
    def run(name: str, steps: int, n: int, scheme: str, replications: int, seed: int) -> Answer:
        model, _, y = cases[name]
        started = time.perf_counter()
        runs = pfcore.run_filter(model, y[:steps], n, replications, seed, resampling=scheme)
        return Answer(time.perf_counter() - started, runs.estimate.values, runs.log_likelihood.values)

    return run


def disagreement(ours: Answer, theirs: Answer) -> float:
    """The largest difference, in standard errors, of a mean estimate, the log-likelihood or the spread."""
    samples = []
    for _, means, log_likelihoods in (ours, theirs):
        spread = np.log(((means - means.mean(axis=0)) ** 2).mean(axis=(1, 2)))
        samples.append(np.c_[means.reshape(len(means), -1), log_likelihoods, spread])
    standard_error = np.sqrt(sum(sample.var(axis=0, ddof=1) / len(sample) for sample in samples))
    return float(np.max(abs(samples[0].mean(axis=0) - samples[1].mean(axis=0)) / standard_error))


def check_answers(engines: dict[str, Engine], names: list[str]) -> None:
    for name, scheme in product(names, SCHEMES):
        ours, *others = (engine(name, 25, 2000, scheme, 100, 1) for engine in engines.values())
        distances = {peer: disagreement(ours, theirs) for peer, theirs in zip(PEERS, others, strict=True)}
        shown = ", ".join(f"{peer} {distance:.1f}" for peer, distance in distances.items())
        print(f"{name}, {scheme}: largest difference in standard errors: {shown}", flush=True)
        if not max(distances.values()) < 4.5:
            sys.exit("The filters disagree, so their speeds cannot be compared.")


def nanoseconds(engines: dict[str, Engine], name: str, n: int, scheme: str, rounds: int) -> dict[str, float]:
    """Per particle-step: each engine's best round, after a run that compiles."""
    steps, counts = min(250, MOST_PARTICLE_STEPS // n), {}
    for engine_name, engine in engines.items():
        trial = max(1, 5000 // n)
        seconds = min(engine(name, steps, n, scheme, trial, 0).seconds for _ in range(2 if n < 10**5 else 1))
        counts[engine_name] = max(1, round(trial * SECONDS_PER_TIMING / seconds))
    best = dict.fromkeys(engines, np.inf)
    # JAX compiles again for a new number of replications, which costs it the first round.
    for seed, (engine_name, engine) in product(range(rounds + (n < 10**5)), engines.items()):
        seconds = engine(name, steps, n, scheme, counts[engine_name], seed).seconds
        best[engine_name] = min(best[engine_name], 1e9 * seconds / (counts[engine_name] * steps * n))
    return best


def main() -> None:
    cases = make_cases()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--models", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--particles", nargs="+", type=int, default=[10**k for k in range(2, 7)])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--environment", type=Path, default=HERE.parent / ".venv-peers")
    arguments = parser.parse_args()
    python = install_peers(arguments.environment)
    if hasattr(os, "sched_setaffinity"):  # The peers inherit it.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    own, missed = {}, []
    with ExitStack() as stack:
        engines = {"pfcore": own_engine(cases)}
        engines |= {peer: stack.enter_context(peer_engine(python, peer, cases)) for peer in PEERS}
        check_answers(engines, arguments.models)
        print(f"\n| model | scheme | N | pfcore, ns | {' | '.join(PEERS)} |\n|---|---|{'--:|' * 5}")
        for name, scheme, n in product(arguments.models, SCHEMES, arguments.particles):
            times = nanoseconds(engines, name, n, scheme, arguments.rounds)
            own[name, n, scheme] = times["pfcore"]
            ratios = {peer: times[peer] / times["pfcore"] for peer in PEERS}
            cells = " | ".join(f"{ratio:.1f}×" for ratio in ratios.values())
            print(f"| {name} | {scheme} | {n} | {times['pfcore']:.1f} | {cells} |", flush=True)
            targets = TARGETS.get((name, n, scheme), {})
            missed += [
                f"{name}, {scheme}, N = {n}, {peer}" for peer in targets if ratios[peer] < targets[peer]
            ]
    for scheme in SCHEMES:
        if {("growth", 10**4, scheme), ("growth", 10**6, scheme)} <= own.keys():
            slowdown = own["growth", 10**6, scheme] / own["growth", 10**4, scheme]
            print(f"growth, {scheme}: a particle-step at N = 10^6 costs {slowdown:.2f} times one at 10^4")
            missed += [f"growth, {scheme}, N = 10^6"] * (slowdown > MOST_SLOWDOWN)
    if missed:
        sys.exit("Short of the target: " + "; ".join(missed))


if __name__ == "__main__":
    main()
