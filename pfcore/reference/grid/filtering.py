"""The grid filter for any scalar model. It finds its own range and resolution, and bounds its error.

The whole filter runs on a coarse grid and on a finer one, which share no node and differ in how far they
follow the tails. It goes on to finer levels until two agree; their difference gives the bound.
"""

from collections.abc import Sequence

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.distributions import Mixture
from pfcore.models.record import Record
from pfcore.reference.chain.constants import chain_constants
from pfcore.reference.chain.filtering import Chain, expectations, masses
from pfcore.reference.chain.smoothing import smoothed_sums
from pfcore.reference.conditions.tails import tail_indices
from pfcore.reference.densities import Densities, why_no_density
from pfcore.reference.draws import Draws
from pfcore.reference.grid.flow import flow_runner
from pfcore.reference.grid.panels import Level
from pfcore.reference.grid.passes import runner
from pfcore.reference.grid.step import ScalarFilter, why_not_pairs
from pfcore.reference.result import Exact, Unresolved, Wanted, weighted_moments

_SMOOTH = (
    Level(14, 1e-10, 36.0, 128, (1e-11, 1e-6)),
    Level(20, 1e-13, 48.0, 144, (1e-14, 1e-7)),
    Level(27, 1e-16, 72.0, 160, (1e-22, 1e-8)),
)
# Where the error falls only as the square of the spacing, the budget decides and not the tolerance.
_ROUGH = (Level(7, 1e-12, 30.0, 64, (1e-6, 1e-6)), Level(8, 1e-13, 40.0, 128, (1e-8, 1e-7)))
_AGREEMENT = 1e-6  # of the posterior sd
_AGREEMENT_IF_UNRESOLVED = 1e-4  # no level resolves a heavy tail that has been through a transition
_ROUGH_FLOOR = 1e-5  # of the sd: the errors of rough grids are erratic, and two may agree by chance
_INTERPOLATION = 1e-10  # of the sd: rounding, where the noise is tiny beside the state
_DISAGREEMENT = 1e-2  # beyond this the levels are not converging, and their difference bounds nothing


def why_not_grid(laws: TracedModel) -> str | None:
    if laws.dimension > 1:
        return f"its state has {laws.dimension} components"
    if problem := why_no_density(laws):
        return problem
    for name in ("initial", "transition"):
        if isinstance(law := getattr(laws, name), Mixture) and law.has_atoms and not law.discrete:
            return f"its {name} law mixes point masses with a density"
        if not Draws(law).is_explicit:
            return f"its {name} law draws in a loop, so the grid cannot tell where to look"
    return None


def grid_filter(
    laws: TracedModel, record: Record, functionals: Sequence[Functional], wanted: Wanted
) -> Exact:
    densities = Densities(laws, record)
    if problem := why_not_pairs(densities):
        raise Unresolved(problem)
    tail_index = tail_indices(densities, functionals).posterior
    model = ScalarFilter(densities, functionals, tail_index)
    run = flow_runner(model) if model.transition.deterministic else runner(model)
    first, *finer = _ROUGH if model.transition.rough else _SMOOTH
    chain, _ = run(first)
    result = expectations(chain.steps, functionals)
    for level in finer:
        coarse, coarse_chain, (chain, unresolved) = result, chain, run(level)
        result = expectations(chain.steps, functionals)
        difference = np.maximum(np.abs(result.expectation - coarse.expectation) - result.error_bound, 0.0)
        difference[tail_index <= 1] = 0.0
        log_difference = np.abs(result.log_predictive - coarse.log_predictive)
        enough = (
            _AGREEMENT_IF_UNRESOLVED
            if any(nodes.any() for nodes in unresolved) and (tail_index < np.inf).any()
            else _AGREEMENT
        )
        if (difference <= enough * result.posterior_sd).all() and log_difference.max() <= enough:
            break
    if (
        apart := (difference > _DISAGREEMENT * result.posterior_sd).any(axis=1)
        | (log_difference > _DISAGREEMENT)
    ).any():
        raise Unresolved(f"at time {apart.argmax() + 1} its finest grids disagree")

    # Where nothing is observed the mass is known to be 1, so its defect measures the error.
    defect = np.where(densities.observed[1:], 0.0, np.abs(result.log_predictive))
    deviation, doubtful, doubtful_mass = _deviations(chain, functionals, unresolved)
    scale = np.where(tail_index > 2, result.posterior_sd, deviation)
    # A mean that only just exists gains little from each deeper tail.
    slowness = 1 / np.clip(2 * (tail_index - 1), 1e-3, 1.0)
    estimate = np.where(
        tail_index > 1, slowness * difference + (defect + doubtful_mass)[:, None] * scale, 0.0
    )
    if not all(step.is_linked for step in chain.steps):
        estimate += _INTERPOLATION * scale
    if model.transition.rough:
        estimate, log_difference = estimate + _ROUGH_FLOOR * scale, log_difference + _ROUGH_FLOOR
    log_error = (log_difference + defect + doubtful_mass).sum()
    result = result._replace(
        error_bound=2 * result.error_bound + 2 * (_nearby_worst(estimate, scale) + doubtful),
        log_predictive=np.where(densities.observed[1:], result.log_predictive, 0.0),
        log_likelihood_error_bound=result.log_likelihood_error_bound + 2 * log_error,
    ).having(**chain_constants(chain, functionals, wanted.weights))
    if wanted.smoothed:
        sums, other = (smoothed_sums(each, functionals) for each in (chain, coarse_chain))
        gap = np.where(tail_index > 1, np.abs(sums["smoothed_sum"] - other["smoothed_sum"]), 0.0)
        inherited = np.cumsum(np.where(tail_index > 1, result.error_bound, 0.0), axis=0)
        sums["smoothed_sum_error_bound"] += inherited + 2 * _nearby_worst(gap, sums["smoothed_sum_sd"])
        result = result.having(**sums)
    return result


def _deviations(
    chain: Chain, functionals: Sequence[Functional], unresolved: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean absolute deviations; the part of them on unresolved panels; and those panels' mass."""
    whole, doubtful = np.zeros((2, len(chain.steps) - 1, len(functionals)))
    mass = np.zeros(len(whole))
    for row, (step, nodes) in enumerate(zip(chain.steps[1:], unresolved[1:], strict=True)):
        weights = masses(step)
        sizes = np.abs([weighted_moments(item, list(step.x), weights)[2] for item in functionals]) * weights
        whole[row], doubtful[row], mass[row] = sizes.sum(axis=1), sizes @ nodes, weights @ nodes
    return whole, doubtful, mass


def _nearby_worst(difference: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Two grids may agree at one time by chance, so each time answers for its neighbours too."""
    relative = np.pad(np.divide(difference, sd, out=np.zeros_like(sd), where=sd > 0), ((4, 4), (0, 0)))
    worst = np.lib.stride_tricks.sliding_window_view(relative, 9, axis=0).max(axis=-1)
    return np.maximum(difference, worst * sd)
