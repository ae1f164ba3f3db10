"""For each goal: does the N that a study names meet its target in runs that the study has not seen?

    python benchmarks/goals.py [--records 40] [--first-seed 3000] [--goals error likelihood expensive truth]

Each case is a new simulated record, and the models take turns. A study with only a goal names an N, which is
then tried on fresh runs of another seed. For `truth` a case is a study of 300 records, and its N is tried on
1000 other records. `expensive` is the likelihood of a long record, with the design of a few runs.

An N is an estimate, so the fresh figure lies above the target in about half of the cases. It counts as
meeting the target within the tolerance that is printed. The upper end of its interval is tried with none.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import cycle, islice
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import xarray as xr
from automatic import two_lines

from pfcore.design.in_process import summary_in_process
from pfcore.study.datasets import make_records, make_reference
from pfcore.study.loading import load_study
from pfcore.study.study import Study

SCALAR = ("linear_gaussian", "stochastic_volatility", "growth", "hidden_markov", "growth_laplace")
FRESH_RUNS, FRESH_RECORDS, OTHER_SEED = 2000, 1000, 2**32


class Goal(NamedTuple):
    keys: dict[str, Any]
    models: tuple[str, ...]
    steps: int
    #: The summary's variable that holds the N.
    count: str
    #: From a study and its summary, a function that gives the fresh figure at an N, over its target.
    trial: Callable[[Study, xr.Dataset], Callable[[int], float]]
    tolerance: float


def fresh_runs(study: Study, n_particles: int) -> dict[str, np.ndarray]:
    (algorithm,) = study.algorithms.values()
    record = study.records.at(make_records(study), 0)
    return algorithm.run(record, n_particles, np.arange(FRESH_RUNS), study.seed + OTHER_SEED).values


def error_trial(study: Study, summary: xr.Dataset) -> Callable[[int], float]:
    exact = make_reference(study, make_records(study))["expectation"].values[0, :, 0]
    target = summary["target_error"].values.flat[0]
    return lambda n: np.sqrt(((fresh_runs(study, n)["estimate"][..., 0] - exact) ** 2).mean()) / target


def likelihood_trial(study: Study, _: xr.Dataset) -> Callable[[int], float]:
    return lambda n: float(np.nan_to_num(fresh_runs(study, n)["log_likelihood"].var(ddof=1), nan=np.inf))


def truth_trial(study: Study, summary: xr.Dataset) -> Callable[[int], float]:
    """The target is an error within 5% of that with far more particles."""
    records = replace(study.records, count=FRESH_RECORDS)
    other = replace(study, seed=study.seed + OTHER_SEED, records=records, automatic=None)
    named = [summary[f"sufficient_particles{end}"].values.flat[0] for end in ("", "_high")]
    ladder = sorted({int(n) for n in (*named, 32 * named[0]) if np.isfinite(n)})
    errors = summary_in_process(replace(other, particles=ladder))["true_rms_error"][0, :, 0]
    return lambda n: 0.95 * errors.sel(n_particles=n).item() / errors[-1].item()


LIKELIHOOD = {"goal": "likelihood", "target_likelihood_variances": 1}
GOALS = {
    "error": Goal({"goal": "error"}, SCALAR, 30, "particles_needed", error_trial, 1.1),
    "likelihood": Goal(
        LIKELIHOOD, (*SCALAR, "epidemic", "terrain"), 30, "particles_for_likelihood", likelihood_trial, 1.2
    ),
    "expensive": Goal(
        LIKELIHOOD,
        ("linear_gaussian", "stochastic_volatility", "hidden_markov"),
        400,
        "particles_for_likelihood",
        likelihood_trial,
        1.25,
    ),
    "truth": Goal({"reference": "truth"}, SCALAR, 20, "sufficient_particles", truth_trial, 1.02),
}


def run_case(name: str, model: str, seed: int) -> tuple[float, float]:
    """The fresh figure over its target, at the named N and at the upper end of its interval."""
    goal, started = GOALS[name], time.process_time()
    keys = two_lines(model, goal.steps) | goal.keys | {"seed": seed}
    keys["records"]["simulate"] = 300 if name == "truth" else 1
    with patch("pfcore.design.likelihood._CHEAP_SECONDS", 0.0 if name == "expensive" else 30.0):
        summary = summary_in_process(study := load_study(keys))
    seconds, design = time.process_time() - started, summary.attrs["study"]["design"]["keys"]
    count, high, basis = (summary[goal.count + end].values.flat[0] for end in ("", "_high", "_basis"))
    ratios = [np.inf, np.inf]
    if np.isfinite(count):
        trial = goal.trial(study, summary)
        ratios = [trial(int(n)) if np.isfinite(n) else np.inf for n in (count, high)]
    print(
        f"{name:10} {model:22} seed {seed}  N to {design['particles'][-1]} x {design['replications']}  "
        f"{seconds:.1f} CPU s  names {count:.0f} ({basis}): {ratios[0]:.3f}, at {high:.0f}: {ratios[1]:.3f}",
        flush=True,
    )
    return ratios[0], ratios[1]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--records", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--goals", nargs="+", choices=list(GOALS), default=list(GOALS))
    options = parser.parse_args()
    for name in options.goals:
        cases = enumerate(islice(cycle(GOALS[name].models), options.records), options.first_seed)
        named, high = np.array([run_case(name, model, seed) for seed, model in cases]).T
        print(
            f"{name}: the named N is within {GOALS[name].tolerance} times its target in "
            f"{(named <= GOALS[name].tolerance).sum()} of {len(named)} cases, and within the target itself "
            f"in {(named <= 1).sum()}; the upper end of its interval is within the target "
            f"in {(high <= 1).sum()}\n"
        )


if __name__ == "__main__":
    main()
