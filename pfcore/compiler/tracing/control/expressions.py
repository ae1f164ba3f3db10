"""Evaluate subscripts, look-ups in sets and dicts, `is` and the body of a `try` when they involve symbols."""

import functools
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from pfcore.compiler.tracing.array_operations import position_in
from pfcore.compiler.tracing.arrays import Array, Indexable, Unchanging, holds_symbols, look_up
from pfcore.compiler.tracing.branches import join, require
from pfcore.compiler.tracing.context import Unjoinable, Untraceable, active, digest_forms
from pfcore.compiler.tracing.graph import Expr, Value, apply

_LIBRARIES = ("numpy", "scipy", "pandas")


def _package(module: str | None) -> str:
    return f"{module}".partition(".")[0]


def identical(a: Any, b: Any) -> bool:
    numbers = Expr | int | float | np.generic
    if Expr in (type(a), type(b)) and isinstance(a, numbers) and isinstance(b, numbers):
        raise Untraceable(
            "it tests a number with `is`, which depends on its type; use == or the condition itself"
        )
    return a is b


@contextmanager
def catching() -> Iterator[None]:
    """Compiled arithmetic gives NaN or an infinity where Python raises, so the handler would be missed."""
    trace = active()
    before = trace.fallible
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        frames = traceback.walk_tb(error.__traceback__)
        in_library = any(_package(frame.f_globals.get("__name__")) in _LIBRARIES for frame, _ in frames)
        if in_library or "Expr" in str(error):
            trace.fallible += 1  # perhaps it only failed to take a symbol
        raise
    finally:
        if trace.fallible != before:
            raise Untraceable("it catches errors of a calculation on the state or the time; test with `if`")


def _matches(wanted: Any, key: Any) -> Value:
    if isinstance(wanted, tuple) and isinstance(key, tuple) and len(wanted) == len(key):
        return functools.reduce(functools.partial(apply, "logical_and"), map(_matches, wanted, key), 1.0)
    if any(isinstance(item, str | tuple | None) for item in (wanted, key)):
        return float(type(wanted) is type(key) and wanted == key)
    return apply("equal", wanted, key)


def _among(wanted: Any, keys: Iterable[Any]) -> Value:
    # Sorted, because a set's order may differ between processes, and the graph is a model's identity.
    matches = (_matches(wanted, key) for key in sorted(keys, key=repr))
    return functools.reduce(functools.partial(apply, "logical_or"), matches, 0.0)


class Set(frozenset):  # type: ignore[type-arg]
    """A set in which a symbol is looked up by comparing it with each key in turn, as in a Dict."""

    def __contains__(self, wanted: Any) -> Any:
        return _among(wanted, self) if holds_symbols(wanted) else super().__contains__(wanted)


class Dict(Unchanging, dict):  # type: ignore[type-arg]
    def __contains__(self, wanted: Any) -> Any:
        return _among(wanted, self) if holds_symbols(wanted) else super().__contains__(wanted)

    def get(self, wanted: Any, default: Any = None) -> Any:
        if not holds_symbols(wanted):
            return super().get(wanted, default)
        if default is None:  # None and a number cannot be joined, so the caller's paths part here
            return self[wanted] if _among(wanted, self) else None
        for key, value in self.items():
            default = join(_matches(wanted, key), value, default)
        return default

    def __getitem__(self, wanted: Any) -> Any:
        if not holds_symbols(wanted) or not self:
            return super().__getitem__(wanted)
        if isinstance(wanted, tuple):
            require(_among(wanted, self), "a key is not in the dict")
        else:
            require(_among(wanted, self), "the key {value} is not in the dict", wanted)
        return self.get(wanted, next(iter(self.values())))


def subscript(container: Any, index: Any) -> Any:
    if not holds_symbols(index) or isinstance(container, Array | Indexable | Dict):
        return container[index]
    if _package(type(container).__module__) == "pandas":
        return _in_pandas(container, index)
    if type(container) is dict:
        return Dict(container)[index]
    if isinstance(container, Mapping):
        raise Untraceable(
            f"it uses the state or the time as a key of a {type(container).__name__}; use a dict"
        )
    if isinstance(container, np.ndarray):
        active().restructured = True
        return look_up(container, index)
    if isinstance(container, list | tuple) and isinstance(index, Expr) and container:
        position = position_in(index, len(container))
        with suppress(Unjoinable):
            *others, chosen = map(_unchangeable, container)
            for k, item in enumerate(others):
                chosen = join(position == k, item, chosen)
            active().restructured = True
            return _unchangeable(chosen)
        if not digest_forms.get():  # the items are of different kinds, so each has a path of its own
            return container[apply("minimum", apply("maximum", position, 0), len(container) - 1)]
    return container[index]


def _unchangeable(item: Any) -> Any:
    """Make a chosen item read-only. It is a copy, so a change to it would be lost."""
    if isinstance(item, np.ndarray):
        item = item.view()
        item.flags.writeable = False
    if type(item) is dict:
        return Dict({key: _unchangeable(value) for key, value in item.items()})
    return tuple(map(_unchangeable, item)) if type(item) in (list, tuple) else item


class _Row:
    """A table's row at a symbolic place. It can only be asked for a column by name."""

    def __init__(self, table: Any, indexer: str, index: Expr) -> None:
        self._table, self._indexer, self._index = table, indexer, index

    def __getitem__(self, column: Any) -> Any:
        if not isinstance(column, str) or column not in self._table:
            raise Untraceable("it takes a whole row of a table; choose the column first")
        return _in_pandas(getattr(self._table[column], self._indexer), self._index)

    def __getattr__(self, name: str) -> Any:
        # A series's own attribute, such as `size`, hides a column of that name.
        return self[None if hasattr(self._table.iloc[:, 0], name) else name]


def _in_pandas(container: Any, index: Any) -> Any:
    """A series by label; or a series or a table through loc, at, iloc or iat."""
    is_indexer = type(container).__name__.endswith("Indexer")
    data = container.obj if is_indexer else container
    if is_indexer and data.ndim == 2 and container.name in ("iloc", "loc") and isinstance(index, Expr):
        return _Row(data, container.name, index)
    if is_indexer and container.name in ("iloc", "iat"):
        return look_up(data.to_numpy(dtype=float), index)
    if data.ndim == 2 and isinstance(index, tuple) and not holds_symbols(index[1]):
        data, index = data[index[1]], index[0]
    if data.ndim != 1 or not isinstance(index, Expr) or data.index.dtype.kind not in "iuf":
        raise Untraceable("it looks a row up by a label that is not a number; use .iloc or .to_numpy()")
    labels, values = data.index.to_numpy(), data.to_numpy(dtype=float)
    if not (len(labels) and (np.diff(labels) == 1).all()):
        return Dict(zip(labels.tolist(), values.tolist(), strict=True))[index]
    require((index >= labels[0]) & (index <= labels[-1]), "the label {value} is not in the series", index)
    return look_up(values, index - float(labels[0]))
