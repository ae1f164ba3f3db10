"""The particle filter in plain NumPy: the definition that the compiled one is tested against.

`Recursion.steps` is Algorithm 1 of Hu, Schön and Ljung, and with a threshold their modified filter.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfcore.algorithms.particle.cloud import Cloud
from pfcore.algorithms.particle.options import FilterOptions
from pfcore.algorithms.particle.regularising import jittered
from pfcore.backends.state_space import DensityStateSpace
from pfcore.resampling import SCHEMES


class FilterStep(NamedTuple):
    row: int
    #: Its `ancestors` index the weighted cloud of the step before.
    weighted: Cloud
    #: The same after resampling, before any jitter or move.
    resampled: Cloud
    log_predictive: float
    redraws: int
    exhausted: bool


@dataclass
class Recursion:
    model: DensityStateSpace
    options: FilterOptions
    #: Whether particles are drawn from the model's proposal where all of y is present.
    guided: bool
    n: int
    rng: np.random.Generator

    def steps(self) -> Iterator[FilterStep]:
        cloud = Cloud(self.model.initial(self.n, self.rng), np.zeros(self.n))
        if self.options.proposal == "auxiliary" and self.model.rows.t[0] > 0:
            cloud = self.resample(cloud, -1)
        for row, y in enumerate(self.model.record.observations):
            log_threshold = -math.inf if np.isnan(y).all() else self.options.log_threshold(row, self.n)
            for redraws in range(self.options.max_redraws + 1):  # noqa: B007
                weighted = self.predict(self.mix(cloud), row)
                log_mean = weighted.log_total - math.log(self.n)
                if log_mean >= log_threshold:
                    break
            cloud = self.resample(weighted, row) if log_mean > -math.inf else weighted
            yield FilterStep(row, weighted, cloud, log_mean, redraws, log_mean < log_threshold)
            if log_mean == -math.inf or row == len(self.model.record) - 1:
                return
            if self.options.jitter and cloud.ancestors is not None:
                cloud = jittered(cloud, weighted, self.options.jitter, self.rng)
            for _ in range(self.options.move):
                cloud = self.move(cloud, row)

    def mix(self, cloud: Cloud) -> Cloud:
        """Hu's alpha = (1 - mixing) I + mixing / N: a parent may be swapped for one drawn uniformly."""
        if not self.options.mixing or not (n := len(cloud)):
            return cloud
        chosen = np.where(
            self.rng.random(n) < self.options.mixing, self.rng.integers(n, size=n), np.arange(n)
        )
        return cloud.taken(chosen, cloud.log_weights[chosen])

    def predict(self, cloud: Cloud, row: int) -> Cloud:
        x, increment = self.draw(cloud.x, cloud.log_weights, row)
        return Cloud(x, cloud.log_weights + increment, cloud.ancestors, cloud.x, increment)

    def draw(self, parent: np.ndarray, log_weights: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        """New states, and the log of likelihood × transition / proposal. Particles of no weight stay put."""
        if not (alive := log_weights > -math.inf).all() or not len(alive):
            x, increment = parent.copy(), np.full(len(alive), -math.inf)
            if alive.any():
                x[:, alive], increment[alive] = self.draw(parent[:, alive], log_weights[alive], row)
            return x, increment
        model, y, correction = self.model, self.model.record.observations[row], np.zeros(len(alive))
        if model.rows.t[row] == 0:  # this row observes x_0
            x, parent = model.initial(len(alive), self.rng), np.full_like(parent, np.nan)
        elif self.guided and not np.isnan(y).any():
            x, correction = model.propose(parent, row, self.rng)
        else:
            x = model.transition(parent, row, self.rng)
        if np.isnan(y).all():
            return x, correction
        return x, _plus(correction, lambda at: model.log_likelihood(x[:, at], parent[:, at], y, row))

    def resample(self, cloud: Cloud, row: int) -> Cloud:
        """The cloud that the next row is predicted from. Its weights sum to N, at least on average."""
        options, log_n = self.options, math.log(self.n)
        log_weights = cloud.log_weights - (cloud.log_total - log_n)
        ahead = self.lookahead(cloud.x, log_weights, row)
        first_stage = cloud if ahead is None else Cloud(cloud.x, log_weights + ahead)
        kept = replace(cloud, log_weights=log_weights, ancestors=None)
        if first_stage.log_total == -math.inf:
            return kept
        if options.ess_threshold is not None and first_stage.ess >= options.ess_threshold * self.n:
            return kept
        ancestors = SCHEMES[options.resampling].draw(first_stage.weights, self.n, self.rng)
        if ahead is None:
            return kept.taken(ancestors, np.zeros(len(ancestors)), to_move=options.move > 0)
        return kept.taken(
            ancestors, first_stage.log_total - log_n - ahead[ancestors], to_move=options.move > 0
        )

    def lookahead(self, x: np.ndarray, log_weights: np.ndarray, row: int) -> np.ndarray | None:
        """The auxiliary filter's tilt of the particles at `row`; None unless all of the next y is present."""
        following = self.model.record.observations[row + 1 : row + 2]
        if self.options.proposal != "auxiliary" or not len(following) or np.isnan(following).any():
            return None
        alive = np.where(log_weights > -math.inf, 0.0, -math.inf)
        return _plus(alive, lambda at: self.model.lookahead(x[:, at], row + 1))

    def move(self, cloud: Cloud, row: int) -> Cloud:
        """A Metropolis step: predict again from the same parent, and accept by the ratio of the weights.

        It runs whether or not the cloud was resampled: moving only when the ESS was low would bias the
        likelihood. It keeps the law tilted by the lookahead, and the weight takes the tilt out again.
        """
        assert cloud.parent is not None and cloud.increment is not None
        x, increment = self.draw(cloud.parent, cloud.log_weights, row)
        ahead, was_ahead = self.lookahead(x, increment, row), self.lookahead(cloud.x, cloud.log_weights, row)
        tilt = 0.0 if ahead is None else ahead - was_ahead
        accepted = np.log(self.rng.random(len(cloud))) < increment - cloud.increment + tilt
        return replace(
            cloud,
            x=np.where(accepted, x, cloud.x),
            log_weights=cloud.log_weights - np.where(accepted, tilt, 0.0),
            increment=np.where(accepted, increment, cloud.increment),
        )


def _plus(log_weights: np.ndarray, term: Callable[[np.ndarray | slice], np.ndarray]) -> np.ndarray:
    """Add a term that is computed only where there is weight: elsewhere the model may have no law."""
    if (alive := log_weights > -math.inf).all() and len(alive):
        return log_weights + term(slice(None))
    total = log_weights.copy()
    if alive.any():
        total[alive] += term(alive)
    return total
