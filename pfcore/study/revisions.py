"""Hash pfcore's own code, so that a correction to it marks the results that depend on it as outdated."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

from pfcore.backends.loading import graph_fingerprint
from pfcore.compiler.models.traced import trace_model
from pfcore.models.base import parameters_of

# The first release knew a built-in model by its name alone. While one computes what it did then, it keeps
# that identity and its stored results. After a change that corrects nothing, enter its new digest here.
AS_FIRST_RELEASED = {
    "growth": "cefcf4c1cbbdb3a6",
    "linear_gaussian": "a48030a5b4c6c5f3",
    "growth_laplace": "f48223fb70af8229",
    "growth_uniform": "9c7f606f952c5590",
    "hidden_markov": "513d74e08f1c1382",
    "stochastic_volatility": "c594c02ea58505bd",
    "bearings_only": "e3334c36e599b953",
    "benes": "3ce94728ef2d2afc",
    "ornstein_uhlenbeck": "c52078cffa43ff63",
}


@cache
def behaviour_of(model_type: Any) -> str:
    """Hash a model's graphs at its default parameters and at a second set.

    The second set exposes terms that a default of 0 or 1 would hide.
    """
    defaults = parameters_of(model_type())
    others = {name: 0.75 * value + 0.125 for name, value in defaults.items() if isinstance(value, float)}
    graphs = [graph_fingerprint(trace_model(model_type(**values))) for values in ({}, others)]
    return hashlib.sha256(repr(graphs).encode()).hexdigest()[:16]


def is_as_first_released(name: str, model_type: Any) -> bool:
    return AS_FIRST_RELEASED.get(name) == behaviour_of(model_type)


# Each layer of results depends on the packages of its own line and of the lines above it.
_PACKAGES = {
    "filters": None,  # every package that is not named below
    "analysis": ("analysis", "design", "losses", "variables", "pipeline"),
    "report": ("report",),
    "none": ("api", "cli", "cluster", "storage", "inputs", "records", "bundled"),
}


@cache
def source_digest(layer: str) -> str:
    """A hash of the files of pfcore that compute the "filters", the "analysis" or the "report"."""
    root, layers = Path(__file__).parents[1], list(_PACKAGES)
    later = {name for each in layers[layers.index(layer) + 1 :] for name in _PACKAGES[each] or ()}
    digest = hashlib.sha256()
    for top in sorted(path for path in root.iterdir() if path.name not in later):
        for path in sorted([top, *top.rglob("*")]):
            if path.suffix in (".py", ".jinja", ".css", ".js") and not path.name.startswith("."):
                digest.update(_file_digest(path))
    return digest.hexdigest()[:16]


@cache
def _file_digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()
