"""The rate function of Crisan and Doucet's Theorem 4, for a hidden Markov model with two states.

Every random step of the filter is then a set of coin tosses. Changing a coin's probability costs its
relative entropy for each toss, and the rate of an error is the least total cost that produces it.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, rel_entr


class TwoStates(NamedTuple):
    initial: float  # P(x_0 = 1)
    moves: np.ndarray  # P(x' = 1 given x), for x = 0 and 1
    likelihoods: np.ndarray  # by time and state


def _tilted(probability: np.ndarray, tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probability with `tilt` added to its log odds, and the cost of one such toss."""
    new = expit(logit(probability) + tilt)
    return new, rel_entr(new, probability) + rel_entr(1 - new, 1 - probability)


def _follow(tilts: np.ndarray, model: TwoStates, scheme: str) -> tuple[float, float]:
    """The last estimate of P(x = 1) with infinitely many particles and tilted coins, and the cost over N."""
    share, cost = _tilted(np.asarray(model.initial), tilts[0])
    mass = np.array([1 - share, share])  # the particles in each state, over N
    for likelihood, tilt in zip(model.likelihoods, tilts[1:].reshape(-1, 4), strict=True):
        moves, costs = _tilted(model.moves, tilt[:2])
        mass, cost = np.array([mass @ (1 - moves), mass @ moves]), cost + mass @ costs
        offspring = likelihood / (mass @ likelihood)
        estimate = mass[1] * offspring[1]
        if scheme == "multinomial":
            share, costs = _tilted(estimate, tilt[2])
            mass, cost = np.array([1 - share, share]), cost + costs
        else:
            fraction, whole = np.modf(offspring)
            extra, costs = _tilted(fraction, tilt[2:])
            mass, cost = mass * (whole + extra), cost + mass @ costs
    return float(estimate), float(cost)


def rate(model: TwoStates, scheme: str, error: float) -> float:
    """The limit of -log P / N, where P is the probability that the last estimate errs by `error` or more."""
    untilted = np.zeros(1 + 4 * len(model.likelihoods))
    target = _follow(untilted, model, scheme)[0] + error
    # The problem is not convex, so the search starts from several places.
    starts = np.random.default_rng(0).normal(0, 2 * abs(error), (4, len(untilted)))
    fits = [
        minimize(
            lambda tilts: _follow(tilts, model, scheme)[1] / error**2,
            start,
            method="SLSQP",
            constraints={"type": "eq", "fun": lambda t: (_follow(t, model, scheme)[0] - target) / error},
            options={"ftol": 1e-9, "maxiter": 500},
        )
        for start in starts
    ]
    return min(fit.fun for fit in fits if fit.success) * error**2


def asymptotic_variance(model: TwoStates, scheme: str) -> float:
    """The central limit theorem's variance, since the rate of a small error e is e^2 / (2 variance)."""
    small = 1e-3
    return small**2 / (rate(model, scheme, small) + rate(model, scheme, -small))
