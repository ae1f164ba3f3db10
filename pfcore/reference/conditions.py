"""Numerical checks of Hu, Schön and Ljung's conditions H1 and H2.

    H1: the transition density and each likelihood are bounded.
    H2: sup over x of |phi(x)|^4 p(y_t | x) is finite at every t.

A supremum can only be infinite far out or at a pole. The checks follow paths to both, in steps of a factor
of two, and call a quantity unbounded if it is still climbing at the end of one. That is evidence, no proof.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.tracing.graph import Expr, Value, apply, evaluate, in_order
from pfcore.distributions import Distribution, Independent
from pfcore.models.record import Record
from pfcore.reference.densities import Densities, Draws
from pfcore.reference.hmm import is_finite
from pfcore.reference.quadrature import find_breaks
from pfcore.reference.result import Wanted
from pfcore.reference.structure import depends_on, directions

_RADII = 1.0137 * 2.0 ** np.arange(44)  # off the whole numbers, where a model may have a special case
_CLIMB = 0.5  # in the log, over the last quarter of a path
_BLOCK = 2**18


class Conditions(NamedTuple):
    """The first time at which each fails, or 0 if it holds."""

    h1_time: int
    h2_time: np.ndarray


def diagnose(
    laws: object, record: Record, functionals: Sequence[Functional], wanted: Wanted
) -> dict[str, np.ndarray]:
    """The variables of reference.zarr that need no filter."""
    values = {} if record.clock else {"observed": ~np.isnan(record.observations).all(axis=1)}
    if isinstance(laws, TracedModel):
        for name, times in zip(
            ("h1", "h2"), check_conditions(laws, record.observations, functionals), strict=True
        ):
            values |= {f"{name}_holds": np.equal(times, 0), f"{name}_time": np.array(times)}
    return values


def check_conditions(
    laws: TracedModel, observations: np.ndarray, functionals: Sequence[Functional]
) -> Conditions:
    densities = Densities(laws)
    h1, h2 = np.zeros(len(observations), bool), np.zeros((len(observations), len(functionals)), bool)
    with np.errstate(all="ignore"):
        x = _paths(densities, functionals)
        log_phi = [4 * _log_size(functional, x) for functional in functionals]
        size = max(_BLOCK // x.size, 1)
        varies = depends_on(laws.transition.numbers(), [laws.t])
        for start in range(0, len(observations), size):
            block = slice(start, start + size)
            y = observations[block].T[:, :, None, None]
            t = np.arange(start + 1.0, start + 1 + y.shape[1])[:, None, None]
            (log_g,) = evaluate([densities.likelihood], densities.bind(x, t, y=y))
            log_g = _before_underflow(np.broadcast_to(log_g, (len(t), *x.shape[1:])))
            h1[block] = _climbs(log_g).any(axis=-1)
            if varies or not start:
                h1[block] |= _transition_is_unbounded(densities, x, t - 1 if varies else t[:1] - 1)
            for column, power in enumerate(log_phi):
                h2[block, column] = _climbs(power + log_g).any(axis=-1)
    return Conditions(int(h1.any() * (h1.argmax() + 1)), h2.any(axis=0) * (h2.argmax(axis=0) + 1))


def _climbs(logs: np.ndarray) -> np.ndarray:
    """Whether the last quarter of each path (last axis), up to where it overflows, tops the rest."""
    valid = np.isfinite(logs)
    length = logs.shape[-1] - np.argmax((logs < np.inf)[..., ::-1], axis=-1)
    late = np.arange(logs.shape[-1]) >= 0.75 * length[..., None]
    early, last = (np.where(valid & part, logs, -np.inf).max(axis=-1) for part in (~late, late))
    return (early > -np.inf) & (last > early + _CLIMB + 1e-9 * np.abs(early))


def _before_underflow(logs: np.ndarray) -> np.ndarray:
    """A scale that has shrunk to zero gives a point mass, with log-density 0: the path ends there."""
    return np.where((logs == 0) & (np.fmax.accumulate(logs, axis=-1) > 10), np.nan, logs)


def _log_size(functional: Functional, x: np.ndarray) -> np.ndarray:
    """log |phi| on the paths. Along one that it cannot see, its rounding errors are not growth."""
    travel = x[:, :, -1] - x[:, :, 0]
    seen = np.linalg.norm(directions([functional.expr], functional.x) @ travel, axis=0)
    return np.where(
        (seen > 1e-12 * np.linalg.norm(travel, axis=0))[:, None], np.log(np.abs(functional(list(x)))), 0.0
    )


def _transition_is_unbounded(densities: Densities, x: np.ndarray, t: np.ndarray) -> Value:
    law, bind = densities.laws.transition, densities.bind
    if law.discrete and (is_finite(densities.laws.initial) or law.gaussian() is None):
        return np.zeros(len(t), bool)  # probabilities are at most 1
    shape = (len(t), *x.shape[1:])
    draws = Draws(law).at(bind(x, t), shape)
    (logs,) = evaluate([densities.transition], bind(x, t, to=draws))
    # Far out, a draw can round to its own mean; the log-density there is still the law's peak.
    unbounded = _climbs(_before_underflow(np.broadcast_to(logs, draws.shape[1:]).max(axis=0))).any(axis=-1)
    near = x[:, :1, :1]
    for part in _parts(law):
        if moments := part.gaussian():
            entries = evaluate([item for row in moments[1] for item in row], bind(near, t))
            covariance = np.array([np.broadcast_to(item, t.shape).ravel() for item in entries]).T
            unbounded |= _is_singular(covariance.reshape(-1, part.size, part.size))
        elif not part.is_vector and not part.discrete:
            for end, inwards in zip(part.support(), (1, -1), strict=True):
                edge = part.log_density(end + inwards * densities.next[0])
                (logs,) = evaluate([edge], bind(near, t, to=[1 / _RADII]))
                unbounded |= _climbs(np.broadcast_to(logs, (len(t), 1, len(_RADII))))[:, 0]
    return unbounded


def _is_singular(covariances: np.ndarray) -> np.ndarray:
    sd = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    return np.linalg.eigvalsh(np.nan_to_num(covariances / sd[:, :, None] / sd[:, None, :]))[:, 0] < 1e-12


def _parts(law: Distribution) -> list[Distribution]:
    return [part for item in law.parts for part in _parts(item)] if isinstance(law, Independent) else [law]


def _paths(densities: Densities, functionals: Sequence[Functional]) -> np.ndarray:
    """States (component, path, point), within the range that the state can have."""
    laws = densities.laws
    axes = np.eye(laws.dimension)
    rays = [axes]
    if laws.dimension > 1:
        seen = directions([densities.likelihood], laws.x)
        # The likelihood is flat along whatever the observation does not see.
        unseen = np.linalg.svd(np.vstack([seen, 0 * axes]))[2][len(seen) :]
        rays += [unseen, np.random.default_rng(0).standard_normal((8, laws.dimension))]
    outwards = np.vstack([*rays, *(-ray for ray in rays)])
    paths = [outwards[:, :, None] * _RADII]
    values = [densities.likelihood, densities.transition, *(functional.expr for functional in functionals)]
    for axis, component in enumerate(laws.x):
        for pole in _poles(values, component):
            start = np.where(axes[axis], pole, 1.0)
            paths.append(start[:, None] + np.array([axes[axis], -axes[axis]])[:, :, None] / _RADII)
    x = np.concatenate(paths).transpose(1, 0, 2)
    scalar_parts = [part for part in _parts(laws.transition) for _ in range(part.size)]
    for values_of, part in zip(x, scalar_parts, strict=True):
        low, high = part.support() if not part.is_vector else (-np.inf, np.inf)
        if is_finite(laws.transition) and is_finite(laws.initial):
            values_of[:] = np.rint(values_of[:, :1])  # finitely many values have a finite supremum
        elif part.discrete and part.gaussian() is None:
            values_of[:] = np.rint(values_of)
        outside = (values_of < _known(low, -np.inf)) | (values_of > _known(high, np.inf))
        values_of[:] = np.where(outside, np.clip(1.0, _known(low, -np.inf), _known(high, np.inf)), values_of)
    return x


def _known(end: Value, otherwise: float) -> float:
    return otherwise if isinstance(end, Expr) else end


def _poles(values: Sequence[Value], component: Expr) -> np.ndarray:
    """Where a divisor, or the argument of a logarithm or a power, may vanish, and 0 if there is any."""
    operands = {"divide": 1, "log": 0, "power": 0}
    suspects = [expr.args[operands[expr.op]] for expr in in_order(values) if expr.op in operands]
    suspects = [item for item in suspects if depends_on([item], [component])]
    alone = [
        apply("less", expr, 0.0)
        for expr in in_order(suspects)
        if {part for part in in_order([expr]) if part.op == "symbol"} == {component}
    ]
    edges = np.concatenate([-_RADII[::-1], _RADII])
    roots = find_breaks(lambda x: evaluate(alone, {component: x}), edges, 64)
    return np.union1d(roots[np.argsort(np.abs(roots))[:16]], [0.0] if suspects else [])
