"""Paths of states that run to infinity or into a pole, and typical states to start them from."""

from collections.abc import Iterator, Sequence

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.tracing.graph import Expr, Value, apply, evaluate, in_order
from pfcore.distributions import Distribution, Independent
from pfcore.reference.densities import Densities
from pfcore.reference.draws import Draws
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
    values = [densities.transition, *(functional.expr for functional in functionals)]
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
    suspects = [expr.args[operands[expr.op]] for expr in in_order(values) if expr.op in operands]
    suspects = [item for item in suspects if depends_on([item], [component])]
    alone = [
        apply("less", expr, 0.0)
        for expr in in_order(suspects)
        if {part for part in in_order([expr]) if part.op == "symbol"} == {component}
    ]
    edges = np.concatenate([-RADII[::-1], RADII])
    roots = find_breaks(lambda x: evaluate(alone, {component: x}), edges, 64)
    return np.union1d(roots[np.argsort(np.abs(roots))[:16]], [0.0] if suspects else [])
