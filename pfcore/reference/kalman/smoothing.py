"""The sum of a quadratic functional over time, given the record so far, in one forward pass.

Given the whitened state u, the sum's mean and variance are quadratics in u. Each is held as a symmetric
matrix M, with the value (1, u) M (1, u).
"""

from collections.abc import Sequence

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.reference.kalman.track import Track
from pfcore.reference.result import Arrays, rounding


def is_quadratic(functional: Functional) -> bool:
    polynomial = functional.polynomial()
    return polynomial is not None and max(map(sum, polynomial)) <= 2


def smoothed_sums(track: Track, functionals: Sequence[Functional]) -> Arrays:
    """NaN for a functional that is not quadratic."""
    steps, size = track.mean.shape
    sums, sds, sizes = np.full((3, steps, len(functionals)), np.nan)
    columns = [column for column, functional in enumerate(functionals) if is_quadratic(functional)]
    forms = np.array([_form(functionals[column], size) for column in columns]).reshape(-1, size + 1, size + 1)
    mean, variance = np.zeros((2, *forms.shape))
    level, (back, state, noise) = np.zeros(len(columns)), np.zeros((3, size + 1, size + 1))
    back[0, 0] = state[0, 0] = 1.0
    for t, link in enumerate(track.link):
        # The previous u is back @ (1, u) and some noise.
        back[1:, 0], back[1:, 1:] = link @ track.z_mean[t], link @ track.z_root[t]
        noise[1:, 1:] = np.eye(size) - link @ link.T
        state[1:, 0], state[1:, 1:] = track.mean[t], track.root[t]
        scaled = mean @ noise
        constant = _trace(variance @ noise) + 2 * _trace(scaled @ scaled)
        variance = back.T @ (variance + 4 * scaled @ mean) @ back
        variance[:, 0, 0] += constant
        mean = back.T @ mean @ back + state.T @ forms @ state
        level, mean[:, 0, 0] = level + mean[:, 0, 0] + _trace(scaled), 0.0
        sums[t, columns] = level + _trace(mean)
        sds[t, columns] = np.sqrt(np.maximum(_trace(variance) + 2 * _trace(mean @ mean), 0.0))
        sizes[t, columns] = np.abs(state[:, 0]) @ np.abs(forms) @ np.abs(state[:, 0])
    bound = rounding(np.cumsum(sizes, axis=0) + np.abs(sums), sds)
    return {"smoothed_sum": sums, "smoothed_sum_sd": sds, "smoothed_sum_error_bound": bound}


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.trace(matrices, axis1=1, axis2=2)


def _form(functional: Functional, size: int) -> np.ndarray:
    form = np.zeros((size + 1, size + 1))
    for powers, coefficient in (functional.polynomial() or {}).items():
        first, second, *_ = [index + 1 for index, power in enumerate(powers) for _ in range(power)] + [0, 0]
        form[first, second] += coefficient
    return (form + form.T) / 2
