"""Is the grid's `error_bound` ever exceeded? Generated scalar models, each with an answer in closed form.

    python benchmarks/grid_bounds.py [--count 200] [--seed 0]

A model counts as `held` if every expectation and the log-likelihood lie within their bounds, and as
`declined` if the grid refuses it with a cause. The exit status is 1 if any is `exceeded`.
"""

import argparse
import sys
import time
from collections import Counter
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import pfcore
from pfcore import distributions as laws
from pfcore.math import log

_OWN_ROUNDING = 1e-13  # of a closed form


class Case(NamedTuple):
    initial: Any
    transition: Callable[[Any], Any]
    observation: Callable[[Any], Any]
    y: np.ndarray
    #: The filter's expectations by functional, NaN where they are not known.
    expected: dict[str, np.ndarray]
    log_likelihood: float


def _scale(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _with_gaps(rng: np.random.Generator, y: Any) -> np.ndarray:
    return np.where(rng.random(len(y)) < 0.25, np.nan, y)


def _kalman(a: float, m: float, p: float, shifts: Any, variances: Any, r: float, y: np.ndarray) -> np.ndarray:
    """By time: the mean, the variance and the log-likelihood so far."""
    rows, total = [], 0.0
    for value, shift, q in zip(y, shifts, variances, strict=True):
        m, p = a * m + shift, a * a * p + q
        if not np.isnan(value):
            total -= ((value - m) ** 2 / (p + r) + np.log(2 * np.pi * (p + r))) / 2
            m, p = (m * r + value * p) / (p + r), p * r / (p + r)
        rows.append((m, p, total))
    return np.array(rows).T


def _gaussian(
    rng: np.random.Generator, start: float, noise: float, sensor: float, outlier: float = 0.0
) -> Case:
    a, b, steps = rng.choice([1.0, rng.uniform(-1.05, 1.05)]), noise * rng.normal(), rng.integers(2, 8)
    x = [min(start, 30.0) * rng.normal()]
    for _ in range(steps):
        x.append(a * x[-1] + b + noise * rng.normal())
    y = _with_gaps(rng, x[1:] + sensor * rng.normal(size=steps))
    y[rng.integers(steps)] += outlier * np.hypot(noise, sensor)
    m, p, total = _kalman(a, 0.0, start**2, [b] * steps, [noise**2] * steps, sensor**2, y)
    level = float(m[-1] + np.sqrt(p[-1]) * rng.normal())
    expected = {"x": m, "x**2": m * m + p, f"x > {level!r}": special.ndtr((m - level) / np.sqrt(p))}
    return Case(
        laws.Normal(0.0, start),
        lambda x: laws.Normal(a * x + b, noise),
        lambda x: laws.Normal(x, sensor),
        y,
        expected,
        total[-1],
    )


def gaussian(rng: np.random.Generator) -> Case:
    unit = _scale(rng, 1e-4, 1e4)
    start, noise, sensor = (unit * _scale(rng, low, 5) for low in (0.1, 0.1, 1e-3))
    return _gaussian(rng, start, noise, sensor, rng.choice([0, _scale(rng, 3, 50)]))


def diffuse(rng: np.random.Generator) -> Case:
    return _gaussian(rng, _scale(rng, 30, 1e6), _scale(rng, 1e-3, 1), _scale(rng, 0.1, 3))


def log_normal(rng: np.random.Generator) -> Case:
    a, noise, sensor = rng.uniform(0, 1), _scale(rng, 0.1, 3), _scale(rng, 0.1, 2)
    y = _with_gaps(rng, noise * rng.normal(size=4))
    m, p, total = _kalman(a, 0.0, 1.0, [0] * 4, [noise**2] * 4, sensor**2, y)
    return Case(
        laws.LogNormal(0.0, 1.0),
        lambda x: laws.LogNormal(a * log(x), noise),
        lambda x: laws.Normal(log(x), sensor),
        y,
        {"x": np.exp(m + p / 2), "log(x)": m},
        total[-1],
    )


def gamma_poisson(rng: np.random.Generator) -> Case:
    """The rate is drawn afresh at each step, or once."""
    shape, scale, static = _scale(rng, 0.003, 5), _scale(rng, 0.1, 300), rng.random() < 0.3
    y = _with_gaps(rng, rng.poisson(rng.choice([0.5, 3]), 4))
    total = np.cumsum if static else np.asarray
    counts, seen = np.nan_to_num(y), ~np.isnan(y)
    a, b = shape + total(counts), 1 / scale + total(seen)
    log_likelihood = stats.nbinom.logpmf(counts, a - counts, (b - seen) / (b - seen + 1))[seen].sum()
    expected = {"x": a / b, "x > 0.5": special.gammaincc(a, b / 2)}
    if rng.random() < 0.3:
        expected["log(x)"] = special.digamma(a) - np.log(b)
    law = laws.Gamma(shape, scale)
    return Case(law, laws.Dirac if static else lambda x: law, laws.Poisson, y, expected, log_likelihood)


def beta_binomial(rng: np.random.Generator) -> Case:
    a, b, n = _scale(rng, 0.01, 5), _scale(rng, 0.01, 5), int(rng.integers(1, 30))
    y = _with_gaps(rng, rng.choice([0, n, n // 2], 4))
    seen, law = ~np.isnan(y), laws.Beta(a, b)
    expected = {"x": (a + np.nan_to_num(y)) / (a + b + n * seen)}
    return Case(
        law,
        lambda x: law,
        lambda x: laws.Binomial(n, x),
        y,
        expected,
        stats.betabinom.logpmf(y[seen], n, a, b).sum(),
    )


def _unobserved(start: float, move: Callable[[Any], Any], a: float, b: float, c: float, d: float) -> Case:
    """Three steps of a chain with conditional mean a x + b and variance c x + d."""
    mean, square = [start], [start**2]
    for _ in range(3):
        square.append(a * a * square[-1] + (2 * a * b + c) * mean[-1] + b * b + d)
        mean.append(a * mean[-1] + b)
    expected = {"x": np.array(mean[1:])} | ({"x**2": np.array(square[1:])} if d < np.inf else {})
    return Case(laws.Dirac(start), move, lambda x: laws.Normal(x, 1.0), np.full(3, np.nan), expected, 0.0)


def gamma_chain(rng: np.random.Generator) -> Case:
    least, slope, scale = _scale(rng, 0.02, 3), rng.uniform(0, 0.9), _scale(rng, 0.01, 100)
    return _unobserved(
        scale * rng.random(),
        lambda x: laws.Gamma(least + slope * x / scale, scale),
        slope,
        least * scale,
        slope * scale,
        least * scale**2,
    )


def student_walk(rng: np.random.Generator) -> Case:
    df, a, b = _scale(rng, 1.2, 10), rng.uniform(-1, 1), rng.normal()
    variance = df / (df - 2) if df > 2 else np.inf
    return _unobserved(rng.normal(), lambda x: laws.StudentT(df, a * x + b), a, b, 0.0, variance)


def rough_walk(rng: np.random.Generator) -> Case:
    a, width, start = rng.uniform(-1, 1), _scale(rng, 0.1, 10), rng.normal()
    if rng.random() < 0.5:
        return _unobserved(start, lambda x: laws.Laplace(a * x, width), a, 0.0, 0.0, 2 * width**2)
    return _unobserved(start, lambda x: laws.Uniform(a * x, a * x + width), a, width / 2, 0.0, width**2 / 12)


def counts(rng: np.random.Generator) -> Case:
    a, b = rng.uniform(0, 1.5), _scale(rng, 0.01, 50)
    return _unobserved(float(rng.integers(20)), lambda x: laws.Poisson(a * x + b), a, b, a, b)


def cauchy_walk(rng: np.random.Generator) -> Case:
    a, noise, sensor, steps = rng.uniform(-1, 1), _scale(rng, 0.3, 3), _scale(rng, 0.3, 3), rng.integers(1, 4)
    widths = noise * np.cumsum(abs(a) ** np.arange(steps))
    y = np.append(np.full(steps - 1, np.nan), rng.normal() * _scale(rng, 1, 30))
    expected = {"x > 1": np.append(stats.cauchy.sf(1, scale=widths[:-1]), np.nan)}
    expected["x"] = y * widths[-1] / (widths[-1] + sensor)
    log_likelihood = stats.cauchy.logpdf(y[-1], scale=widths[-1] + sensor)
    return Case(
        laws.Dirac(0.0),
        lambda x: laws.Cauchy(a * x, noise),
        lambda x: laws.Cauchy(x, sensor),
        y,
        expected,
        log_likelihood,
    )


def jumps(rng: np.random.Generator) -> Case:
    """A mixture of two normal noises. The filter is a mixture over every sequence of them."""
    a, rare, sensor = rng.uniform(0, 1), _scale(rng, 1e-3, 0.5), _scale(rng, 0.2, 3)
    shares, shifts, sds = (
        np.array([1 - rare, rare]),
        np.array([0.0, 15 * rng.normal()]),
        np.array([1.0, _scale(rng, 0.02, 20)]),
    )
    y = _with_gaps(rng, rng.normal(size=4) + shifts[rng.integers(2, size=4)])
    paths = np.array(list(product([0, 1], repeat=4)))
    m, _, total = np.array(
        [_kalman(a, 0.0, 1.0, shifts[k], sds[k] ** 2, sensor**2, y) for k in paths]
    ).swapaxes(0, 1)
    total += np.log(shares[paths]).sum(axis=1, keepdims=True)

    def move(x: Any) -> Any:
        return laws.Mixture(list(shares), [laws.Normal(a * x + shifts[k], sds[k]) for k in (0, 1)])

    expected = {"x": (special.softmax(total, axis=0) * m).sum(axis=0)}
    return Case(
        laws.Normal(0.0, 1.0),
        move,
        lambda x: laws.Normal(x, sensor),
        y,
        expected,
        special.logsumexp(total[:, -1]),
    )


FAMILIES = (
    gaussian,
    diffuse,
    log_normal,
    gamma_poisson,
    beta_binomial,
    gamma_chain,
    student_walk,
    rough_walk,
    counts,
    cauchy_walk,
    jumps,
)


def judge(case: Case) -> tuple[str, str]:
    """Whether the bounds `held`, were `exceeded` or the grid `declined`, and the details."""

    class Generated(pfcore.Model):
        def initial(self) -> Any:
            return case.initial

        def transition(self, x: Any, t: Any) -> Any:
            return case.transition(x)

        def observation(self, x: Any, t: Any) -> Any:
            return case.observation(x)

    try:
        result = pfcore.exact_filter(Generated(), case.y, list(case.expected), reference="grid")
    except pfcore.PfcoreError as error:
        if '"grid" cannot hold' not in str(error):
            raise
        return "declined", str(error)
    expected = np.append(np.array(list(case.expected.values())).T, case.log_likelihood)
    found = np.append(result.expectation, result.log_predictive.sum())
    bound = np.append(result.error_bound, result.log_likelihood_error_bound)
    ratios = np.abs(found - expected) / (bound + _OWN_ROUNDING * (np.abs(expected) + 1e-3))
    worst, loosest = (
        ratios[~np.isnan(expected)].max(),
        (result.error_bound / result.posterior_sd).max().item(),
    )
    return "held" if worst <= 1 else "exceeded", f"error / bound {worst:.2g}, bound / sd {loosest:.1g}"


def check_grid_bounds(
    count: int = 200, seed: int = 0, show: Callable[[str], Any] = lambda line: None
) -> Counter[str]:
    """How many of `count` generated models are `held`, `declined` and `exceeded`."""
    outcomes: Counter[str] = Counter()
    for index in range(count):
        family, began = FAMILIES[index % len(FAMILIES)], time.process_time()
        outcome, details = judge(family(np.random.default_rng([seed, index])))
        outcomes[outcome] += 1
        show(f"{index:4} {family.__name__:14} {time.process_time() - began:5.1f} s  {outcome}: {details}")
    return outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    totals = check_grid_bounds(**vars(parser.parse_args()), show=print)
    print(", ".join(f"{totals[name]} {name}" for name in ("held", "declined", "exceeded")))
    sys.exit(totals["exceeded"] > 0)
