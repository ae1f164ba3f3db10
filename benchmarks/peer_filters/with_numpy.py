"""NumPy with care: a row for each component, the fastest generator, and resampling in linear time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import xlogy


class Model(NamedTuple):
    initial: Callable[[Generator, int], np.ndarray]
    predict: Callable[[Generator, np.ndarray, int], np.ndarray]
    log_likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray]


def _sir(p: dict[str, Any]) -> Model:
    dt, k = p["max_dt"], p["dispersion"]

    def predict(rng: Generator, x: np.ndarray, t: int) -> np.ndarray:
        susceptible, infectious, new_cases = x
        new_cases[:] = 0
        for _ in range(round(1 / dt)):
            infected = rng.binomial(susceptible, 1 - np.exp(infectious * (-p["beta"] * dt / p["population"])))
            recovered = rng.binomial(infectious, 1 - math.exp(-p["recovery"] * dt))
            susceptible -= infected
            infectious += infected - recovered
            new_cases += recovered
        return x

    def log_likelihood(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        count, mean = y[0], p["reporting"] * x[2]
        constant = math.lgamma(count + k) - math.lgamma(k) - math.lgamma(count + 1) + k * math.log(k)
        return constant + xlogy(count, mean) - (count + k) * np.log(mean + k)

    return Model(
        lambda _, n: np.tile([[p["susceptible"]], [p["infectious"]], [0]], n), predict, log_likelihood
    )


def _terrain(p: dict[str, Any]) -> Model:
    heights, steps = np.array(p["heights"]), np.c_[p["u1"], p["u2"]][:, :, None]
    size, flat = len(heights), heights.ravel()

    def predict(rng: Generator, x: np.ndarray, t: int) -> np.ndarray:
        x += 5 * rng.standard_normal(x.shape)
        x += steps[t]
        return x

    def log_likelihood(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        position = np.clip(x * (1 / 50), 0, size - 1)
        cell = np.minimum(position.astype(np.intp), size - 2)
        (across, up), corner = position - cell, cell[0] * size + cell[1]
        a, b, c, d = (flat[offset:].take(corner) for offset in (0, 1, size, size + 1))
        near, far = a + up * (b - a), c + up * (d - c)
        return -math.log(3 * math.sqrt(2 * math.pi)) - (y[0] - near - across * (far - near)) ** 2 * (1 / 18)

    return Model(lambda rng, n: 1000 + 100 * rng.standard_normal((2, n)), predict, log_likelihood)


def _lorenz(_: dict[str, Any]) -> Model:
    def slope(x: np.ndarray, out: np.ndarray) -> np.ndarray:
        np.multiply(x[1] - x[0], 10, out=out[0])
        np.subtract(x[0] * (28 - x[2]), x[1], out=out[1])
        np.subtract(x[0] * x[1], 8 / 3 * x[2], out=out[2])
        return out

    def predict(rng: Generator, x: np.ndarray, t: int) -> np.ndarray:
        a, b, c, d, point = np.empty((5, *x.shape))
        for _ in range(10):
            slope(x, a)
            for last, length, following in ((a, 0.005, b), (b, 0.005, c), (c, 0.01, d)):
                slope(np.add(x, np.multiply(last, length, out=point), out=point), following)
            b += c
            b *= 2
            b += a
            b += d
            b *= 0.01 / 6
            x += b
        x += 0.5 * rng.standard_normal(x.shape)
        return x

    def log_likelihood(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        residual = x - y[:, None]
        return -1.5 * math.log(4 * math.pi) - 0.25 * np.einsum("ai,ai->i", residual, residual)

    start = np.array([[1.509], [-1.531], [25.46]])
    return Model(lambda rng, n: start + math.sqrt(2) * rng.standard_normal((3, n)), predict, log_likelihood)


def _systematic(rng: Generator, weights: np.ndarray) -> np.ndarray:
    n, edges = len(weights), weights.cumsum()
    ends = (edges[:-1] * (n / edges[-1]) + rng.random()).astype(np.intp)
    return np.bincount(ends, minlength=n)[:n].cumsum()


def run(
    model: str, parameters: dict[str, Any], y: np.ndarray, n: int, scheme: str, replications: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    assert scheme == "systematic"
    laws = {"sir": _sir, "terrain": _terrain, "lorenz63": _lorenz}[model](parameters)
    rng, means, log_likelihoods = np.random.Generator(np.random.SFC64(seed)), [], np.zeros(replications)
    for replication in range(replications):
        x = laws.initial(rng, n)
        for t, observed in enumerate(y):
            x = laws.predict(rng, x, t)
            log_weights = laws.log_likelihood(x, observed)
            largest = log_weights.max()
            weights = np.exp(log_weights - largest)
            total = weights.sum()
            means.append(x @ weights / total)
            log_likelihoods[replication] += largest + math.log(total / n)
            x = x.take(_systematic(rng, weights), axis=1)
    return np.reshape(means, (replications, len(y), -1)), log_likelihoods
