"""A hash of a user's function or object: its code, and the values that the code refers to.

It stands for code that has no graph. It is the same in every process, and ignores comments and line numbers.
"""

import ast
import dis
import functools
import hashlib
import inspect
import pickle
import sys
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from pfcore.backends.shipping import is_own
from pfcore.inputs.python_file import is_from_a_file

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, PurePath, np.generic)
_DEEPEST = 40


def code_digest(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _Walk().parts(value, 0):
        digest.update(part if isinstance(part, bytes) else part.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, Any]] = {}

    def parts(self, value: Any, depth: int) -> Iterator[str | bytes]:
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield from (f"{value.dtype}{value.shape}", value.tobytes())
        elif not isinstance(value, tuple | frozenset) and id(value) in self._seen:
            yield f"as {self._seen[id(value)][0]}"
        elif depth < _DEEPEST:
            if not isinstance(value, tuple | frozenset):  # whether equal ones are one object is chance
                self._seen[id(value)] = len(self._seen), value
            yield type(value).__name__
            for member in _members(value):
                yield from self.parts(member, depth + 1)


def _members(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, np.ndarray):
        return [value.shape, *value.flat]
    if isinstance(value, list | tuple):
        return [len(value), *value]
    if isinstance(value, set | frozenset):
        return sorted(map(code_digest, value))
    if isinstance(value, ModuleType):
        return [] if is_own(value) else [value.__name__]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property | functools.cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, FunctionType | type):
        if _is_from_a_library(value):
            return [value.__module__, value.__qualname__, getattr(value, "__wrapped__", None)]
        return _of_function(value) if isinstance(value, FunctionType) else _of_class(value)
    if callable(value) and (inner := getattr(value, "py_func", None) or getattr(value, "__wrapped__", None)):
        return [inner]  # as numba.njit and functools.cache leave it
    return _of_object(value)


def _is_from_a_library(value: FunctionType | type) -> bool:
    name = value.__globals__.get("__name__") if isinstance(value, FunctionType) else value.__module__
    module = sys.modules.get(name or "")
    return module is not None and name != "__main__" and not is_own(module)


def _of_class(kind: type) -> list[Any]:
    skipped = ["__module__", "__doc__", "__dict__", "__weakref__", "__annotations__", "__firstlineno__"]
    skipped += ("__slotnames__", "_abc_impl", "__dataclass_fields__", "__dataclass_params__")
    return [kind.__bases__, {name: member for name, member in vars(kind).items() if name not in skipped}]


def _of_function(function: FunctionType) -> list[Any]:
    codes = list(_nested(function.__code__))
    names = dict.fromkeys(name for code in codes for name in code.co_names)
    loaded = (step for code in codes for step in dis.get_instructions(code))
    wanted = sorted({step.argval for step in loaded if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
    used = [function.__globals__[name] for name in wanted if name in function.__globals__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # an empty cell
            used.append(cell.cell_contents)
    for module in used:  # it grows: of the user's own modules, only the members that the code may name
        if isinstance(module, ModuleType) and is_own(module):
            members = [vars(module)[name] for name in sorted(names) if name in vars(module)]
            used += [member for member in members if not any(member is other for other in used)]
    return [_text(function, codes), function.__defaults__, function.__kwdefaults__, used]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _text(function: FunctionType, codes: list[CodeType]) -> Any:
    """The source, which outlasts a change of Python, if it is known to be what runs; or else the bytecode."""
    if is_from_a_file(function):
        with suppress(OSError, SyntaxError):
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function.__code__))))
    constants = [tuple(item for item in code.co_consts if not isinstance(item, CodeType)) for code in codes]
    return tuple((code.co_code, code.co_names) for code in codes), constants


def _of_object(value: Any) -> list[Any]:
    if hasattr(value, "to_numpy"):  # pandas and xarray
        return [value.to_numpy(), *(np.asarray(axis) for axis in getattr(value, "axes", ()))]
    if not _is_from_a_library(type(value)) and hasattr(value, "__dict__"):
        return [type(value), vars(value)]
    try:
        reduced = value.__reduce_ex__(4)
    except (TypeError, pickle.PicklingError, RuntimeError, ValueError):  # a lock, an open file
        return [type(value)]
    return (
        [reduced]
        if isinstance(reduced, str)
        else [type(value), *reduced[1:3], *map(list, filter(None, reduced[3:5]))]
    )
