"""Filters on count models and a terrain map, and single draws, against NumPy in the same run.

Run `python benchmarks/real_models.py`. Times are CPU nanoseconds on one core, the median of five runs.
"""

import math
import time
from functools import partial

import numpy as np
from scipy import special

import pfcore
from pfcore.compiler.simd.samplers import draw
from pfcore.distributions import Dirac, Independent, Normal, Poisson
from pfcore.math import interpolate

N, STEPS, SUB_STEPS = 10_000, 50, 4
AXIS = 50.0 * np.arange(101)
HEIGHTS = 100 + 40 * np.outer(np.sin(AXIS / 310), np.cos(AXIS / 270))


class SIR(pfcore.Model):
    state_names = ("S", "I", "H")
    accumulators = ("H",)
    max_dt: float = 1 / SUB_STEPS
    population: float = 1000

    def initial(self):
        return Independent(Dirac(0.99 * self.population), Dirac(0.01 * self.population), Dirac(0))

    def step(self, x, t, dt, rng):
        susceptible, ill, cases = x
        infected = rng.binomial(susceptible, 1 - math.exp(-0.3 * ill / self.population * dt))
        recovered = rng.binomial(ill, 1 - math.exp(-0.1 * dt))
        return susceptible - infected, ill + infected - recovered, cases + infected

    def observation(self, x, t):
        return Poisson(0.1 * x[2] + 0.01)


class Terrain(pfcore.Model):
    def initial(self):
        return Independent(Normal(1000, 100), Normal(1000, 100))

    def transition(self, x, t):
        return Independent(Normal(x[0] + 30, 5), Normal(x[1] + 20, 5))

    def observation(self, x, t):
        return Normal(interpolate((AXIS, AXIS), HEIGHTS, x), 3)


def numpy_filter(x, move, log_weights, ys, rng):
    """The log-likelihood of a bootstrap filter with systematic resampling. It takes the means too."""
    total, grid = 0.0, np.arange(N)
    for y in ys:
        x = move(x)
        logs = log_weights(x, y)
        weights = np.exp(logs - logs.max())
        sums = np.cumsum(weights)
        total += logs.max() + math.log(sums[-1] / N)
        _ = [weights @ row for row in x]
        ends = np.minimum((sums * (N / sums[-1]) + rng.random()).astype(np.intp), N)
        parents = np.repeat(grid, np.diff(ends, prepend=0))
        x = [row[parents] for row in x]
    return total


def numpy_sir(model, ys, rng):
    def move(x):
        susceptible, ill, _ = x
        for _ in range(SUB_STEPS):
            infected = rng.binomial(susceptible, -np.expm1(-0.3 / SUB_STEPS / model.population * ill))
            ill = ill + infected - rng.binomial(ill, -math.expm1(-0.1 / SUB_STEPS))
            susceptible = susceptible - infected
        return susceptible, ill, x[0] - susceptible

    def log_weights(x, y):
        rate = 0.1 * x[2] + 0.01
        return y * np.log(rate) - rate - special.gammaln(y + 1)

    start = [np.full(N, round(share * model.population)) for share in (0.99, 0.01, 0)]
    return numpy_filter(start, move, log_weights, ys, rng)


def numpy_terrain(model, ys, rng):
    def move(x):
        return x[0] + rng.normal(30, 5, N), x[1] + rng.normal(20, 5, N)

    def log_weights(x, y):
        a, b = (np.clip(row / 50, 0, 100 - 1e-9) for row in x)
        i, j, flat = a.astype(np.intp), b.astype(np.intp), HEIGHTS.ravel()
        a, b, k = a - i, b - j, 101 * i + j
        low, high = (flat[m] * (1 - b) + flat[m + 1] * b for m in (k, k + 101))
        return -0.5 * ((y - low - a * (high - low)) / 3) ** 2 - math.log(3 * math.sqrt(2 * math.pi))

    return numpy_filter(rng.normal(1000, 100, (2, N)), move, log_weights, ys, rng)


def compare(label, ours, numpys, count, repeats=1):
    """`ours` does the work of `numpys` `repeats` times over."""
    times, results = np.empty((6, 2)), [None, None]
    for run, k in np.ndindex(times.shape):
        start = time.process_time()
        results[k] = (ours, numpys)[k]()
        times[run, k] = (time.process_time() - start) / count * 1e9
    own, peer = np.median(times[1:], axis=0) / (repeats, 1)
    values = ", ".join(f"{np.mean(result):.2f}" for result in results)
    print(f"{label:34} pfcore {own:6.1f}  NumPy {peer:6.1f}  ratio {peer / own:4.1f}  (results: {values})")


def compare_filters(label, model, peer, rng):
    ys = pfcore.simulate(model, STEPS, seed=1).observation.values.ravel()

    # A call traces the model before it filters. A study does that once for all its replications.
    for repeats in (1, 10):
        run = partial(pfcore.run_filter, model, ys, N, resampling="systematic", replications=repeats)
        numpys = partial(peer, model, ys, rng)
        compare(
            f"{label}, {repeats} a call",
            lambda run=run: run().log_likelihood.values,
            numpys,
            N * STEPS,
            repeats,
        )


def compare_draws(name, mean, rng, size=2**14):
    means, trials = mean * rng.uniform(0.8, 1.2, size), rng.integers(10**4, 10**5, size)
    parameters = (trials, means / trials) if name == "binomial" else (means,)
    peer = getattr(rng, name)
    compare(
        f"{name}, mean {mean}",
        lambda: draw(name, rng.random(size), *parameters),
        lambda: peer(*parameters),
        size,
    )


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for population in (1000, 100_000):
        compare_filters(f"SIR, population {population}", SIR(population=population), numpy_sir, generator)
    compare_filters("terrain", Terrain(), numpy_terrain, generator)
    for law in ("binomial", "poisson", "gamma"):
        for centre in (1, 15, 24, 40, 1000):
            compare_draws(law, centre, generator)
