"""Examine the tails of a model to find out which moments exist."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.functionals import Functional
from pfcore.compiler.models.laws import has_density
from pfcore.compiler.tracing.array_nodes import unrolled
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, Value, apply, evaluate, in_order
from pfcore.distributions import Distribution, Independent
from pfcore.reference.chain import is_finite
from pfcore.reference.densities import Densities, Draws
from pfcore.reference.quadrature import find_breaks
from pfcore.reference.structure import depends_on, directions

# Tails and bounds are examined along paths of states that run to infinity or into a pole.
#
# A ray is such a path that starts from a typical draw of a law.

RADII = 1.0137 * 2.0 ** np.arange(44)  # off the whole numbers, where a model may have a special case
_BLOCK = 2**18


def step_blocks(first: int, last: int, size: int) -> Iterator[np.ndarray]:
    """Split a range of steps into groups that suit arrays with `size` numbers for each step."""
    count = max(_BLOCK // size, 1)
    return (np.arange(start, min(start + count, last + 1)) for start in range(first, last + 1, count))


def parts(law: Distribution) -> list[Distribution]:
    return [part for item in law.parts for part in parts(item)] if isinstance(law, Independent) else [law]


def are_counts(law: Distribution) -> np.ndarray:
    """Return whether each component takes only whole values."""
    return np.array(
        [part.discrete and part.gaussian() is None for part in parts(law) for _ in range(part.size)]
    )


def on_support(law: Distribution, draws: np.ndarray) -> np.ndarray:
    """Typical draws (first axis: component), with counts rounded."""
    counts = are_counts(law).reshape(-1, *[1] * (draws.ndim - 1))
    return np.where(counts, np.maximum(np.rint(draws), 0.0), draws)


def typical_states(densities: Densities) -> np.ndarray:
    """Return a few typical values of x_0, as (component, state)."""
    law = densities.laws.initial
    return on_support(law, Draws(law).at(densities.bind(0), ()))


def probing_paths(densities: Densities, functionals: Sequence[Functional]) -> np.ndarray:
    """States (component, path, point), within the range that the state can have."""
    laws = densities.laws
    axes = np.eye(laws.dimension)
    rays = [axes]
    if laws.dimension > 1:
        seen = directions([densities.likelihood], densities.next)
        # The likelihood is flat along whatever the observation does not see.
        unseen = np.linalg.svd(np.vstack([seen, 0 * axes]))[2][len(seen) :]
        rays += [unseen, np.random.default_rng(0).standard_normal((8, laws.dimension))]
    outwards = np.vstack([*rays, *(-ray for ray in rays)])
    paths = [outwards[:, :, None] * RADII]
    values = unrolled([densities.transition, *(functional.expr for functional in functionals)])
    for axis, (component, observed) in enumerate(zip(laws.x, densities.next, strict=True)):
        for pole in np.union1d(poles(values, component), poles([densities.likelihood], observed)):
            start = np.where(axes[axis], pole, 1.0)
            paths.append(start[:, None] + np.array([axes[axis], -axes[axis]])[:, :, None] / RADII)
    x = np.concatenate(paths).transpose(1, 0, 2)
    scalar_parts = [part for part in parts(laws.transition) for _ in range(part.size)]
    for values_of, part in zip(x, scalar_parts, strict=True):
        low, high = fixed_support(part)
        if is_finite(laws.transition) and is_finite(laws.initial):
            values_of[:] = np.rint(values_of[:, :1])  # finitely many values have a finite supremum
        elif part.discrete and part.gaussian() is None:
            values_of[:] = np.rint(values_of)
        values_of[:] = np.where((values_of < low) | (values_of > high), np.clip(1.0, low, high), values_of)
    return x


def fixed_support(law: Distribution) -> tuple[float, float]:
    """The ends of a law's support, as far as they are the same at every state and time."""
    low, high = (-np.inf, np.inf) if law.is_vector else law.support()
    return -np.inf if isinstance(low, Expr) else low, np.inf if isinstance(high, Expr) else high


def poles(values: Sequence[Value], component: Expr) -> np.ndarray:
    """Find where a divisor, or the argument of a logarithm or a power, may vanish. Add 0 if there is any."""
    operands = {"divide": 1, "log": 0, "log2": 0, "log10": 0, "logarithm": 0, "power": 0}
    suspects = [expr.args[operands[expr.op]] for expr in in_order(unrolled(values)) if expr.op in operands]
    suspects = [item for item in suspects if depends_on([item], [component])]
    alone = [
        apply("less", expr, 0.0)
        for expr in in_order(suspects)
        if {part for part in in_order([expr]) if part.op == "symbol"} == {component}
    ]
    edges = np.concatenate([-RADII[::-1], RADII])
    roots = find_breaks(lambda x: evaluate(alone, {component: x}), edges, 64)
    return np.union1d(roots[np.argsort(np.abs(roots))[:16]], [0.0] if suspects else [])


DISTANCES = 2.0 ** np.arange(2, 43, 4)


class Rays(NamedTuple):
    #: (component, step, ray, point).
    to: np.ndarray
    #: (ray, point): the log of the length of the ray that a point stands for, up to a constant.
    log_length: np.ndarray


def rays_from(law: Distribution, draws: np.ndarray, targets: Sequence[tuple[int, float]]) -> Rays:
    """`draws` are (component, draw, step), and each target is a component and a value for it."""
    draws, counts = on_support(law, draws), are_counts(law)
    size, centre = len(draws), draws[:, 0, :, None, None]
    sizes = np.where(counts[:, None], 1.0, np.ptp(draws, axis=1))
    ways = np.eye(size)[:, None, :] * sizes[:, :, None]
    if size > 1:  # singular noise moves along no axis
        ways = np.concatenate([ways, (draws[:, 1:5] - draws[:, :1]).transpose(0, 2, 1)], axis=2)
    ways = np.concatenate([ways, -ways], axis=2)
    to, lengths = [centre + ways[..., None] * DISTANCES], [np.log(DISTANCES)] * ways.shape[2]
    for component, value in targets:
        if not counts[component]:
            inwards = np.broadcast_to(centre, (*centre.shape[:2], 2, len(DISTANCES))).copy()
            inwards[component] = value + np.array([[1.0], [-1.0]]) / DISTANCES
            to, lengths = [*to, inwards], lengths + [-np.log(DISTANCES)] * 2
    return Rays(np.concatenate(to, axis=2), np.array(lengths))


@np.errstate(all="ignore")
def last_changes(*series: np.ndarray) -> np.ndarray:
    """(series, 2, ...): the change in each over the last two stretches of points at which all are finite."""
    values = np.array(np.broadcast_arrays(*series))
    finite = np.isfinite(values).all(axis=0)
    last = finite.shape[-1] - 1 - np.argmax(finite[..., ::-1], axis=-1)
    places = last[..., None] - np.maximum(last // 3, 1)[..., None] * np.array([2, 1, 0])
    chosen = np.take_along_axis(values, np.maximum(places, 0)[None], axis=-1)
    return np.moveaxis(np.where((last >= 2)[..., None], np.diff(chosen, axis=-1), np.nan), -1, 1)


def settled(orders: np.ndarray) -> np.ndarray:
    """Return the order found on the last stretch, or inf if it is still rising, as it does for a
    light tail.
    """
    early, late = orders
    return np.where((early > 0) & (late > 0) & (late <= 1.02 * early), np.round(late, 4), np.inf)


# Find the orders from which a functional, a filter's error and its importance weights have no moments.
#
# If mass falls as r^-a along a ray while the functional grows as r^b, its moments of order a / b and above
# are infinite. Rays start at one large draw of the initial law or of a transition, and are then followed
# through typical later steps, so that each accounts for a part of the filter's true mass. A heavy tail that
# needs several large draws together is missed.
#
# For the weights, with a = log(transition * likelihood) and b = log(proposal), E[w^p] is the integral of
# exp(p a - (p - 1) b) over the new state. It is infinite if the integrand's mass does not fall along some
# ray. The parent is held at a few typical values.

_LIGHT = 64  # a ray is followed while its state has no moments of this order
_MAX_VARIATES = 16
_MAX_LAG = 16  # for a transition's rays, whose part the later transitions' rays take over


class TailIndices(NamedTuple):
    """Tail indices with the dimensions (time, functional). An index is inf where every moment exists."""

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
    """Return a function that gives the states along rays for some steps, and the log mass of each state.

    The states have the dimensions (component, step, ray, point).
    """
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
    """Return log |value|, written in a form that avoids overflow for as long as possible."""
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
    """Return, for each time, the order from which the weights have no moments, or inf if they have all."""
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
