"""Modules of the first release's public packages that now lie elsewhere. Their old paths still import."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _into(package: str, folder: str, names: str) -> dict[str, str]:
    return {f"pfcore.{package}.{name}": f"pfcore.{package}.{folder}.{name}" for name in names.split()}


MOVED = {
    **_into("models", "built_in", "diffusions hidden_markov linear_gaussian"),
    **{
        f"pfcore.models.{name}": "pfcore.models.built_in.nonlinear"
        for name in ("bearings_only", "growth", "growth_noises", "stochastic_volatility")
    },
    "pfcore.models.parameters": "pfcore.models.base",
    **_into("analysis", "convergence", "rates"),
    "pfcore.analysis.comparisons": "pfcore.analysis.convergence.rates",
    "pfcore.analysis.targets": "pfcore.analysis.sizing",
    "pfcore.analysis.interventions": "pfcore.analysis.moments",
    "pfcore.analysis.conditions": "pfcore.analysis.theory",
    "pfcore.analysis.predictions": "pfcore.analysis.theory",
}


class _Finder:
    """Python asks it last, for a module that it has not found."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def keep_old_paths() -> None:
    sys.meta_path.append(_Finder())
