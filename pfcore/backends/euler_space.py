"""A diffusion as a model in discrete time, with one Euler step for each increment of its record."""

import math

import numpy as np
from numpy.random import Generator

from pfcore.backends.faults import finite_draws
from pfcore.backends.state_space import DiffusionSpace
from pfcore.models.arguments import rows_of


class EulerSpace:
    """The likelihood is relative to Wiener's measure, as that of the filter in continuous time is."""

    def __init__(self, space: DiffusionSpace, name: str) -> None:
        assert space.record.clock is not None
        self.space, self.record, self.rows = space, space.record, rows_of(None, space.record)
        self.initial, self._name, self._dt = space.initial, name, space.record.clock.dt

    def transition(self, x: np.ndarray, row: int, rng: Generator) -> np.ndarray:
        f, sigma, _ = self.space.coefficients(x[0], row * self._dt)
        moved = x + f * self._dt + sigma * math.sqrt(self._dt) * rng.standard_normal(x.shape)
        return finite_draws(moved, f"{self._name}.drift", row * self._dt)

    def log_likelihood(
        self, x: np.ndarray, previous: np.ndarray | None, y: np.ndarray, row: int
    ) -> np.ndarray:
        h = self._sensor(x, previous, row)
        return h * (y[0] - 0.5 * self._dt * h)

    def observe(self, x: np.ndarray, previous: np.ndarray | None, row: int, rng: Generator) -> np.ndarray:
        return self._sensor(x, previous, row) * self._dt + math.sqrt(self._dt) * rng.standard_normal(x.shape)

    def _sensor(self, x: np.ndarray, previous: np.ndarray | None, row: int) -> np.ndarray:
        """At the start of the step if that is known, and otherwise at its end."""
        state = x if previous is None or np.isnan(previous).any() else previous
        return self.space.coefficients(state[0], row * self._dt)[2]
