"""Tell the user's code from library code, and decide which libraries may be given a symbol."""

import functools
import operator
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from pfcore.compiler.tracing.array_calls import call_function
from pfcore.compiler.tracing.arrays import holds_symbols
from pfcore.compiler.tracing.branches import note_branch
from pfcore.compiler.tracing.context import Untraceable, active
from pfcore.compiler.tracing.control.expressions import identical
from pfcore.compiler.tracing.control.rewriting import catches_errors, compares_identity
from pfcore.compiler.tracing.graph import Expr
from pfcore.compiler.tracing.number_types import typed, types_of
from pfcore.distributions.base import Distribution
from pfcore.math import where

_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "numba",
    "xarray",
    "pydantic",
    "pfcore.compiler",
    "pfcore.dispatch",
    "pfcore.interpolation",
    "pfcore.models.calling",
    "pfcore.models.generator",
    "pfcore.math",
)
_TAKE_SYMBOLS = """
    pfcore numpy math builtins operator itertools functools copy heapq bisect dataclasses collections types
    typing contextlib warnings
"""
"""The libraries that may be given symbols. Any other might ask for a symbol's type, and go the wrong way."""
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


def is_library(module: str | None, file: str | None) -> bool:
    """Whether this is code that the user did not write, and that is called as it stands."""
    if f"{module}.".startswith(tuple(f"{name}." for name in (*_LIBRARIES, "pfcore.distributions"))):
        return True
    return (
        not file
        or file.startswith("<frozen")
        or (file.startswith(_STANDARD_LIBRARY) and "-packages" not in file)
    )


def is_users_function(value: Any) -> bool:
    return isinstance(value, FunctionType) and not is_library(value.__module__, value.__code__.co_filename)


def contains_symbols(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(contains_symbols, value.values() if isinstance(value, dict) else value))
    return holds_symbols(value)


def note_types(args: Iterable[Any]) -> None:
    """Record the types of arguments.

    A number keeps the type that it arrives with, and the elements of an array have NumPy's types.
    """
    known = active().types
    for arg in args:
        if isinstance(arg, Expr):
            types_of(arg)
        elif isinstance(arg, np.ndarray) and holds_symbols(arg):
            for item in np.asarray(arg).flat:
                if isinstance(item, Expr) and item.op == "symbol":
                    known.setdefault(item, frozenset([np.float64]))


def guarded(function: Any, unviewed: Callable[[Any], Any]) -> Any:
    """Wrap a function or a callable object so that it refuses symbols, unless it is known to accept them."""
    if function is where:
        return _where
    if function is operator.is_ or function is operator.is_not:
        return lambda a, b: identical(a, b) == (function is operator.is_)
    home = function.__self__ if isinstance(function, MethodType) else function
    home = home if isinstance(home, FunctionType | BuiltinFunctionType | type) else type(home)
    package = (home.__module__ or "builtins").partition(".")[0].lstrip("_")
    if package == "pfcore" and isinstance(function, MethodType):
        return functools.partial(_call_own, function)
    is_foreign = package in _LIBRARIES or package in sys.stdlib_module_names
    # A library's wrapper about the user's function may dispatch on the types of its arguments.
    is_wrapper = (
        not is_foreign
        and isinstance(function, FunctionType)
        and is_library(None, function.__code__.co_filename)
    )
    if not is_wrapper and (not is_foreign or package in _TAKE_SYMBOLS.split()):
        return function

    def call(*args: Any, **options: Any) -> Any:
        if contains_symbols([args, options]):
            name = (
                f"{getattr(function, '__name__', home.__name__)} of {'a library' if is_wrapper else package}"
            )
            raise Untraceable(f"it passes the state or the time to {name}, which is not compiled")
        return function(*map(unviewed, args), **options)

    return call


def _call_own(method: Any, *args: Any, **options: Any) -> Any:
    """Call one of pfcore's methods, such as a draw. A distribution made from NumPy's floats returns those."""
    result = method(*args, **options)
    is_of_law = isinstance(method.__self__, Distribution)
    if is_of_law and isinstance(result, Expr) and float in types_of(result):
        return typed(result, *types_of(result), np.float64)
    note_types([result])
    return result


def _where(condition: Any, yes: Any, no: Any) -> Any:
    note_branch(condition, sys._getframe(1))
    return where(condition, yes, no)


def call_numpy(function: Any, *args: Any, **options: Any) -> Any:
    note_types(arg for arg in args for arg in (arg if isinstance(arg, list | tuple) else [arg]))
    if function is np.where and args:
        note_branch(args[0], sys._getframe(1))
    return call_function(function, args, options)


def is_users_class(kind: type) -> bool:
    if kind.__module__ in sys.stdlib_module_names:
        return False
    return not is_library(kind.__module__, getattr(sys.modules.get(kind.__module__), "__file__", None) or "?")


def construct(kind: type, *args: Any, **options: Any) -> Any:
    """Python itself calls an object's special methods and properties, so they run as they were written."""
    if contains_symbols([args, options]):
        for name, member in (item for base in kind.__mro__ for item in vars(base).items()):
            function: Any = member.fget if isinstance(member, property) else member
            is_implicit = name.startswith("__") or function is not member
            if is_implicit and is_users_function(function) and _depends_on_types(function.__code__):
                raise Untraceable(f"{kind.__name__}.{name} tests the type of a number, or catches errors")
    return kind(*args, **options)


def _depends_on_types(code: CodeType) -> bool:
    names = set(names_in(code))
    asks = names & {"isinstance", "type"} and names & {"float", "int", "bool", "Number", "Real", "Integral"}
    return bool(asks or "isscalar" in names or catches_errors(code) or compares_identity(code))


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)
