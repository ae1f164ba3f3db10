"""The sum of a functional over time, given the record so far, in one forward pass."""

from collections.abc import Sequence

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.reference.chain.filtering import Chain, masses
from pfcore.reference.result import Arrays, Unresolved, rounding


def smoothed_sums(chain: Chain, functionals: Sequence[Functional]) -> Arrays:
    """Each point carries the first two moments of the sum, given that the state is at that point."""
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
