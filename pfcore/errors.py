"""The errors and warnings that a user can cause, and how they say where in the input they arose."""

import hashlib
import inspect
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import Any

_MAX_LINES = 12
_KEY = re.compile(r"\w[\w.]*: ")
_SOURCE: ContextVar[str] = ContextVar("source", default="")
_SHOWN = "PFCORE_SHOWN_WARNINGS"


class PicklableError(Exception):
    """An error that reaches another process unchanged, whatever arguments its constructor takes.

    By default, unpickling calls the constructor with the finished message as its only argument.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _without_constructor, (type(self), self.args), vars(self)


def _without_constructor(kind: type[Exception], args: tuple[Any, ...]) -> Exception:
    error = kind.__new__(kind)
    error.args = args
    return error


class PfcoreError(PicklableError):
    """Something is wrong with the input or the surroundings; the message says what to do.

    Examples
    --------
    >>> import pfcore
    >>> try:
    ...     pfcore.resample([0.0, 0.0])
    ... except pfcore.PfcoreError as error:
    ...     print(error)
    weights: all are zero
    """


class ModelError(PfcoreError):
    """A model cannot be compiled, or gave a value that no distribution allows."""


class CollapsedPoolError(PfcoreError):
    """Too few of a pool's runs reached the end of the record. More particles may help."""


class PfcoreWarning(UserWarning):
    """The work goes on, but perhaps not as the user meant it; the message says what to check.

    Examples
    --------
    To stop at each one instead:

    >>> import warnings
    >>> import pfcore
    >>> with warnings.catch_warnings(action="error", category=pfcore.PfcoreWarning):
    ...     runs = pfcore.run_filter(pfcore.models.Growth(), [0.3], n_particles=10)
    """


def suggest(name: object, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or else all of them."""
    names = list(valid)
    if nearest := get_close_matches(str(name).lower(), names, n=1):
        return f'did you mean "{nearest[0]}"?'
    return f"choose from {', '.join(names)}" if names else "there are none to choose from"


@contextmanager
def located(place: str, *, is_key: bool = False) -> Iterator[None]:
    """Put `place` before each problem raised inside. An indented line continues the problem above it.

    If `place` is a key of the study and a problem begins with a key below it, a dot joins the two.
    """
    try:
        yield
    except PfcoreError as error:
        lines = str(error).splitlines()
        if len(lines) > _MAX_LINES:
            lines[_MAX_LINES - 1 :] = [f"  and {len(lines) - _MAX_LINES + 1} more"]
        # A ModelError begins with Class.method, which is no key.
        has_keys = is_key and not isinstance(error, ModelError)
        for index, line in enumerate(lines):
            if place and not line.startswith(" "):
                lines[index] = place + ("." if has_keys and _KEY.match(line) else ": ") + line
        error.args = ("\n".join(lines),)
        raise error from None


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
