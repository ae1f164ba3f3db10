"""Sequential quasi-Monte Carlo in plain NumPy: the definition that the compiled one is tested against."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pfcore.algorithms.particle.cloud import Cloud
from pfcore.algorithms.sqmc.order import hilbert_order
from pfcore.algorithms.sqmc.points import PointSets
from pfcore.algorithms.sqmc.quantiles import MappedSpace
from pfcore.backends.state_space import StateSpace


@dataclass
class SqmcRecursion:
    model: StateSpace
    maps: MappedSpace
    points: PointSets
    #: Whether particles are drawn from the model's proposal where all of y is present.
    guided: bool
    #: The components that particles are ordered by.
    sorted_by: Sequence[int]

    def clouds(self, key: np.ndarray) -> Iterator[Cloud]:
        """The weighted particles at each row, until a cloud has no weight."""
        n, observes_initial = self.points.n, self.model.rows.t[0] == 0
        _, uniforms = self.points.draw(key, int(observes_initial), self.maps.n_uniforms("initial", 0))
        cloud = Cloud(self.maps.initial(uniforms), np.zeros(n))
        for row, y in enumerate(self.model.record.observations):
            if row == 0 and observes_initial:
                x, parent, log_weights = cloud.x, np.full_like(cloud.x, np.nan), np.zeros(n)
            else:
                method = "proposal" if self.guided and not np.isnan(y).any() else "transition"
                first, uniforms = self.points.draw(key, row + 1, self.maps.n_uniforms(method, row))
                parent = cloud.x.take(self.ancestors(cloud, first), axis=1)
                if method == "proposal":
                    x, log_weights = self.maps.propose(parent, row, uniforms)
                else:
                    x, log_weights = self.maps.transition(parent, row, uniforms), np.zeros(n)
            # A proposal may put a particle where the model never goes, and where its observation has no law.
            alive = log_weights > -math.inf
            if alive.any() and not np.isnan(y).all():
                at = slice(None) if alive.all() else alive
                log_weights[at] += self.model.log_likelihood(x[:, at], parent[:, at], y, row)
            cloud = Cloud(x, log_weights)
            if cloud.log_total == -math.inf:
                return
            yield cloud

    def ancestors(self, cloud: Cloud, first: np.ndarray) -> np.ndarray:
        """The inverse of the ordered particles' distribution function, at the points' first coordinate."""
        order = hilbert_order(cloud.x[list(self.sorted_by)])
        cumulative = np.cumsum(cloud.weights[order])
        targets = np.minimum(first * cumulative[-1], np.nextafter(cumulative[-1], 0))
        return order[np.searchsorted(cumulative, targets, side="right")]
