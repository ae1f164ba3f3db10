"""Whether what pfcore prints is true, over independent studies of real filters.

    python benchmarks/calibration.py [PART ...] [--share F] [--bank FOLDER]

Parts: a design's name (how often the slope's interval holds the true slope), `controls` (how often a rate
that does not hold is confirmed), `counts` (whether a named N meets its target), `advice` (whether it
settles an open verdict) and `grid` (whether the grid keeps its error bound). The default is all of them.
The figures are counts, so they do not depend on the machine's load. The exit status is 1 if one misses.
"""

import argparse
import pickle
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import pfcore
from pfcore.analysis import convergence_rates, error_moments, summarise
from pfcore.models import Growth, LinearGaussian, StochasticVolatility

DATA = Path(__file__).parents[1] / "data"
FIRST_SEED = 5000  # the analysis's constants were chosen on seeds below this
ORDERS = [2, 4]


class Design(NamedTuple):
    model: pfcore.Model
    record: int | str  # the steps to simulate, or a file whose last column is the record
    ladder: list[int]
    replications: int
    studies: int = 1


def doubling(start, count, factor=2):
    return [start * factor**k for k in range(count)]


DESIGNS = {
    "linear-16": Design(LinearGaussian(), 25, doubling(16, 8), 100, 200),
    "linear-32": Design(LinearGaussian(), 50, doubling(32, 4, 4), 300, 200),
    "linear-4d": Design(
        LinearGaussian(0.5, observation_covariance=4, dimension=4), 20, doubling(64, 4, 4), 200, 200
    ),
    "linear-2d": Design(
        LinearGaussian(0.7, observation_covariance=2, dimension=2), 15, doubling(40, 4, 3), 150, 200
    ),
    "volatility": Design(StochasticVolatility(), 20, doubling(20, 5, 3), 150, 200),
    "nile": Design(
        LinearGaussian(1, 1469.1, 1, 15099, 1000, 1e5), "nile/flow.csv", doubling(64, 7), 400, 200
    ),
    "growth": Design(Growth(), "growth/record.csv", doubling(16, 12), 100, 200),
}


def record_of(design, seed):
    if isinstance(design.record, str):
        return pd.read_csv(DATA / design.record).iloc[:, -1].to_numpy()
    return pfcore.simulate(design.model, design.record, seed)["observation"]


def run(design, record_seed, seed):
    """The replications of the bootstrap filter. A vector is judged by x[0]."""
    model, observations = design.model, record_of(design, record_seed)
    rungs = [pfcore.run_filter(model, observations, n, design.replications, seed) for n in design.ladder]
    runs = xr.concat(rungs, pd.Index(design.ladder, name="n_particles")).isel(functional=[0])
    runs = runs.assign_coords(functional=["x"]).expand_dims(filter=["bootstrap"])
    return runs.assign_attrs(study={"filters": {"bootstrap": {}}})


def study(design, seed, bank=None):
    """One study's runs and exact filter, from the bank's file if it is there."""
    if bank and bank.exists():
        return pickle.loads(bank.read_bytes())
    exact = pfcore.exact_filter(design.model, record_of(design, seed)).isel(functional=[0])
    made = run(design, seed, seed), exact.assign_coords(functional=["x"])
    if bank:
        bank.write_bytes(pickle.dumps(made))
    return made


def seeds(count, share):
    return range(FIRST_SEED, FIRST_SEED + max(round(count * share), 1))


def coverage(name, share, folder):
    design, rows = DESIGNS[name], []
    for seed in seeds(design.studies, share):
        moments = error_moments(
            *study(design, seed, folder and folder / f"{name}-{seed}.pickle"), orders=ORDERS
        )
        rates = convergence_rates(moments).squeeze()
        for moment, rate, prefix, true in (
            *((f"order {p}", rates.sel(order=p), "", -p / 2) for p in ORDERS),
            ("sup", rates, "sup_", -0.5),
        ):
            low, high, verdict = (rate[prefix + key].item() for key in ("slope_low", "slope_high", "verdict"))
            # A study without an interval counts as a miss.
            rows.append(
                (moment, low <= true <= high, verdict == "confirmed", verdict in ("slower", "faster"))
            )
    table = pd.DataFrame(rows, columns=["moment", "covered", "confirmed", "wrong"]).groupby("moment").mean()
    print(f"{name}: {len(rows) // 3} studies of {design.replications} replications, N = {design.ladder}")
    print(table.to_string(float_format="{:.3f}".format))
    return table.loc[["order 2", "order 4"], "covered"].between(0.92, 0.99).all()


def _slower(errors, ladder, random):
    return errors * (ladder / ladder[-1]) ** random.uniform(0.08, 0.2)  # the band ends at 0.075


def _with_floor(errors, ladder, random):
    share = random.uniform(0.15, 0.6)
    return errors + np.sqrt(share / (1 - share) * (errors[-1] ** 2).mean())


def _infinite(errors, ladder, random):
    """Student's tails with 2.5 to 4 degrees of freedom, of which the reference is not told."""
    freedom = random.uniform(2.5, 4)
    return errors * np.sqrt((freedom - 2) / random.chisquare(freedom, errors.shape)) / 2


CONTROLS = {
    "sound": (lambda errors, *_: errors, ORDERS),
    "slower": (_slower, ORDERS),
    "floor": (_with_floor, ORDERS),
    "infinite": (_infinite, [4]),
}


def controls(share, _):
    """Each control is 200 of a real filter's 2000 runs on one of 7 records, with its errors distorted."""
    design, each, random = (
        Design(LinearGaussian(), 20, doubling(64, 4, 4), 2000),
        48,
        np.random.default_rng(FIRST_SEED),
    )
    ladder, rows = np.array(design.ladder)[:, None, None], []
    for seed in seeds(7, share):
        runs, exact = study(design, seed)
        errors = (runs["estimate"] - exact["expectation"]).values[0, ..., 0]
        # The controls stand side by side as functionals, which the analysis judges apart.
        labels = {"functional": [f"control {k}" for k in range(each)]}
        few = runs.isel(replication=slice(200), functional=[0] * each).assign_coords(labels)
        exact = exact.isel(functional=[0] * each).assign_coords(labels)
        for kind, (distort, orders) in CONTROLS.items():
            drawn = [distort(errors[:, random.choice(2000, 200, False)], ladder, random) for _ in range(each)]
            few["estimate"].values = (exact["expectation"].values + np.stack(drawn, axis=-1))[None]
            confirmed = convergence_rates(error_moments(few, exact, orders=orders))["verdict"] == "confirmed"
            rows += [(kind, one.any(), one.all()) for one in confirmed.values[0, 0].T]
    table = pd.DataFrame(rows, columns=["kind", "at an order", "at every order"])
    print("controls confirmed:", table.groupby("kind").agg(["sum", "count"]).to_string(), sep="\n")
    return table.query("kind != 'sound'")["at an order"].mean() <= 0.01


def counts(share, _):
    """Fresh runs at each N that is named: the error must be within 10% of its target, the variance 20%."""
    designs = [
        Design(Growth(), 40, doubling(64, 6), 400),
        Design(LinearGaussian(), 60, doubling(32, 5), 400),
        Design(LinearGaussian(0.7, observation_covariance=2, dimension=2), 40, doubling(16, 6), 400),
    ]
    rows = []
    for seed in seeds(60, share):
        design = designs[seed % len(designs)]
        runs, exact = study(design, seed)
        top = error_moments(runs.isel(n_particles=[-1]), exact)["rms_error"].item()
        target = top * np.random.default_rng(seed).uniform(0.7, 3)
        found = summarise(
            runs, exact, orders=2, target_errors=target, target_likelihood_variances=1
        ).squeeze()
        for name, measure, goal, tolerance, replications in (
            ("particles_needed", "rms_error", target, 0.1, 600),
            ("particles_needed_worst_time", "worst_rms_error", target, 0.1, 1000),
            ("particles_for_likelihood", "log_likelihood_variance", 1, 0.2, 2000),
        ):
            basis, met = found[f"{name}_basis"].item(), np.nan
            if basis in ("measured", "extrapolated", "rough"):
                fresh = design._replace(ladder=[int(found[name])], replications=replications)
                ratio = error_moments(run(fresh, seed, seed + 10**6), exact)[measure].item() / goal
                met = float(abs(ratio - 1) <= tolerance)
            rows.append((name, basis, met))
    table = pd.DataFrame(rows, columns=["count", "basis", "met"])
    print(table.groupby(["count", "basis"])["met"].agg(["sum", "size"]).to_string())
    return (table.groupby("count")["met"].mean() >= 0.9).all()


def advice(share, _):
    """Small first studies. Each open verdict's advice is followed, with a new seed."""
    designs = [
        Design(LinearGaussian(), 10, doubling(16, 3, 4), 50),
        Design(StochasticVolatility(), 10, doubling(32, 3), 100),
        Design(Growth(), 8, doubling(16, 4), 100),
        Design(LinearGaussian(0.7, observation_covariance=2, dimension=2), 6, doubling(10, 3, 3), 30),
    ]
    rows = []
    for seed in seeds(60, share):
        design, order = designs[seed % len(designs)], ORDERS[seed // len(designs) % 2]
        runs, exact = study(design, seed)
        first = convergence_rates(error_moments(runs, exact, orders=order)).squeeze()
        if first["verdict"] != "inconclusive":
            continue
        ladder, replications = (
            first["advised_particles"].values.astype(int).tolist(),
            int(first["advised_replications"]),
        )
        again = run(design._replace(ladder=ladder, replications=replications), seed, seed + 10**6)
        second = convergence_rates(error_moments(again, exact, orders=order))
        rows.append((first["reason_code"].item(), second["verdict"].item() == "confirmed"))
        print(
            f"  order {order}, {rows[-1][0]}: {ladder} x {replications}: {second['reason_code'].item()}",
            flush=True,
        )
    table = pd.DataFrame(rows, columns=["first reason", "settled"])
    print(table.groupby("first reason")["settled"].agg(["sum", "size"]).to_string())
    return table["settled"].mean() >= 0.9


def grid(share, _):
    from grid_bounds import check_grid_bounds

    outcomes = check_grid_bounds(len(seeds(200, share)), FIRST_SEED)
    print(f"grid: {dict(outcomes)}")
    return not outcomes["exceeded"]


def main():
    others = {part.__name__: part for part in (controls, counts, advice, grid)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join([*DESIGNS, *others])}")
    parser.add_argument("--share", type=float, default=1, help="run this share of each part's studies")
    parser.add_argument("--bank", type=Path, help="a folder that keeps the designs' runs for the next time")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {*DESIGNS, *others}:
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if arguments.bank:
        arguments.bank.mkdir(parents=True, exist_ok=True)
    missed = []
    for name in arguments.parts or [*DESIGNS, *others]:
        settings = arguments.share, arguments.bank
        if not (others[name](*settings) if name in others else coverage(name, *settings)):
            missed.append(name)
        print(flush=True)
    return f"missed: {', '.join(missed)}" if missed else 0


if __name__ == "__main__":
    sys.exit(main())
