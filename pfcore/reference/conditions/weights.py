"""The order from which importance weights have no moments.

With a = log(transition * likelihood) and b = log(proposal), E[w^p] is the integral of exp(p a - (p - 1) b)
over the new state. It is infinite if the integrand's mass does not fall along some ray. The parent is held
at a few typical values.
"""

import numpy as np

from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.reference.conditions.paths import fixed_support, parts, step_blocks, typical_states
from pfcore.reference.conditions.rays import DISTANCES, last_changes, rays_from, settled
from pfcore.reference.densities import Densities
from pfcore.reference.draws import Draws

_BOUNDED = 1e3  # an order this high is rounding on tails that match


@np.errstate(all="ignore")
def weight_tail_index(densities: Densities, weights: str) -> np.ndarray:
    """(time,): inf where every moment exists."""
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
