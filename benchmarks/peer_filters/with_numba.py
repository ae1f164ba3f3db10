"""A plain Numba loop on NumPy's Generator, with resampling in linear time."""

import functools
import json
import math
from typing import Any

import numpy as np
from numba import njit

jit = njit(error_model="numpy")


def _laws(name: str, p: dict[str, Any]) -> tuple[Any, Any]:
    """The initial mean and sd of each component, and a function that predicts and weights every particle."""
    if name == "growth":
        sd, variance = p["process_variance"] ** 0.5, p["observation_variance"]

        def growth(rng: Any, old: Any, parents: Any, t: int, y: Any, new: Any, log_weights: Any) -> None:
            drive, constant = 8 * math.cos(1.2 * t), -0.5 * math.log(2 * math.pi * variance)
            for i in range(len(parents)):
                x = old[parents[i], 0]
                new[i, 0] = x = x / 2 + 25 * x / (1 + x * x) + drive + sd * rng.standard_normal()
                log_weights[i] = constant - 0.5 / variance * (y[0] - 0.05 * x * x) ** 2

        return (0.0, p["initial_variance"] ** 0.5, 1), growth
    if name == "stochastic_volatility":
        mean, persistence, sigma = p["mean"], p["persistence"], p["sigma"]

        def volatility(rng: Any, old: Any, parents: Any, t: int, y: Any, new: Any, log_weights: Any) -> None:
            for i in range(len(parents)):
                new[i, 0] = x = (
                    mean + persistence * (old[parents[i], 0] - mean) + sigma * rng.standard_normal()
                )
                log_weights[i] = -0.5 * (math.log(2 * math.pi) + x + y[0] ** 2 * math.exp(-x))

        return (mean, sigma / (1 - persistence**2) ** 0.5, 1), volatility
    if name == "sir":
        return (np.array([p["susceptible"], p["infectious"], 0.0]), 0.0, 3), _sir(**p)
    a, factor, whiten = (
        np.array(p["a"]),
        np.linalg.cholesky(p["q"]),
        np.linalg.inv(np.linalg.cholesky(p["r"])),
    )
    sensor, (channels, dimension) = whiten @ p["c"], np.shape(p["c"])
    constant = np.log(np.diag(whiten)).sum() - channels / 2 * math.log(2 * math.pi)

    def linear(rng: Any, old: Any, parents: Any, t: int, y: Any, new: Any, log_weights: Any) -> None:
        z, white = np.empty(dimension), (whiten * y).sum(axis=1)
        for i in range(len(parents)):
            for j in range(dimension):
                z[j] = rng.standard_normal()
            for j in range(dimension):
                total = 0.0
                for k in range(dimension):
                    total += a[j, k] * old[parents[i], k] + factor[j, k] * z[k]
                new[i, j] = total
            log_weights[i] = constant
            for j in range(channels):
                residual = white[j]
                for k in range(dimension):
                    residual -= sensor[j, k] * new[i, k]
                log_weights[i] -= 0.5 * residual * residual

    return (0.0, 1.0, dimension), linear


def _sir(max_dt: float, population: float, beta: float, recovery: float, reporting: float, **p: float) -> Any:
    substeps, recovers, k = round(1 / max_dt), 1 - math.exp(-recovery * max_dt), p["dispersion"]

    def sir(rng: Any, old: Any, parents: Any, t: int, y: Any, new: Any, log_weights: Any) -> None:
        count = y[0]
        constant = math.lgamma(count + k) - math.lgamma(k) - math.lgamma(count + 1) + k * math.log(k)
        for i in range(len(parents)):
            susceptible, infectious, new_cases = int(old[parents[i], 0]), int(old[parents[i], 1]), 0
            for _ in range(substeps):
                infected = rng.binomial(susceptible, 1 - math.exp(infectious * (-beta * max_dt / population)))
                recovered = rng.binomial(infectious, recovers)
                susceptible -= infected
                infectious += infected - recovered
                new_cases += recovered
            new[i, 0], new[i, 1], new[i, 2] = susceptible, infectious, new_cases
            mean = reporting * new_cases
            log_weights[i] = (
                constant - (count + k) * math.log(mean + k) + (count * np.log(mean) if count else 0.0)
            )

    return sir


@jit
def _resample(rng: Any, weights: Any, total: float, systematic: bool, points: Any, parents: Any) -> None:
    n, position = len(weights), rng.random() - 1 if systematic else 0.0
    for k in range(n + 1):
        position += 1.0 if systematic else rng.standard_exponential()
        points[k] = position
    scale = (n if systematic else position) / total
    i, edge = 0, weights[0] * scale
    for k in range(n):
        while edge < points[k] and i < n - 1:
            i += 1
            edge += weights[i] * scale
        parents[k] = i


@functools.cache
def _compiled(name: str, parameters: str) -> Any:
    (mean, sd, dimension), advance = _laws(name, json.loads(parameters))
    advance = jit(advance)

    @jit
    def replication(rng: Any, ys: Any, n: int, systematic: bool) -> tuple[Any, float]:
        old, new = mean + sd * rng.standard_normal((n, dimension)), np.empty((n, dimension))
        weights, points, parents = np.empty(n), np.empty(n + 1), np.arange(n)
        means, log_likelihood = np.zeros((len(ys), dimension)), 0.0
        for t in range(len(ys)):
            advance(rng, old, parents, t, ys[t], new, weights)
            top, total = weights.max(), 0.0
            for i in range(n):
                weights[i] = math.exp(weights[i] - top)
                total += weights[i]
            for k in range(dimension):
                moment = 0.0
                for i in range(n):
                    moment += weights[i] * new[i, k]
                means[t, k] = moment / total
            log_likelihood += top + math.log(total / n)
            _resample(rng, weights, total, systematic, points, parents)
            old, new = new, old
        return means, log_likelihood

    return replication


def run(
    model: str, parameters: dict[str, Any], y: np.ndarray, n: int, scheme: str, replications: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    replication, rng = _compiled(model, json.dumps(parameters)), np.random.default_rng(seed)
    runs = [replication(rng, y, n, scheme == "systematic") for _ in range(replications)]
    return np.array([means for means, _ in runs]), np.array([value for _, value in runs])
