"""The forward recursion, and the links from each step's points to their parents."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.reference.densities import Densities
from pfcore.reference.quadrature import log_sum
from pfcore.reference.result import Exact, Impossible, log_rounding, rounding, weighted_moments

MATERIAL = np.log(1e-12)
"""The model must be valid wherever there is this much mass. Further out it may overflow."""

_BLOCK = 2**15  # pairs of points at a time, so that the temporaries stay in cache


class Step(NamedTuple):
    """The logs of the masses at the points x (component, point), before and after the observation."""

    x: np.ndarray
    predicted: np.ndarray
    filtered: np.ndarray
    log_predictive: float
    #: The points next to where the tails were cut off, if they were.
    edge: np.ndarray | None = None
    #: False if the points are too far apart for the next transition, so that they are no one's parents.
    is_linked: bool = True


def nowhere(dimension: int) -> Step:
    """What precedes the initial law."""
    return Step(np.full((dimension, 1), np.nan), np.zeros(1), np.zeros(1), 0.0)


def observe(x: np.ndarray, predicted: np.ndarray, log_likelihood: np.ndarray, time: int) -> Step:
    joint = predicted + log_likelihood
    log_predictive = float(log_sum(joint)) if joint.size else -np.inf
    if log_predictive == -np.inf:
        raise Impossible(time)
    return Step(x, predicted, joint - log_predictive, log_predictive)


def masses(step: Step) -> np.ndarray:
    weights = np.exp(step.filtered)
    return weights / weights.sum()


def blocks(sources: int, targets: int) -> list[slice]:
    size = max(_BLOCK // sources, 32)
    return [slice(start, start + size) for start in range(0, targets, size)]


def paired_likelihood(
    densities: Densities, step: int, x: np.ndarray, to: np.ndarray, joint: np.ndarray
) -> np.ndarray:
    """log p(y | to) for a likelihood that reads the parent too, from the pairs' log-masses (x, to)."""
    pairs = np.broadcast_to(densities.log_likelihood(step, x[:, :, None], to[:, None, :]), joint.shape)
    if not (usable := pairs < np.inf).all():
        rows, columns = np.nonzero(~usable & (joint > MATERIAL))
        densities.checked_likelihood(step, x[:, rows], to[:, columns])
        pairs = np.where(usable, pairs, -np.inf)
    with np.errstate(invalid="ignore"):
        return np.fmax(log_sum(joint + pairs, axis=0) - log_sum(joint, axis=0), -np.inf)


class Chain(NamedTuple):
    densities: Densities
    #: From step 0 on.
    steps: Sequence[Step]
    #: The log-densities (from, to) of the transition into some of a step's points. None if the state moves
    #: without noise, so that each point has its own parent.
    log_kernel: Callable[[int, slice], np.ndarray] | None

    def links(self, step: int) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For blocks of a step's points: the kernel, and log p(parent | point, y so far) up to a constant."""
        assert self.log_kernel is not None
        before, after = self.steps[step - 1], self.steps[step]
        for block in blocks(before.x.shape[1], after.x.shape[1]):
            kernel = np.fmax(self.log_kernel(step, block), -np.inf)
            joint = before.filtered[:, None] + kernel
            if self.densities.paired:
                pairs = self.densities.log_likelihood(step, before.x[:, :, None], after.x[:, None, block])
                joint += np.where(pairs < np.inf, pairs, -np.inf)
            joint -= np.maximum(joint.max(axis=0), -1e308)
            yield block, kernel, joint

    def _shares(self, step: int) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        for block, _, joint in self.links(step):
            shares = np.exp(np.maximum(joint, -300.0, out=joint), out=joint)
            shares[shares < 1e-130] = 0.0
            yield block, shares, np.maximum(shares.sum(axis=0), 1.0)

    def to_parents(self, step: int, values: np.ndarray) -> np.ndarray:
        """Share the masses on a step's points (last axis) among where they came from."""
        if self.log_kernel is None:
            return values
        parts = (
            np.tensordot(values[..., at] / sums, shares, (-1, 1)) for at, shares, sums in self._shares(step)
        )
        return np.asarray(sum(parts))

    def from_parents(self, step: int, values: np.ndarray) -> np.ndarray:
        """At each of a step's points, the mean of its parents' values (last axis)."""
        if self.log_kernel is None:
            return values
        return np.concatenate([values @ shares / sums for _, shares, sums in self._shares(step)], axis=-1)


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
