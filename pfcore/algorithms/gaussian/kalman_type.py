"""The extended and the unscented Kalman filter. They differ only in how a Gaussian passes through a map."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from pfcore.algorithms.gaussian.baseline import Baseline, InflatedOptions
from pfcore.algorithms.gaussian.maps import noisy_map, wrapped
from pfcore.algorithms.gaussian.transforms import (
    Gaussian,
    Update,
    linearised,
    sigma_points,
    triangular,
    unscented,
)
from pfcore.algorithms.protocol import Cost, Options, Problem, Runs
from pfcore.algorithms.replicating import Report, finite_estimate, replicate
from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.formulas.gaussian_means import gaussian_mean
from pfcore.compiler.tracing.graph import evaluate, in_order, symbol
from pfcore.models.record import Record

_DIVERGED = 1e100
_MEAN, _VARIANCE = symbol("mean"), symbol("variance")
_MOST_POINTS, _MOST_NODES = 10**4, 24


class _KalmanType(Baseline):
    uses_particles = False
    transform: ClassVar[Callable[..., Gaussian]]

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
        periods = self.periods(space)
        initial, transition = (
            noisy_map(self.model, space, name, periods.state) for name in ("initial", "transition")
        )
        observation = noisy_map(self.model, space, "observation", periods.observation)
        expectations = list(map(_expectation_of, self.functionals))
        state = _compact(unscented(initial, Gaussian(np.zeros(d), np.zeros((d, d))), 0))
        for row, y in enumerate(record.observations):
            if space.rows.t[row] > 0:
                state = _compact(transform(transition, state, row))
            log_predictive = 0.0
            if (seen := ~np.isnan(y)).any() and _is_sound(state):
                state = Gaussian(state.mean, self.inflation * state.root)
                predicted = Gaussian(*(part[seen] for part in transform(observation, state, row)))
                if not _is_sound(predicted):
                    return
                update = Update(state.root, predicted)
                innovation = wrapped(y[seen] - predicted.mean, periods.observation[seen])
                log_predictive = update.log_density(innovation)
                state = Gaussian(state.mean + update.shift(innovation), update.root)
            if not _is_sound(state):
                return
            estimate = np.array([expectation(state) for expectation in expectations])
            finite_estimate(estimate, self.functionals, space.rows.t[row])
            yield {"estimate": estimate, "ess": math.nan, "log_predictive": log_predictive}


def _compact(state: Gaussian) -> Gaussian:
    return Gaussian(state.mean, triangular(state.root))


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


def _expectation_of(functional: Functional) -> Callable[[Gaussian], float]:
    """Exact for a piecewise polynomial of one component. Otherwise exact for cubics at least."""
    nodes = set(in_order([functional.expr]))
    used = [k for k, component in enumerate(functional.x) if component in nodes] or [0]
    if len(used) == 1:
        (k,) = used
        value = gaussian_mean(functional.expr, functional.x[k], _MEAN, _VARIANCE)
        return lambda state: float(
            evaluate([value], {_MEAN: state.mean[k], _VARIANCE: (state.root[k] ** 2).sum()})[0]
        )
    z, weights = _standard_rule(len(used))

    def by_quadrature(state: Gaussian) -> float:
        x = np.repeat(state.mean[:, None], len(weights), axis=1)
        x[used] += triangular(state.root[used]) @ z
        return float(functional(list(x)) @ weights)

    return by_quadrature


def _standard_rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite points on a product grid, or sigma points where that would be too large."""
    if (count := min(int(_MOST_POINTS ** (1 / dimension)), _MOST_NODES)) < 2:
        return sigma_points(Gaussian(np.zeros(dimension), np.eye(dimension)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    indices = np.indices([count] * dimension).reshape(dimension, -1)
    return nodes[indices], (weights / weights.sum())[indices].prod(axis=0)
