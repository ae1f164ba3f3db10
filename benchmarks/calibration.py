"""How often the 95% interval of the slope covers the true slope, over independent studies.

    python benchmarks/calibration.py [DESIGN ...] [--studies K] [--replications R]

Each study has its own seed and, unless the design names a file, its own record. The figures are counts,
so they do not depend on the machine's load. All designs together take about twenty minutes on one core.
The exit status is 1 if a design's coverage at order 2 or 4 is below 90%.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import pfcore
from pfcore.analysis import convergence_rates, error_moments, predicted_constants
from pfcore.models import Growth, LinearGaussian

DATA = Path(__file__).parents[1] / "data"
FIRST_SEED = 1000  # the limit on a bend was chosen on seeds below this
ORDERS = [1, 2, 4]
REQUIRED_COVERAGE = 0.9


class Design(NamedTuple):
    model: pfcore.Model
    record: int | str  # the steps to simulate, or a file whose last column is the record
    ladder: list[int]
    replications: int
    studies: int


DESIGNS = {
    "linear-16": Design(LinearGaussian(), 25, [16 * 2**k for k in range(8)], 100, 400),
    "linear-32": Design(LinearGaussian(), 50, [32, 128, 512, 2048], 300, 200),
    "linear-4d": Design(
        LinearGaussian(0.5, observation_covariance=4, dimension=4), 20, [64, 256, 1024, 4096], 200, 200
    ),
    "nile": Design(
        LinearGaussian(1, 1469.1, 1, 15099, 1000, 1e5),
        "nile/flow.csv",
        [64 * 2**k for k in range(7)],
        400,
        40,
    ),
    "growth": Design(Growth(), "growth/record.csv", [16 * 2**k for k in range(12)], 100, 24),
}


def records(design):
    """Each study's observations and their exact filter."""
    if isinstance(design.record, str):
        observations = pd.read_csv(DATA / design.record).iloc[:, -1]
        yield from [(observations, pfcore.exact_filter(design.model, observations))] * design.studies
        return
    for seed in range(FIRST_SEED, FIRST_SEED + design.studies):
        observations = pfcore.simulate(design.model, design.record, seed)["observation"]
        yield observations, pfcore.exact_filter(design.model, observations)


def outcomes(design, observations, exact, seed):
    """One study's rows: one for each order, and one for E sup |error|. A vector is judged by x[0]."""
    rungs = [
        pfcore.run_filter(design.model, observations, n, design.replications, seed) for n in design.ladder
    ]
    runs = xr.concat(rungs, pd.Index(design.ladder, name="n_particles"))
    rates = convergence_rates(error_moments(runs, exact, orders=ORDERS).isel(functional=[0])).squeeze()
    predicted = predicted_constants(runs, exact, orders=ORDERS)["predicted_constant_by_time"]
    predicted = predicted.isel(functional=0).mean("time")
    for order in ORDERS:
        rate = rates.sel(order=order)
        holds = rate["constant_low"] <= predicted.sel(order=order).item() <= rate["constant_high"]
        yield {"moment": f"order {order}", **judged(rate, "", -order / 2), "constant covered": float(holds)}
    yield {"moment": "sup", **judged(rates, "sup_", -0.5), "constant covered": np.nan}


def judged(rate, prefix, true_slope):
    low, high, verdict = (rate[prefix + name].item() for name in ("slope_low", "slope_high", "verdict"))
    return {
        "slope covered": low <= true_slope <= high,  # a study without an interval counts as a miss
        "confirmed": verdict == "confirmed",
        "slower or faster": verdict in ("slower", "faster"),
        "width": high - low,
    }


def calibrate(design):
    rows = []
    for seed, (observations, exact) in enumerate(records(design), FIRST_SEED):
        rows.extend(outcomes(design, observations, exact, seed))
    by_moment = pd.DataFrame(rows).groupby("moment")
    return by_moment.mean().drop(columns="width").assign(**{"median width": by_moment["width"].median()})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", help=f"of {', '.join(DESIGNS)}; default all")
    parser.add_argument("--studies", type=int)
    parser.add_argument("--replications", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.designs) - set(DESIGNS):
        parser.error(f"no such design: {', '.join(sorted(unknown))}")
    changes = {name: value for name in ("studies", "replications") if (value := getattr(arguments, name))}
    missed = False
    for name in arguments.designs or DESIGNS:
        design = DESIGNS[name]._replace(**changes)
        table = calibrate(design)
        print(f"{name}: {design.studies} studies of {design.replications} replications, N = {design.ladder}")
        print(table.to_string(float_format="{:.3f}".format), end="\n\n", flush=True)
        missed |= (table.loc[["order 2", "order 4"], "slope covered"] < REQUIRED_COVERAGE).any()
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
