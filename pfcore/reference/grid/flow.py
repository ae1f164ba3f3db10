"""The grid filter for a state that moves without noise: every result is an integral over x_0."""

from functools import partial

import numpy as np

from pfcore.reference.chain.filtering import MATERIAL, Chain, Step, nowhere, observe
from pfcore.reference.grid.panels import Level, hidden_peaks, nodes_and_cells, split
from pfcore.reference.grid.passes import Runner
from pfcore.reference.grid.poles import find_poles
from pfcore.reference.grid.step import ScalarFilter
from pfcore.reference.quadrature import roughness
from pfcore.reference.result import Impossible, Unresolved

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
    """The steps from that of the initial law on."""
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
    """For each panel, the density beside a jump across either of its edges, or zero."""
    series = [np.exp(logs), *(f(list(step.x)).reshape(logs.shape) for f in model.functionals)]
    jumped = np.zeros(len(logs) - 1, bool)
    for values in series:
        inside = np.abs(values[:-1, -1] - values[:-1, -3]) + np.abs(values[1:, 2] - values[1:, 0])
        jumped |= np.abs(values[1:, 0] - values[:-1, -1]) > 10 * inside + 1e-9 * np.abs(values[1:, 0])
    beside = jumped * np.maximum(series[0][:-1, -1], series[0][1:, 0])
    return np.maximum(np.append(beside, 0.0), np.append(0.0, beside))
