"""Warnings about a user's input, shown at the user's own line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pfcore.errors import PfcoreWarning

_SOURCE: ContextVar[str] = ContextVar("source", default="")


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
