"""From a user's model to what filters, references and simulation run."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from pfcore.backends.array_space import ArraySpace
from pfcore.backends.loaded import LoadedModel
from pfcore.backends.plain_model import LoadedArrayModel, LoadedPythonModel, can_observe, observed_channels
from pfcore.backends.python_space import PythonSpace
from pfcore.backends.traced_model import LoadedTracedModel
from pfcore.compiler.models.blame import NotTraceable
from pfcore.compiler.models.traced import trace_model
from pfcore.errors import ModelError, PfcoreError
from pfcore.machine import without_collecting
from pfcore.models.arguments import asks_for_covariates
from pfcore.models.base import ArrayModel, Diffusion, Model
from pfcore.models.record import Record

__all__ = ["LoadedModel", "channels_of", "check_is_model", "load_model"]


def check_is_model(model: Any) -> None:
    if not isinstance(model, Model | ArrayModel | Diffusion):
        given = f"the class itself; write {model.__name__}()" if isinstance(model, type) else f"{model!r:.60}"
        raise PfcoreError(
            f"model: must be an instance of a pfcore.Model, ArrayModel or Diffusion, not {given}"
        )


def _traced(model: Any, sample: Record | None) -> Any:
    # Tracing follows branches that no particle may ever take, and what a library says there is no news.
    with warnings.catch_warnings(action="ignore"):
        return trace_model(model, sample)


def channels_of(model: Any, covariates: Iterable[str] | None = None) -> int | None:
    """How many channels the model observes, or None if only a record can tell.

    The names of the `covariates` tell which are vectors. Without them, all are taken for numbers.
    """
    if isinstance(model, ArrayModel):
        return observed_channels(ArraySpace, model, covariates)
    if not can_observe(model):
        return None
    ones = dict.fromkeys(covariates or (), np.ones(1))
    try:
        return _traced(model, Record(np.full((1, 1), np.nan), covariates=ones, blank=True)).channels
    except NotTraceable:
        return 1 if isinstance(model, Diffusion) else observed_channels(PythonSpace, model, covariates)
    except ModelError:
        if covariates is not None or not asks_for_covariates(model):
            raise
        return None  # a vector may have been taken for a number; a real fault shows when the model is loaded


@without_collecting()
def load_model(model: Any, sample: Record) -> LoadedModel:
    """Check a model against a record like those that it will meet, and find the fastest faithful form."""
    if sample.blank and not can_observe(model):
        raise PfcoreError(
            f"{type(model).__name__} cannot simulate a record; "
            "add `def observe(self, x, t, rng)`, or give records.files"
        )
    if isinstance(model, ArrayModel):
        return LoadedArrayModel(model, sample)
    try:
        return LoadedTracedModel(model, sample, _traced(model, sample))
    except NotTraceable as error:
        obstacle = str(error)
    return LoadedPythonModel(model, sample, obstacle)
