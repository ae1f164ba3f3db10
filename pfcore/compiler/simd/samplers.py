"""Gamma, Poisson and binomial draws. They need rejection, so each lane runs alone.

A draw takes one uniform of the particle's stream as the seed of a SplitMix64 sequence of its own.
The stream thus advances by the same amount however often a draw is rejected.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import cfunc, njit

_jit = njit(error_model="numpy")
_INVERSION_BELOW = 10.0
"""A mean from which Hörmann's transformed rejection is valid, and faster than a search from zero."""


@_jit
def _uniform(state: Any) -> tuple[Any, float]:
    state += np.uint64(0x9E3779B97F4A7C15)
    word = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, (((word ^ (word >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@_jit
def _log_poisson(count: float, rate: float) -> float:
    """log P(count), in a form that does not cancel when both are large."""
    if count < 1e4:
        return count * math.log(rate) - rate - math.lgamma(count + 1)
    deviance = count * math.log1p((count - rate) / rate) - (count - rate)
    return -deviance - 0.5 * math.log(2 * math.pi * count) - 1 / (12 * count)


def gamma(seed: float, shape: float, _: float) -> float:
    """Marsaglia and Tsang (2000)."""
    if not 0 < shape < math.inf:
        return math.nan
    state = np.uint64(seed * 2.0**53)
    d = (shape + 1 if shape < 1 else shape) - 1 / 3
    while True:
        state, radial = _uniform(state)
        state, angular = _uniform(state)
        state, u = _uniform(state)
        z = math.sqrt(-2 * math.log(radial)) * math.cos(2 * math.pi * angular)
        step = z / math.sqrt(9 * d)
        excess = step * (3 + step * (3 + step))
        if step > -1 and math.log(u) < z * z / 2 + d * (3 * math.log1p(step) - excess):
            return d * (1 + step) ** 3 * (seed ** (1 / shape) if shape < 1 else 1.0)


def poisson(seed: float, rate: float, _: float) -> float:
    """Inversion, or Hörmann's PTRS (1993)."""
    if not 0 <= rate < math.inf:
        return math.nan
    if rate < _INVERSION_BELOW:
        count, mass = 0.0, math.exp(-rate)
        while seed > mass > 1e-18:
            seed, count = seed - mass, count + 1
            mass *= rate / count
        return count
    state = np.uint64(seed * 2.0**53)
    b = 0.931 + 2.53 * math.sqrt(rate)
    a = 0.02483 * b - 0.059
    while True:
        state, u = _uniform(state)
        state, v = _uniform(state)
        margin = min(u, 1 - u)
        count = np.floor((2 * a / margin + b) * (u - 0.5) + rate + 0.43)
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b)
        if count >= 0 and math.log(height) <= _log_poisson(count, rate):
            return count


def binomial(seed: float, trials: float, probability: float) -> float:
    """Inversion, or Hörmann's BTRS (1993), on the rarer outcome."""
    if not (0 <= trials < math.inf and 0 <= probability <= 1):
        return math.nan
    p = min(probability, 1 - probability)
    mean, count = trials * p, 0.0
    if mean < _INVERSION_BELOW:
        mass = math.exp(trials * math.log1p(-p))
        while seed > mass > 1e-18 and count < trials:
            seed, count = seed - mass, count + 1
            mass *= (trials - count + 1) / count * p / (1 - p)
        return count if p == probability else trials - count
    state, sd, mode = np.uint64(seed * 2.0**53), math.sqrt(mean * (1 - p)), np.floor((trials + 1) * p)
    b = 1.15 + 2.53 * sd
    a = 0.0248 * b + 0.01 * p - 0.0873
    while True:
        state, u = _uniform(state)
        state, v = _uniform(state)
        margin = min(u, 1 - u)
        count = np.floor((2 * a / margin + b) * (u - 0.5) + mean + 0.5)
        if not 0 <= count <= trials:
            continue
        if margin >= 0.07 and v <= 0.92 - 4.2 / b:
            break
        # A binomial law is that of two Poisson counts, given their sum.
        log_mass = _log_poisson(count, mean) + _log_poisson(trials - count, trials - mean)
        log_peak = _log_poisson(mode, mean) + _log_poisson(trials - mode, trials - mean)
        if math.log(v * (2.83 + 5.1 / b) * sd / (a / margin**2 + b)) <= log_mass - log_peak:
            break
    return count if p == probability else trials - count


@functools.cache
def compiled_sampler(name: str) -> Any:
    sampler = {"gamma": gamma, "poisson": poisson, "binomial": binomial}[name]
    return cfunc("float64(float64, float64, float64)", error_model="numpy")(sampler)
