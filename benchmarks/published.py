"""Two published models against `pypomp`, on one core and in the same run.

    python benchmarks/published.py [dacca] [london] [--particles 10000] [--rounds 5]

Each round is one bootstrap filter with systematic resampling over the whole record, timed as a whole call.
pfcore computes in float64 with exact draws, and `pypomp` in float32 with approximate ones. The data come
from `pypomp`. Log-likelihoods that disagree, or a missed target, give exit status 1.
"""

import argparse
import json
import math
import os
import platform
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from llvmlite.binding import get_host_cpu_name
from peer_filters.engines import HERE, install_peers
from scipy.special import ndtr

import pfcore
from pfcore.distributions import Dirac, EulerMultinomial, Normal
from pfcore.models import Vector
from pfcore.models.base import parameters_of

TARGETS = {"dacca": 4, "london": 3}
ENVIRONMENT = Path(__file__).parents[1] / ".venv-peers"
TOLERANCE = 1e-18
"""Both papers add this to the likelihood of an observation."""


class Dacca(pfcore.Model):
    """Cholera in Dacca: King, Ionides, Pascual and Bouma (2008), Nature 454, 877-880."""

    state_names = {"S": 1, "I": 1, "Y": 1, "R": 3, "deaths": 1, "faults": 1}
    accumulators = ("deaths", "faults")
    max_dt: float = 1 / 240
    gamma: float = 20.8
    epsilon: float = 19.1
    rho: float = 0.0
    m: float = 0.06
    c: float = 1.0
    alpha: float = 1.0
    delta: float = 0.02
    sigma: float = 3.13
    tau: float = 0.23
    beta_trend: float = -0.00498
    log_betas: Vector = (0.747, 6.38, -3.44, 4.23, 3.33, 4.55)
    omegas: Vector = (0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124)
    shares: Vector = (0.621, 0.378, 0, 0.000843, 0.000972, 1.16e-7, 0, 0)

    def initial(self, u):
        return Dirac(u["pop"] * self.shares / self.shares.sum())

    def step(self, x, t, dt, u, rng):
        S, I, Y, R1, R2, R3, _, faults = x
        beta = math.exp(self.beta_trend * u["trend"] + u["seas"] @ self.log_betas)
        omega = math.exp(u["seas"] @ np.log(self.omegas))
        noise = self.sigma / math.sqrt(dt) * rng.normal()
        infections = (omega + (beta + noise) * (I / u["pop"]) ** self.alpha) * S
        waning, delta = 3 * self.epsilon, self.delta
        rates = [
            u["dpopdt"] + delta * u["pop"] - infections - delta * S + waning * R3 + self.rho * Y,
            self.c * infections - (self.m + delta + self.gamma) * I,
            (1 - self.c) * infections - (delta + self.rho) * Y,
            self.gamma * I - (waning + delta) * R1,
            waning * R1 - (waning + delta) * R2,
            waning * R2 - (waning + delta) * R3,
            self.m * I,
        ]
        new = x[:7] + dt * np.array(rates)
        return np.append(np.maximum(new, 0), faults + np.any(new < 0))

    def log_likelihood(self, x, y, t):
        deaths, faults = x[6:]
        if faults > 0:
            return math.log(TOLERANCE)
        return np.logaddexp(Normal(deaths, self.tau * deaths + TOLERANCE).log_density(y), math.log(TOLERANCE))


class London(pfcore.Model):
    """Measles in London: He, Ionides and King (2010), J. R. Soc. Interface 7, 271-283."""

    state_names = ("S", "E", "I", "C")
    accumulators = ("C",)
    max_dt: float = 1 / 365.25
    R0: float = 56.8
    mu: float = 0.02
    sigma: float = 28.9
    gamma: float = 30.4
    alpha: float = 0.976
    iota: float = 2.9
    rho: float = 0.488
    sigmaSE: float = 0.0878
    psi: float = 0.116
    cohort: float = 0.557
    amplitude: float = 0.554
    S_0: float = 0.0297
    E_0: float = 5.17e-5
    I_0: float = 5.14e-5
    R_0: float = 0.97

    def initial(self, u):
        shares = np.array([self.S_0, self.E_0, self.I_0, 0])
        return Dirac(np.round(u["pop"] * shares / (shares.sum() + self.R_0)))

    def step(self, x, t, time, dt, u, rng):
        S, E, I, C = x
        birth_rate, day = (1 - self.cohort) * u["birthrate"], time % 1 * 365.25
        if abs(time % 1 - 251 / 365) < dt / 2:  # a cohort enters school
            birth_rate += self.cohort * u["birthrate"] / dt
        if 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356:
            season = 1 + self.amplitude * 0.2411 / 0.7589
        else:
            season = 1 - self.amplitude
        beta = self.R0 * season * (1 - math.exp(-(self.gamma + self.mu) * dt)) / dt
        noise = rng.gamma(dt / self.sigmaSE**2, self.sigmaSE**2) / dt
        force = beta * (I + self.iota) ** self.alpha / u["pop"] * noise
        births = rng.poisson(birth_rate * dt)
        exposed, dead_S = EulerMultinomial(S, [force, self.mu], dt).sample(rng)
        infectious, dead_E = EulerMultinomial(E, [self.sigma, self.mu], dt).sample(rng)
        recovered, dead_I = EulerMultinomial(I, [self.gamma, self.mu], dt).sample(rng)
        return (
            S + births - exposed - dead_S,
            E + exposed - infectious - dead_E,
            I + infectious - recovered - dead_I,
            C + recovered,
        )

    def log_likelihood(self, x, y, t):
        mean = self.rho * x[3]
        sd = math.sqrt(mean * (1 - self.rho + self.psi**2 * mean)) + TOLERANCE
        below = ndtr((y - 0.5 - mean) / sd) if y > 0 else 0.0
        return math.log(ndtr((y + 0.5 - mean) / sd) - below + TOLERANCE)


MODELS = {"dacca": Dacca, "london": London}


class Peer(subprocess.Popen):
    """`pypomp`, in a process of its own."""

    def __init__(self, environment: Path = ENVIRONMENT) -> None:
        command = [install_peers(environment), HERE / "published_in_pypomp.py"]
        settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}
        pipe = subprocess.PIPE
        super().__init__(command, stdin=pipe, stdout=pipe, text=True, env=os.environ | settings)

    def ask(self, name: str, **request: int) -> Any:
        parameters = {key: value for key, value in parameters_of(MODELS[name]()).items() if key != "max_dt"}
        print(json.dumps({"name": name, "parameters": parameters, **request}), file=self.stdin, flush=True)
        return json.loads(self.stdout.readline() or sys.exit("pypomp stopped"))

    def problem(self, name: str) -> tuple[pfcore.Model, pd.DataFrame, dict[str, Any]]:
        """The model, its observations, and the keywords with which `run_filter` reads them."""
        start, *tables = self.ask(name)
        observations, table = (pd.DataFrame(**table) for table in tables)
        covariates = {key: table[key] for key in ("pop", "dpopdt", "trend", "birthrate") if key in table}
        if name == "dacca":
            covariates["seas"] = table.filter(like="seas")
        return (
            MODELS[name](),
            observations,
            {"start": start, "covariates": covariates, "interpolate": "linear"},
        )


def compare(peer: Peer, name: str, n: int, rounds: int) -> bool:
    model, observations, keywords = peer.problem(name)

    def own(seed: int) -> tuple[float, float]:
        started = time.process_time()
        runs = pfcore.run_filter(
            model, observations, n, seed=seed, resampling="systematic", backend="compiled", **keywords
        )
        return time.process_time() - started, runs.log_likelihood.item()

    work = n * (observations.index[-1] - keywords["start"]) / model.max_dt
    print(f"\n{name}, N = {n}: CPU seconds and log-likelihoods. Round 0 compiles, and is left out.")
    found = []
    for seed in range(rounds + 1):
        found.append([own(seed), peer.ask(name, n=n, seed=seed)])
        print(
            "  {}  pfcore {:6.2f} {:9.1f}   pypomp {:6.2f} {:9.1f}".format(seed, *np.ravel(found[-1])),
            flush=True,
        )
    seconds, logs = np.array(found[1:]).T
    ratio, (ours, theirs) = np.median(seconds[1] / seconds[0]), np.median(seconds, axis=1) / work * 1e9
    gap, error = logs[0].mean() - logs[1].mean(), math.sqrt(logs.var(axis=1, ddof=1).sum() / rounds)
    print(f"  ns for a particle and a sub-step: pfcore {ours:.1f}, pypomp {theirs:.1f}")
    print(f"  ratio {ratio:.1f} (target {TARGETS[name]}); log-likelihoods differ by {gap:.1f} ± {error:.1f}")
    return ratio >= TARGETS[name] and abs(gap) <= 4 * error


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--particles", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=5, choices=range(2, 1000), metavar="ROUNDS")
    parser.add_argument("--environment", type=Path, default=ENVIRONMENT)
    given = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-1:])
    print(f"{get_host_cpu_name()} ({platform.machine()})")
    with Peer(given.environment) as peer:
        passed = [compare(peer, name, given.particles, given.rounds) for name in given.models]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
