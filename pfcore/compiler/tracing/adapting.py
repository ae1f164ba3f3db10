"""Make copies of the user's functions in which `math`, `numpy` and the builtins accept symbols.

Nothing that the user owns is changed: a copy gets its own globals and closure. All that a copy reads from
outside passes through `adapt`, and all that it calls passes through `callee`. Between them they let a symbol
reach only code that is known to treat it as the number that it stands for.
"""

import builtins
import dis
import functools
import inspect
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from pfcore.compiler.tracing.array_calls import is_array_function
from pfcore.compiler.tracing.arrays import Array, List, Tuple, holds_symbols
from pfcore.compiler.tracing.branches import Restart, explore, run_trace
from pfcore.compiler.tracing.changes import Snapshot, aliases, watch_shared
from pfcore.compiler.tracing.context import TRACED_SCOPE, Unjoinable, Untraceable, active, current_trace
from pfcore.compiler.tracing.control.expressions import Dict, Set, catching
from pfcore.compiler.tracing.control.rewriting import catches_errors, compares_identity, rewritten_code
from pfcore.compiler.tracing.graph import HANDLERS, Expr
from pfcore.compiler.tracing.libraries import (
    call_numpy,
    construct,
    contains_symbols,
    guarded,
    is_library,
    is_users_class,
    is_users_function,
    names_in,
    note_types,
)
from pfcore.compiler.tracing.stand_ins import BUILTINS, Float64, call_math, type_stand_in
from pfcore.errors import PfcoreError

_LISTED = (int, float, list, tuple, Expr)
_AS_WRITTEN = "__as_written__"


class View:
    """An object or a module, seen from traced code."""

    def __init__(self, target: Any, owner: "View | None" = None) -> None:
        self.__dict__.update(_target=target, _owner=owner or self)

    def __getattr__(self, name: str) -> Any:
        member = getattr(type(self._target), name, None)
        getter: Any = (
            member.func if isinstance(member, functools.cached_property) else getattr(member, "fget", None)
        )
        if is_users_function(getter) and contains_symbols(getattr(self._target, "__dict__", {})):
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
"""Each helper object has one view, found by its id, so that `is` works on views as on their objects."""


class _NumPy(View):
    def __getattr__(self, name: str) -> Any:
        value = getattr(self._target, name)
        if isinstance(value, ModuleType):
            return adapt(value)
        if is_array_function(value):
            return functools.partial(call_numpy, value)
        return Float64 if value is np.float64 else value


class _Random:
    def __getattr__(self, name: str) -> Any:
        if name == "Generator":  # in an annotation
            return np.random.Generator
        raise PfcoreError(
            "it draws random numbers of its own; ask for `rng` and draw from that, or return a distribution"
        )


def adapt(value: Any) -> Any:
    """Return what traced code receives when it reads `value` from a global, a closure or an attribute."""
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
        return (
            value if value.__name__.startswith("pfcore.") and is_library(value.__name__, "?") else View(value)
        )
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return _Random()
    if is_users_function(value):
        return traced(value)
    if isinstance(value, MethodType) and is_users_function(value.__func__):
        return functools.partial(adapt(value.__func__), adapt(value.__self__))
    if type(value) is functools.partial:
        named = {name: adapt(item) for name, item in value.keywords.items()}
        return functools.partial(adapt(value.func), *map(adapt, value.args), **named)
    if callable(value) and getattr(value, "__module__", None) == "math":
        return functools.partial(call_math, value)
    if is_array_function(value):
        return functools.partial(call_numpy, value)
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
    if inspect.isroutine(value) and isinstance(getattr(value, "__self__", None), ModuleType | None):
        return guarded(value, _unviewed)
    if current_trace():
        watch_shared(value)
    return value


def callee(function: Any) -> Any:
    """Return what traced code actually calls where the user wrote a call of `function`."""
    plain = getattr(function, "__func__", function) if isinstance(function, MethodType) else function
    if isinstance(plain, FunctionType):
        scope = plain.__globals__
        if TRACED_SCOPE in scope:
            return function
        if not is_library(scope.get("__name__"), plain.__code__.co_filename):
            # A function in a list, or a method of an object that traced code made.
            copy = traced(plain, joins=False)
            return copy if plain is function else MethodType(copy, function.__self__)
    if isinstance(function, type) and is_users_class(function):
        return functools.partial(construct, function)
    if getattr(function, "__module__", None) == "math":
        return functools.partial(call_math, function)
    return guarded(function, _unviewed)


def _is_helper(value: Any) -> bool:
    """Whether this is a user's class or object with only attributes and methods, for which a View
    can stand.
    """
    bases = (value if isinstance(value, type) else type(value)).__mro__[:-1]
    members = {name: member for base in bases for name, member in vars(base).items()}
    if any(name in members for name in ("__getitem__", "__iter__", "__add__", "__mul__", "joined_with")):
        return False
    return any(is_users_function(getattr(member, "__func__", member)) for member in members.values())


def traced(function: FunctionType, joins: bool = True) -> Callable[..., Any]:
    """Return a version of `function` that runs on symbols and joins its branches when it returns."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if current_trace() is None:
            return run_trace(lambda: call(*args, **options))[0]
        note_types(args)
        copy = _rebound(function)
        before = _kept(function, copy)
        with _without_source(function.__code__) if copy.__globals__[_AS_WRITTEN] else nullcontext():
            result = _joined(copy, function, args, options) if joins else copy(*args, **options)
        for name, value in _kept(function, copy).items():
            # Filling an empty cache with a constant changes nothing.
            if value is not before[name] and (before[name] is not None or holds_symbols(value)):
                raise _keeps_state(name)
        return result

    return call


def _joined(
    copy: FunctionType, original: FunctionType, args: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Join the results of all paths. If they cannot be joined here, the caller runs again for each path."""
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


def _with_sets_adapted(code: CodeType) -> CodeType:
    """Python keeps the set of `t in {1, 2}` among a function's constants."""

    def adapted(constant: Any) -> Any:
        if isinstance(constant, CodeType):
            return _with_sets_adapted(constant)
        return Set(constant) if type(constant) is frozenset else constant

    return code.replace(co_consts=tuple(map(adapted, code.co_consts)))


def _rebound(function: FunctionType) -> FunctionType:
    original = function.__globals__
    scope = {name: adapt(original[name]) for name in names_in(function.__code__) if name in original}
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
