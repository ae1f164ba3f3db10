"""Exact filtering on finitely many points: the forward algorithm, and what the grid filter shares with it."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from pfcore.compiler.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, evaluate
from pfcore.distributions import Dirac, Distribution, Independent
from pfcore.distributions.base import Either
from pfcore.models.record import Record
from pfcore.reference.densities import Densities, why_no_density
from pfcore.reference.quadrature import log_sum
from pfcore.reference.result import (
    Arrays,
    Exact,
    Impossible,
    Sums,
    Unresolved,
    Wanted,
    log_rounding,
    rounding,
    sweep_backwards,
    weighted_moments,
)
from pfcore.reference.structure import depends_on, switches
from pfcore.variables.registry import for_weights

# A chain is an exact filter on finitely many points at each step. Both the HMM and the grid filter make one.
#
# A `Chain` holds the forward recursion, and the links from each step's points to their parents. From it come
# the expectations, the smoothed sums, and the central limit variances of the estimates and the likelihood.
#
# In those variances, step s adds the integral of m^2 / q over pairs (parent, point), where q is the law
# that the filter draws them from, and m is their law given the record up to t, times
# E[phi(x_t) - its mean | point]. Given the point, the parent's law does not depend on t. So the parents are
# summed out once for each step, which leaves a factor for each point. The sweep carries the signed masses m,
# which cannot overflow.

MATERIAL = np.log(1e-12)
"""The model must be valid wherever the log mass is above this. Further out, it is allowed to overflow."""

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
    """A placeholder for the step before the initial law is drawn from."""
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
        """Yield, for each block of a step's points, the kernel and unnormalised log p(parent | point, y so
        far).
        """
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
        """Divide the masses on a step's points (last axis) among their parents."""
        if self.log_kernel is None:
            return values
        parts = (
            np.tensordot(values[..., at] / sums, shares, (-1, 1)) for at, shares, sums in self._shares(step)
        )
        return np.asarray(sum(parts))

    def from_parents(self, step: int, values: np.ndarray) -> np.ndarray:
        """Average the parents' values, which lie along the last axis, for each point of a step."""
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


def smoothed_sums(chain: Chain, functionals: Sequence[Functional]) -> Arrays:
    """The mean and sd of each functional's sum over time, given the record so far, in one forward pass.

    Each point carries the first two moments of the sum, given that the state is at that point.
    """
    steps = chain.steps[1:]
    if not all(step.is_linked for step in steps[:-1]):
        raise Unresolved("its process noise is too narrow for the grid to follow paths backwards")
    sums, sds, sizes = np.zeros((3, len(steps), len(functionals)))
    moments, level = np.zeros((2, len(functionals), 1)), np.zeros(len(functionals))
    for row, step in enumerate(steps):
        first, second = chain.from_parents(row + 1, moments) if row else moments
        weights = masses(step)
        values = np.nan_to_num([functional(list(step.x)) for functional in functionals], posinf=0, neginf=0)
        # Measured from the likeliest point, the sums stay small and their squares lose no digits.
        shift = (first + values)[:, weights.argmax()]
        level, added = level + shift, values - shift[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            moments = np.array([first + added, second + added * (2 * first + added)])
            mean, square = moments @ weights
            sums[row], sds[row] = level + mean, np.sqrt(np.maximum(square - mean * mean, 0.0))
        sizes[row] = np.abs(values) @ weights
    bound = rounding(np.cumsum(sizes, axis=0), sds)
    return {"smoothed_sum": sums, "smoothed_sum_sd": sds, "smoothed_sum_error_bound": bound}


_AT_THE_EDGE = 1e-4  # a term with a larger share where the tails are cut off is not known


class _Terms:
    """The terms of the variances, for one kind of importance weights."""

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
        """Return, for each point, the log of the factor of m^2 and of its part from the grid's edge."""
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
        """Move the sums back one step, and with them the smoothed masses, which use the same links."""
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


# The forward algorithm, in logarithms, for a state that takes finitely many values.

MAX_STATES = 4096
_TOO_MANY = f"the state takes more than {MAX_STATES} values"


def is_finite(law: Distribution) -> bool:
    if isinstance(law, Independent):
        return all(map(is_finite, law.parts))
    if isinstance(law, Either):
        return is_finite(law.yes) and is_finite(law.no)
    if law.is_vector or not law.discrete:
        return False
    return all(isinstance(end, Expr) or math.isfinite(end) for end in law.support())


def why_not_hmm(laws: TracedModel) -> str | None:
    if problem := why_no_density(laws):
        return problem
    infinite = [name for name in ("initial", "transition") if not is_finite(getattr(laws, name))]
    return f"its {infinite[0]} law takes infinitely many values" if infinite else None


def hmm_filter(laws: TracedModel, record: Record, functionals: Sequence[Functional], wanted: Wanted) -> Exact:
    densities = Densities(laws, record)
    timeless = not depends_on(laws.transition.numbers(), [laws.t, *laws.row_symbols])

    @lru_cache(maxsize=2)
    def moves(states: bytes, step: int) -> tuple[np.ndarray, np.ndarray]:
        return reachable(densities, step, np.frombuffer(states).reshape(laws.dimension, -1))

    def moves_into(step: int) -> tuple[np.ndarray, np.ndarray]:
        return moves(steps[step - 1].x.tobytes(), min(step, densities.first + 1) if timeless else step)

    @lru_cache(maxsize=1)
    def log_kernel(step: int) -> np.ndarray:
        return moves_into(step)[1][:, kept[step - 1]]

    steps, kept = [nowhere(laws.dimension)], []
    if not densities.first:
        x, (log_masses,) = reachable(densities, 0, steps[0].x)
        steps = [Step(x, log_masses, log_masses, 0.0)]
    for number in range(1, len(record) + 1):
        before, (x, kernel) = steps[-1], moves_into(number)
        joint = before.filtered[:, None] + kernel
        predicted = log_sum(joint, axis=0)
        if densities.paired:
            likelihood = paired_likelihood(densities, number, before.x, x, joint)
        else:
            likelihood = densities.checked_likelihood(number, (), x)
        step = observe(x, predicted, likelihood, number)
        # States that the record has ruled out are dropped, or a walk would gather them for ever.
        kept.append(possible := step.filtered > -np.inf)
        steps.append(Step(x[:, possible], predicted[possible], step.filtered[possible], step.log_predictive))
    chain = Chain(densities, steps, lambda step, block: log_kernel(step)[:, block])
    result = expectations(steps, functionals).having(**chain_constants(chain, functionals, wanted.weights))
    return result.having(**smoothed_sums(chain, functionals)) if wanted.smoothed else result


def reachable(densities: Densities, step: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states that can follow x, and the log-probabilities (from, to)."""
    name = densities.mover(step)
    values = _values(densities.law(name, step, x))
    if math.prod(map(len, values)) > MAX_STATES:
        raise Unresolved(_TOO_MANY)
    to = np.array(list(product(*values))).T
    (log_kernel,) = evaluate([getattr(densities, name)], densities.bind(step, x[:, :, None], to))
    log_kernel = np.broadcast_to(log_kernel, (x.shape[1], to.shape[1]))
    if not (np.abs(log_sum(log_kernel, axis=1)) < 1e-8).all():
        raise Unresolved(f"the probabilities of its {name} law do not sum to 1 over the whole numbers")
    possible = (log_kernel > -np.inf).any(axis=0)
    return to[:, possible], log_kernel[:, possible]


def _values(law: Distribution) -> list[np.ndarray]:
    """List the values that each component may take, for a law whose parameters are arrays."""
    if isinstance(law, Independent):
        return [values for part in law.parts for values in _values(part)]
    if isinstance(law, Either):
        return [np.union1d(*pair) for pair in zip(_values(law.yes), _values(law.no), strict=True)]
    if isinstance(law, Dirac):
        return [np.unique(law.value)]
    low, high = law.support()
    if not np.max(high) - np.min(low) < MAX_STATES:
        raise Unresolved(_TOO_MANY)
    return [np.arange(np.ceil(np.min(low)), np.floor(np.max(high)) + 1)]
