"""What it costs to put a filter inside another program.

    python benchmarks/stepping.py [likelihood] [step] [sampler] [methods] [--rounds 5] [--environment FOLDER]

    likelihood   a call with new parameters, less the time of its filter
    step         a step of `Filter`, less the time of its row in a whole run
    sampler      the manual's sampler on stochastic volatility with N = 100, against the one in `particles`
    methods      the model's methods in a user's filter, against a whole compiled filter

Every round is printed, in CPU time. A median that misses its target gives exit status 1.
"""

import argparse
import json
import math
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import published
from llvmlite.binding import get_host_cpu_name
from peer_filters.engines import HERE, install_peers

import pfcore
from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import load_model
from pfcore.distributions import Dirac, Normal, Poisson
from pfcore.models import Growth, StochasticVolatility
from pfcore.records.python import as_record

ROOT = Path(__file__).parents[1]
CONTACTS = 0.02 + 0.1 * np.eye(16)


class Heated(pfcore.Model):
    def initial(self):
        return Normal(0, 1)

    def transition(self, x, t, dt, u):
        return Normal(x + dt * (u["temp"] - x), math.sqrt(dt))

    def observation(self, x, t):
        return Normal(x, 1)


class AgeGroups(pfcore.Model):
    state_names = {"S": 16, "I": 16}

    def initial(self):
        return Dirac(np.repeat([5000, 20], 16))

    def transition(self, x, t, rng):
        S, I = x.reshape(2, -1)
        infected = rng.binomial(S.astype(int), 1 - np.exp(-CONTACTS @ I / 5000))
        return np.concatenate([S - infected, I + infected - rng.binomial(I.astype(int), 0.25)])

    def observation(self, x, t):
        return Poisson(0.01 * x[16:] + 0.1)


def seconds(call: Callable[[], Any], count: int = 1) -> float:
    started = time.process_time()
    for _ in range(count):
        call()
    return (time.process_time() - started) / count


def whole_run(
    model: Any, y: Any, n: int, count: int, functionals: Any = None, **given: Any
) -> Callable[[], float]:
    """The CPU time of one replication among many, in the compiled loop alone."""
    record = as_record(model, y, **given)
    options = read_options({"resampling": "systematic"})
    algorithm = make_algorithm(load_model(model, record), record, functionals, options)
    return lambda: algorithm.run(record, n, np.arange(count), 0).cpu_seconds / count


def likelihood(environment: Path) -> Any:
    volatility = StochasticVolatility()
    with published.Peer(environment) as peer:
        london, cases, keywords = peer.problem("london")
    for model, y, n, given, name, count, limit in [
        (volatility, pfcore.simulate(volatility, 100).observation, 100, {}, "sigma", 2000, 100),
        (london, cases, 16, keywords, "rho", 20, 2000),
    ]:
        rng, value = np.random.default_rng(0), getattr(model, name)
        function = pfcore.Likelihood(model, y, n, resampling="systematic", **given)
        alone = whole_run(model, y, n, count, ["0"], **given)

        def measure(function=function, name=name, value=value, rng=rng, count=count, alone=alone) -> float:
            return 1e6 * (
                seconds(lambda: function({name: value + 1e-3 * rng.random()}, rng=rng), count) - alone()
            )

        yield f"Likelihood, {type(model).__name__}: µs beyond its filter", measure, (-math.inf, limit)


def step(_: Path) -> Any:
    y, times = pfcore.simulate(Growth(), 2000).observation.values[:, 0], np.arange(1, 2001) / 2
    timed = {"times": times, "start": 0, "covariates": {"temp": y / 10}}
    for model, n, given in (Growth(), 100, {}), (Growth(), 10_000, {}), (Heated(), 1000, timed):
        rows = [
            (value, *([at, {"temp": value / 10}] if given else []))
            for value, at in zip(y, times, strict=True)
        ]
        alone = whole_run(model, y, n, 3, **given)

        def measure(model=model, n=n, given=given, rows=rows, alone=alone) -> float:
            f = pfcore.Filter(model, n, resampling="systematic", start=given.get("start"))
            f.step(*rows[0])
            return 1e6 * (seconds(lambda: [f.step(*row) for row in rows[1:]]) - alone()) / len(rows)

        yield f"step, {type(model).__name__}, N = {n}: µs beyond its row", measure, (-math.inf, 20)


def sampler(environment: Path) -> Any:
    page, manual = (ROOT / "docs/own-program.md").read_text(encoding="utf-8"), {}
    exec(re.search(r'title="pmmh.py"\n(.*?)```', page, re.DOTALL)[1], manual)
    y = pfcore.simulate(StochasticVolatility(), 100).observation.values[:, 0]
    function = pfcore.Likelihood(StochasticVolatility(), y, 100, resampling="systematic", ess_threshold=0.5)
    first, scales = (
        {"mean": -1.0, "persistence": 0.9, "sigma": 0.3},
        {"mean": 0.2, "persistence": 0.02, "sigma": 0.05},
    )
    python, rng = install_peers(environment), np.random.default_rng(0)

    def log_prior(p: dict[str, float]) -> float:
        return (
            -(p["mean"] ** 2) / 8 - p["sigma"] if abs(p["persistence"]) < 1 and p["sigma"] > 0 else -math.inf
        )

    def measure() -> float:
        request = json.dumps({"y": y.tolist(), "first": first, "scales": scales, "draws": 200})
        peer = subprocess.run(
            [python, HERE / "pmmh_in_particles.py"], input=request, capture_output=True, text=True, check=True
        )
        return float(peer.stdout) / (
            seconds(lambda: manual["pmmh"](function, log_prior, first, scales, 5000, rng)) / 5000
        )

    yield "the manual's sampler: times as fast as that of `particles`", measure, (50, math.inf)


def methods(_: Path) -> Any:
    for model in AgeGroups(), Growth():
        y, spent = pfcore.simulate(model, 20).observation, []

        def own(observations, n_particles, rng, model, spent=spent):
            x = model.initial(n_particles, rng)
            for t, row in enumerate(observations):
                started = time.process_time()
                x = model.transition(x, t, rng)
                log_weights = model.log_likelihood(x, row, t + 1)
                spent.append(time.process_time() - started)
                x = x[pfcore.resample(np.exp(log_weights - log_weights.max()), "systematic", t)]
            return np.zeros(len(observations))

        def measure(model=model, y=y, spent=spent, own=own) -> float:
            pfcore.run_filter(model, y, 10_000, 6, functionals=["0"], algorithm=own)
            later = sum(spent[-100:]) / 5  # The first replication compiles.
            return later / whole_run(model, y, 10_000, 5, ["0"])()

        yield f"methods, {type(model).__name__}: times the whole compiled filter", measure, (0, 2)


def main() -> None:
    parts = {part.__name__: part for part in (likelihood, step, sampler, methods)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--environment", type=Path, default=ROOT / ".venv-peers", help="that of the peers")
    given, missed = parser.parse_args(), []
    print("CPU:", get_host_cpu_name())
    for name in given.parts:
        for title, measure, (low, high) in parts[name](given.environment):
            _, *rounds = (measure() for _ in range(1 + given.rounds))  # The first round compiles.
            print(f"{title}: median {np.median(rounds):.3g} ({', '.join(f'{each:.3g}' for each in rounds)})")
            missed += [title] * (not low <= np.median(rounds) <= high)
    if missed:
        sys.exit("Missed: " + "; ".join(missed))


if __name__ == "__main__":
    main()
