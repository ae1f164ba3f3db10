"""The forward algorithm, in logarithms, for a state that takes finitely many values."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.tracing.graph import Expr, evaluate
from pfcore.distributions import Dirac, Distribution, Independent
from pfcore.distributions.base import Either
from pfcore.models.record import Record
from pfcore.reference.chain import (
    Chain,
    Step,
    chain_constants,
    expectations,
    nowhere,
    observe,
    paired_likelihood,
    smoothed_sums,
)
from pfcore.reference.densities import Densities, why_no_density
from pfcore.reference.quadrature import log_sum
from pfcore.reference.result import Exact, Unresolved, Wanted
from pfcore.reference.structure import depends_on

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
    """For each component, the values that a law with arrays for parameters may take."""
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
