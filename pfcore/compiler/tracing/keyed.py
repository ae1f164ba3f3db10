"""Sets and dicts that a symbol can be looked up in. It is compared with each key in turn."""

import functools
from collections.abc import Iterable
from typing import Any

from pfcore.compiler.tracing.arrays import Unchanging, holds_symbols
from pfcore.compiler.tracing.branches import join, require
from pfcore.compiler.tracing.graph import Value, apply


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
