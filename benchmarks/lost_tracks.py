"""How well `pfcore.loss_probability` does, against plain counting and against an exact answer.

    python benchmarks/lost_tracks.py agreement [--records 4] [--runs 1000000] [--repeats 5] [--budget 2s]
    python benchmarks/lost_tracks.py efficiency [--repeats 6] [--budget 20s]
    python benchmarks/lost_tracks.py tiny [--repeats 1] [--budget 40s]

`agreement` compares its intervals with plain counts, on --records records for each of six cases.
`efficiency` compares its variance for a CPU second with that of plain runs, at row 98 of the growth record.
`tiny` estimates two probabilities below 1e-7 that are known exactly.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from llvmlite.binding import get_host_cpu_name
from scipy import stats

import pfcore
from pfcore.models import Growth, HiddenMarkov, LinearGaussian, StochasticVolatility

ROOT = Path(__file__).resolve().parents[1]
ROWS = 12
TRACKING = LinearGaussian(
    transition_matrix=[[1, 1], [0, 0.8]],
    process_covariance=[[0.3, 0], [0, 0.3]],
    observation_matrix=[[1, 0]],
    initial_mean=[0, 0],
    initial_covariance=[[1, 0], [0, 1]],
)
#: A model, N, and the keywords of the filter.
CASES = {
    "growth": (Growth(), 128, {}),
    "growth, modified": (Growth(), 128, {"threshold": 1e-3, "max_redraws": 20}),
    "volatility, systematic": (StochasticVolatility(), 64, {"resampling": "systematic"}),
    "hidden Markov": (HiddenMarkov(), 64, {}),
    "linear, adaptive": (LinearGaussian(), 64, {"resampling": "stratified", "ess_threshold": 0.5}),
    "tracking (vector)": (TRACKING, 64, {"functionals": ["x[1]"]}),
}


def largest_errors(model, y, n, exact, runs, seed, options):
    blocks = []
    for first in range(0, runs, 50_000):
        indices = range(first, min(first + 50_000, runs))
        estimate = pfcore.run_filter(model, y, n, indices, seed, **options).estimate.values
        blocks.append(np.abs(estimate - exact.expectation.values).max(axis=(1, 2)))
    return np.nan_to_num(np.concatenate(blocks), nan=np.inf)


def agreement(arguments):
    """The level is a quantile of other runs, so that the losses are too rare for the budget's plain runs."""
    scores, steered, ratios, lacking = [], 0, [], 0
    for name in arguments.cases:
        model, n, options = CASES[name]
        for record in range(arguments.records):
            y = pfcore.simulate(model, steps=ROWS, seed=record).observation
            exact = pfcore.exact_filter(model, y, options.get("functionals"))
            # A discrete state has few possible errors, so the level is set just below one that was seen.
            level = 0.999 * np.sort(largest_errors(model, y, n, exact, 50_000, 1, options))[-10]
            hits = (largest_errors(model, y, n, exact, arguments.runs, 2, options) > level).sum()
            counted, counted_se = hits / arguments.runs, hits**0.5 / arguments.runs
            print(f"{name}, record {record}, error {level:.3g}: counted {counted:.2e} ({hits} hits);", end="")
            for seed in range(arguments.repeats):
                risk = pfcore.loss_probability(
                    model, y, n, level, budget=arguments.budget, seed=seed, reference=exact, **options
                )
                value, se = float(risk.probability), float(risk.probability_se)
                if np.isnan(value):
                    lacking += 1
                    print(" no estimate", end="")
                    continue
                scores.append((value - counted) / np.hypot(se, counted_se))
                ratios.append(value / counted)
                steered += risk.trials > 0
                print(f" {value:.2e} ± {se / value:.0%} (z {scores[-1]:+.1f})", end="")
            print(flush=True)
    covered = np.abs(scores) < 1.96
    print(f"{len(scores)} estimates, {steered} of them from steered trials; {lacking} calls gave none")
    print(f"95% intervals of the difference hold zero: {covered.sum()} ({covered.mean():.1%})")
    print(f"mean of estimate over count: {np.mean(ratios):.3f}")


def growth_record():
    y = pd.read_csv(ROOT / "data" / "growth" / "record.csv")["y"].dropna().to_numpy()
    return Growth(), y, pfcore.exact_filter(Growth(), y)


def timed(function, *arguments, **keywords):
    started = time.process_time()
    return function(*arguments, **keywords), time.process_time() - started


def efficiency(arguments):
    """The variance is that between repeats, and the time includes the search for risky rows."""
    model, y, exact = growth_record()
    pfcore.loss_probability(model, y[:5], 64, 10, budget="1s")  # compiles
    values, reported, seconds = [], [], []
    for seed in range(arguments.repeats):
        risk, spent = timed(
            pfcore.loss_probability, model, y, 2048, 10, budget=arguments.budget, seed=seed, reference=exact
        )
        values.append(float(risk.probability_by_time.sel(time=98)))
        reported.append(float(risk.probability))
        seconds.append(spent)
        print(f"row 98: {values[-1]:.3e}; all rows {reported[-1]:.2e}; {spent:.1f} s")
    p, steered = np.mean(values), np.var(values, ddof=1) * np.mean(seconds)
    print(f"mean {p:.3e}, sd {np.std(values, ddof=1):.1e}; all rows {np.mean(reported):.2e}")
    for rows in (len(y), 98):
        plain = p * (1 - p) * timed(pfcore.run_filter, model, y[:rows], 2048, 300)[1] / 300
        print(f"variance for a CPU second, plain runs of {rows} rows over this: {plain / steered:.0f}")


def two_state_probability(model, y, n, level):
    """Exactly, for the bootstrap filter: the number of particles in state 1 is a Markov chain."""
    exact = pfcore.exact_filter(model, y).expectation.values[:, 0]
    to_one, counts = np.array(model.transition_matrix)[:, 1], np.arange(n + 1)
    on_track, shares, lost = np.ones(1), np.array([model.initial_probabilities[1]]), 0.0
    for value, truth in zip(y, exact, strict=True):
        chances = (1 - shares) * to_one[0] + shares * to_one[1]
        on_track = on_track @ stats.binom.pmf(counts, n, chances[:, None])
        zero, one = stats.norm.pdf(value, model.means, model.sds)
        shares = counts * one / (counts * one + (n - counts) * zero)
        is_lost = np.abs(shares - truth) > level
        lost, on_track = lost + on_track[is_lost].sum(), np.where(is_lost, 0, on_track)
    return lost


def tiny(arguments):
    model = HiddenMarkov(initial_probabilities=[0.5, 0.5], means=[0, 1])
    y = pfcore.simulate(model, steps=30, seed=0).observation.values.ravel()
    for level in (0.2, 0.3):
        print(f"N = 400, error {level}: exactly {two_state_probability(model, y, 400, level):.3e}")
        for seed in range(arguments.repeats):
            risk, spent = timed(
                pfcore.loss_probability, model, y, 400, level, budget=arguments.budget, seed=seed
            )
            value, se = float(risk.probability), float(risk.probability_se)
            print(f"{value:.3e} ± {1.96 * se / value:.0%} (95%), {spent:.1f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["agreement", "efficiency", "tiny"])
    parser.add_argument("--records", type=int, default=4)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--runs", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--budget")
    arguments = parser.parse_args()
    part, repeats, budget = {
        "agreement": (agreement, 5, "2s"),
        "efficiency": (efficiency, 6, "20s"),
        "tiny": (tiny, 1, "40s"),
    }[arguments.part]
    arguments.repeats, arguments.budget = arguments.repeats or repeats, arguments.budget or budget
    print("CPU:", get_host_cpu_name())
    part(arguments)


if __name__ == "__main__":
    main()
