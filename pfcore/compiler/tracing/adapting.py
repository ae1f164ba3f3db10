"""Copies of the user's functions in which `math`, `numpy` and the builtins accept symbols.

Nothing that the user owns is changed: a copy gets its own globals and closure. All that a copy reads from
outside passes through `adapt`, and all that it calls passes through `callee`. Between them they let a symbol
reach only code that is known to treat it as the number that it stands for.
"""

import builtins
import dis
import functools
import operator
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from pfcore.compiler.tracing.arrays import Array, List, Tuple, call_function, holds_symbols, is_array_function
from pfcore.compiler.tracing.branches import Restart, explore, note_branch, run_trace
from pfcore.compiler.tracing.changes import Snapshot, aliases, watch_shared
from pfcore.compiler.tracing.context import TRACED_SCOPE, Unjoinable, Untraceable, active, current_trace
from pfcore.compiler.tracing.control.expressions import Dict, Set, catching, identical
from pfcore.compiler.tracing.control.rewriting import catches_errors, compares_identity, rewritten_code
from pfcore.compiler.tracing.graph import HANDLERS, Expr
from pfcore.compiler.tracing.number_types import typed, types_of
from pfcore.compiler.tracing.stand_ins import BUILTINS, Float64, call_math, type_stand_in
from pfcore.errors import PfcoreError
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
_LISTED = (int, float, list, tuple, Expr)
_AS_WRITTEN = "__as_written__"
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


class View:
    """An object or a module, seen from traced code."""

    def __init__(self, target: Any, owner: "View | None" = None) -> None:
        self.__dict__.update(_target=target, _owner=owner or self)

    def __getattr__(self, name: str) -> Any:
        member = getattr(type(self._target), name, None)
        getter = (
            member.func if isinstance(member, functools.cached_property) else getattr(member, "fget", None)
        )
        if _is_users_function(getter) and _holds_symbols(getattr(self._target, "__dict__", {})):
            return adapt(getter)(self._owner)  # a property, which may read a parameter that is a symbol
        value = getattr(self._target, name)
        if isinstance(value, MethodType) and value.__self__ is self._owner._target:
            return functools.partial(adapt(value.__func__), self._owner)
        return adapt(value)

    def __call__(self, *args: Any, **options: Any) -> Any:
        if isinstance(self._target, type):
            return callee(self._target)(*args, **options)
        return self.__getattr__("__call__")(*args, **options)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(_unviewed(value), self._target)

    def __eq__(self, other: Any) -> Any:
        return self._target == _unviewed(other)

    def __hash__(self) -> int:
        return hash(self._target)

    def __bool__(self) -> bool:
        return bool(self._target)

    def __setattr__(self, name: str, value: Any) -> None:
        raise _keeps_state(name)


def _unviewed(value: Any) -> Any:
    return value._target if isinstance(value, View) else value


_helper_views: WeakValueDictionary[int, View] = WeakValueDictionary()
"""One view for each helper, by its id, so that `is` holds between views as between their objects."""


class _NumPy(View):
    def __getattr__(self, name: str) -> Any:
        value = getattr(self._target, name)
        if isinstance(value, ModuleType):
            return adapt(value)
        if is_array_function(value):
            return functools.partial(_call_numpy, value)
        return Float64 if value is np.float64 else value


def _call_numpy(function: Any, *args: Any, **options: Any) -> Any:
    _note_types(arg for arg in args for arg in (arg if isinstance(arg, list | tuple) else [arg]))
    if function is np.where and args:
        note_branch(args[0], sys._getframe(1))
    return call_function(function, args, options)


class _Random:
    def __getattr__(self, name: str) -> Any:
        if name == "Generator":  # in an annotation
            return np.random.Generator
        raise PfcoreError(
            "it draws random numbers of its own; ask for `rng` and draw from that, or return a distribution"
        )


def adapt(value: Any) -> Any:
    """What traced code gets when it reads `value` from a global, a closure or an attribute."""
    if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
        value = value.py_func
    elif hasattr(type(value), "cache_info"):  # functools.cache
        value = value.__wrapped__
    elif isinstance(value, FunctionType):
        value = vars(value).get("for_one_particle", value)
    if isinstance(value, ModuleType):
        if value.__name__ in ("random", "numpy.random"):
            return _Random()
        if value.__name__.partition(".")[0] in ("numpy", "scipy"):
            return _NumPy(value)
        is_ours = f"{value.__name__}.".startswith(tuple(f"{name}." for name in _LIBRARIES if "." in name))
        return value if is_ours or value.__name__.startswith("pfcore.distributions") else View(value)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return _Random()
    if _is_users_function(value):
        return traced(value)
    if isinstance(value, MethodType) and _is_users_function(value.__func__):
        return functools.partial(adapt(value.__func__), adapt(value.__self__))
    if type(value) is functools.partial:
        named = {name: adapt(item) for name, item in value.keywords.items()}
        return functools.partial(adapt(value.func), *map(adapt, value.args), **named)
    if callable(value) and getattr(value, "__module__", None) == "math":
        return functools.partial(call_math, value)
    if is_array_function(value):
        return functools.partial(_call_numpy, value)
    if isinstance(value, np.ndarray) and np.asarray(value).dtype.kind in "biuf":
        view = np.asarray(value).view(Array)
        view.flags.writeable = False
        return view if value.ndim else value.item()
    if type(value) in (list, tuple) and all(isinstance(item, _LISTED) for item in value):
        return (List if isinstance(value, list) else Tuple)(map(adapt, value))
    if type(value) in (set, frozenset):
        return Set(value)
    if type(value) is dict:
        return Dict({key: adapt(item) for key, item in value.items()})
    if _is_helper(value):
        return _helper_views.setdefault(id(value), View(value))
    if isinstance(value, FunctionType | BuiltinFunctionType) and _is_free(value):
        return _from_library(value)
    if current_trace():
        watch_shared(value)
    return value


def _is_free(function: Any) -> bool:
    """Whether a function is a module's, and not a method that is bound to an object."""
    return isinstance(getattr(function, "__self__", None), ModuleType | None)


def callee(function: Any) -> Any:
    """What traced code calls, when the user wrote a call of `function`."""
    plain = getattr(function, "__func__", function) if isinstance(function, MethodType) else function
    if isinstance(plain, FunctionType):
        scope = plain.__globals__
        if TRACED_SCOPE in scope:
            return function
        if not is_library(scope.get("__name__"), plain.__code__.co_filename):
            # A function in a list, or a method of an object that traced code made.
            copy = traced(plain, joins=False)
            return copy if plain is function else MethodType(copy, function.__self__)
    if isinstance(function, type) and not is_library(function.__module__, _file_of(function)):
        return functools.partial(_construct, function)
    if getattr(function, "__module__", None) == "math":
        return functools.partial(call_math, function)
    return _from_library(function)


def _file_of(kind: type) -> str | None:
    module = sys.modules.get(kind.__module__)
    return None if kind.__module__ in sys.stdlib_module_names else getattr(module, "__file__", None) or "?"


def _construct(kind: type, *args: Any, **options: Any) -> Any:
    """Python itself calls an object's special methods and properties, so they run as they were written."""
    if _holds_symbols([args, options]):
        for name, member in (item for base in kind.__mro__ for item in vars(base).items()):
            function = member.fget if isinstance(member, property) else member
            is_implicit = name.startswith("__") or function is not member
            if is_implicit and _is_users_function(function) and _depends_on_types(function.__code__):
                raise Untraceable(f"{kind.__name__}.{name} tests the type of a number, or catches errors")
    return kind(*args, **options)


def _depends_on_types(code: CodeType) -> bool:
    names = set(_names(code))
    asks = names & {"isinstance", "type"} and names & {"float", "int", "bool", "Number", "Real", "Integral"}
    return bool(asks or "isscalar" in names or catches_errors(code) or compares_identity(code))


def _holds_symbols(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_symbols, value.values() if isinstance(value, dict) else value))
    return holds_symbols(value)


def _from_library(function: Any) -> Any:
    """A library's function or object, which refuses symbols unless it is known to take them."""
    if function is where:
        return _where
    if function is operator.is_ or function is operator.is_not:
        return lambda a, b: identical(a, b) == (function is operator.is_)
    owner = getattr(function, "__self__", function) if isinstance(function, MethodType) else function
    home = owner if isinstance(owner, FunctionType | BuiltinFunctionType | type) else type(owner)
    module = getattr(home, "__module__", None) or "builtins"
    package, name = module.partition(".")[0].lstrip("_"), getattr(function, "__name__", home.__name__)
    if package == "pfcore" and isinstance(function, MethodType):
        return functools.partial(_call_own, function)
    is_library_code = package in _LIBRARIES or package in sys.stdlib_module_names
    if (
        isinstance(function, FunctionType)
        and not is_library_code
        and is_library(None, function.__code__.co_filename)
    ):
        package = "a library"  # the user's function in a wrapper, which may dispatch on types
    elif not is_library_code or package in _TAKE_SYMBOLS.split():
        return function

    def call(*args: Any, **options: Any) -> Any:
        if _holds_symbols([args, options]):
            raise Untraceable(
                f"it passes the state or the time to {name} of {package}, which is not compiled"
            )
        return function(*map(_unviewed, args), **options)

    return call


def _where(condition: Any, yes: Any, no: Any) -> Any:
    note_branch(condition, sys._getframe(1))
    return where(condition, yes, no)


def _call_own(method: Any, *args: Any, **options: Any) -> Any:
    result = method(*args, **options)
    if (
        isinstance(result, Expr)
        and hasattr(type(method.__self__), "log_density")
        and float in types_of(result)
    ):
        return typed(
            result, *types_of(result), np.float64
        )  # a law computes with the numbers that it is given
    _note_types([result])
    return result


def _is_users_function(value: Any) -> bool:
    return isinstance(value, FunctionType) and not is_library(value.__module__, value.__code__.co_filename)


def _is_helper(value: Any) -> bool:
    """A class or an object of the user's that only has attributes and methods, so a View can stand for it."""
    bases = (value if isinstance(value, type) else type(value)).__mro__[:-1]
    members = {name: member for base in bases for name, member in vars(base).items()}
    if any(name in members for name in ("__getitem__", "__iter__", "__add__", "__mul__", "joined_with")):
        return False
    return any(_is_users_function(getattr(member, "__func__", member)) for member in members.values())


def traced(function: FunctionType, joins: bool = True) -> Callable[..., Any]:
    """`function`, able to run on symbols. Its branches are joined when it returns."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if current_trace() is None:
            return run_trace(lambda: call(*args, **options))[0]
        if vars(call) != attributes:
            raise Untraceable(f"it assigns to an attribute of the function {function.__name__}")
        _note_types(args)
        copy = _rebound(function)
        before = _kept(function, copy)
        with _without_source(function.__code__) if copy.__globals__[_AS_WRITTEN] else nullcontext():
            result = _joined(copy, function, args, options) if joins else copy(*args, **options)
        for name, value in _kept(function, copy).items():
            # Filling an empty cache with a constant changes nothing.
            if value is not before[name] and (before[name] is not None or holds_symbols(value)):
                raise _keeps_state(name)
        return result

    attributes = dict(vars(call))
    return call


def _note_types(args: Iterable[Any]) -> None:
    """A number keeps the type that it has on arrival, and those in an array are NumPy's."""
    known = active().types
    for arg in args:
        if isinstance(arg, Expr):
            types_of(arg)
        elif isinstance(arg, np.ndarray) and holds_symbols(arg):
            for item in np.asarray(arg).flat:
                if isinstance(item, Expr) and item.op == "symbol":
                    known.setdefault(item, frozenset([np.float64]))


def _joined(
    copy: FunctionType, original: FunctionType, args: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """The result on all paths. If they cannot be joined here, the caller is run again for each of them."""
    trace, given = active(), [*args, *options.values()]
    if any(map(_can_change, given)) or original.__code__ in trace.branching:
        return copy(*args, **options)
    before = Snapshot(given)

    def one_path() -> Any:
        result = None
        try:
            return (result := copy(*args, **options))
        finally:
            if trace.scope.paths[-1].taken and (before.changed() or aliases(result, before)):
                trace.branching.add(original.__code__)
                raise Restart

    if before.is_complete:
        with suppress(Unjoinable):
            return explore(one_path)
    return copy(*args, **options)


def _without_source(code: CodeType) -> AbstractContextManager[Any]:
    """A function that cannot be rewritten is refused as a whole for what a rewritten one refuses in part."""
    if compares_identity(code):
        raise Untraceable("it tests a number with `is`, which depends on its type; use ==")
    return catching() if catches_errors(code) else nullcontext()


def _keeps_state(name: str) -> PfcoreError:
    return PfcoreError(f"it assigns to {name}, but a model keeps nothing between calls; put it in the state")


@functools.lru_cache(maxsize=1024)
def _assigned_outside(code: CodeType) -> frozenset[str]:
    """The global and nonlocal names that a function assigns to."""
    names: set[str] = set()
    for step in dis.get_instructions(code):
        if step.opname == "STORE_GLOBAL" or (
            step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        ):
            names.add(step.argval)
        elif isinstance(inner := step.argval, CodeType):
            names |= _assigned_outside(inner) - set(code.co_cellvars)
    return frozenset(names)


def _kept(function: FunctionType, copy: FunctionType) -> dict[str, Any]:
    cells = dict(zip(copy.__code__.co_freevars, copy.__closure__ or (), strict=True))
    return {
        name: cells[name].cell_contents if name in cells else copy.__globals__.get(name)
        for name in _assigned_outside(function.__code__)
    }


def call_method(method: Any, law: Any, *args: Any) -> Any:
    """A method of a user's distribution, on symbols."""
    return traced(method)(law if isinstance(law, View) else View(law), *args)


def _can_change(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.flags.writeable
    return type(value) in (list, dict, set)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _with_sets_adapted(code: CodeType) -> CodeType:
    """Python keeps the set of `t in {1, 2}` among a function's constants."""

    def adapted(constant: Any) -> Any:
        if isinstance(constant, CodeType):
            return _with_sets_adapted(constant)
        return Set(constant) if type(constant) is frozenset else constant

    return code.replace(co_consts=tuple(map(adapted, code.co_consts)))


def _rebound(function: FunctionType) -> FunctionType:
    original = function.__globals__
    scope = {name: adapt(original[name]) for name in _names(function.__code__) if name in original}
    scope |= {
        TRACED_SCOPE: True,
        "__builtins__": _BUILTINS,
        "__name__": original.get("__name__"),
        "__package__": original.get("__package__"),
    }
    trace, code = active(), function.__code__
    if rewrites := not trace.unrolled and not f"{function.__module__}".startswith("pfcore."):
        code = rewritten_code(function, joins_early := trace.may_join_early and "rng" in code.co_varnames)
        trace.joined_early |= joins_early
    scope[_AS_WRITTEN] = rewrites and code is function.__code__
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    closure = tuple(_rebound_cell(cells[name]) for name in code.co_freevars)
    defaults = tuple(map(adapt, function.__defaults__ or ()))
    copy = FunctionType(_with_sets_adapted(code), scope, function.__name__, defaults, closure)
    copy.__kwdefaults__ = adapt(function.__kwdefaults__)
    return copy


def _rebound_cell(cell: CellType) -> CellType:
    try:
        return CellType(adapt(cell.cell_contents))
    except ValueError:
        return cell


def _super(*args: Any) -> Any:
    if not args:
        frame = sys._getframe(1)
        args = (frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]])
    cls, owner = args
    cls = _unviewed(cls)
    return View(super(cls, owner._target), owner) if isinstance(owner, View) else super(cls, owner)


def _type_of(value: Any) -> Any:
    kind = type(_unviewed(value))
    return _STAND_FOR.get(kind) or adapt(kind)


_STAND_FOR = {Array: np.ndarray, List: list, Tuple: tuple, Dict: dict, Set: set}
_BUILTINS = {
    **BUILTINS,
    "super": _super,
    "type": type_stand_in(_type_of),
    "__callee__": callee,
    "__import__": lambda *args, **options: adapt(builtins.__import__(*args, **options)),
}
HANDLERS["method"] = call_method
