"""The marginalised filter against one written by hand, and the block filter against the plain one.

    python benchmarks/structured_filters.py [navigation] [towns] [--rounds 5]

Each round runs the filters in turns on one core. A missed target gives exit status 1.
"""

import argparse
import runpy
import sys
import time
from pathlib import Path
from typing import Any

import large_models
import numpy as np
from llvmlite.binding import get_host_cpu_name

import pfcore
from pfcore.distributions import Dirac, Independent, Normal

SHIPPED = runpy.run_path(str(Path(__file__).parents[1] / "config/studies/navigation_model.py"))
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


def navigation(rounds: int) -> list[str]:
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


def towns(rounds: int) -> list[str]:
    model = large_models.Towns()
    y = pfcore.simulate(model, 52).observation
    found = compare({"plain": (model, {}), "block": (model, {"algorithm": "block"})}, y, 1000, 6, rounds)
    sd, ratio = found["block"][0].std(ddof=1), np.median(found["block"][1] / found["plain"][1])
    print(f"  block against plain: {ratio:.2f} times the time")
    return ["the block filter's spread"] * int(not sd <= 8) + ["the block filter's time"] * int(ratio > 1.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["navigation", "towns"])
    parser.add_argument("--rounds", type=int, default=5)
    given, missed = parser.parse_args(), []
    print("CPU:", get_host_cpu_name())
    for name in given.parts:
        print(name)
        missed += {"navigation": navigation, "towns": towns}[name](given.rounds)
    if missed:
        sys.exit("Missed: " + "; ".join(missed))


if __name__ == "__main__":
    main()
