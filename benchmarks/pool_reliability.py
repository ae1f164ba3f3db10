"""Does a pooled reference know when it is wrong?

    python benchmarks/pool_reliability.py [--misfits 200] [--fits 100] [--first-seed 1000]

Each record goes to `particles_for` with `reference="particle"` and a target of a tenth of the posterior's
standard deviation. Every model has an exact filter, which the pool never sees. A named N is tried on fresh
runs against that filter, and is false if their RMS error is more than 1.25 times the target. The last
column is the control: the records on which the error measured against the pool, at the largest N, is less
than half of the true one. Those would get a false N if the pool were trusted.

The thresholds in pfcore/reference were chosen on seeds below 1000.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

import pfcore
from pfcore.distributions import Bernoulli, Dirac, Independent, Mixture, Normal, Poisson, StudentT
from pfcore.models import Growth, HiddenMarkov, LinearGaussian, StochasticVolatility

TOLERANCE, FRESH_RUNS, CONTROL_RUNS = 1.25, 200, 20


class Labelled(pfcore.Model):
    """A label that never changes, beside an autoregression."""

    state_names = ("z", "c")
    gap: float = 3.0

    def initial(self):
        return Independent(Normal(0.0, 1.0), Bernoulli(0.5))

    def transition(self, x, t):
        return Independent(Normal(0.5 * x[0], 1.0), Dirac(x[1]))

    def observation(self, x, t):
        return Independent(Normal(x[0] + 2 * x[1], 1.0), Normal(self.gap * x[1], 1.0))


class Walk(pfcore.Model):
    """A slow random walk, seen through heavy-tailed noise."""

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(x, 0.1)

    def observation(self, x, t):
        return StudentT(4, x, 0.5)


class Jumps(Walk):
    """The walk, with jumps too rare for a pool to draw."""

    def transition(self, x, t):
        return Mixture([1 - 1e-7, 1e-7], [Normal(x, 0.2), Normal(x, 5.0)])


class Counts(pfcore.Model):
    def initial(self):
        return Normal(2.0, 0.5)

    def transition(self, x, t):
        return Normal(2 + 0.9 * (x - 2), 0.2)

    def observation(self, x, t):
        return Poisson(np.exp(x))


class Regimes(pfcore.Model):
    """Two regimes, with a switch too rare for a pool to draw."""

    def initial(self):
        return Bernoulli(0.5)

    def transition(self, x, t):
        return Bernoulli(1e-8 + (1 - 2e-8) * x)

    def observation(self, x, t):
        return Normal(1.5 * x, 1.0)


#: The models whose filter is summed on a fixed grid, which is quicker than the adaptive one: its ends.
GRIDS = {Walk: (-25, 25), Jumps: (-40, 40), Counts: (-4, 8), StochasticVolatility: (-10, 10)}


@np.errstate(all="ignore")
def on_a_fixed_grid(model: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def masses(logs: np.ndarray) -> np.ndarray:
        return np.where(logs - logs.max() > -340, np.exp(logs - logs.max()), 0.0)

    x, moments = np.linspace(*GRIDS[type(model)], 801), []
    kernel, weights = (
        masses(model.transition(x[:, None], 0).log_density(x)),
        masses(model.initial().log_density(x)),
    )
    for value in y[:, 0]:
        weights = masses(np.log(weights @ kernel) + model.observation(x, 0).log_density(value))
        mean = np.average(x, weights=weights)
        moments.append((mean, np.sqrt(np.average((x - mean) ** 2, weights=weights))))
        assert weights[[0, -1]].max() < 1e-3, "the grid is too short"
    return tuple(np.transpose(moments))


def exact_mean_and_sd(model: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the first component. A labelled model takes a Kalman filter for each label."""
    if type(model) in GRIDS:
        return on_a_fixed_grid(model, y)
    if not isinstance(model, Labelled):
        exact = pfcore.exact_filter(model, y).isel(functional=0)
        return (exact.expectation.values, exact.posterior_sd.values) if not exact.pooled else (np.nan, np.nan)
    given = LinearGaussian(transition_matrix=0.5)
    parts = [pfcore.exact_filter(given, y[:, 0] - 2 * label).isel(functional=0) for label in (0, 1)]
    terms = [part.log_predictive.values - (y[:, 1] - model.gap * c) ** 2 / 2 for c, part in enumerate(parts)]
    weights, means = softmax(np.cumsum(terms, axis=1), axis=0), np.array([part.expectation for part in parts])
    mean = (weights * means).sum(axis=0)
    return mean, np.sqrt(parts[0].posterior_sd.values ** 2 + (weights * (means - mean) ** 2).sum(axis=0))


def simulated(model: Any, steps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    record = pfcore.simulate(model, steps, int(rng.integers(2**31)))
    return record["observation"].values.reshape(steps, -1).copy(), record["state"].values.reshape(steps, -1)


def noise_of(y: np.ndarray) -> float:
    return float(np.diff(y[:, 0]).std() / np.sqrt(2))


def fits(model: Any, steps: int, rng: np.random.Generator) -> np.ndarray:
    return simulated(model, steps, rng)[0]


def level_shift(model: Any, steps: int, rng: np.random.Generator) -> np.ndarray:
    y = fits(model, steps, rng)
    y[rng.integers(steps // 4, 3 * steps // 4) :, 0] += np.ceil(rng.uniform(2, 10) * noise_of(y))
    return y


def outliers(model: Any, steps: int, rng: np.random.Generator) -> np.ndarray:
    y, count = fits(model, steps, rng), rng.integers(1, 4)
    y[rng.choice(steps, count, replace=False), 0] += np.ceil(rng.uniform(3, 12, count) * noise_of(y))
    return y


def late_change(model: Any, steps: int, rng: np.random.Generator) -> np.ndarray:
    """The last rows come from another record of the model, with the other label if it has one."""
    y, states = simulated(model, steps, rng)
    has_label = isinstance(model, Labelled | Regimes)
    while True:
        other, its_states = simulated(model, steps, rng)
        if not has_label or its_states[0, -1] != states[0, -1]:
            break
    start = rng.integers(steps // 4, 9 * steps // 10)
    y[start:] = other[start:] * (1 if has_label else rng.integers(1, 4))
    return y


MODELS = {
    "label": Labelled(),
    "faint label": Labelled(gap=1.0),
    "regimes": Regimes(),
    "walk": Walk(),
    "jumps": Jumps(),
    "linear": LinearGaussian(),
    "counts": Counts(),
    "volatility": StochasticVolatility(),
    "growth": Growth(),
    "markov": HiddenMarkov(),
}
Change = Callable[[Any, int, np.random.Generator], np.ndarray]


def cases(changes: list[Change], count: int, first_seed: int) -> Iterator[tuple[str, str, np.ndarray, int]]:
    pairs = cycle((name, change) for change in changes for name in MODELS)
    for seed, (name, change) in enumerate(islice(pairs, count), first_seed):
        rng = np.random.default_rng([seed, len(changes)])
        yield name, change.__name__, change(MODELS[name], int(rng.integers(30, 61)), rng), seed


class Outcome(NamedTuple):
    has_n: bool
    is_false: bool
    is_doubted: bool
    pool_misleads: bool


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def judge(model: Any, y: np.ndarray, seed: int, budget: str) -> Outcome | None:
    """None if the record has no exact filter to judge by."""
    mean, sd = exact_mean_and_sd(model, y)
    if not np.isfinite(mean).all():
        return None
    target, functionals = max(rms(sd) / 10, 0.01), ["z" if isinstance(model, Labelled) else "x"]
    answer = pfcore.particles_for(
        model, y, target, functionals=functionals, reference="particle", seed=seed, budget=budget
    )
    top = answer.summary.isel(record=0, filter=0, n_particles=-1, functional=0)

    def true_error(n_particles: int, runs: int) -> float:
        return rms(
            pfcore.run_filter(model, y, n_particles, runs, seed + 2**32, functionals).estimate[..., 0] - mean
        )

    has_n = answer.n_particles is not None
    is_false = has_n and not true_error(int(answer), FRESH_RUNS) <= TOLERANCE * target
    misleads = true_error(top["n_particles"].item(), CONTROL_RUNS) > 2 * top["rms_error"].item()
    return Outcome(has_n, is_false, bool(top["reference_reliable"] == 0), misleads)


def run(title: str, changes: list[Change], count: int, first_seed: int, budget: str) -> None:
    totals: dict[str, Counter[str]] = {name: Counter() for name in [*MODELS, "all"]}
    for name, change, y, seed in cases(changes, count, first_seed):
        if (outcome := judge(MODELS[name], y, seed, budget)) is None:
            print(f"no exact filter: {name}, {change}, seed {seed}", flush=True)
            continue
        print(f"{name}, {change}, seed {seed}: {outcome}", flush=True)
        for key in (name, "all"):
            totals[key].update({"records": 1, **{field: int(v) for field, v in outcome._asdict().items()}})
    print(f"\n{title:24}records  get an N  false N  pool doubted       pool misleads")
    for name, total in totals.items():
        counts = (total[field] for field in ("records", *Outcome._fields))
        print("{:24}{:7}{:10}{:9}{:14}{:20}".format(name, *counts), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--misfits", type=int, default=200)
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--budget", default="2s")
    given = parser.parse_args()
    run(
        "records that do not fit",
        [level_shift, outliers, late_change],
        given.misfits,
        given.first_seed,
        given.budget,
    )
    run("records that fit", [fits], given.fits, given.first_seed, given.budget)
    print(f"\n{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
