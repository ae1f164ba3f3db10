"""Tracing one method of a model, with short errors that give the user's line."""

import linecache
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.tracing.adapting import View, is_library
from pfcore.compiler.tracing.branches import Requirement, collecting_requirements, explore
from pfcore.compiler.tracing.frozen import freeze
from pfcore.compiler.tracing.graph import Expr, Untraceable, Value, as_scalar, evaluate
from pfcore.distributions.base import Distribution, finite, named_requirements
from pfcore.errors import ModelError, PfcoreError
from pfcore.models.arguments import MODEL, asked_names

_RETURN_LAWS = ("initial", "transition", "observation", "proposal")


class Traced(NamedTuple):
    """What a method returns, and what must hold at run time for that to be valid."""

    result: Any
    requirements: list[Requirement]

    def numbers(self) -> list[Value]:
        return self.result.numbers() if isinstance(self.result, Distribution) else [self.result]


def trace_method(model: object, name: str, args: Sequence[Value], offered: Mapping[str, Any]) -> Traced:
    """Call a method on symbols. It gets those of the `offered` arguments that it names."""
    label = f"{type(model).__name__}.{name}"
    if not callable(method := getattr(model, name, None)):
        usage = f"def {name}({', '.join(['self', *MODEL[name].leading])})"
        raise ModelError(f"{type(model).__name__} has no {name} method; add `{usage}`")
    named = {key: offered[key] for key in asked_names(method, MODEL[name], label)}

    with blaming(label):
        first, second = (_trace(model, name, args, named) for _ in range(2))
    if freeze(first.numbers()).digest != freeze(second.numbers()).digest:
        raise ModelError(
            f"{label} cannot be compiled: it gives another result on every call. It may depend on its "
            "arguments and the parameters alone, not on random numbers, the clock or a counter"
        )
    for holds, problem, value in first.requirements:
        if not isinstance(holds, Expr) and not holds:
            raise ModelError(f"{label}: {fill_in(problem, value)}")
    return first._replace(requirements=[item for item in first.requirements if isinstance(item.holds, Expr)])


def _trace(model: object, name: str, args: Sequence[Value], named: Mapping[str, Any]) -> Traced:
    with collecting_requirements() as requirements:
        result = explore(lambda: getattr(View(model), name)(*args, **named))
    if name in _RETURN_LAWS:
        if not isinstance(result, Distribution):
            kind = "a number" if isinstance(result, Expr | float | int) else type(result).__name__
            raise PfcoreError(f"must return a distribution, such as Normal(mean, sd), not {kind}")
        law = result.mapped(as_scalar)
        return Traced(law, requirements + named_requirements(law, density_only=name == "observation"))
    if not isinstance(result, Expr | float | int | np.number):
        raise PfcoreError(f"must return a number, not {type(result).__name__}")
    value = as_scalar(result)
    # A lookahead of -inf says that the particle cannot explain the observation.
    usable = finite("its value", value)._replace(holds=value < np.inf) if name == "lookahead" else None
    return Traced(value, [*requirements, usable or finite("its value", value)])


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Turn whatever the user's code raises into a ModelError."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ModelError:
        raise
    except Exception as error:
        cause = error.__cause__ if isinstance(error.__cause__, Untraceable) else error
        text = (str(cause).splitlines() or [""])[0][:300].replace("'Expr'", "'symbolic value'")
        if isinstance(cause, PfcoreError):
            problem = f": {text}"
        elif isinstance(cause, Untraceable):
            problem = f" cannot be compiled: {text}"
        elif isinstance(cause, IndexError):
            problem = f": an index is past the end: {text}"
        else:
            problem = f" cannot be compiled: {type(cause).__name__}: {text}"
        raise ModelError(label + problem + _user_line(error)) from None


def _user_line(error: Exception) -> str:
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        module, file = frame.f_globals.get("__name__"), frame.f_code.co_filename
        if not is_library(module, file) and module not in (__name__, "pfcore.compiler.models.traced"):
            return f"\n  {Path(file).name}, line {line}: {linecache.getline(file, line).strip()}".rstrip(": ")
    return ""


def fill_in(problem: str, value: Value) -> str:
    return problem.replace("{value}", "NaN" if np.isnan(value) else f"{value:.6g}")


def first_problem(requirements: Sequence[Requirement], bindings: Mapping[Expr, Any]) -> str | None:
    """The first requirement that fails at these numbers or arrays, in words."""
    results = evaluate([part for item in requirements for part in (item.holds, item.value)], bindings)
    for item, holds, value in zip(requirements, results[::2], results[1::2], strict=True):
        holds, value = np.broadcast_arrays(holds, value)
        if not holds.all():
            return fill_in(item.problem, value[holds == 0].flat[0])
    return None
