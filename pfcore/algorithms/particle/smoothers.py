"""Estimates of the sum over s <= t of phi(x_s), given y_1..t. Each particle carries a running sum."""

from collections.abc import Sequence

import numpy as np

from pfcore.algorithms.particle.cloud import Cloud
from pfcore.algorithms.particle.steps import FilterStep
from pfcore.algorithms.replicating import Report, values_of, weighted_mean
from pfcore.backends.state_space import DensityStateSpace
from pfcore.compiler.formulas.functionals import Functional
from pfcore.resampling.independent import multinomial

METROPOLIS_STEPS = 2
"""PaRIS averages over a particle's own ancestor and the states of this many steps from it."""


def _inherited(values: np.ndarray, cloud: Cloud) -> np.ndarray:
    return values if cloud.ancestors is None else values.take(cloud.ancestors, axis=-1)


class PathSmoother:
    """Along each particle's own line of descent. The variance grows as T^2 / N."""

    def __init__(self, functionals: Sequence[Functional]) -> None:
        self.functionals, self.past = functionals, np.empty(0)

    def __call__(self, step: FilterStep) -> Report:
        cloud, values = step.weighted, values_of(self.functionals, step.weighted.x)
        if step.row == 0:
            self.past = np.zeros_like(values)
        else:  # the parent as it was predicted from, which a move or jitter may have changed
            self.past = _inherited(self.past, cloud) + values_of(self.functionals, cloud.parent)
        return {"estimate": weighted_mean(self.past + values, cloud.weights)}


class FixedLagSmoother:
    """As the path smoother, but the term at s is fixed for good at s + lag. That leaves a bias."""

    def __init__(self, functionals: Sequence[Functional], lag: int) -> None:
        self.functionals, self.lag, self.fixed = functionals, lag, np.zeros(len(functionals))
        self.window: list[np.ndarray] = []

    def __call__(self, step: FilterStep) -> Report:
        cloud = step.weighted
        self.window = [_inherited(values, cloud) for values in self.window[:-1]] + (
            [values_of(self.functionals, cloud.parent)] if self.window else []
        )
        self.window.append(values_of(self.functionals, cloud.x))
        estimate = self.fixed + weighted_mean(np.sum(self.window, axis=0), cloud.weights)
        if len(self.window) > self.lag:
            self.fixed = self.fixed + weighted_mean(self.window.pop(0), cloud.weights)
        return {"estimate": estimate}


class Paris:
    """Olsson and Westerborn's PaRIS, in Dau and Chopin's Metropolis form. The variance grows as T / N.

    A chain starts at the particle's own ancestor, proposes by the old weights, and accepts by the ratio of
    the transition densities. So it needs no bound on them, and has a fixed cost.
    """

    def __init__(
        self,
        functionals: Sequence[Functional],
        model: DensityStateSpace,
        sees_previous: bool,
        rng: np.random.Generator,
    ) -> None:
        self.functionals, self.model, self.sees_previous, self.rng = functionals, model, sees_previous, rng
        self.last: tuple[Cloud, np.ndarray] | None = None

    def __call__(self, step: FilterStep) -> Report:
        cloud = step.weighted
        sums = values_of(self.functionals, cloud.x)
        if self.last is not None:
            old, old_sums = self.last
            alive = np.flatnonzero(cloud.log_weights > -np.inf)
            own = alive if cloud.ancestors is None else cloud.ancestors[alive]
            draws = self._backward_draws(cloud.x[:, alive], old, own, step.row)
            sums[:, alive] += np.mean([old_sums[:, indices] for indices in draws], axis=0)
        self.last = cloud, sums
        return {"estimate": weighted_mean(sums, cloud.weights)}

    def _backward_draws(self, x: np.ndarray, old: Cloud, own: np.ndarray, row: int) -> list[np.ndarray]:
        draws, density = [own], self._log_density(x, old.x[:, own], row)
        for _ in range(METROPOLIS_STEPS):
            # Multinomial draws come sorted, and a proposal must not depend on the particle's place.
            proposed = self.rng.permutation(multinomial(old.weights, len(own), self.rng))
            proposed_density = self._log_density(x, old.x[:, proposed], row)
            accepted = np.log(self.rng.random(len(own))) < proposed_density - density
            draws.append(np.where(accepted, proposed, draws[-1]))
            density = np.where(accepted, proposed_density, density)
        return draws

    def _log_density(self, x: np.ndarray, previous: np.ndarray, row: int) -> np.ndarray:
        density, y = (
            np.array(self.model.log_transition(x, previous, row)),
            self.model.record.observations[row],
        )
        if self.sees_previous and not np.isnan(y).all() and (possible := density > -np.inf).any():
            density[possible] += self.model.log_likelihood(x[:, possible], previous[:, possible], y, row)
        return density
