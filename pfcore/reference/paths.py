"""Paths of states that run to infinity or into a pole, along which tails and bounds are examined.

A ray is such a path that starts from a typical draw of a law.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.tracing.array_nodes import unrolled
from pfcore.compiler.tracing.graph import Expr, Value, apply, evaluate, in_order
from pfcore.distributions import Distribution, Independent
from pfcore.reference.densities import Densities, Draws
from pfcore.reference.hmm import is_finite
from pfcore.reference.quadrature import find_breaks
from pfcore.reference.structure import depends_on, directions

RADII = 1.0137 * 2.0 ** np.arange(44)  # off the whole numbers, where a model may have a special case
_BLOCK = 2**18


def step_blocks(first: int, last: int, size: int) -> Iterator[np.ndarray]:
    """These steps in groups, for arrays with `size` numbers for each step."""
    count = max(_BLOCK // size, 1)
    return (np.arange(start, min(start + count, last + 1)) for start in range(first, last + 1, count))


def parts(law: Distribution) -> list[Distribution]:
    return [part for item in law.parts for part in parts(item)] if isinstance(law, Independent) else [law]


def are_counts(law: Distribution) -> np.ndarray:
    """For each component, whether it takes whole values."""
    return np.array(
        [part.discrete and part.gaussian() is None for part in parts(law) for _ in range(part.size)]
    )


def on_support(law: Distribution, draws: np.ndarray) -> np.ndarray:
    """Typical draws (first axis: component), with counts rounded."""
    counts = are_counts(law).reshape(-1, *[1] * (draws.ndim - 1))
    return np.where(counts, np.maximum(np.rint(draws), 0.0), draws)


def typical_states(densities: Densities) -> np.ndarray:
    """(component, state): a few values of x_0."""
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
    """Where a divisor, or the argument of a logarithm or a power, may vanish, and 0 if there is any."""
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
    """The order found on the last stretch, or inf if it is still rising, as it does for a light tail."""
    early, late = orders
    return np.where((early > 0) & (late > 0) & (late <= 1.02 * early), np.round(late, 4), np.inf)
