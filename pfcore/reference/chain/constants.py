"""The central limit variances of the estimates and of the likelihood, for each kind of weights.

Step s adds the integral of m^2 / q over pairs (parent, point), where q is the law that the filter draws
them from, and m is their law given the record up to t, times E[phi(x_t) - its mean | point]. Given the
point, the parent's law does not depend on t. So the parents are summed out once for each step, which leaves
a factor for each point. The sweep carries the signed masses m, which cannot overflow.
"""

from collections.abc import Sequence

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.reference.asymptotic_variance import Sums, sweep_backwards
from pfcore.reference.chain.filtering import Chain, masses
from pfcore.reference.quadrature import log_sum
from pfcore.reference.result import Arrays, weighted_moments
from pfcore.reference.structure import switches
from pfcore.variables.reference import for_weights

_AT_THE_EDGE = 1e-4  # a term with a larger share where the tails are cut off is not known


class _Terms:
    """One kind of weights."""

    def __init__(self, chain: Chain, weights: str) -> None:
        self.chain, self.weights, densities = chain, weights, chain.densities
        self._proposal = Evaluator([densities.proposal]) if weights != "bootstrap" else None
        self._lookahead = Evaluator([densities.laws.lookahead]) if weights == "auxiliary" else None
        # The grid's panels end at the jumps of the model's own laws only.
        self._is_resolved = weights == "bootstrap" or (
            densities.laws.transition.discrete
            or set(switches([densities.proposal], densities.next))
            <= set(switches([densities.transition, densities.likelihood], densities.next))
        )
        with np.errstate(all="ignore"):
            self._factors = [self._log_factors(step) for step in range(len(chain.steps))]

    def _log_factors(self, step: int) -> np.ndarray:
        """By point: the log of what multiplies m^2, and of the part of that from the edge of the grid."""
        chain, densities, after = self.chain, self.chain.densities, self.chain.steps[step]
        guided = self._proposal is not None and densities.guided[step]
        if not guided and not (densities.paired and step > densities.first and chain.log_kernel):
            return -after.predicted[None]
        before = chain.steps[step - 1]
        if chain.log_kernel is None or not before.is_linked or (guided and not self._is_resolved):
            return np.full((1, 1), np.nan)
        parents = before.filtered
        if guided and self._lookahead is not None:
            parents = np.fmax(parents + self._lookahead.value(densities.bind(step, before.x)), -np.inf)
            parents = parents - log_sum(parents)
        factors = np.full((2, after.x.shape[1]), -np.inf)
        for block, kernel, joint in chain.links(step):
            drawn = kernel
            if guided and self._proposal is not None:
                drawn = self._proposal.value(
                    densities.bind(step, before.x[:, :, None], after.x[:, None, block])
                )
            logs = np.where(joint > -np.inf, 2 * joint - parents[:, None] - np.fmax(drawn, -np.inf), -np.inf)
            logs = np.minimum(logs, 1e300)
            scale = log_sum(before.filtered[:, None] + kernel, axis=0) - 2 * log_sum(joint, axis=0)
            factors[0, block] = log_sum(logs, axis=0) + scale
            if before.edge is not None and before.edge.any():
                factors[1, block] = log_sum(logs[before.edge], axis=0) + scale
        factors = np.fmax(factors - after.predicted, -np.inf)
        if after.edge is not None:
            factors[1, after.edge] = factors[0, after.edge]
        return factors

    @np.errstate(all="ignore")
    def at(self, step: int, signed: np.ndarray) -> np.ndarray:
        """The step's term for these masses (last axis)."""
        ratios = np.where(
            signed[..., None, :] == 0, 0.0, signed[..., None, :] * np.exp(self._factors[step] / 2)
        )
        whole, *edge = np.moveaxis((ratios * ratios).sum(axis=-1), -1, 0)
        if edge:
            whole = np.where(edge[0] > _AT_THE_EDGE * whole, np.nan, whole)
        return whole if self.chain.steps[step].is_linked else np.full_like(whole, np.nan)

    def in_first_row(self, step: int) -> bool:
        """Whether x_0 has a term, which goes with this step's: the auxiliary filter resamples it."""
        return step == 1 and self.weights == "auxiliary" and not self.chain.densities.first


def chain_constants(chain: Chain, functionals: Sequence[Functional], kinds: Sequence[str]) -> Arrays:
    """`asymptotic_variance` and `likelihood_constant_terms`, for each kind of weights."""
    steps, filters = chain.steps, [_Terms(chain, weights) for weights in kinds]

    def terms(step: int, signed: np.ndarray, less: float = 0.0) -> list[np.ndarray]:
        return [
            each.at(step, signed)
            - less
            + (each.at(0, chain.to_parents(1, signed)) - less if each.in_first_row(step) else 0.0)
            for each in filters
        ]

    def back(step: int, signed: np.ndarray) -> np.ndarray:
        if steps[step - 1].is_linked:
            return chain.to_parents(step, signed)
        return np.full((*signed.shape[:-1], steps[step - 1].x.shape[1]), np.nan)

    smoothed = {len(steps) - 1: masses(steps[-1])}

    def step_back(s: int, sums: Sums) -> Sums:
        """The masses given the whole record ride along, which saves computing the links again."""
        if s in smoothed or s + 1 not in smoothed:
            return (back(s + 1, sums[0]),)
        moved = back(s + 1, np.vstack([smoothed[s + 1], *sums[0]]))
        smoothed[s] = moved[0].copy()
        return (moved[1:].reshape(*sums[0].shape[:2], -1),)

    def opening(s: int) -> Sums:
        step = steps[s + 1]
        weights = masses(step)
        return (np.array([[weights * weighted_moments(f, list(step.x), weights)[2] for f in functionals]]),)

    variances = sweep_backwards(
        (len(steps) - 1, len(kinds) * len(functionals)),
        opening,
        lambda s, _, sums: np.hstack(terms(s + 1, sums[0])),
        step_back,
    )
    distances = np.empty((len(steps) - 1, len(kinds)))
    for step in range(len(steps) - 1, 0, -1):
        if step not in smoothed:
            smoothed[step] = back(step + 1, smoothed[step + 1])
        distances[step - 1] = terms(step, smoothed[step], less=1.0)
    values = {}
    for weights, variance, distance in zip(kinds, np.hsplit(variances, len(kinds)), distances.T, strict=True):
        values[for_weights("asymptotic_variance", weights)] = variance
        values[for_weights("likelihood_constant_terms", weights)] = np.maximum(distance, 0.0)
    return values
