"""Error moments, rates and verdicts: Dataset in, Dataset out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pfcore.analysis.comparisons import compare_filters
    from pfcore.analysis.conditions import check_conditions
    from pfcore.analysis.interventions import count_interventions
    from pfcore.analysis.moments import error_moments
    from pfcore.analysis.predictions import predicted_constants
    from pfcore.analysis.rates import convergence_rates
    from pfcore.analysis.summary import summarise
    from pfcore.analysis.sweeps import join_summaries
    from pfcore.analysis.targets import particles_needed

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
    "check_conditions": "conditions",
    "compare_filters": "comparisons",
    "convergence_rates": "rates",
    "count_interventions": "interventions",
    "error_moments": "moments",
    "join_summaries": "sweeps",
    "particles_needed": "targets",
    "predicted_constants": "predictions",
    "summarise": "summary",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
