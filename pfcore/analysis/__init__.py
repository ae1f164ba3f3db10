"""Compute error moments, rates and verdicts. Each function takes Datasets and returns a Dataset."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pfcore.analysis.convergence.rates import compare_filters, convergence_rates
    from pfcore.analysis.moments import count_interventions, error_moments
    from pfcore.analysis.sizing import particles_needed
    from pfcore.analysis.summary import summarise
    from pfcore.analysis.sweeps import join_summaries
    from pfcore.analysis.theory import check_conditions, predicted_constants

__all__ = [
    "check_conditions",
    "compare_filters",
    "convergence_rates",
    "count_interventions",
    "error_moments",
    "join_summaries",
    "particles_needed",
    "predicted_constants",
    "summarise",
]

# Imported on first use, so that reading the registry of variables costs no xarray or SciPy.
_HOMES = {
    "check_conditions": "theory",
    "compare_filters": "convergence.rates",
    "convergence_rates": "convergence.rates",
    "count_interventions": "moments",
    "error_moments": "moments",
    "join_summaries": "sweeps",
    "particles_needed": "sizing",
    "predicted_constants": "theory",
    "summarise": "summary",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
