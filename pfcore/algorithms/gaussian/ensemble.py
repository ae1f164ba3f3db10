"""The ensemble Kalman filter, with perturbed observations (Burgers, van Leeuwen and Evensen 1998)."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from pfcore.algorithms.gaussian.baseline import Baseline, InflatedOptions, Periods
from pfcore.algorithms.gaussian.maps import MomentMap, square_root, wrapped
from pfcore.algorithms.gaussian.transforms import Gaussian, Update
from pfcore.algorithms.protocol import Cost, Options, Runs
from pfcore.algorithms.replicating import Report, finite_estimate, replicate, values_of
from pfcore.errors import PfcoreError
from pfcore.models.record import Record

_FEWEST_DRAWS = 4  # for each member
_DRAWS_PER_CHANNEL = 50  # in all: the noise's covariance is then known to about a seventh
_MOST_VALUES = 2e7


def _together(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Each row of angles moved by whole turns to within half a turn of its circular mean."""
    if not (angles := periods > 0).any():
        return values
    values, radians = values.copy(), 2 * np.pi / periods[angles, None]
    centre = np.angle(np.exp(1j * radians * values[angles]).mean(axis=1, keepdims=True)) / radians
    values[angles] = centre + wrapped(values[angles] - centre, periods[angles])
    return values


def _as_gaussian(members: np.ndarray) -> Gaussian:
    mean = members.mean(axis=1)
    return Gaussian(mean, (members - mean[:, None]) / math.sqrt(members.shape[1] - 1))


def _draws_per_member(channels: int, n_members: int) -> int:
    wanted = channels * np.clip(_MOST_VALUES / channels**2, _FEWEST_DRAWS, _DRAWS_PER_CHANNEL)
    return max(_FEWEST_DRAWS, math.ceil(wanted / n_members))


def _estimated_moments(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each member's mean observation and the noise's covariance, from draws over (channel, member, draw).

    With one draw for each member, the covariance would be nearly singular where the members are about as many
    as the channels, and the gain would amplify the noise.
    """
    means = draws.mean(axis=2)
    residuals = (draws - means[..., None]).reshape(len(draws), -1)
    # Not n - 1: the part of the noise that this leaves out is in the spread of the means.
    return means, np.einsum("ai,bi->ab", residuals, residuals) / residuals.shape[1]


class EnsembleKalmanFilter(Baseline):
    """Each member moves by the gain times (y - a draw of its own observation)."""

    name, uses_particles = "enkf", True
    options_type: ClassVar[type[Options]] = InflatedOptions

    def _known_moments(self) -> Any:
        if not self.model.traced or self.model.provides("x_previous"):
            return None
        return self.model.traced.observation.moments()

    def fingerprint(self) -> dict[str, Any]:
        """Results from a release that estimated the noise from one draw for each member are set aside."""
        return super().fingerprint() | ({} if self._known_moments() else {"draws": _FEWEST_DRAWS})

    def cost(self, n_particles: int) -> Cost:
        if n_particles < 2:
            raise PfcoreError("algorithm: enkf needs at least 2 members to have a covariance, and N is 1")
        seconds, size = self.model.numpy_cost(n_particles)
        rows = self.model.dimension + self.channels
        products = 1e-8 * (n_particles + self.channels) * rows * self.channels
        draws = self.channels * n_particles * _draws_per_member(self.channels, n_particles)
        return Cost(self.steps * (seconds + 3e-4 + products), size + 40 * n_particles * rows + 32 * draws)

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        space: Any = self.model.on(record)
        periods = self.periods(space)
        known = self._known_moments()
        moments = None if known is None else MomentMap(space, "observation", known, periods.observation)
        return replicate(
            lambda rng: self._reports(space, moments, periods, n_particles, rng),
            self,
            record,
            n_particles,
            replications,
            seed,
        )

    def _reports(
        self, space: Any, moments: MomentMap | None, periods: Periods, n: int, rng: np.random.Generator
    ) -> Iterator[Report]:
        x = _together(space.initial(n, rng), periods.state)
        for row, y in enumerate(space.record.observations):
            previous, log_predictive = np.full_like(x, np.nan), 0.0
            if space.rows.t[row] > 0:
                previous, x = x, _together(space.transition(x, row, rng), periods.state)
            if (seen := ~np.isnan(y)).any():
                x = x + (self.inflation - 1) * (x - x.mean(axis=1, keepdims=True))
                drawn, turns = space.observe(x, previous, row, rng)[seen], periods.observation[seen]
                if moments is not None:
                    means = _together(moments(x, row)[seen], turns)
                    noise = moments.noise(x, np.full(n, 1 / n), row)[np.ix_(seen, seen)]
                else:
                    count = _draws_per_member(len(y), n)
                    more = space.observe(x.repeat(count, axis=1), previous.repeat(count, axis=1), row, rng)
                    means, noise = _estimated_moments(_together(more[seen], turns).reshape(-1, n, count))
                if not (np.isfinite(means).all() and np.isfinite(noise).all()):
                    return
                mean, spread = _as_gaussian(means)
                predicted = Gaussian(mean, np.hstack([spread, square_root(noise)]))
                update = Update(_as_gaussian(x).root, predicted, keeps_root=False)
                innovation = wrapped(y[seen] - mean, turns)
                log_predictive = update.log_density(innovation)
                x = x + update.shift(innovation[:, None] - wrapped(drawn - mean[:, None], turns))
                if not np.isfinite(x).all():
                    return
            estimate = finite_estimate(
                values_of(self.functionals, x).mean(axis=1), self.functionals, space.rows.t[row]
            )
            yield {"estimate": estimate, "ess": math.nan, "log_predictive": log_predictive}
