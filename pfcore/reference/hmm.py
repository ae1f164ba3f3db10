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
from pfcore.reference.chain import Step, chain_variance, expectations, observe, to_parents
from pfcore.reference.densities import Densities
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
    infinite = [name for name in ("initial", "transition") if not is_finite(getattr(laws, name))]
    return f"its {infinite[0]} law takes infinitely many values" if infinite else None


def hmm_filter(laws: TracedModel, record: Record, functionals: Sequence[Functional], wanted: Wanted) -> Exact:
    densities = Densities(laws)
    timeless = not depends_on(laws.transition.numbers(), [laws.t])

    @lru_cache(maxsize=2)
    def moves(states: bytes, t: int) -> tuple[np.ndarray, np.ndarray]:
        return _reachable(densities, "transition", np.frombuffer(states).reshape(laws.dimension, -1), t)

    def moves_from(t: int) -> tuple[np.ndarray, np.ndarray]:
        return moves(steps[t].x.tobytes(), 0 if timeless else t)

    def backward(t: int, values: np.ndarray) -> np.ndarray:
        return to_parents(values, steps[t - 1], moves_from(t - 1)[1][:, kept[t - 1]])

    steps, kept = [initial_atoms(densities)], []
    for t, y in enumerate(record.observations, 1):
        x, log_kernel = moves_from(t - 1)
        predicted = log_sum(steps[-1].filtered[:, None] + log_kernel, axis=0)
        step = observe(x, predicted, densities.checked_likelihood(x, y, t), t)
        # States that the record has ruled out are dropped, or a walk would gather them for ever.
        kept.append(possible := step.filtered > -np.inf)
        steps.append(Step(x[:, possible], predicted[possible], step.filtered[possible], step.log_predictive))
    variance = chain_variance(steps, functionals, backward)
    return expectations(steps, functionals).having(asymptotic_variance=variance)


def initial_atoms(densities: Densities) -> Step:
    x, (log_masses,) = _reachable(densities, "initial", np.zeros((densities.laws.dimension, 1)), 0)
    return Step(x, log_masses, log_masses, 0.0)


def _reachable(densities: Densities, name: str, x: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
    """The states that can follow x, and the log-probabilities (from, to)."""
    values = _values(densities.laws.at(name, list(x), t))
    if math.prod(map(len, values)) > MAX_STATES:
        raise Unresolved(_TOO_MANY)
    to = np.array(list(product(*values))).T
    (log_kernel,) = evaluate([getattr(densities, name)], densities.bind(x[:, :, None], t, to=to))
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
