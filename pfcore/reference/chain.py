"""A filter held as masses on points: the forward recursion that finite states and the grid share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.reference.asymptotic_variance import Sums, sweep_backwards
from pfcore.reference.quadrature import log_sum
from pfcore.reference.result import Exact, Impossible, log_rounding, rounding, weighted_moments


class Step(NamedTuple):
    """The logs of the masses at the points x (component, point), before and after the observation."""

    x: np.ndarray
    predicted: np.ndarray
    filtered: np.ndarray
    log_predictive: float


Backward: TypeAlias = Callable[[int, np.ndarray], np.ndarray]
"""Takes masses on the points of time t (last axis) to where they came from at t - 1."""


def observe(x: np.ndarray, predicted: np.ndarray, log_likelihood: np.ndarray, time: int) -> Step:
    joint = predicted + log_likelihood
    log_predictive = float(log_sum(joint)) if joint.size else -np.inf
    if log_predictive == -np.inf:
        raise Impossible(time)
    return Step(x, predicted, joint - log_predictive, log_predictive)


def masses(step: Step) -> np.ndarray:
    weights = np.exp(step.filtered)
    return weights / weights.sum()


def to_parents(values: np.ndarray, before: Step, log_kernel: np.ndarray) -> np.ndarray:
    """Share each point's value among its parents, as p(x_{t-1} | x_t, y_1..t-1) says."""
    joint = before.filtered[:, None] + log_kernel
    joint -= np.maximum(joint.max(axis=0), -1e308)
    shares = np.exp(np.maximum(joint, -300.0, out=joint), out=joint)
    shares[shares < 1e-130] = 0.0
    return np.tensordot(values / np.maximum(shares.sum(axis=0), 1.0), shares, (-1, 1))


def expectations(steps: Sequence[Step], functionals: Sequence[Functional]) -> Exact:
    """The results at times 1, 2, ..., from the steps at times 0, 1, ..."""
    moments = [
        [weighted_moments(f, list(step.x), masses(step))[:2] for f in functionals] for step in steps[1:]
    ]
    mean, sd = np.array(moments).transpose(2, 0, 1)
    log_predictive = np.array([step.log_predictive for step in steps[1:]])
    # A log-likelihood of -1e5 is known to 1e-11, and so are the masses made from it.
    bound = rounding(mean, sd) + 1e-15 * np.abs(log_predictive).max() * sd
    return Exact(mean, sd, bound, log_predictive, log_rounding(log_predictive))


def chain_variance(
    steps: Sequence[Step], functionals: Sequence[Functional], backward: Backward
) -> np.ndarray:
    """The asymptotic variance. The sweep carries the signed masses eta_s Q_{s,t} f, which cannot overflow."""

    def opening(s: int) -> Sums:
        step = steps[s + 1]
        weights = masses(step)
        return (np.array([[weights * weighted_moments(f, list(step.x), weights)[2] for f in functionals]]),)

    def terms(s: int, _: np.ndarray, sums: Sums) -> np.ndarray:
        ratios = np.where(sums[0] == 0, 0.0, sums[0] * np.exp(-0.5 * steps[s + 1].predicted))
        return (ratios * ratios).sum(axis=-1)

    shape = len(steps) - 1, len(functionals)
    return sweep_backwards(shape, opening, terms, lambda s, sums: (backward(s + 1, sums[0]),))
