"""The ensemble Kalman filter, with perturbed observations (Burgers, van Leeuwen and Evensen 1998)."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from pfcore.algorithms.gaussian.baseline import Baseline, InflatedOptions
from pfcore.algorithms.gaussian.maps import MomentMap, noisy_map
from pfcore.algorithms.gaussian.transforms import Gaussian, gain_and_density
from pfcore.algorithms.protocol import Cost, Options, Runs
from pfcore.algorithms.replicating import Report, finite_estimate, replicate, values_of
from pfcore.errors import PfcoreError
from pfcore.models.record import Record


def _covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    centred = (each - each.mean(axis=1, keepdims=True) for each in (a, b))
    return np.einsum("ai,bi->ab", *centred) / (a.shape[1] - 1)


class EnsembleKalmanFilter(Baseline):
    """Each member moves by the gain times (y - a draw of its own observation)."""

    name, uses_particles = "enkf", True
    options_type: ClassVar[type[Options]] = InflatedOptions

    def cost(self, n_particles: int) -> Cost:
        if n_particles < 2:
            raise PfcoreError("algorithm: enkf needs at least 2 members to have a covariance, and N is 1")
        seconds, size = self.model.numpy_cost(n_particles)
        products = 2e-9 * n_particles * self.model.dimension**2
        return Cost(
            self.steps * (seconds + 1.5e-4 + products), size + 8 * n_particles * self.model.dimension**2
        )

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        space = self.model.on(record)
        known = None if self.model.provides("x_previous") else noisy_map(self.model, space, "observation")
        moments = known if isinstance(known, MomentMap) else None
        return replicate(
            lambda rng: self._reports(space, moments, n_particles, rng),
            self,
            record,
            n_particles,
            replications,
            seed,
        )

    def _reports(
        self, space: Any, moments: MomentMap | None, n: int, rng: np.random.Generator
    ) -> Iterator[Report]:
        x = space.initial(n, rng)
        for row, y in enumerate(space.record.observations):
            previous, log_predictive = np.full_like(x, np.nan), 0.0
            if space.rows.t[row] > 0:
                previous, x = x, space.transition(x, row, rng)
            if (seen := ~np.isnan(y)).any():
                x = x + (self.inflation - 1) * (x - x.mean(axis=1, keepdims=True))
                drawn = space.observe(x, previous, row, rng)[seen]
                # The noise's covariance is the law's own where that is known, and otherwise the draws'.
                means, noise = drawn, np.zeros((len(drawn), len(drawn)))
                if moments is not None:
                    means, noises = moments(x, row)
                    means, noise = means[seen], noises.mean(axis=2)[np.ix_(seen, seen)]
                predicted = Gaussian(means.mean(axis=1), _covariance(means, means) + noise)
                if not np.isfinite(predicted.covariance).all():
                    return
                gain, log_predictive = gain_and_density(_covariance(x, means), predicted, y[seen])
                x = x + np.einsum("ab,bi->ai", gain, y[seen, None] - drawn)
            estimate = finite_estimate(
                values_of(self.functionals, x).mean(axis=1), self.functionals, space.rows.t[row]
            )
            yield {"estimate": estimate, "ess": math.nan, "log_predictive": log_predictive}
