"""A single run's estimate of its own error variance, from its family tree.

Group the particles by their ancestor some steps back, add W (phi - estimate) within each group, and sum
the squares.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from pfcore.algorithms.particle.steps import FilterStep
from pfcore.algorithms.replicating import Report, values_of, weighted_mean
from pfcore.compiler.formulas.functionals import Functional


def _terms(functionals: Sequence[Functional], step: FilterStep) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, and W (phi - estimate) by functional and particle."""
    values, weights = values_of(functionals, step.weighted.x), step.weighted.weights
    estimate = weighted_mean(values, weights)
    return estimate, np.where(weights > 0, weights * (values - estimate[:, None]), 0.0)


def _by_lag(terms: np.ndarray, history: Sequence[np.ndarray | None]) -> Iterator[float]:
    """The variance at lags 0, 1, 2, ..., given each generation's ancestors, the latest first."""
    yield (variance := float(np.square(terms).sum()))
    for ancestors in history:
        if ancestors is not None:
            terms = np.bincount(ancestors, terms, len(ancestors))
            variance = float(np.square(terms).sum())
        yield variance


class ChanLai:
    """Back to the start (Chan and Lai 2013). It decays to zero as the families die out."""

    def __init__(self, functionals: Sequence[Functional], n: int) -> None:
        self.functionals, self.founders = functionals, np.arange(n)

    def __call__(self, step: FilterStep) -> Report:
        if step.weighted.ancestors is not None:
            self.founders = self.founders[step.weighted.ancestors]
        estimate, terms = _terms(self.functionals, step)
        variance = [np.square(np.bincount(self.founders, each)).sum() for each in terms]
        return {"estimate": estimate, "estimate_variance": variance}


class FixedLag:
    """Back by a fixed number of steps (Olsson and Douc 2019)."""

    def __init__(self, functionals: Sequence[Functional], lag: int) -> None:
        self.functionals = functionals
        self.history: deque[np.ndarray | None] = deque(maxlen=lag)

    def __call__(self, step: FilterStep) -> Report:
        self.history.appendleft(step.weighted.ancestors)
        estimate, terms = _terms(self.functionals, step)
        variance = [list(_by_lag(each, self.history))[-1] for each in terms]
        return {"estimate": estimate, "estimate_variance": variance}


class AdaptiveLag:
    """Of the lags from 0 to the last one plus 1, that with the largest result (Mastrototaro and Olsson 2023).

    Each functional has a lag of its own. Of equal results, the longest lag is taken.
    """

    def __init__(self, functionals: Sequence[Functional]) -> None:
        self.functionals, self.lags = functionals, [0] * len(functionals)
        self.history: list[np.ndarray | None] = []

    def __call__(self, step: FilterStep) -> Report:
        self.history = [step.weighted.ancestors, *self.history[: max(self.lags)]]
        estimate, terms = _terms(self.functionals, step)
        variance = np.empty(len(terms))
        for k, each in enumerate(terms):
            candidates = list(islice(_by_lag(each, self.history), self.lags[k] + 2))
            variance[k] = max(candidates)
            # A variance of zero says nothing, and would let the lag grow for ever.
            self.lags[k] = len(candidates) - 1 - int(np.argmax(candidates[::-1])) if variance[k] > 0 else 0
        return {"estimate": estimate, "estimate_variance": variance}
