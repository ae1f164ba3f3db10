"""Kalman's filter as a reference, for any model whose laws are normal and linear in the state.

The smoothed sum of a quadratic functional takes one more forward pass.
Given the whitened state u, the sum's mean and variance are quadratics in u. Each is held as a symmetric
matrix M, with the value (1, u) M (1, u).
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.reference.densities import Densities
from pfcore.reference.gaussian import normal_expectations, quadratic_form
from pfcore.reference.grid.filtering import grid_filter
from pfcore.reference.kalman_constants import LARGE_STATE, kalman_constants, sampling_of
from pfcore.reference.linear import Track, forward, forward_in_pieces, system_of
from pfcore.reference.result import Arrays, Exact, Wanted, log_rounding, rounding
from pfcore.variables.reference import for_weights

_MAX_STEPS_WITH_HELP = 5000
_MOST_NUMBERS = 2**22
"""In the covariances that the filter of a large state holds at once."""


def why_not_smoothed(laws: TracedModel, functionals: Sequence[Functional]) -> str | None:
    others = [functional.text for functional in functionals if not is_quadratic(functional)]
    if others and laws.dimension > 1:
        return f'"{others[0]:.60}" is not quadratic, so its smoothed sum has no closed form'
    return None


def kalman_filter(
    laws: TracedModel, record: Record, functionals: Sequence[Functional], wanted: Wanted
) -> Exact:
    densities, size = Densities(laws, record), laws.dimension
    system = system_of(densities)
    rows = max(_MOST_NUMBERS // size**2, 1)
    if size > LARGE_STATE and len(record) > rows and not wanted.smoothed:  # it goes without the constants
        pieces = [
            (*normal_expectations(functionals, own.mean[:, :size], own.root[:, :size]), own.log_predictive)
            for own in forward_in_pieces(system, record.observations, rows)
        ]
        mean, sd, bound, logs = map(np.concatenate, zip(*pieces, strict=True))
        return Exact(mean, sd, bound, logs, log_rounding(logs), {})
    track = forward(system, record.observations)
    more: Arrays = {}
    for weights in wanted.weights:
        sampling = sampling_of(densities, system, track, weights)
        more |= {
            for_weights(name, weights): value
            for name, value in kalman_constants(track, functionals, sampling).items()
        }
    if wanted.smoothed:
        more |= smoothed_sums(track, functionals)
    if size == 1:
        _complete_on_the_grid(more, laws, record, functionals, wanted)
    moments = normal_expectations(functionals, track.mean[:, :size], track.root[:, :size])
    return Exact(*moments, track.log_predictive, log_rounding(track.log_predictive), more)


def _complete_on_the_grid(
    more: Arrays, laws: TracedModel, record: Record, functionals: Sequence[Functional], wanted: Wanted
) -> None:
    """Fill in what has no closed form: for a functional that is no polynomial, or a proposal not normal."""

    def fill() -> None:
        for name, values in grid_filter(laws, record, functionals, wanted).more.items():
            more[name] = np.where(np.isnan(more[name]), values, more[name])

    terms = [more[for_weights("likelihood_constant_terms", weights)] for weights in wanted.weights]
    if wanted.smoothed and np.isnan(more["smoothed_sum"]).any():
        fill()
    elif len(record) <= _MAX_STEPS_WITH_HELP and (
        np.isnan(more["asymptotic_variance"]).all(axis=0).any() or np.isnan(terms).any()
    ):
        with suppress(PfcoreError):
            fill()


def is_quadratic(functional: Functional) -> bool:
    polynomial = functional.polynomial()
    return polynomial is not None and max(map(sum, polynomial)) <= 2


def smoothed_sums(track: Track, functionals: Sequence[Functional]) -> Arrays:
    """The mean and sd of each functional's sum over time. They are NaN unless it is quadratic."""
    steps, size = track.mean.shape
    sums, sds, sizes = np.full((3, steps, len(functionals)), np.nan)
    columns = [column for column, functional in enumerate(functionals) if is_quadratic(functional)]
    forms = np.array([quadratic_form(functionals[column], size) for column in columns]).reshape(
        -1, size + 1, size + 1
    )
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
