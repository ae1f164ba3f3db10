"""Studies of two lines on fresh records: are they conclusive, at what cost, and is their N right?

    python benchmarks/automatic.py [--records 40] [--first-seed 1000] [--budget 10m] [--models growth robot]

Each study runs in this process, from its pilot to its summary, so the CPU time leaves out the cluster, the
stores and the report. The N for a log-likelihood variance of 1 is then tried on fresh runs of another seed.
"""

import argparse
import time
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from pfcore.design.in_process import summary_in_process
from pfcore.study.datasets import make_records
from pfcore.study.loading import load_study
from pfcore.study.study import Study

GALLERY = Path(__file__).parent.parent / "config" / "gallery"
BUILT_IN = ("growth", "linear_gaussian", "growth_laplace", "stochastic_volatility", "hidden_markov")
FROM_GALLERY = ("population", "epidemic", "volatility", "lorenz", "manoeuvre", "robot", "terrain")
FRESH_RUNS = 4000


class Outcome(NamedTuple):
    model: str
    is_conclusive: bool
    foresaw_it: bool  # the design said that it might not settle the study
    cpu_seconds: float
    covers: list[bool]
    variance: float


def two_lines(model: str, steps: int) -> dict[str, Any]:
    if not (GALLERY / model).is_dir():
        return {"model": model, "records": {"simulate": 1, "steps": steps}}
    records = yaml.safe_load((GALLERY / model / "study.yaml").read_text())["records"]
    if "covariates" in records:
        records["covariates"] = str(GALLERY / model / records["covariates"])
    if "steps" in records:
        records["steps"] = min(records["steps"], steps)
    return {"model": str(GALLERY / model / "model.py"), "records": records}


def fresh_variance(study: Study, n_particles: float) -> float:
    if not np.isfinite(n_particles):
        return np.nan
    (algorithm,) = study.algorithms.values()
    record = study.records.at(make_records(study), 0)
    runs = algorithm.run(record, int(n_particles), np.arange(FRESH_RUNS), study.seed + 2**32)
    with np.errstate(invalid="ignore"):
        return float(np.var(runs.values["log_likelihood"], ddof=1))


def run_case(model: str, seed: int, steps: int, budget: str | None) -> Outcome:
    started = time.process_time()
    study = load_study(two_lines(model, steps) | {"seed": seed, "budget": budget})
    summary = summary_in_process(study).isel(record=0, filter=0)
    seconds, design = time.process_time() - started, summary.attrs["study"]["design"]
    rates = summary.sel(order=[2, 4])
    is_open = rates["verdict"] == "inconclusive"
    covers = (rates["slope_low"] <= rates["expected_slope"]) & (
        rates["expected_slope"] <= rates["slope_high"]
    )
    needed = summary.sel(target_likelihood_variance=1)
    n_particles = needed["particles_for_likelihood"].item()
    variance = fresh_variance(study, n_particles)
    ladder, replications = design["keys"].values()
    verdicts = np.unique(rates["verdict"].where(~is_open, rates["reason_code"]).values.astype(str))
    print(
        f"{model:22} seed {seed}  N {ladder[0]}..{ladder[-1]} x {replications}  {seconds:.1f} CPU s "
        f"(model {design['pilot_seconds'] + design['study_seconds']:.1f})  {', '.join(verdicts)}  "
        f"likelihood N {n_particles:.0f} ({needed['particles_for_likelihood_basis'].item()}): {variance:.2f}",
        flush=True,
    )
    if not design["settles"]:
        print(f"    {design['note']}", flush=True)
    has_slope = np.isfinite(rates["slope"].values)
    return Outcome(
        model, not is_open.any(), not design["settles"], seconds, [*covers.values[has_slope]], variance
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--records", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--budget")
    parser.add_argument("--models", nargs="+", default=[*BUILT_IN, *FROM_GALLERY])
    options = parser.parse_args()
    outcomes = [
        run_case(model, seed, options.steps, options.budget)
        for seed, model in enumerate(islice(cycle(options.models), options.records), options.first_seed)
    ]
    unsettled = [each for each in outcomes if not each.is_conclusive]
    seconds = [each.cpu_seconds for each in outcomes]
    covers = [covered for each in outcomes for covered in each.covers]
    print(f"\nconclusive at orders 2 and 4: {len(outcomes) - len(unsettled)} of {len(outcomes)}")
    print(f"of the others, the design had warned of {sum(each.foresaw_it for each in unsettled)}")
    print(f"CPU seconds: median {np.median(seconds):.1f}, most {max(seconds):.1f}")
    print(f"slope intervals that hold the theory's slope: {sum(covers)} of {len(covers)}")
    for name, group in (("all", outcomes), ("growth", [each for each in outcomes if "growth" in each.model])):
        hits = sum(0.8 <= each.variance <= 1.2 for each in group)
        print(f"fresh log-likelihood variance within 0.8 to 1.2 ({name}): {hits} of {len(group)}")


if __name__ == "__main__":
    main()
