"""The work on whole clouds that a filter may ask for, in NumPy."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfcore.engines.feynman_kac import (
    ANCESTOR,
    FOUNDER,
    BlockResampling,
    Collective,
    Encounters,
    Families,
    Policy,
    Spread,
)
from pfcore.engines.plain.cloud import ArrayStep, Cloud, weighted_mean
from pfcore.resampling import SCHEMES, multinomial


@dataclass
class Outcome:
    """A row that has been weighed. A collective may replace any part of it."""

    cloud: Cloud
    log_mean: float
    #: The weighted cloud of the row before, if there is one.
    previous: Cloud | None
    #: What is reported at this row, beside or in place of what the engine would report.
    report: dict[str, Any]
    #: What the run keeps from row to row. Its values are replaced, and never changed in place.
    memory: dict[str, Any]
    is_resampled: bool = False


class PlainCollective:
    def __init__(self, request: Any, policy: Policy) -> None:
        self.request, self.policy = request, policy

    def before_resampling(self, cloud: Cloud) -> Cloud:
        return cloud

    def after_weighing(self, outcome: Outcome, step: ArrayStep) -> None:
        """The step draws from a second stream, so the particles stay those of the filter without this."""


class _Spread(PlainCollective):
    def before_resampling(self, cloud: Cloud) -> Cloud:
        x, weights = cloud.fields["x"], cloud.weights
        centred = x - weighted_mean(x, weights)[:, None]
        variances, axes = np.linalg.eigh(np.einsum("ai,bi,i->ab", centred, centred, weights))
        root = axes * np.sqrt(np.maximum(variances, 0))
        root[np.ptp(x, axis=1) == 0] = 0  # A constant component stays exactly constant.
        return cloud.changed({"spread": root.reshape(-1, 1)})


class _Families(PlainCollective):
    def after_weighing(self, outcome: Outcome, step: ArrayStep) -> None:
        fields, weights, memory = outcome.cloud.fields, outcome.cloud.weights, outcome.memory
        values, lag = fields["values"], self.request.lag
        terms = np.where(weights > 0, weights * (values - weighted_mean(values, weights)[:, None]), 0.0)
        most = self.request.generations(step.n_particles)
        lags = memory.get("lags", [0] * len(terms))
        ancestors = fields[FOUNDER if lag == "founder" else ANCESTOR][0].astype(np.intp)
        history = [ancestors, *memory.get("history", ())][: max(lags) + 1 if lag == "adaptive" else most]
        if lag == "adaptive":
            by_lag = [list(_by_lag(each, history[: k + 1])) for each, k in zip(terms, lags, strict=True)]
            variances = list(map(max, by_lag))
            memory["lags"] = [min(_best_lag(candidates), most - 1) for candidates in by_lag]
        else:
            variances = [list(_by_lag(each, history))[-1] for each in terms]
        memory["history"], outcome.report["estimate_variance"] = history, np.array(variances)


def _by_lag(terms: np.ndarray, history: Sequence[np.ndarray]) -> Iterator[float]:
    """The sum of squares at lags 0, 1, 2, ..., given each generation's ancestors, the latest first."""
    yield float(np.square(terms).sum())
    for ancestors in history:
        terms = np.bincount(ancestors, terms, len(ancestors))
        yield float(np.square(terms).sum())


def _best_lag(variances: list[float]) -> int:
    """The longest lag with the largest result. A variance of zero says nothing, and resets the lag."""
    return len(variances) - 1 - int(np.argmax(variances[::-1])) if max(variances) > 0 else 0


class _Encounters(PlainCollective):
    def after_weighing(self, outcome: Outcome, step: ArrayStep) -> None:
        if (old := outcome.previous) is None:
            return
        shown = self.request.show(replace(step, size=len(old)), old.fields)
        step = step.only(outcome.cloud.weights > 0)
        for _ in range(self.request.times):
            # Multinomial draws come sorted, and a draw must not depend on the particle's place.
            drawn = step.rng.permutation(multinomial(old.weights, step.size, step.rng))
            cloud = outcome.cloud.changed({"met": shown.take(drawn, axis=1)})
            outcome.cloud = cloud.changed(self.request.meet(step, cloud.fields))


class _BlockResampling(PlainCollective):
    def after_weighing(self, outcome: Outcome, step: ArrayStep) -> None:
        fields, n = outcome.cloud.fields, step.size
        x, least_ess = fields["x"].copy(), math.inf
        for components, log_weights in zip(self.request.blocks, fields["potentials"], strict=True):
            block = Cloud({}, log_weights)
            outcome.log_mean += block.log_total - math.log(n)
            if block.log_total == -math.inf:
                return
            # A scheme gives its ancestors in order, and the blocks must be joined at random.
            ancestors = step.rng.permutation(SCHEMES[self.policy.resampling].draw(block.weights, n, step.rng))
            x[components], least_ess = x[components].take(ancestors, axis=1), min(least_ess, block.ess)
        outcome.cloud, outcome.is_resampled = outcome.cloud.changed({"x": x}), True
        outcome.report["ess"] = least_ess


_IMPLEMENTATIONS = {
    BlockResampling: _BlockResampling,
    Spread: _Spread,
    Families: _Families,
    Encounters: _Encounters,
}


def implemented(request: Collective, policy: Policy) -> PlainCollective:
    return _IMPLEMENTATIONS[type(request)](request, policy)
