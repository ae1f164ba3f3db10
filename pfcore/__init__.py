"""pfcore: how fast does this particle filter converge, and how many particles do I need?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfcore.errors import PfcoreError, PfcoreWarning
from pfcore.moved import keep_old_paths
from pfcore.version import __version__

if TYPE_CHECKING:
    from pfcore.api.exact import exact_filter
    from pfcore.api.filtering import resample, run_filter
    from pfcore.api.likelihood import Likelihood
    from pfcore.api.losses import loss_probability
    from pfcore.api.online import Filter
    from pfcore.api.particles import particles_for
    from pfcore.api.simulation import simulate
    from pfcore.api.studies import open_results, run_study
    from pfcore.models import ArrayModel, Diffusion, Model
    from pfcore.pipeline.bundle import SNAKEFILE

__all__ = [
    "SNAKEFILE",
    "ArrayModel",
    "Diffusion",
    "Filter",
    "Likelihood",
    "Model",
    "PfcoreError",
    "PfcoreWarning",
    "__version__",
    "exact_filter",
    "loss_probability",
    "open_results",
    "particles_for",
    "resample",
    "run_filter",
    "run_study",
    "simulate",
]

# Imported on first use, so that the command line answers at once.
_HOMES = {
    "SNAKEFILE": "pipeline.bundle",
    "ArrayModel": "models",
    "Diffusion": "models",
    "Filter": "api.online",
    "Likelihood": "api.likelihood",
    "Model": "models",
    "exact_filter": "api.exact",
    "loss_probability": "api.losses",
    "open_results": "api.studies",
    "particles_for": "api.particles",
    "resample": "api.filtering",
    "run_filter": "api.filtering",
    "run_study": "api.studies",
    "simulate": "api.simulation",
}
_MODULES = ("analysis", "distributions", "math", "models")

keep_old_paths()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"pfcore.{name}")
    if name in _HOMES:
        return getattr(import_module(f"pfcore.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'pfcore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
