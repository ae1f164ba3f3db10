"""From a user's model to what filters, references and simulation run."""

import warnings
from typing import Any

from pfcore.backends.array_space import ArraySpace
from pfcore.backends.loaded import LoadedModel
from pfcore.backends.plain_model import LoadedArrayModel, LoadedPythonModel, observed_channels
from pfcore.backends.python_space import PythonSpace
from pfcore.backends.traced_model import LoadedTracedModel
from pfcore.compiler.models.blame import NotTraceable
from pfcore.compiler.models.traced import trace_model
from pfcore.errors import PfcoreError
from pfcore.models.array_model import ArrayModel
from pfcore.models.base import Diffusion, Model
from pfcore.models.record import Record

__all__ = ["LoadedModel", "channels_of", "check_is_model", "load_model"]


def check_is_model(model: Any) -> None:
    if not isinstance(model, Model | ArrayModel | Diffusion):
        given = f"the class itself; write {model.__name__}()" if isinstance(model, type) else f"{model!r:.60}"
        raise PfcoreError(
            f"model: must be an instance of a pfcore.Model, ArrayModel or Diffusion, not {given}"
        )


def _traced(model: Any) -> Any:
    # Tracing follows branches that no particle may ever take, and what a library says there is no news.
    with warnings.catch_warnings(action="ignore"):
        return trace_model(model)


def channels_of(model: Any) -> int | None:
    """How many channels the model observes, or None if only a record can tell."""
    if isinstance(model, ArrayModel):
        return observed_channels(ArraySpace, model)
    try:
        return _traced(model).channels
    except NotTraceable:
        return 1 if isinstance(model, Diffusion) else observed_channels(PythonSpace, model)


def load_model(model: Any, sample: Record, *, trusts_earlier_check: bool = False) -> LoadedModel:
    """Check a model against a record like those that it will meet, and find the fastest faithful form.

    With `trusts_earlier_check`, graphs that differ only in their real numbers from ones that have passed the
    check against Python are not checked again. The check costs more than a small filter.
    """
    if isinstance(model, ArrayModel):
        return LoadedArrayModel(model, sample)
    try:
        return LoadedTracedModel(model, sample, _traced(model), trusts_earlier_check)
    except NotTraceable as error:
        obstacle = str(error)
    return LoadedPythonModel(model, sample, obstacle)
