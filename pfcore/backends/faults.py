"""Describe a failure in the user's code in a few lines, with the method, the time, the cause and the line."""

import linecache
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pfcore.backends.shipping import is_installed
from pfcore.errors import ModelError, PfcoreError


class Fault(ModelError):
    """A failure in the user's code. `during` turns it into a ModelError that also names the run."""

    def __init__(self, method: str, time: float | None, problem: str) -> None:
        self.where, self.problem = method + ("" if time is None else f" at time {time:.10g}"), problem
        super().__init__(f"{self.where}: {problem}")


@contextmanager
def during(activity: str) -> Iterator[None]:
    """Add the name of the activity to any Fault.

    NumPy's warnings are off, since infinities and NaN are expected here.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except Fault as fault:
        raise ModelError(f"{fault.where}{', ' * bool(activity)}{activity}: {fault.problem}") from None


@contextmanager
def calling(method: str, time: float | None, function: Callable[..., Any] | None = None) -> Iterator[None]:
    """Turn whatever a user's function raises into a Fault that gives the user's line."""
    try:
        yield
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        line = _raising_line(error) or definition(function)
        if isinstance(error, Fault):
            error.problem += line * ("\n" not in error.problem)
            raise
        text = (str(error).splitlines() or [""])[0][:300]
        cause = text if isinstance(error, PfcoreError) else f"{type(error).__name__}: {text}".rstrip(": ")
        raise Fault(method, time, cause + line) from None


def _raising_line(error: BaseException) -> str:
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not f"{frame.f_globals.get('__name__')}.".startswith(("pfcore.", "contextlib."))
    ]
    own = [place for place in frames if not is_installed(place[0]) and not place[0].startswith("<frozen")]
    own = [place for place in own if place[0].endswith(".py") or place[0].startswith("<")]
    return _quoted(*own[-1]) if own else _quoted(*frames[0]) if frames else ""


def definition(function: Any) -> str:
    """Return an extra line for an error message, which says where a function is defined."""
    code = getattr(function, "__code__", None)
    return _quoted(code.co_filename, code.co_firstlineno) if code else ""


def _quoted(file: str, line: int) -> str:
    return f"\n  {Path(file).name}, line {line}: {linecache.getline(file, line).strip():.120}".rstrip(": ")


def shown(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:.6g}"


def finite_draws(values: np.ndarray, method: str, time: float) -> np.ndarray:
    if not np.isfinite(values).all():
        raise Fault(method, time, f"a draw from it is {shown(values[~np.isfinite(values)][0])}")
    return values


def usable_logs(values: np.ndarray, name: str, method: str, time: float) -> np.ndarray:
    """Check that log-weights are usable. They may be -inf, but neither +inf nor NaN."""
    if not values.max(initial=-np.inf) < np.inf:
        raise Fault(method, time, f"{name} is {shown(values[~(values < np.inf)][0])}")
    return values


def log_ratio(prior: np.ndarray, proposed: np.ndarray, model: str, time: float) -> np.ndarray:
    """Return the log of the transition density over the proposal density.

    A proposal may put a particle where the transition has no mass.
    """
    ratio = np.where(prior == -np.inf, -np.inf, prior - proposed)
    return usable_logs(ratio, "the log of transition over proposal", f"{model}.proposal", time)
