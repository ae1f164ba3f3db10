"""Hash a user's function or object, including its code and the values that the code refers to.

It stands for code that has no graph. It is the same in every process, and it ignores comments, docstrings
and line numbers.
"""

import ast
import dis
import functools
import hashlib
import inspect
import pickle
import random
import sys
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from pfcore.backends.shipping import is_own, nested_code, own_imports
from pfcore.inputs.python_file import file_of

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, PurePath, np.generic)
_DEEPEST = 40
_GLOBAL_GENERATORS = [getattr(each, "__self__", each) for each in (np.random.random, random.random)]
#: Code that uses one of these may reach any member of a module, without naming it.
_REFLECTION = frozenset({"getattr", "vars", "globals", "eval", "__dict__", "attrgetter", "methodcaller"})
#: A digest knows a public name by the module that held it in release 0.2.0, so moving it changes nothing.
_RELEASED_IN = {
    "ArrayModel": "models.array_model",
    "BearingsOnly": "models.built_in.bearings_only",
    "Growth": "models.built_in.growth",
    "StochasticVolatility": "models.built_in.stochastic_volatility",
    "interpolate": "math.interpolation",
    **dict.fromkeys(("GrowthLaplace", "GrowthUniform"), "models.built_in.growth_noises"),
    **dict.fromkeys(("Exponential", "Gamma", "LogNormal"), "distributions.half_line"),
    **dict.fromkeys(("EulerMultinomial", "Multinomial"), "distributions.multinomial"),
}


class Digest(str):
    """A hash of code. `former` is the hash by which release 0.2.0 knew that code in its stored results."""

    former: str


def code_digest(value: Any) -> Digest:
    digest = Digest(_Walk(is_former=False).digest([value]))  # in a list, so that the two hashes never agree
    digest.former = _Walk(is_former=True).digest(value)
    return digest


class _Walk:
    """A traversal of a value that collects the parts to hash.

    With `is_former` it works as in release 0.2.0, which read docstrings, and missed what a function imports
    or reaches without naming it.
    """

    def __init__(self, is_former: bool) -> None:
        self._is_former = is_former
        self._folders: set[PurePath] = set()
        self._seen: dict[int, tuple[int, Any]] = {}

    def digest(self, value: Any) -> str:
        digest = hashlib.sha256()
        for part in self.parts(value, 0):
            digest.update(part if isinstance(part, bytes) else part.encode(errors="backslashreplace") + b"\0")
        return digest.hexdigest()

    def _without_accidents(self, value: Any) -> Any:
        """Leave out the location of the user's folder, and the state of the global generators that SciPy
        holds.
        """
        if isinstance(value, FunctionType | type) and is_own(module := sys.modules.get(value.__module__)):
            self._folders.add(PurePath(getattr(module, "__file__", "")).parent)
        elif isinstance(value, str | PurePath) and (path := PurePath(value)).is_absolute():
            within = [folder for folder in self._folders if path.is_relative_to(folder)]
            return str(path.relative_to(max(within))) if within else value
        return "global generator" if any(value is each for each in _GLOBAL_GENERATORS) else value

    def parts(self, value: Any, depth: int) -> Iterator[str | bytes]:
        value = value if self._is_former else self._without_accidents(value)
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
            for member in _members(value, self._is_former):
                yield from self.parts(member, depth + 1)


def _members(value: Any, is_former: bool) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, np.ndarray):
        return [value.shape, *value.flat]
    if isinstance(value, list | tuple):
        return [len(value), *value]
    if isinstance(value, set | frozenset):
        return sorted(_Walk(is_former).digest(member) for member in value)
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
            is_public = str(value.__module__).startswith("pfcore.") and value.__qualname__ in _RELEASED_IN
            module = f"pfcore.{_RELEASED_IN[value.__qualname__]}" if is_public else value.__module__
            return [module, value.__qualname__, getattr(value, "__wrapped__", None)]
        return _of_function(value, is_former) if isinstance(value, FunctionType) else _of_class(value)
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
    skipped += ("__annotate_func__", "__annotations_cache__")  # Python 3.14
    return [kind.__bases__, {name: member for name, member in vars(kind).items() if name not in skipped}]


def _of_function(function: FunctionType, is_former: bool) -> list[Any]:
    codes = list(nested_code(function.__code__))
    names = dict.fromkeys(name for code in codes for name in code.co_names)
    loaded = (step for code in codes for step in dis.get_instructions(code))
    wanted = sorted({step.argval for step in loaded if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
    used = [function.__globals__[name] for name in wanted if name in function.__globals__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # an empty cell
            used.append(cell.cell_contents)
    if not is_former:
        used += own_imports(function).values()
    reaches_all = not is_former and not _REFLECTION.isdisjoint(names)
    if reaches_all and not {"globals", "eval"}.isdisjoint(names) and file_of(function):
        used.append(sys.modules.get(function.__globals__["__name__"]))
    for module in used:  # it grows: of the user's own modules, only the members that the code may reach
        if isinstance(module, ModuleType) and is_own(module):
            reached = [name for name in vars(module) if not name.startswith("__")] if reaches_all else names
            members = [vars(module)[name] for name in sorted(reached) if name in vars(module)]
            used += [member for member in members if not any(member is other for other in used)]
    return [_text(function, codes, is_former), function.__defaults__, function.__kwdefaults__, used]


def _text(function: FunctionType, codes: list[CodeType], is_former: bool) -> Any:
    """Return a function's source if it is known to be what runs, and otherwise its bytecode.

    The source is preferred because it stays the same in another version of Python.
    """
    if file_of(function):
        with suppress(OSError, SyntaxError):
            tree = ast.parse(textwrap.dedent(inspect.getsource(function.__code__)))
            return ast.unparse(tree if is_former else _without_docstrings(tree))
    if not is_former:
        return [_instructions(code) for code in codes]
    constants = [tuple(item for item in code.co_consts if not isinstance(item, CodeType)) for code in codes]
    return tuple((code.co_code, code.co_names) for code in codes), constants


def _without_docstrings(tree: ast.Module) -> ast.Module:
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return tree


def _instructions(code: CodeType) -> list[Any]:
    """List the bytecode with each constant in place of its index, because a docstring shifts the indices."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "NOP"]
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return [names, code.co_names, *((each.opname, _operand(each, code)) for each in steps)]


def _operand(step: dis.Instruction, code: CodeType) -> Any:
    if step.opcode in dis.hasconst:  # in Python 3.11, `dis` leaves the names of keywords unresolved
        constant = code.co_consts[step.arg or 0]
        return None if isinstance(constant, CodeType) else constant
    return step.arg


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
