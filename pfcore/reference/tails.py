"""The orders from which a functional, a particle filter's error and its importance weights have no moments.

If mass falls as r^-a along a ray while the functional grows as r^b, its moments of order a / b and above
are infinite. Rays start at one large draw of the initial law or of a transition, and are then followed
through typical later steps, so that each accounts for a part of the filter's true mass. A heavy tail that
needs several large draws together is missed.

For the weights, with a = log(transition * likelihood) and b = log(proposal), E[w^p] is the integral of
exp(p a - (p - 1) b) over the new state. It is infinite if the integrand's mass does not fall along some ray.
The parent is held at a few typical values.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.laws import has_density
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, Value, apply
from pfcore.reference.densities import Densities, Draws
from pfcore.reference.paths import (
    DISTANCES,
    fixed_support,
    last_changes,
    on_support,
    parts,
    poles,
    rays_from,
    settled,
    step_blocks,
    typical_states,
)

_LIGHT = 64  # a ray is followed while its state has no moments of this order
_MAX_VARIATES = 16
_MAX_LAG = 16  # for a transition's rays, whose part the later transitions' rays take over


class TailIndices(NamedTuple):
    """Each is (time, functional), and inf where every moment exists."""

    posterior: np.ndarray
    error: np.ndarray


@np.errstate(all="ignore")
def tail_indices(densities: Densities, functionals: Sequence[Functional]) -> TailIndices:
    laws, first, last = densities.laws, densities.first, densities.steps
    found = TailIndices(*np.full((2, last + 1, len(functionals)), np.inf))
    sizes = Evaluator([_log_size(functional.expr) for functional in functionals])
    targets = [
        (axis, pole) for axis, x in enumerate(laws.x) for pole in poles([f.expr for f in functionals], x)
    ]
    parent, mover = typical_states(densities)[:, 0], Draws(laws.transition)

    def follow(steps: np.ndarray, x: np.ndarray, to: np.ndarray, log_mass: np.ndarray, lags: int) -> None:
        """Follow rays through later steps and record their orders. The arrays have an entry for each ray."""
        for _ in range(lags):
            likelihood = densities.log_likelihood(steps[:, None], x, to)
            filtered, dampened = log_mass + likelihood, np.minimum(likelihood - likelihood[:, :1], 0.0)
            for column, size in enumerate(sizes(densities.bind(0, to))):
                np.minimum.at(found.posterior[:, column], steps, _order(filtered, size))
                np.minimum.at(found.error[:, column], steps, _order(log_mass, size + dampened))
            heavy = (_order(filtered, np.log(np.abs(to).max(axis=0))) < _LIGHT) & (steps < last)
            if not heavy.any():
                return
            steps, x, log_mass = steps[heavy] + 1, to[:, heavy], filtered[heavy]
            to = on_support(laws.transition, mover.at(densities.bind(steps[:, None], x), x.shape[1:])[:, 0])

    size = 4 * laws.dimension * (laws.dimension + 4 + len(targets)) * len(DISTANCES)
    sources = [
        ("initial", [np.array([first])], last + 1),
        ("transition", step_blocks(first + 1, last, size), _MAX_LAG),
    ]
    for name, groups, lags in sources:
        start = _rays_of(densities, name, parent, targets)
        for steps in groups:
            to, log_mass = start(steps)
            log_mass = np.broadcast_to(log_mass, to.shape[1:]).reshape(-1, len(DISTANCES))
            follow(
                np.repeat(steps, to.shape[2]), parent, to.reshape(len(to), *log_mass.shape), log_mass, lags
            )
    return TailIndices(found.posterior[1:], found.error[1:])


def _rays_of(
    densities: Densities, name: str, parent: np.ndarray, targets: Sequence[tuple[int, float]]
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """For some steps: states (component, step, ray, point), and the log of the mass that each stands for."""
    law = getattr(densities.laws, name)
    sampler = Draws(law)
    log_density = Evaluator([getattr(densities, name)]) if has_density(law) else None

    def start(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        column = steps[:, None, None]
        if log_density is not None:
            rays = rays_from(law, sampler.at(densities.bind(steps, parent), steps.shape), targets)
            return rays.to, log_density.value(densities.bind(column, parent, rays.to)) + rays.log_length
        # A simulator's large draws come from uniform variates near 0 or 1.
        uniforms, gaps = sampler.uniforms[-_MAX_VARIATES:], np.array([DISTANCES**-6, 1 / DISTANCES])
        to = np.empty((law.size, len(steps), len(uniforms), *gaps.shape))
        for index, uniform in enumerate(uniforms):
            drawn = sampler.with_uniform(
                densities.bind(column, parent), uniform, np.array([gaps[0], 1 - gaps[1]])
            )
            for component, values in zip(to, drawn, strict=True):
                component[:, index] = values
        return to.reshape(law.size, len(steps), 2 * len(uniforms), len(DISTANCES)), np.tile(
            np.log(gaps), (len(uniforms), 1)
        )

    return start


def _order(log_mass: np.ndarray, log_size: np.ndarray) -> np.ndarray:
    mass, size = last_changes(log_mass, log_size)
    # A bounded functional that oscillates may rise a little on any stretch.
    grows = (size > 0.5).all(axis=0) & (
        last_changes(log_mass, 0 * log_mass + np.maximum(log_size, 0))[1, 1] > 0
    )
    return np.where(grows, settled(-mass / size), np.inf)


def _log_size(value: Value) -> Value:
    """log |value|, in a form that overflows late."""
    if isinstance(value, Expr):
        match value.op, value.args:
            case "exp", (exponent,):
                return exponent
            case "negative" | "absolute", (operand,):
                return _log_size(operand)
            case "multiply", (left, right) if left is right:
                return 2.0 * _log_size(left)
            case "multiply", (left, right):
                return _log_size(left) + _log_size(right)
            case "divide", (left, right):
                return _log_size(left) - _log_size(right)
    return apply("log", abs(value))


_BOUNDED = 1e3  # an order this high is rounding on tails that match


@np.errstate(all="ignore")
def weight_tail_index(densities: Densities, weights: str) -> np.ndarray:
    """For each time, the order from which the weights have no moments. It is inf if they have all."""
    laws, found = densities.laws, np.full(densities.steps + 1, np.inf)
    law, parents = laws.transition, typical_states(densities)
    logs = Evaluator(
        [densities.transition, densities.transition if weights == "bootstrap" else densities.proposal]
    )
    supports = [fixed_support(part) for part in parts(law) for _ in range(part.size)]
    ends = [(axis, end) for axis, support in enumerate(supports) for end in support if np.isfinite(end)]
    sampler, size = Draws(law), 4 * law.size * (law.size + 4 + len(ends)) * len(DISTANCES)
    for steps in step_blocks(densities.first + 1, densities.steps, size):
        for parent in parents.T[: 1 if weights == "bootstrap" else None]:
            rays = rays_from(law, sampler.at(densities.bind(steps, parent), steps.shape), ends)
            column = steps[:, None, None]
            prior, proposed = logs(densities.bind(column, parent, rays.to))
            proposed = np.where(densities.guided[column], proposed, prior)
            log_weight = prior - proposed + densities.log_likelihood(column, parent, rays.to)
            mass, weight = last_changes(proposed + rays.log_length, log_weight)
            orders = np.where((weight > 0.1).all(axis=0), settled(-mass / weight), np.inf)
            found[steps] = np.minimum(found[steps], orders.min(axis=-1))
    return np.where(found < _BOUNDED, found, np.inf)[1:]
