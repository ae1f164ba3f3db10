"""Errors from tracing, as short messages that give the method, the cause and the user's line."""

import linecache
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pfcore.compiler.tracing.context import Untraceable
from pfcore.compiler.tracing.libraries import is_library
from pfcore.errors import ModelError, PfcoreError


class NotTraceable(ModelError):
    """No graph is known to equal this method. It may well run as plain Python."""


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Turn whatever tracing raises into NotTraceable, or into a ModelError if Python would fail as well."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ModelError:
        raise
    except Exception as error:
        cause = error.__cause__ if isinstance(error.__cause__, Untraceable) else error
        text = (str(cause).splitlines() or [""])[0][:300].replace("'Expr'", "'symbolic value'")
        line = user_line(error)
        if isinstance(cause, PfcoreError):
            raise ModelError(f"{label}: {text}{line}") from None
        if isinstance(cause, IndexError) and "out of" in text:
            raise ModelError(f"{label}: an index is past the end: {text}{line}") from None
        kind = "" if isinstance(cause, Untraceable) else f"{type(cause).__name__}: "
        raise NotTraceable(f"{label} cannot be compiled: {kind}{text}{line}") from None


def user_line(error: BaseException) -> str:
    """The innermost line of the user's code that led to an error, to follow a message."""
    if (place := getattr(error, "place", None)) and isinstance(error, Untraceable) and place[0]:
        return quoted_line(*place)
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not is_library(frame.f_globals.get("__name__"), frame.f_code.co_filename):
            return quoted_line(frame.f_code.co_filename, line)
    return ""


def quoted_line(file: str, line: int) -> str:
    return f"\n  {Path(file).name}, line {line}: {linecache.getline(file, line).strip()}".rstrip(": ")
