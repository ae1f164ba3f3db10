"""One step of the grid filter for a count, whose points are the whole numbers."""

import numpy as np

from pfcore.reference.grid.kernels import Parents, ScalarKernel
from pfcore.reference.grid.poles import Poles
from pfcore.reference.hmm import MAX_STATES
from pfcore.reference.quadrature import log_sum
from pfcore.reference.result import Unresolved

_MAX_SPAN = 8 * MAX_STATES


def on_whole_numbers(
    kernel: ScalarKernel, step: int, sources: Parents, depth: float
) -> tuple[np.ndarray, ...]:
    """The targets, their predicted log-masses and log-likelihoods, and which of them matter."""
    draws, (least, greatest) = kernel.draws(step, sources.x), kernel.reach(step, sources.x)
    margin = 8 + np.ptp(draws, axis=0).max()
    while True:
        low, high = max(draws.min() - margin, least), min(draws.max() + margin, greatest)
        if not high - low <= _MAX_SPAN:
            raise Unresolved(f"at time {step} the state spreads over more than {_MAX_SPAN} whole numbers")
        targets = np.tile(np.arange(np.ceil(low), np.floor(high) + 1), (3, 1))
        predicted, likelihood = kernel.predict(step, sources, targets, Poles())
        total = log_sum(predicted + likelihood)
        ends = predicted[[0, -1]][[low > least, high < greatest]]
        if (ends + max(likelihood.max(), 0.0) <= total - depth).all() or total == -np.inf:
            break
        margin *= 2
    if not abs(log_sum(predicted)) < 1e-6:
        raise Unresolved(f"the probabilities of its {kernel.name} law do not sum to 1 over the whole numbers")
    return targets, predicted, likelihood, predicted + likelihood > total - depth
