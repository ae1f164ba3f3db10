"""The variables that a turn of a loop can reach, so that it can be taken again, or on other values."""

import functools
from collections.abc import Callable, Iterator, Sequence
from types import BuiltinMethodType, CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from pfcore.compiler.tracing.arrays import Indexable, Unchanging, like
from pfcore.compiler.tracing.branches import NO_VALUE
from pfcore.compiler.tracing.changes import containers_by_name, containers_in, is_watched, overlap, watch
from pfcore.compiler.tracing.context import TRACED_SCOPE
from pfcore.compiler.tracing.graph import Expr
from pfcore.dispatch import Value
from pfcore.distributions.base import Distribution

_NUMBERS = (Expr, float, int, np.number, np.bool_)
_TWO_NAMES = "it changes a list or an array that got a second name in a loop or a branch; use a copy"
_LARGEST_CONSTANT = 256
"""A larger table that cannot be written to is never a loop's variable."""


def _items(value: Any) -> list[Any] | None:
    """The members of a container whose numbers may change."""
    if isinstance(value, np.ndarray):
        fixed = not value.flags.writeable and value.size > _LARGEST_CONSTANT
        return None if fixed or np.asarray(value).dtype.kind not in "biufO" else list(np.asarray(value).flat)
    if isinstance(value, Indexable | Unchanging) and len(value) > _LARGEST_CONSTANT:  # type: ignore[arg-type]
        return None
    if isinstance(value, Distribution):
        return value.numbers()
    return (
        list(value)
        if isinstance(value, list | tuple)
        else list(value.values())
        if type(value) is dict
        else None
    )


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of nested containers, with `change` applied to each item that is not itself a container."""
    if (items := _items(value)) is None:
        return change(value)
    if isinstance(value, Distribution):
        return value.mapped(change)
    items = [mapped(item, change) for item in items]
    if isinstance(value, np.ndarray):
        return like(value, items)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(items)
    return dict(zip(value, items, strict=True)) if isinstance(value, dict) else items


def leaves(value: Any) -> list[Any]:
    items = _items(value)
    return [value] if items is None else [leaf for item in items for leaf in leaves(item)]


def with_leaves(value: Any, new: Sequence[Any]) -> Any:
    rest = iter(new)
    return mapped(value, lambda _: next(rest))


def is_number(value: Any) -> bool:
    return isinstance(value, _NUMBERS)


def is_same(a: Value, b: Value) -> bool:
    numbers = is_number(a) and is_number(b) and not isinstance(a, Expr) and not isinstance(b, Expr)
    return a is b or (numbers and float(a).hex() == float(b).hex())


def _is_mutable(value: Any) -> bool:
    return type(value) in (list, dict) or (isinstance(value, np.ndarray) and value.flags.writeable)


def _overwrite(target: Any, items: Sequence[Any], keys: Any) -> None:
    if isinstance(target, np.ndarray):
        np.asarray(target)[...] = np.asarray(like(target, items))
    elif isinstance(target, list):
        target[:] = items
    else:
        pairs = list(zip(keys, items, strict=True))
        target.clear()
        target.update(pairs)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return NO_VALUE


def _fill(cell: CellType, value: Any) -> None:
    cell.cell_contents = value
    if value is NO_VALUE:
        del cell.cell_contents


def _hides_state(value: Any) -> bool:
    """True for an iterator or an object that the method made, since a change to one cannot be undone."""
    if isinstance(value, Iterator | set | SimpleNamespace | bytearray):
        return True
    if isinstance(value, MethodType | BuiltinMethodType | functools.partial):
        return bool(containers_in(value)) or _hides_state(getattr(value, "__self__", None))
    library = type(value).__module__.partition(".")[0] in (
        "pfcore",
        "builtins",
        "numpy",
        "pandas",
        "functools",
    )
    return not library and not isinstance(value, type)


def _local_functions(value: Any) -> list[FunctionType]:
    found = [] if isinstance(value, np.ndarray | Distribution) else leaves(value)
    return [item for item in found if isinstance(item, FunctionType) and TRACED_SCOPE in item.__globals__]


class Variables:
    """The variables that a turn can reach, with the values that they had before it."""

    def __init__(self, turn: FunctionType) -> None:
        self.cells = list(turn.__closure__ or ())
        for cell in self.cells:  # it grows: a local function may assign to the variables around it
            for inner in _local_functions(_contents(cell)):
                self.cells += [
                    item for item in inner.__closure__ or () if all(item is not c for c in self.cells)
                ]
        self._objects = list(map(_contents, self.cells))
        self._containers: list[tuple[Any, list[Any], list[Any]]] = []
        for value in self._objects:
            self._note(value)
        #: Copies of their values.
        self.values = [mapped(value, lambda leaf: leaf) for value in self._objects]
        self.leaves = list(map(leaves, self.values))
        #: Those that some turn has bound to another object. The others change in place, if at all.
        self.rebound: set[int] = set()
        #: Those in which some turn has put another container, so that joining the paths makes copies.
        self.copied: set[int] = set()
        #: For each, the containers in it that have had a second name at the end of some turn.
        self.shared: dict[int, list[Any]] = {}
        self._held = list(map(containers_in, self._objects))
        if any(len(held) > 1 for held in self._held):
            self._note_sharing()

    def _note_sharing(self) -> None:
        named = None
        for k, value in enumerate(map(_contents, self.cells)):
            if not isinstance(value, FunctionType) and (held := containers_in(value)):
                named = named or containers_by_name()
                if list(map(id, held)) != list(map(id, self._held[k])):
                    self.copied.add(k)
                for item in held:
                    if is_watched(item) or sum(overlap(item, other) for other in named) > 1:
                        self.shared.setdefault(k, []).append(item)

    def _note(self, value: Any) -> None:
        items = _items(value)
        if items is not None and _is_mutable(value):
            self._containers.append((value, items, list(value) if type(value) is dict else []))
        for item in items or ():
            if not is_number(item):
                self._note(item)

    @property
    def hide_state(self) -> bool:
        return any(_hides_state(leaf) for found in self.leaves for leaf in found if not is_number(leaf))

    def restore(self) -> None:
        for cell, value in zip(self.cells, self._objects, strict=True):
            _fill(cell, value)
        for container in self._containers:
            _overwrite(*container)

    def read(self) -> list[Any]:
        """Copies of their present values. One that has not changed is the copy in `values`."""
        self._note_sharing()
        found = []
        for k, value in enumerate(map(_contents, self.cells)):
            now = leaves(value)
            if value is not self._objects[k]:
                self.rebound.add(k)
            same = value is self._objects[k] and len(now) == len(self.leaves[k])
            same = same and all(map(is_same, now, self.leaves[k]))
            found.append(self.values[k] if same else with_leaves(value, now))
        return found

    def write(self, values: Sequence[Any]) -> None:
        """Give the variables these values. A copy cannot follow changes to its original, so none may come."""
        self.restore()
        parted = [k for k in self.shared if k in self.copied]
        watch([item for k in parted for item in self.shared[k]], _TWO_NAMES)
        for k, value in enumerate(values):
            if value is not self.values[k]:
                fresh = mapped(value, lambda leaf: leaf)
                _fill(self.cells[k], fresh if k in self.rebound else _in_place(self._objects[k], fresh))
        watch([_contents(self.cells[k]) for k in parted], _TWO_NAMES)


def _in_place(target: Any, value: Any) -> Any:
    """`target` holding `value`, so that other names for it see the change; or `value` if it cannot."""
    old, new = _items(target), _items(value)
    if old is None or new is None or not (_is_mutable(target) or type(target) is tuple):
        return value
    items = list(map(_in_place, old, new)) if len(old) == len(new) else new
    if type(target) is tuple:
        return tuple(items)
    _overwrite(target, items, value)
    return target
