"""What the extended, unscented and ensemble Kalman filters share as Algorithms."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from pfcore.algorithms.backend import choose_backend, fingerprint_of
from pfcore.algorithms.protocol import Options, Problem, Runs
from pfcore.backends.loading import LoadedModel
from pfcore.backends.streams import Use, generator
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.theory import Theory, belief_biases
from pfcore.validation import Number
from pfcore.variables import REPLICATIONS

_TURNS = (2 * math.pi, 360.0)


class InflatedOptions(Options):
    inflation: Number = Field(1.0, gt=0, description="A factor on the predicted spread, before each update.")


class Periods(NamedTuple):
    """For each component and each channel: a whole turn if it is an angle, and otherwise 0."""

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
