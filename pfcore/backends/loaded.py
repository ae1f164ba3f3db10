"""The interface of a loaded model, which is the same whether it runs as graphs, plain Python or arrays."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pfcore.backends.faults import during
from pfcore.backends.state_space import EulerSpace, StateSpace, Use, generator
from pfcore.errors import ModelError, warn
from pfcore.models.base import Diffusion
from pfcore.models.covariates import check_covariates
from pfcore.models.record import Record
from pfcore.models.state import observes_initial

# NumPy's share of a filter's step, beside the model's: for the step, and for each component of a particle.
_STEP_SECONDS, _COMPONENT_SECONDS = 7e-5, 3.5e-8
_COMPILED_COMPONENT_SECONDS = 1e-8


class LoadedModel(ABC):
    dimension: int
    vector_state: bool
    #: A name for each component, such as "I[3]", and the components that each group of the state holds.
    state_names: tuple[str, ...] | None
    state_groups: Mapping[str, range]
    #: Its methods as graphs, in a TracedModel or a TracedDiffusion. None if it runs in plain Python.
    traced: Any = None
    #: Why it cannot be compiled, starting with the method. None if it can.
    obstacle: str | None = None

    #: True for the Python fallback that is used when the proposal or the lookahead cannot be traced.
    stands_in = False
    #: The covariates that each method reads.
    covariates: Mapping[str, Sequence[str]]

    def __init__(self, model: Any) -> None:
        #: The user's object. It stays behind when the graphs alone can serve a worker.
        self.model = model
        self.name, self.is_diffusion = type(model).__name__, isinstance(model, Diffusion)
        self.observe_initial = not self.is_diffusion and observes_initial(model)
        self._warned = False

    @property
    def kind(self) -> str:
        return "a Diffusion" if self.is_diffusion else "a model in discrete time"

    @abstractmethod
    def on(self, record: Record) -> Any:
        """Bind the model to a record, as functions of all particles at once. `provides` says which it has."""

    @abstractmethod
    def provides(self, feature: str) -> bool:
        """Whether it has a proposal, lookahead, observe, transition_density, x_previous or discrete_state."""

    @abstractmethod
    def fingerprint(self) -> list[str]:
        """Describe what the model computes, as text that changes whenever the computation does."""

    @abstractmethod
    def own_seconds(self) -> tuple[float, float]:
        """Estimate the model's fixed time for one row in NumPy, and its additional time for each particle."""

    def for_guided_filters(self) -> "LoadedModel":
        """Return a form of the model that also runs `proposal` and `lookahead`.

        Other filters need not wait for those to be prepared.
        """
        return self

    def wanting(self, feature: str) -> str:
        """Complete the sentence "this needs ..." for a feature that the model lacks."""
        if feature == "transition_density":
            return f"the density of the transition, and {self.name} can only draw from it"
        arguments = "x, t, rng" if feature == "observe" else "x, y, t"
        return f"{self.name} to have `def {feature}(self, {arguments})`"

    def as_discrete(self, record: Record) -> StateSpace:
        return EulerSpace(self.on(record), self.name) if self.is_diffusion else self.on(record)

    def numpy_cost(self, n_particles: int) -> tuple[float, int]:
        """Estimate the seconds and the bytes that one step of a bootstrap filter takes in NumPy."""
        fixed, each = self.own_seconds()
        seconds = _STEP_SECONDS + fixed + n_particles * (each + _COMPONENT_SECONDS * self.dimension**0.5)
        return seconds, 8 * n_particles * (8 * self.dimension + 10)

    def warn_of_slowdown(self, unless_traced: bool = False) -> None:
        if self._warned or not self.obstacle or (unless_traced and self.traced):
            return
        self._warned = True
        ratio = self.numpy_cost(10**4)[0] / (10**4 * _COMPILED_COMPONENT_SECONDS * self.dimension)
        cause, _, line = self.obstacle.partition("\n")
        slowdown = f"roughly {float(f'{max(ratio, 2):.1g}'):,.0f} times slower than compiled code"
        warn(
            f"{cause}. So {self.name} runs on the numpy backend, {slowdown}; "
            f"say backend: numpy to accept that.\n{line}".rstrip()
        )

    def simulate(self, blank: Record, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Simulate states (time, component) and observations (time, channel) at the times of `blank`."""
        space, rng = self.as_discrete(blank), generator(Use.SIMULATION, seed, blank.number)
        states, observations = np.empty((len(blank), self.dimension)), np.empty(blank.observations.shape)
        with during(f"simulating record {blank.number}"):
            x = space.initial(1, rng)
            for row in range(len(blank)):
                previous = np.full_like(x, np.nan)
                if space.rows.t[row] > 0:
                    previous, x = x, space.transition(x, row, rng)
                y = space.observe(x, previous, row, rng)[:, 0]
                self.check_channels(len(y), blank)
                states[row], observations[row] = x[:, 0], y
                space.rows.y_previous[row + 1 : row + 2] = y
        return states, observations

    def check_record(self, record: Record) -> None:
        """Refuse a record that lacks a covariate where the model uses it."""
        check_covariates(self.model, record, self.covariates)

    def check_channels(self, channels: int, record: Record) -> None:
        if record.channels != channels:
            method = "sensor" if self.is_diffusion else "observation"
            raise ModelError(
                f"{self.name}.{method} describes {channels} channel{'s' * (channels > 1)}, "
                f"but the record has {record.channels}"
            )
