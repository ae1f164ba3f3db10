"""From a user's model to what filters, references and simulation run."""

from pfcore.backends.array_space import ArraySpace
from pfcore.backends.loaded import LoadedModel
from pfcore.backends.plain_model import LoadedArrayModel, observed_channels
from pfcore.backends.traced_model import LoadedTracedModel
from pfcore.compiler.models.traced import trace_model
from pfcore.models.array_model import ArrayModel
from pfcore.models.base import Parametrised
from pfcore.models.record import Record

__all__ = ["LoadedModel", "channels_of", "load_model"]


def channels_of(model: Parametrised) -> int | None:
    """How many channels the model observes, or None if only a record can tell."""
    if isinstance(model, ArrayModel):
        return observed_channels(ArraySpace, model)
    return trace_model(model).channels


def load_model(model: Parametrised, sample: Record) -> LoadedModel:
    """Check a model against a record like those that it will meet."""
    if isinstance(model, ArrayModel):
        return LoadedArrayModel(model, sample)
    return LoadedTracedModel(model, sample, trace_model(model))
