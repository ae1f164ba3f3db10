"""The extended and the unscented Kalman filter. They differ only in how a Gaussian passes through a map."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from pfcore.algorithms.gaussian.baseline import Baseline, InflatedOptions
from pfcore.algorithms.gaussian.expectations import expectation_of
from pfcore.algorithms.gaussian.maps import noisy_map
from pfcore.algorithms.gaussian.transforms import Gaussian, gain_and_density, linearised, unscented
from pfcore.algorithms.protocol import Cost, Options, Problem, Runs
from pfcore.algorithms.replicating import Report, finite_estimate, replicate
from pfcore.models.record import Record

_DIVERGED = 1e100


class _KalmanType(Baseline):
    uses_particles = False
    transform: ClassVar[Callable[..., tuple[Gaussian, np.ndarray]]]

    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        if self.model.provides("x_previous"):
            raise self.refusal(
                f"keeps the law of one state, and the observation of {self.model.name} reads x_previous too; "
                "enkf can follow it"
            )

    def cost(self, n_particles: int) -> Cost:
        """A batch of replications costs one run, so each is next to nothing."""
        return Cost(1e-7 * self.steps, 10**6, is_firm=False)

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        once = replicate(lambda _: self._reports(record), self, record, n_particles, np.arange(1), seed)
        values = {name: np.repeat(array, len(replications), axis=0) for name, array in once.values.items()}
        return Runs(values, once.cpu_seconds * len(replications))

    def _reports(self, record: Record) -> Iterator[Report]:
        space, d, transform = self.model.on(record), self.model.dimension, type(self).transform
        initial, transition, observation = (
            noisy_map(self.model, space, name) for name in ("initial", "transition", "observation")
        )
        expectations = list(map(expectation_of, self.functionals))
        state, _ = unscented(initial, Gaussian(np.zeros(d), np.zeros((d, d))), 0)
        for row, y in enumerate(record.observations):
            if space.rows.t[row] > 0:
                state, _ = transform(transition, state, row)
            log_predictive = 0.0
            if (seen := ~np.isnan(y)).any() and _is_sound(state):
                state = Gaussian(state.mean, self.inflation**2 * state.covariance)
                (mean, covariance), cross = transform(observation, state, row)
                predicted = Gaussian(mean[seen], covariance[np.ix_(seen, seen)])
                if not _is_sound(predicted):
                    return
                gain, log_predictive = gain_and_density(cross[:, seen], predicted, y[seen])
                covariance = state.covariance - gain @ cross[:, seen].T
                state = Gaussian(
                    state.mean + gain @ (y[seen] - predicted.mean), (covariance + covariance.T) / 2
                )
            if not _is_sound(state):
                return
            estimate = np.array([expectation(state) for expectation in expectations])
            finite_estimate(estimate, self.functionals, space.rows.t[row])
            yield {"estimate": estimate, "ess": math.nan, "log_predictive": log_predictive}


def _is_sound(state: Gaussian) -> bool:
    """A filter that has diverged beyond all numbers counts as collapsed."""
    return all((abs(part) < _DIVERGED).all() for part in state)


class ExtendedKalmanFilter(_KalmanType):
    name = "ekf"
    options_type: ClassVar[type[Options]] = InflatedOptions
    transform = linearised


class UnscentedKalmanFilter(_KalmanType):
    name = "ukf"
    options_type: ClassVar[type[Options]] = Options
    transform = unscented
