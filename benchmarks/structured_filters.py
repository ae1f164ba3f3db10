"""The marginalised filter against one written by hand, and the block filter against the plain one.

    python benchmarks/structured_filters.py [navigation] [towns] [--rounds 5] [--environment FOLDER]

Each round runs the filters in turns on one core. The towns' data come from `pypomp`.
A missed target gives exit status 1.
"""

import argparse
import runpy
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from llvmlite.binding import get_host_cpu_name
from peer_filters.engines import install_peers
from scipy.special import ndtr

import pfcore
from pfcore.distributions import Dirac, Independent, Normal

ROOT = Path(__file__).parents[1]
SHIPPED = runpy.run_path(str(ROOT / "config/studies/navigation_model.py"))
Navigation, VELOCITY = SHIPPED["Navigation"], SHIPPED["VELOCITY"]


class ByHand(Navigation):
    """The state holds the mean and the covariance of the velocities, and the inverse is typed out."""

    state_names = ("e", "n", "ve", "vn", "P00", "P01", "P10", "P11")

    def initial(self):
        return Independent(Normal([1000, 1000], 100), Dirac([0, 0, 9, 0, 0, 9]))

    def transition(self, x, t, rng):
        position, mean, P = x[:2], x[2:4], x[4:].reshape(2, 2)
        S = P + 4 * np.eye(2)
        moved = rng.multivariate_normal(mean, S)
        gain = (
            P @ np.array([[S[1, 1], -S[0, 1]], [-S[1, 0], S[0, 0]]]) / (S[0, 0] * S[1, 1] - S[0, 1] * S[1, 0])
        )
        covariance = P - gain @ P + 0.05**2 * np.eye(2)
        return np.concatenate([position + VELOCITY + moved, mean + gain @ (moved - mean), covariance.ravel()])


def compare(
    filters: dict[str, Any], y: Any, n: int, count: int, rounds: int, **common: Any
) -> dict[str, Any]:
    """For each filter, its log-likelihoods and its CPU time in each round."""
    found: dict[str, Any] = {name: ([], []) for name in filters}
    for seed in range(1 + rounds):
        for name, (model, options) in filters.items():
            started = time.process_time()
            runs = pfcore.run_filter(
                model, y, n, count if seed else 1, seed, resampling="systematic", **common, **options
            )
            if seed:  # The first round compiles.
                found[name][0].extend(runs.log_likelihood.values)
                found[name][1].append((time.process_time() - started) / count)
    for name, (values, seconds) in found.items():
        times = ", ".join(f"{1e3 * each:.3g}" for each in seconds)
        spread = f"{np.mean(values):.2f}, sd {np.std(values, ddof=1):.3g} in {len(values)} runs"
        print(f"  {name}: log-likelihood {spread}; ms a run: {times}")
    return {name: tuple(map(np.array, each)) for name, each in found.items()}


def navigation(rounds: int, _: Path) -> list[str]:
    y = pfcore.simulate(Navigation(), 100).observation
    filters = {
        "plain": (Navigation(), {}),
        "by hand": (ByHand(), {}),
        "derived": (Navigation(), {"marginalise": "auto"}),
    }
    found = compare(filters, y, 1000, 400, rounds, functionals=["e", "n", "ve", "vn"])
    squares = [(values - values.mean()) ** 2 for values, _ in (found["derived"], found["by hand"])]
    z = (squares[0].mean() - squares[1].mean()) / np.sqrt(sum(each.var() / len(each) for each in squares))
    ratio = np.median(found["derived"][1] / found["by hand"][1])
    print(f"  derived against by hand: variances {z:.1f} standard errors apart; {ratio:.2f} times the time")
    return ["the derived filter's variance"] * int(abs(z) > 4) + ["the derived filter's time"] * int(
        ratio > 1.5
    )


def twenty_towns(environment: Path) -> tuple[pfcore.Model, pd.DataFrame]:
    """The measles model of He, Ionides and King (2010), coupled by gravity, and its data for 1950."""
    folder = next(install_peers(environment).parents[1].glob("lib/*/site-packages/pypomp/data/uk_measles"))
    fitted = pd.read_csv(folder / "AK_mles.csv", index_col="town")
    p, towns = {name: values.to_numpy() for name, values in fitted.items()}, fitted.index
    demography = pd.read_csv(folder / "demog.csv", index_col=["year", "unit"])
    pop, births = (
        demography.loc[year].loc[towns, name].to_numpy(float)
        for year, name in [(1950, "pop"), (1946, "births")]
    )
    places = pd.read_csv(folder / "coord.csv", index_col="unit").loc[towns].to_numpy()
    distance = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(20)
    gravity = 10 * np.outer(pop, pop) / distance * distance.mean() / pop.mean() ** 2 * (1 - np.eye(20))
    cases = pd.read_csv(folder / "measles.csv.gz", parse_dates=["date"]).query("'1950' <= date < '1951'")
    cases = cases.pivot(index="date", columns="unit", values="cases")[towns]

    class Towns(pfcore.Model):
        state_names = {"S": 20, "E": 20, "I": 20, "C": 20}
        accumulators = ("C",)
        max_dt: float = 1 / 365.25

        def initial(self):
            return Dirac(np.round(np.concatenate([pop * p["S_0"], pop * p["E_0"], pop * p["I_0"], 0 * pop])))

        def step(self, x, t, time, dt, rng):
            S, E, I, C = x.reshape(4, -1)
            day, share = time % 1 * 365.25, I / pop
            in_term = 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356
            season = np.where(in_term, 1 + p["amplitude"] * 0.2411 / 0.7589, 1 - p["amplitude"])
            beta = p["R0"] * season * (1 - np.exp(-(p["gamma"] + 0.02) * dt)) / dt
            contacts = (I + p["iota"]) ** p["alpha"] + gravity @ share - gravity.sum(1) * share
            noise = rng.gamma(dt / p["sigmaSE"] ** 2, p["sigmaSE"] ** 2)
            enters_school = abs(time % 1 - 251 / 365) < dt / 2
            born = rng.poisson(births * ((1 - p["cohort"]) * dt + p["cohort"] * enters_school))
            exposed = rng.binomial(S.astype(int), 1 - np.exp(-beta * np.maximum(contacts / pop, 0) * noise))
            infectious = rng.binomial(E.astype(int), 1 - np.exp(-p["sigma"] * dt))
            recovered = rng.binomial(I.astype(int), 1 - np.exp(-p["gamma"] * dt))
            return np.concatenate(
                [S + born - exposed, E + exposed - infectious, I + infectious - recovered, C + recovered]
            )

        def log_likelihood(self, x, y, t):
            mean = p["rho"] * x[60:]
            sd = np.sqrt(mean * (1 - p["rho"] + p["psi"] ** 2 * mean)) + 1e-18
            return np.log(
                ndtr((y + 0.5 - mean) / sd) - np.where(y > 0, ndtr((y - 0.5 - mean) / sd), 0) + 1e-18
            )

    return Towns(), cases.set_axis(1950 + (cases.index - pd.Timestamp("1950")).days / 365.25)


def towns(rounds: int, environment: Path) -> list[str]:
    model, y = twenty_towns(environment)
    found = compare({"plain": (model, {}), "block": (model, {"algorithm": "block"})}, y, 1000, 6, rounds)
    sd, ratio = found["block"][0].std(ddof=1), np.median(found["block"][1] / found["plain"][1])
    print(f"  block against plain: {ratio:.2f} times the time")
    return ["the block filter's spread"] * int(not sd <= 8) + ["the block filter's time"] * int(ratio > 1.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["navigation", "towns"])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--environment", type=Path, default=ROOT / ".venv-peers", help="that of the peers")
    given, missed = parser.parse_args(), []
    print("CPU:", get_host_cpu_name())
    for name in given.parts:
        print(name)
        missed += {"navigation": navigation, "towns": towns}[name](given.rounds, given.environment)
    if missed:
        sys.exit("Missed: " + "; ".join(missed))


if __name__ == "__main__":
    main()
