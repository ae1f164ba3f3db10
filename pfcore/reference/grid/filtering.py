"""The grid filter for any scalar model. It finds its own range and resolution, and bounds its error.

The whole filter runs on a coarse grid and on a finer one, which share no node and differ in how far they
follow the tails. It goes on to finer levels until two agree; their difference gives the bound.

A pass at one level is redone with deeper tails where later observations depend on them. For a state that
moves without noise, every result is an integral over x_0.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from pfcore.compiler.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.distributions import Mixture
from pfcore.models.record import Record
from pfcore.reference.chain import (
    MATERIAL,
    Chain,
    Step,
    chain_constants,
    expectations,
    masses,
    nowhere,
    observe,
    smoothed_sums,
)
from pfcore.reference.densities import Densities, Draws, why_no_density
from pfcore.reference.grid.panels import Level, find_poles, hidden_peaks, nodes_and_cells, split
from pfcore.reference.grid.step import Grid, ScalarFilter, why_not_pairs
from pfcore.reference.quadrature import roughness
from pfcore.reference.result import Exact, Impossible, Unresolved, Wanted, weighted_moments
from pfcore.reference.tails import tail_indices

Runner: TypeAlias = Callable[[Level], tuple[Chain, list[np.ndarray]]]
"""Gives the filter, and at each step the points whose panels are not resolved."""

_MAX_STRETCH = 1e7
_MEMORY = 12  # steps before a troubled one that may be troubled next


def runner(model: ScalarFilter) -> Runner:
    stretch, first = np.ones(model.densities.steps + 1), model.densities.first
    settled = False

    def run(level: Level) -> tuple[Chain, list[np.ndarray]]:
        nonlocal settled
        grids: list[Grid] = []

        def log_kernel(step: int, block: slice) -> np.ndarray:
            x, after = grids[step - 1].step.x[0], grids[step]
            return model.kernel(step).matrix(step, x, after.targets[:, block], after.poles)

        while True:
            try:
                for step in range(len(grids), len(stretch)):
                    before = grids[-1] if grids else None
                    grids.append(model.advance(before, step, level.stretched(stretch[step])))
                    if not settled and step in (first, first + 1):
                        model.check_mass(step, before.step if before else nowhere(1), level)
                chain = Chain(model.densities, [grid.step for grid in grids], log_kernel)
                troubled = [] if settled else _leaning_on_tails(model, chain, grids)
            except Impossible as error:
                # It may be possible from a tail that was cut off.
                if stretch[error.time] > 100:
                    raise
                troubled = [error.time]
            if not troubled:
                settled = True
                return chain, [grid.unresolved for grid in grids]
            if stretch[troubled].max() > _MAX_STRETCH:
                raise Unresolved(
                    f"after time {max(troubled)} the record lies too far out in the model's tails"
                )
            wanted = stretch.copy()
            for t in troubled:
                earlier = wanted[max(t - _MEMORY, 0) : t + 1]
                np.maximum(earlier, 6 * stretch[t] * 0.7 ** np.arange(len(earlier))[::-1], out=earlier)
            del grids[np.argmax(wanted > stretch) :]
            stretch[:] = wanted

    return run


def _leaning_on_tails(model: ScalarFilter, chain: Chain, grids: Sequence[Grid]) -> list[int]:
    """The steps at which later observations move real weight to where the grid is coarse, or ends.

    After an outlier, the filter depends on states that were all but ruled out a step earlier. So does the
    mean of a functional that grows as fast as exp(x).
    """
    troubled: list[int] = []
    weight: np.ndarray = np.zeros(1)
    for t in reversed(range(model.densities.first, len(grids))):
        step, filtered = grids[t].step, masses(grids[t].step)
        # At least p(x_t | y_1..u), for every u from t on.
        weight = np.maximum(filtered, chain.to_parents(t + 1, weight) if t + 1 < len(grids) else 0.0)
        for column in np.flatnonzero(model.tail_index[t - 1] == np.inf).tolist() if t else []:
            sizes = filtered * np.abs(weighted_moments(model.functionals[column], list(step.x), filtered)[2])
            # An event that is too rare for the grid has no size at all, and needs none.
            weight = np.maximum(weight, sizes / max(sizes.sum(), 1e-6))
        weight /= max(weight.sum() / 100, 1.0)
        if (weight * grids[t].doubt)[weight > 1e3 * filtered].sum() > 1e-7:
            troubled.append(t)
    return troubled


_MAX_ROUNDS = 60


def flow_runner(model: ScalarFilter) -> Runner:
    first, start = model.densities.first, nowhere(1)

    def run(level: Level) -> tuple[Chain, list[np.ndarray]]:
        with np.errstate(all="ignore"):
            if model.initial.law.discrete or model.initial.deterministic:
                atoms = model.advance(None, first, level.stretched(level.order)).step
                steps = _follow(model, atoms.x[0], atoms.predicted)
            else:
                model.check_mass(first, start, level)
                steps = _refine(model, level)
        steps = [start] * first + steps
        return Chain(model.densities, steps, None), [np.zeros(step.x.shape[1], bool) for step in steps]

    return run


def _follow(model: ScalarFilter, x: np.ndarray, log_masses: np.ndarray) -> list[Step]:
    """Move the points of x_0 through the record, and return the filter at each step."""
    densities, steps, before = model.densities, [], np.full_like(x, np.nan)
    for step in range(densities.first, densities.steps + 1):
        if step > densities.first:
            model.check("transition", step, x, log_masses)
            before, x = x, model.transition.draws(step, x)[0]
        material = log_masses > MATERIAL
        densities.checked_likelihood(step, [before[material]], [x[material]])
        likelihood = densities.log_likelihood(step, [before], [x])
        steps.append(observe(x[None], log_masses, np.where(likelihood < np.inf, likelihood, -np.inf), step))
        log_masses = steps[-1].filtered
    return steps


def _refine(model: ScalarFilter, level: Level) -> list[Step]:
    """Split and extend the panels of x_0 until they resolve its posterior at every time."""
    rule, law, origin = level.rule, model.initial, np.zeros(1)
    draws, (least, greatest) = law.draws(0, origin), law.reach(0, origin)
    poles = find_poles(
        partial(law.log_density, 0, origin[:, None]), (least, greatest), np.ptp(draws), level.lump
    )
    edges = np.unique(np.clip(draws.mean() + np.ptp(draws) * np.linspace(-4, 4, 65), least, greatest))
    edges = poles.graded(edges)
    for _ in range(_MAX_ROUNDS):
        targets, widths = nodes_and_cells(edges[:-1], edges[1:], rule), np.diff(edges)
        log_weights = np.log(widths[:, None] * rule.weights)
        try:
            steps = _follow(model, targets[0], law.matrix(0, origin, targets, poles)[0] + log_weights.ravel())
        except Impossible as error:
            raise Unresolved(f"no point of the grid explains the observation at time {error.time}") from None
        errors, ends = np.zeros(len(widths)), np.full(2, -np.inf)
        for step in steps:
            logs = step.filtered.reshape(log_weights.shape) - log_weights
            possible = np.minimum(hidden_peaks(logs) + np.log(widths), 0.0)
            values = np.exp(logs - logs.max(axis=1, keepdims=True))
            weighted = [
                values * np.nan_to_num(f(list(step.x)).reshape(logs.shape)) for f in model.functionals
            ]
            errors = np.maximum(
                errors, np.exp(possible) * roughness(np.array([values, *weighted]), rule).max(axis=0)
            )
            # A jump between one panel's last node and the next one's first shows in neither.
            errors = np.maximum(errors, _jumps(logs, step, model) * widths * rule.nodes[0])
            ends = np.maximum(ends, possible[[0, -1]])
        errors[poles.holds((edges[:-1] + edges[1:]) / 2).any(axis=0)] = 0.0
        rough = np.flatnonzero((errors > level.tolerance) & (widths > 1e-12 * np.abs(edges[1:])))
        outwards = (edges[-1] - edges[0]) * np.array([[-1], [1]]) * [0.25, 0.5, 1, 2] + edges[[0, -1], None]
        cuts = split(edges[rough], edges[rough + 1], np.full(len(rough), 4))[0]
        finer = np.union1d(edges, np.clip(np.append(cuts, outwards[ends > -level.depth]), least, greatest))
        if len(finer) == len(edges) or len(finer) > 16 * level.max_panels:
            break
        edges = finer
    if errors.sum() > 1e-3:
        raise Unresolved("the state has no noise, and its filter has finer detail than the grid can hold")
    return steps


def _jumps(logs: np.ndarray, step: Step, model: ScalarFilter) -> np.ndarray:
    """Return, for each panel, the density next to a jump at either of its edges, or zero if there is none."""
    series = [np.exp(logs), *(f(list(step.x)).reshape(logs.shape) for f in model.functionals)]
    jumped = np.zeros(len(logs) - 1, bool)
    for values in series:
        inside = np.abs(values[:-1, -1] - values[:-1, -3]) + np.abs(values[1:, 2] - values[1:, 0])
        jumped |= np.abs(values[1:, 0] - values[:-1, -1]) > 10 * inside + 1e-9 * np.abs(values[1:, 0])
    beside = jumped * np.maximum(series[0][:-1, -1], series[0][1:, 0])
    return np.maximum(np.append(beside, 0.0), np.append(0.0, beside))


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
    """Use the worst difference among nearby times, because two grids may agree at one time by chance."""
    relative = np.pad(np.divide(difference, sd, out=np.zeros_like(sd), where=sd > 0), ((4, 4), (0, 0)))
    worst = np.lib.stride_tricks.sliding_window_view(relative, 9, axis=0).max(axis=-1)
    return np.maximum(difference, worst * sd)
