"""What a user's filter gets as `model` and `functionals`. Particles lie along the first axis."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from pfcore.algorithms.replicating import values_of
from pfcore.backends.loading import LoadedModel
from pfcore.backends.state_space import EulerSpace
from pfcore.backends.streams import Use, generator
from pfcore.compiler.formulas.functionals import Functional
from pfcore.errors import PfcoreError
from pfcore.models.record import Record


def _by_component(x: Any, dimension: int, name: str) -> np.ndarray:
    x = np.asarray(x, np.float64)
    if x.ndim not in (1, 2) or x.shape[1:] not in ((dimension,), () if dimension == 1 else None):
        wanted = "(n,)" if dimension == 1 else f"(n, {dimension})"
        raise PfcoreError(f"{name} takes particles of shape {wanted}, not {x.shape}")
    return x.reshape(len(x), dimension).T


def _compiled_space(loaded: LoadedModel, record: Record) -> Any:
    from pfcore.engines.compiled.methods import CompiledSpace  # LLVM is slow to load.

    space = CompiledSpace(loaded.traced, record)
    return EulerSpace(space, loaded.name) if loaded.is_diffusion else space


class Functionals:
    def __init__(self, functionals: Sequence[Functional], dimension: int) -> None:
        self._functionals, self._dimension = functionals, dimension

    def __len__(self) -> int:
        return len(self._functionals)

    def __call__(self, x: Any) -> np.ndarray:
        """(n, functional)."""
        return values_of(self._functionals, _by_component(x, self._dimension, "functionals")).T


class ModelAsArrays:
    """The methods of an ArrayModel for any model. Times, covariates and y_previous come from the record.

    Any other attribute is the model's own, so its parameters are at hand.
    """

    def __init__(self, loaded: LoadedModel, model: Any, record: Record, compiles: bool = False) -> None:
        self._loaded, self._model = loaded, model
        self._space: Any = _compiled_space(loaded, record) if compiles else loaded.as_discrete(record)
        self._first_t, self._last_t = map(int, self._space.rows.t[[0, -1]])
        self._reads_previous, self._compiles = loaded.provides("x_previous"), compiles
        if loaded.traced is None:  # it learns the layout of its states from `initial`
            self._space.initial(1, generator(Use.PROBE, 0))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_model" not in vars(self):
            raise AttributeError(name)
        return getattr(self._model, name)

    def initial(self, n: int, rng: Generator) -> np.ndarray:
        if n < 1:
            raise PfcoreError(f"model.initial takes at least one particle, not {n}")
        return self._given(self._space.initial(int(n), rng))

    def transition(self, x: Any, t: int, rng: Generator) -> np.ndarray:
        row = self._row(t, "transition", 1)
        return self._given(self._space.transition(self._taken(x, "transition"), row, rng))

    def log_likelihood(self, x: Any, y: Any, t: int, x_previous: Any = None) -> np.ndarray:
        y, channels = np.asarray(y, np.float64).ravel(), self._space.record.channels
        if len(y) != channels:
            raise PfcoreError(f"model.log_likelihood takes one row of the record as y, not {len(y)} values")
        if all(map(math.isnan, y.tolist())):
            return np.zeros(len(x))
        x, previous, row = self._observed(x, x_previous, t, "log_likelihood")
        return np.array(
            self._space.log_likelihood(x, previous, y, row), copy=None if self._compiles else True
        )

    def observe(self, x: Any, t: int, rng: Generator, x_previous: Any = None) -> np.ndarray:
        y = self._space.observe(*self._observed(x, x_previous, t, "observe"), rng)
        return np.array(y[0] if len(y) == 1 else y.T)

    def _observed(self, x: Any, previous: Any, t: int, method: str) -> tuple[np.ndarray, np.ndarray, int]:
        x, row = self._taken(x, method), self._row(t, method, 0)
        if previous is None and t > 0 and self._reads_previous:
            raise PfcoreError(f"this model's observation reads x_previous; pass it to model.{method} by name")
        if previous is not None:
            return x, self._taken(previous, method), row
        return x, np.full(x.shape, np.nan) if self._reads_previous or self._loaded.is_diffusion else x, row

    def _row(self, t: int, method: str, ahead: int) -> int:
        first, last = max(self._first_t - ahead, 0), self._last_t - ahead
        if t != int(t) or not first <= t <= last:
            raise PfcoreError(f"model.{method} takes t from {first} to {last} on this record, not {t}")
        return int(t) + ahead - self._first_t

    def _taken(self, x: Any, method: str) -> np.ndarray:
        if not (x := _by_component(x, self._loaded.dimension, f"model.{method}")).size:
            raise PfcoreError(f"model.{method} takes at least one particle")
        return x

    def _given(self, x: np.ndarray) -> np.ndarray:
        """Compiled code gives a new array, which needs no copy of its own."""
        return np.array(
            x.T if self._loaded.vector_state else x[0], order="C", copy=None if self._compiles else True
        )
