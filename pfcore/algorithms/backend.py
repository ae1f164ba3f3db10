"""The `backend` option: which implementation of an algorithm runs."""

from typing import Any

from pfcore.algorithms.protocol import Options
from pfcore.backends.loading import LoadedModel
from pfcore.errors import ModelError, PfcoreError


def choose_backend(model: LoadedModel, options: Options, not_compiled: str | None) -> str:
    """ "compiled" or "numpy". `not_compiled` names what the algorithm itself has no compiled form of."""
    if options.backend == "numpy":
        return "numpy"
    if options.backend == "compiled":
        if not_compiled:
            raise PfcoreError(f"backend: {not_compiled} has no compiled form; use auto or numpy")
        if model.obstacle:
            raise ModelError(f"{model.obstacle}\n  With backend: auto or numpy it runs without compiling.")
    if model.obstacle and not (not_compiled and model.traced):
        model.warn_of_slowdown()
    return "numpy" if not_compiled or model.obstacle else "compiled"


def fingerprint_of(options: Options, backend: str) -> dict[str, Any]:
    """The options that change the numbers, with the backend that runs in place of the one asked for.

    Defaults are left out, so that a later release can add an option and keep stored results.
    """
    changed = {name: value for name, value in options.changed().items() if name not in ("backend", "threads")}
    return changed if backend == "compiled" else changed | {"backend": backend}
