"""From a user's model to what filters, references and simulation run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfcore.compiler.models.traced import trace_model
from pfcore.errors import ModelError
from pfcore.models.base import Diffusion, Parametrised
from pfcore.models.record import Record


@dataclass(eq=False)
class LoadedModel:
    model: Parametrised
    name: str
    dimension: int
    vector_state: bool
    state_names: tuple[str, ...] | None
    #: Its methods as graphs: a TracedModel or TracedDiffusion. None if there are none that equal the Python.
    traced: Any

    @property
    def kind(self) -> str:
        return "a Diffusion" if isinstance(self.model, Diffusion) else "a model in discrete time"

    def simulate(self, blank: Record, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """States (time, component) and observations (time, channel), at the rows of `blank`."""
        from pfcore.compiler.kernels.simulation import simulate_record

        return simulate_record(self.traced, blank, seed)


def channels_of(model: Parametrised) -> int | None:
    """How many channels the model observes, or None if only a record can tell."""
    return trace_model(model).channels


def load_model(model: Parametrised, sample: Record) -> LoadedModel:
    """Check a model against a record like those that it will meet."""
    laws = trace_model(model)
    if sample.channels != laws.channels:
        method = "sensor" if isinstance(model, Diffusion) else "observation"
        raise ModelError(
            f"{laws.name}.{method} describes {laws.channels} channel{'s' * (laws.channels > 1)}, "
            f"but the record has {sample.channels}"
        )
    return LoadedModel(model, laws.name, laws.dimension, laws.vector_state, laws.state_names, laws)
