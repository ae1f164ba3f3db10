"""Detect when traced code changes an object in a way that the graph would not show.

The tracer runs a function once for each of its paths, and joins the results into new objects. That equals
Python only if no path changes what a later one reads, and if nobody can tell a joined object from the
originals. This module lets the tracer test both.
"""

import functools
import itertools
import sys
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from enum import Enum
from types import BuiltinMethodType, CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from pfcore.compiler.tracing.context import TRACED_SCOPE, Untraceable, active, users_place
from pfcore.compiler.tracing.graph import Expr

_CONSTANTS = (Expr, int, float, complex, str, bytes, np.generic, range, slice, ModuleType, Enum)
_UNCHANGING_PACKAGES = ("pfcore", "numpy", "scipy", "pandas", "xarray", "numba", "pathlib")
"""A model only reads the objects of these packages, apart from arrays and distributions."""
_LARGEST_WATCHED = 4096
"""A larger table of the user's is taken to be constant, since comparing it on every path would be slow."""


def _members(value: Any) -> dict[Any, Any] | None:
    """What an object holds, by place or by name. None if it can never change and holds nothing that can."""
    if value is None or isinstance(value, _CONSTANTS) or _is_stand_in(value):
        return None
    if isinstance(value, type):
        package = value.__module__.partition(".")[0]
        if package in _UNCHANGING_PACKAGES or package in sys.stdlib_module_names:
            return None
        return {
            name: item for name, item in vars(value).items() if isinstance(item, Expr | int | float | list)
        }
    if isinstance(value, np.ndarray):
        return {} if value.flags.writeable else None
    if isinstance(value, list | tuple | deque | set | frozenset | bytearray):
        return dict(enumerate(value))
    if isinstance(value, dict):
        return dict(dict.items(value))
    if isinstance(value, FunctionType):
        is_local = TRACED_SCOPE in value.__globals__
        return dict(enumerate([*(value.__closure__ or ()), value.__defaults__])) if is_local else None
    if isinstance(value, MethodType | BuiltinMethodType):
        return {0: value.__self__}
    if isinstance(value, functools.partial):
        return dict(enumerate([value.func, *value.args, *value.keywords.values()]))
    if isinstance(value, CellType):
        try:
            return {0: value.cell_contents}
        except ValueError:
            return {}
    if type(value).__module__.partition(".")[0] in _UNCHANGING_PACKAGES and not hasattr(
        type(value), "joined_with"
    ):
        return None
    slots = (
        name
        for base in type(value).__mro__
        for name, member in vars(base).items()
        if isinstance(member, MemberDescriptorType) and not name.startswith("__")
    )
    return getattr(value, "__dict__", {}) | {name: getattr(value, name, None) for name in slots}


def _is_stand_in(value: Any) -> bool:
    """Whether this is one of pfcore's read-only copies of a user's list or dict."""
    return isinstance(value, list | dict | frozenset) and type(value).__module__.startswith("pfcore.")


def _reachable(roots: Iterable[Any], largest: float) -> Iterator[tuple[Any, dict[Any, Any]]]:
    """Yield each mutable object that can be reached from the roots, together with its members."""
    stack, seen = list(roots), {}
    while stack:
        value = stack.pop()
        if id(value) in seen or (isinstance(value, list | tuple | dict) and len(value) > largest):
            continue
        if (members := _members(value)) is not None:
            seen[id(value)] = value
            stack += members.values()
            yield value, members


def _bits(array: np.ndarray) -> bytes:
    return np.asarray(array).tobytes()  # for an array of symbols, their addresses


class Snapshot:
    """A record of the present state of everything that can be reached from some objects."""

    def __init__(self, roots: Iterable[Any], largest: float = np.inf) -> None:
        self.objects = list(_reachable(roots, largest))
        arrays = (item for item, _ in self.objects if isinstance(item, np.ndarray) and item.size <= largest)
        self._arrays = [(array, np.asarray(array).copy()) for array in arrays]

    @property
    def is_complete(self) -> bool:
        """False if there is an iterator, whose position cannot be read."""
        return not any(isinstance(item, Iterator) for item, _ in self.objects)

    def changed(self) -> bool:
        for item, before in self.objects:
            now = _members(item) or {}
            if any(key not in now or not _is_same(now[key], value) for key, value in before.items()):
                return True
            # An object may fill a cache with a constant.
            is_container = not hasattr(item, "__dict__") or isinstance(item, dict | list)
            if any(is_container or isinstance(now[key], Expr) for key in now.keys() - before.keys()):
                return True
        return any(_bits(array) != _bits(before) for array, before in self._arrays)

    def restore(self) -> None:
        """Undo the changes, so that no symbol stays in an object of the user's."""
        for array, values in self._arrays:
            np.asarray(array)[...] = values
        for item, before in self.objects:
            if isinstance(item, list | deque):
                item.clear()
                item.extend(before.values())
            elif isinstance(item, type):
                for name, value in before.items():
                    if vars(item).get(name) is not value:
                        setattr(item, name, value)
            elif isinstance(item, dict) or (hasattr(item, "__dict__") and not callable(item)):
                target = item if isinstance(item, dict) else vars(item)
                target.clear()
                target.update(before)


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) is int and a == b)


def containers_in(value: Any) -> list[Any]:
    """The lists, dicts and arrays in a value that can be written to. Joining paths copies them."""
    return [item for item, _ in _reachable([value], np.inf) if isinstance(item, list | dict | np.ndarray)]


def overlap(one: Any, other: Any) -> bool:
    """Whether a change to one container would show in the other."""
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.shares_memory(np.asarray(one), np.asarray(other))
    return one is other


def is_watched(container: Any) -> bool:
    return any(overlap(container, item) for watch, *_ in active().watches for item, _ in watch.objects)


def aliases(result: Any, before: Snapshot) -> bool:
    """Whether a container in the result of a function is also known by another name."""
    found, others = containers_in(result), [item for item, _ in before.objects]
    if any(is_watched(item) or any(overlap(item, old) for old in others) for item in found):
        return True
    held = Counter(id(member) for _, members in _reachable([result], np.inf) for member in members.values())
    arrays = itertools.combinations((item for item in found if isinstance(item, np.ndarray)), 2)
    return any(held[id(item)] > 1 for item in found) or any(itertools.starmap(overlap, arrays))


def containers_by_name() -> list[Any]:
    """The containers in all variables of the user's running functions, once for each name that they have."""
    found, frame = {}, sys._getframe()
    while frame := frame.f_back:  # type: ignore[assignment]
        if TRACED_SCOPE in frame.f_globals:
            for name, value in frame.f_locals.items():
                if not name.startswith("__") and not isinstance(value, FunctionType):
                    found[id(frame.f_globals), name] = value
    return [item for value in found.values() for item in containers_in(value)]


def watch(roots: Iterable[Any], problem: str, largest: float = np.inf) -> None:
    """Refuse the trace if anything that can be reached from these objects changes from now on."""
    if (snapshot := Snapshot(roots, largest)).objects:
        active().watches.append((snapshot, problem, users_place()))


def watch_shared(value: Any) -> None:
    """Watch an object that outlives the call, such as a global, and that traced code gets as it is."""
    if id(value) not in (shared := active().shared):
        shared[id(value)] = value
        watch([value], f"it changes a {type(value).__name__} that it did not make itself", _LARGEST_WATCHED)


def check_watches() -> None:
    for snapshot, problem, place in active().watches:
        if snapshot.changed():
            snapshot.restore()
            raise Untraceable(problem, place)
