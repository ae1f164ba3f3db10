"""The extended, unscented and ensemble Kalman filters."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from pfcore.algorithms.gaussian.maps import MomentMap, noisy_map, square_root, wrapped
from pfcore.algorithms.gaussian.transforms import (
    Gaussian,
    Update,
    linearised,
    sigma_points,
    triangular,
    unscented,
)
from pfcore.algorithms.protocol import Cost, Options, Problem, Runs
from pfcore.algorithms.replicating import (
    Report,
    choose_backend,
    fingerprint_of,
    finite_estimate,
    replicate,
    values_of,
)
from pfcore.backends.loading import LoadedModel
from pfcore.backends.state_space import Use, generator
from pfcore.compiler.functionals import Functional, gaussian_mean
from pfcore.compiler.tracing.graph import evaluate, in_order, symbol
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.theory import Theory, belief_biases
from pfcore.validation import Number
from pfcore.variables import REPLICATIONS

# What the extended, unscented and ensemble Kalman filters share as Algorithms.

_TURNS = (2 * math.pi, 360.0)


class InflatedOptions(Options):
    inflation: Number = Field(1.0, gt=0, description="A factor on the predicted spread, before each update.")


class Periods(NamedTuple):
    """The period of each component and each channel, which is a whole turn for an angle and otherwise 0."""

    state: np.ndarray
    observation: np.ndarray


def _periods(log_density: Callable[[np.ndarray], np.ndarray], value: np.ndarray) -> np.ndarray:
    """A component is an angle if a turn either way leaves the density as it was, and half a turn does not."""
    periods, here = np.zeros(len(value)), log_density(value)[0]

    def change(component: int, distance: float) -> float:
        moved = value.copy()
        moved[component] += distance
        with suppress(PfcoreError):
            return float(abs(log_density(moved)[0] - here))
        return math.nan

    for k in range(len(value)):
        for turn in _TURNS:
            if change(k, turn) < (least := 1e-6 * change(k, turn / 2)) and change(k, -turn) < least:
                periods[k] = turn
                break
    return periods


class Baseline:
    name: ClassVar[str]
    uses_particles: ClassVar[bool]
    holds_gil, outputs = True, tuple(REPLICATIONS)

    @staticmethod
    def serves(model: LoadedModel) -> bool:
        return not model.is_diffusion

    def __init__(self, problem: Problem, options: Any) -> None:
        self.model, self.functionals, self.options = problem.model, problem.functionals, options
        self.inflation: float = getattr(options, "inflation", 1.0)
        self.steps, self.channels = len(problem.sample), problem.sample.channels
        self._wrong = problem.wrong_parameters
        if self.model.provides("discrete_state"):
            raise self.refusal(
                f"moves the state continuously, and the state of {self.model.name} holds whole numbers"
            )
        if not self.model.provides("observe"):
            raise self.refusal(f"must predict the observation, so it needs {self.model.wanting('observe')}")
        self.backend = choose_backend(self.model, options, self.name)
        self._has_angles = any(part.any() for part in self.periods(self.model.on(problem.sample)))

    def refusal(self, reason: str) -> PfcoreError:
        return PfcoreError(f"algorithm: {self.name} {reason}")

    def fingerprint(self) -> dict[str, Any]:
        """Results from a release that did not wrap angles are set aside where the model has any."""
        return fingerprint_of(self.options, self.backend) | ({"wraps": True} if self._has_angles else {})

    def theory(self) -> Theory:
        biases = [*belief_biases(self._wrong), ("its Gaussian approximation", "use a particle filter")]
        biases += [("the inflation", "set it to 1")] * (self.inflation != 1)
        return Theory(
            uses_particles=self.uses_particles, baseline=True, likelihood="biased", biases=tuple(biases)
        )

    def periods(self, space: Any) -> Periods:
        """Find the angles from the densities at one simulated step, so that any circular law counts."""
        state, observation = np.zeros(self.model.dimension), np.zeros(space.record.channels)
        seen = ~np.isnan(space.record.observations).all(axis=1)
        row, rng = int((1 * (space.rows.t > 0) + 2 * seen).argmax()), generator(Use.PROBE, 0)
        # A fault of the model will show in the run itself, with its time and cause.
        with np.errstate(all="ignore"), suppress(PfcoreError):
            previous = space.initial(1, rng)
            x = space.transition(previous, row, rng) if space.rows.t[row] > 0 else previous
            if not self._is_gaussian("observation"):
                y = space.observe(x, previous, row, rng)[:, 0]
                observation = _periods(lambda value: space.log_likelihood(x, previous, value, row), y)
            if self.model.provides("transition_density") and not self._is_gaussian("transition"):
                state = _periods(lambda value: space.log_transition(value[:, None], previous, row), x[:, 0])
        return Periods(state, observation)

    def _is_gaussian(self, method: str) -> bool:
        return bool(self.model.traced) and getattr(self.model.traced, method).gaussian() is not None

    def rehearse(self, record: Record, n_particles: int, seed: int) -> None:
        """Whether the model has a law wherever this filter looks shows only in a run."""
        self.run(record, n_particles, np.arange(1), seed)

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        raise NotImplementedError


# The extended and the unscented Kalman filter. They differ only in how a Gaussian passes through a map.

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


# The ensemble Kalman filter, with perturbed observations (Burgers, van Leeuwen and Evensen 1998).

_FEWEST_DRAWS = 4  # for each member
_DRAWS_PER_CHANNEL = 50  # in all: the noise's covariance is then known to about a seventh
_MOST_VALUES = 2e7


def _together(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Shift each row of angles by whole turns, until it lies within half a turn of its circular mean."""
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
    """Estimate each member's mean observation, and the covariance of the noise.

    The draws have the dimensions (channel, member, draw).

    With one draw for each member, the covariance would be nearly singular where the members are about as many
    as the channels, and the gain would amplify the noise.
    """
    means = draws.mean(axis=2)
    residuals = (draws - means[..., None]).reshape(len(draws), -1)
    # Not n - 1: the part of the noise that this leaves out is in the spread of the means.
    return means, np.einsum("ai,bi->ab", residuals, residuals) / residuals.shape[1]


class EnsembleKalmanFilter(Baseline):
    """The ensemble Kalman filter. A member moves by the gain times (y - its simulated observation)."""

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
