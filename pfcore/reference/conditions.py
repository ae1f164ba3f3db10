"""Compute the variables of reference.zarr that need no filter: the tail indices, and conditions H1 and H2.

The conditions are those of Hu, Schön and Ljung, and are checked numerically.

    H1: the transition density and each likelihood are bounded.
    H2: sup over x of |phi(x)|^4 p(y_t | x) is finite at every t.

For a guided or auxiliary filter the weight, transition * likelihood / (proposal * exp(lookahead)), takes the
likelihood's place. A supremum can only be infinite far out or at a pole. The checks follow paths to both, in
steps of a factor of two, and call a quantity unbounded if it is still climbing at the end of one. That is
evidence and not a proof.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.tracing.graph import Value, evaluate
from pfcore.models.record import Record
from pfcore.reference.chain import is_finite
from pfcore.reference.densities import Densities, Draws, why_no_density
from pfcore.reference.result import Arrays
from pfcore.reference.structure import depends_on, directions
from pfcore.reference.tails import (
    RADII,
    on_support,
    parts,
    probing_paths,
    step_blocks,
    tail_indices,
    typical_states,
    weight_tail_index,
)
from pfcore.variables.registry import WEIGHTS, for_weights

_MOST_COMPONENTS = 64
"""A larger state is left unchecked: there are paths along every axis, so their cost grows as its cube."""


def diagnose(laws: object, record: Record, functionals: Sequence[Functional], kinds: Sequence[str]) -> Arrays:
    """Compute the tail indices if the model's draws are formulas, and the conditions if it has densities."""
    values = {} if record.clock else {"observed": ~np.isnan(record.observations).all(axis=1)}
    if not isinstance(laws, TracedModel) or laws.dimension > _MOST_COMPONENTS:
        return values
    if not all(Draws(law).is_explicit for law in (laws.initial, laws.transition)):
        return values
    densities = Densities(laws, record)
    values["posterior_tail_index"], values["error_tail_index"] = tail_indices(densities, functionals)
    for weights in () if why_no_density(laws) else kinds:
        values[for_weights("weight_tail_index", weights)] = weight_tail_index(densities, weights)
        for name, times in zip(("h1", "h2"), check_conditions(densities, functionals, weights), strict=True):
            values[for_weights(f"{name}_holds", weights)] = np.asarray(times == 0)
            values[for_weights(f"{name}_time", weights)] = np.array(times)
    return values


def without_false_moments(values: Arrays) -> Arrays:
    """Mark the moments that do not exist, for which a grid or a pool would still give a finite number."""
    if "posterior_tail_index" not in values:
        return values
    values, index = dict(values), values["posterior_tail_index"]

    def put(name: str, where: np.ndarray, value: float) -> None:
        if name in values:
            values[name] = np.where(where, value, values[name])

    for mean, sd, bound in (
        ("expectation", "posterior_sd", "error_bound"),
        ("smoothed_sum", "smoothed_sum_sd", "smoothed_sum_error_bound"),
    ):
        put(mean, index <= 1, np.nan)
        put(bound, index <= 1, np.inf)
        put(sd, index <= 2, np.inf)
    for weights in WEIGHTS:
        variance, terms = (
            for_weights(name, weights) for name in ("asymptotic_variance", "likelihood_constant_terms")
        )
        if variance in values:
            wild = values.get(for_weights("weight_tail_index", weights), np.array([np.inf])) <= 2
            # Later observations may tame a weight for the likelihood, and then its term is known.
            put(terms, wild & np.isnan(values[terms]), np.inf)
            put(variance, wild[:, None] & (values["posterior_sd"] > 0), np.inf)
            proposes = values["observed"][:, None] & (weights != "bootstrap")
            put(variance, (values["error_tail_index"] <= 2) & ~proposes, np.inf)
    return values


_CLIMB = 0.5  # in the log, over the last quarter of a path


class Conditions(NamedTuple):
    """The first time at which each condition fails, or 0 if it always holds."""

    h1_time: int
    h2_time: np.ndarray


@np.errstate(all="ignore")
def check_conditions(densities: Densities, functionals: Sequence[Functional], weights: str) -> Conditions:
    laws, first, last = densities.laws, densities.first, densities.steps
    h1, h2 = np.zeros(last + 1, bool), np.zeros((last + 1, len(functionals)), bool)
    paths, parent = probing_paths(densities, functionals), typical_states(densities)[:, 0]
    log_phi = [4 * _log_size(functional, paths) for functional in functionals]

    def judge(steps: np.ndarray, log_weight: np.ndarray, log_phi: Sequence[np.ndarray]) -> None:
        log_weight = np.broadcast_to(log_weight, (len(steps), *paths.shape[1:]))
        h1[steps] |= _climbs(log_weight).any(axis=-1)
        for column, power in enumerate(log_phi):
            h2[steps, column] |= _climbs(power + log_weight).any(axis=-1)

    for steps in step_blocks(1, last, paths.size):
        guided = densities.guided[steps] & (weights != "bootstrap")
        if len(plain := steps[~guided]):
            judge(
                plain,
                _before_underflow(densities.log_likelihood(plain[:, None, None], parent, paths)),
                log_phi,
            )
        if len(steps := steps[guided]):
            column, source = steps[:, None, None], laws.proposal or laws.transition
            judge(steps, _log_weight(densities, weights, column, parent, paths), log_phi)
            # The weight may also grow with the parent, at the states that the parent leads to.
            drawn = Draws(source).at(densities.bind(column, paths), (len(steps), *paths.shape[1:]))
            drawn = on_support(source, drawn[:, 0])
            sizes = [4 * np.log(np.abs(functional(list(drawn)))) for functional in functionals]
            judge(steps, _log_weight(densities, weights, column, paths, drawn), sizes)
    varies = depends_on(laws.transition.numbers(), [laws.t, *laws.row_symbols])
    for steps in step_blocks(first + 1, last if varies else min(first + 1, last), paths.size):
        h1[steps] |= _transition_is_unbounded(densities, paths, steps[:, None, None])
    return Conditions(int(h1.argmax()), h2.argmax(axis=0))


def _log_weight(
    densities: Densities, weights: str, steps: np.ndarray, x: np.ndarray, to: np.ndarray
) -> np.ndarray:
    """The log importance weight. It is NaN where its terms are so large that rounding hides their sum."""
    lookahead = densities.laws.lookahead if weights == "auxiliary" else 0.0
    terms = [densities.transition, densities.likelihood, -densities.proposal, -lookahead]
    values = np.array(np.broadcast_arrays(*evaluate(terms, densities.bind(steps, x, to)), to[0])[:-1])
    total = np.where((values[:2] == -np.inf).any(axis=0), -np.inf, values.sum(axis=0))
    return np.where(1e-12 * np.abs(values).sum(axis=0) > np.maximum(np.abs(total), 1.0), np.nan, total)


def _climbs(logs: np.ndarray) -> np.ndarray:
    """Whether each path (last axis) is highest in its last quarter, ignoring the part that overflows."""
    valid = np.isfinite(logs)
    length = logs.shape[-1] - np.argmax((logs < np.inf)[..., ::-1], axis=-1)
    late = np.arange(logs.shape[-1]) >= 0.75 * length[..., None]
    early, last = (np.where(valid & part, logs, -np.inf).max(axis=-1) for part in (~late, late))
    return (early > -np.inf) & (last > early + _CLIMB + 1e-9 * np.abs(early))


def _before_underflow(logs: np.ndarray) -> np.ndarray:
    """End each path where a scale underflows to zero, which gives a point mass with log-density 0."""
    return np.where((logs == 0) & (np.fmax.accumulate(logs, axis=-1) > 10), np.nan, logs)


def _log_size(functional: Functional, x: np.ndarray) -> np.ndarray:
    """Return log |phi| on the paths.

    Where phi is constant along a path, rounding does not count as growth.
    """
    travel = x[:, :, -1] - x[:, :, 0]
    seen = np.linalg.norm(directions([functional.expr], functional.x) @ travel, axis=0)
    return np.where(
        (seen > 1e-12 * np.linalg.norm(travel, axis=0))[:, None], np.log(np.abs(functional(list(x)))), 0.0
    )


def _transition_is_unbounded(densities: Densities, x: np.ndarray, steps: np.ndarray) -> Value:
    law, bind = densities.laws.transition, densities.bind
    if law.discrete and (is_finite(densities.laws.initial) or law.gaussian() is None):
        return np.zeros(len(steps), bool)  # probabilities are at most 1
    shape = (len(steps), *x.shape[1:])
    draws = Draws(law).at(bind(steps, x), shape)
    (logs,) = evaluate([densities.transition], bind(steps, x, draws))
    # Far out, a draw can round to its own mean; the log-density there is still the law's peak.
    unbounded = _climbs(_before_underflow(np.broadcast_to(logs, draws.shape[1:]).max(axis=0))).any(axis=-1)
    near = x[:, :1, :1]
    for part in parts(law):
        if moments := part.gaussian():
            entries = evaluate([item for row in moments[1] for item in row], bind(steps, near))
            covariance = np.array([np.broadcast_to(item, steps.shape).ravel() for item in entries]).T
            unbounded |= _is_singular(covariance.reshape(-1, part.size, part.size))
        elif not part.is_vector and not part.discrete:
            for end, inwards in zip(part.support(), (1, -1), strict=True):
                edge = part.log_density(end + inwards * densities.next[0])
                (logs,) = evaluate([edge], bind(steps, near, [1 / RADII] * len(x)))
                unbounded |= _climbs(np.broadcast_to(logs, (len(steps), 1, len(RADII))))[:, 0]
    return unbounded


def _is_singular(covariances: np.ndarray) -> np.ndarray:
    sd = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    return np.linalg.eigvalsh(np.nan_to_num(covariances / sd[:, :, None] / sd[:, None, :]))[:, 0] < 1e-12
