"""Warnings about a user's input, shown at the user's own line."""

import hashlib
import inspect
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pfcore.errors import PfcoreWarning

_SOURCE: ContextVar[str] = ContextVar("source", default="")
_SHOWN = "PFCORE_SHOWN_WARNINGS"


def warn(message: str) -> None:
    """Issue a PfcoreWarning from the first caller outside pfcore, so that Python shows it once."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "pfcore":
        frame, level = frame.f_back, level + 1
    warnings.warn(_SOURCE.get() + message, PfcoreWarning, stacklevel=level)


@contextmanager
def warning_about(source: str) -> Iterator[None]:
    """Begin each warning that `warn` issues inside with the name of a file."""
    token = _SOURCE.set(f"{source}: ")
    try:
        yield
    finally:
        _SOURCE.reset(token)


def show_warnings_plainly() -> None:
    """Print each PfcoreWarning as one line, once among a command and the processes that it starts."""
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, PfcoreWarning):
            show_other(message, category, *place, **more)
            return
        key = hashlib.sha256(str(message).encode(errors="replace")).hexdigest()[:12]
        if key not in (shown := os.environ.get(_SHOWN, "").split()):
            os.environ[_SHOWN] = " ".join([*shown[-999:], key])
            print(f"Warning: {message}", file=sys.stderr, flush=True)

    warnings.showwarning = show  # type: ignore[assignment]
