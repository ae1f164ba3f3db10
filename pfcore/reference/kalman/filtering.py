"""Kalman's filter as a reference, for any model whose laws are normal and linear in the state."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.reference.densities import Densities
from pfcore.reference.gaussian import normal_expectations
from pfcore.reference.grid.filtering import grid_filter
from pfcore.reference.kalman.proposals import sampling_of
from pfcore.reference.kalman.smoothing import is_quadratic, smoothed_sums
from pfcore.reference.kalman.system import system_of
from pfcore.reference.kalman.track import forward
from pfcore.reference.kalman.variance import kalman_constants
from pfcore.reference.result import Arrays, Exact, Wanted, log_rounding
from pfcore.variables.reference import for_weights

_MAX_STEPS_WITH_HELP = 5000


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
