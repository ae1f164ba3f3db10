"""NumPy's arrays in traced code, which may hold symbols or be indexed by them.

An array that a method makes keeps its elements as objects, so NumPy itself gives slices, views and
assignments their meaning. Beside them it keeps the dtype that it would have in plain Python. A method that
is not listed here is refused on symbols, and `array_calls` does the same for functions.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import numpy as np

from pfcore.compiler.tracing import array_operations as operations
from pfcore.compiler.tracing.array_operations import MOST_ELEMENTS, has_symbols, shaped
from pfcore.compiler.tracing.context import Untraceable
from pfcore.compiler.tracing.graph import HANDLERS, Expr, apply
from pfcore.compiler.tracing.number_types import typed, types_of
from pfcore.dispatch import Symbolic, Value, is_constant, take
from pfcore.errors import PfcoreError

Kinds = frozenset[type]
"""The types that an array's elements may have. There are several if they depend on the path or the state."""

_BY_RANK = (np.bool_, np.int64, np.float64)
BOOL, INT, FLOAT = (frozenset([kind]) for kind in _BY_RANK)
_IN_NUMPY = {bool: np.bool_, int: np.int64, float: np.float64}


class Array(np.ndarray, Symbolic):
    """A NumPy array inside traced code. A model's parameter, or a very large table, keeps NumPy's storage."""

    kinds: Kinds = FLOAT
    #: Of a copy that stands for a view: the array that it came from, and the index.
    origin: tuple[np.ndarray, Any] | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.kinds = getattr(source, "kinds", FLOAT)

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        if (own := np.asarray(self).dtype) != np.object_:
            return own
        if len(self.kinds) > 1:
            raise Untraceable("it asks for the dtype of an array that may hold integers or floats")
        return np.dtype(next(iter(self.kinds)))

    def dispatch(self, op: str, args: Sequence[Any]) -> Value:
        if op in ("method", "pack", "lifted"):
            return HANDLERS[op](*args)
        if op == "take":
            return lifted(functools.partial(take, plain(args[0])), args[1])
        return apply(op, *args)

    def __getitem__(self, index: Any) -> Any:
        if type(index) is not int and holds_symbols(index):
            return look_up(self, index)
        found = super().__getitem__(plain(index))
        if isinstance(found, np.ndarray) or np.asarray(self).dtype != object:
            return found
        return _element(found, self.kinds)

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.origin:
            _write_through(self, index, value)
            return
        if isinstance(value, Array) and value.origin and value.origin[0] is self and value.origin[1] is index:
            return  # the last step of a[k] += b
        target = for_writing(self, holds_symbols([index, value]))
        if target.dtype != object:
            target[plain(index)] = plain(value)
            return
        values = storage(converted(value, self.kinds))
        if not holds_symbols(index):
            target[plain(index)] = values if values.ndim else values.item()
        elif not _is_mask(index):
            target[...] = operations.assigned(target, _entries(index), values)
        elif values.ndim or np.shape(index) != self.shape[: np.ndim(index)]:
            raise Untraceable("it assigns an array through a mask that depends on the state; use np.where")
        else:
            mask = storage(index).reshape(np.shape(index) + (1,) * (self.ndim - np.ndim(index)))
            target[...] = operations.mapped(functools.partial(apply, "where"), mask, values, target)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return HANDLERS["ufunc"](ufunc, method, args, options)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        return HANDLERS["function"](function, args, options)

    def __repr__(self) -> str:
        return repr(plain(self))

    def __str__(self) -> str:
        return str(plain(self))

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:  # type: ignore[override]
        return HANDLERS["function"](np.array, [self, dtype], {"copy": copy or None})

    def copy(self, order: Any = "C") -> Any:
        return HANDLERS["function"](np.array, [self], {"order": order})

    def flatten(self, order: Any = "C") -> Any:
        return self.ravel(order).copy()

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, axis: int = -1) -> None:  # type: ignore[override]
        self[...] = np.sort(self, axis)

    def item(self, *place: Any) -> Any:
        found = self.ravel()[place] if len(place) == 1 else (self if place else self.reshape(()))[place]
        if not isinstance(found, Expr):
            return found.item()
        return typed(found, *(own for own, kind in _IN_NUMPY.items() if kind in kinds_of(self)))

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.ndim > 1 else list(map(self.item, range(self.size)))

    def view(self, *args: Any, **options: Any) -> Any:
        return _refuse("view of another type") if args or options else super().view()

    @property
    def flat(self) -> Any:  # type: ignore[override]
        return _snapshot(self.flatten(), self, None)

    def __copy__(self, *_: Any) -> Any:
        return self.copy("K")

    __deepcopy__ = __copy__


def _refuse(name: str, *_: Any, **__: Any) -> NoReturn:
    raise Untraceable(f"an array's {name} has no compiled form")


def _as_function(name: str) -> Callable[..., Any]:
    return lambda *args, **options: HANDLERS["function"](getattr(np, name), args, options)


def _on_constants(name: str) -> property:
    def read(self: Array) -> Any:
        if holds_symbols(self) or name in ("base", "ctypes", "data", "resize", "setfield"):
            _refuse(name)
        found = getattr(read_only(self), name)
        return functools.partial(call_on_constants, found) if callable(found) else wrap(found)

    return property(read)


_ARRANGING = "T mT ndim shape size flags setflags itemsize real ravel reshape squeeze swapaxes transpose"
_FUNCTION_METHODS = """
    all any argmax argmin clip conj conjugate cumprod cumsum diagonal dot max mean min prod put repeat round
    searchsorted std sum take trace var
"""
for _name in {name for name in vars(np.ndarray) if name[0] != "_"} - {*vars(Array), *_ARRANGING.split()}:
    setattr(Array, _name, (_as_function if _name in _FUNCTION_METHODS.split() else _on_constants)(_name))


class Indexable:
    """Lets a list or tuple of numbers be indexed by a symbol."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Expr):
            return _python_item(self, index)
        return super().__getitem__(index)  # type: ignore[misc]


def _python_item(items: Any, index: Expr) -> Any:
    """The item keeps Python's types: a list stays a list, and a number does not become NumPy's."""
    table = np.array(items, object)
    kinds = {kind for item in table.flat for kind in types_of(item)}

    def restored(found: Any, example: Any) -> Any:
        if not isinstance(example, list | tuple):
            return typed(found, *kinds)
        return (List if isinstance(example, list) else Tuple)(map(restored, found, example))

    return restored(operations.looked_up(table, _entries(index))[()], next(iter(items)))


class Unchanging:
    """Traced code has a copy of the user's list or dict, so a change to it would be lost."""

    def __setitem__(self, *_: Any, **__: Any) -> Any:
        raise PfcoreError(
            "it changes a list or dict, but a model keeps nothing between calls; put it in the state"
        )

    append = extend = insert = pop = update = setdefault = remove = clear = __delitem__ = __setitem__


class List(Unchanging, Indexable, list):  # type: ignore[type-arg]
    pass


class Tuple(Indexable, tuple):  # type: ignore[type-arg]
    pass


def holds_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return has_symbols(np.asarray(value))
    if isinstance(value, slice):
        return False  # NumPy asks for its ends as integers, which follows a path for each
    return any(map(holds_symbols, value)) if isinstance(value, list | tuple) else isinstance(value, Expr)


def storage(value: Any) -> np.ndarray:
    """The elements of an array, a list or a number, in a plain ndarray. An array's are not copied."""
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    if not holds_symbols(value):
        return np.asarray(plain(value))
    objects = np.array(value, object)
    if any(isinstance(item, list | tuple | np.ndarray) for item in objects.flat):
        raise ValueError("the parts of an array have different lengths")
    return shaped(list(map(_bare, objects.flat)), objects.shape)


def _bare(item: Any) -> Any:
    """Strip the operations that `typed` adds to a number, so that it can be packed with its neighbours."""
    while isinstance(item, Expr) and item.op in ("multiply", "logical_or"):
        if not is_constant(item.args[1], item.op == "multiply"):
            break
        item = item.args[0]
    return item


def kinds_of(value: Any) -> Kinds:
    """The types that the elements of np.array(value) may have."""
    if isinstance(value, Array) and storage(value).dtype == object:
        return value.kinds
    if isinstance(value, Expr):
        return frozenset(_IN_NUMPY.get(kind, kind) for kind in types_of(value))
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = value.flat if isinstance(value, np.ndarray) else value
        return promoted(*set(map(kinds_of, items)))
    return frozenset([np.asarray(value).dtype.type])


def promoted(*kinds: Kinds) -> Kinds:
    return frozenset(np.result_type(*types).type for types in itertools.product(*kinds)) if kinds else FLOAT


def supported(kinds: Kinds) -> Kinds:
    for kind in kinds - set(_BY_RANK):
        raise Untraceable(f"it computes in {np.dtype(kind)}, and compiled code in float64, int64 and bool")
    return kinds


def _element(item: Value, kinds: Kinds) -> Value:
    if isinstance(item, Expr):
        return typed(item, *kinds)
    return max(kinds, key=_BY_RANK.index)(item)


def array_of(items: np.ndarray, kinds: Kinds) -> Any:
    """Make an Array that shares these elements, which already have the types.

    With no axes, return a number.
    """
    if not items.ndim:
        return _element(items.item(), supported(kinds))
    array = items.view(Array)
    array.kinds = supported(kinds)
    return array


def as_array(value: Any) -> Any:
    """An array, a list or a number as an Array, or as a number if it has no axes."""
    if isinstance(value, Array):
        return value
    return array_of(storage(value), kinds_of(value)) if holds_symbols(value) else wrap(storage(value))


def writable(items: Iterable[Value], kinds: Kinds = FLOAT) -> Array:
    return array_of(shaped([_bare(item) for item in items], [-1]), kinds)


def vector(items: Iterable[Value]) -> Array:
    """A read-only vector of floats."""
    array = writable(items)
    array.flags.writeable = False
    return array


def like(model: np.ndarray, items: Sequence[Value]) -> Any:
    """A new array with the shape and the types of another."""
    if not (kinds_of(model) <= set(_BY_RANK) or holds_symbols(items)):
        return wrap(np.array(items, storage(model).dtype).reshape(model.shape))
    return writable(items, kinds_of(model)).reshape(model.shape)


def converted(value: Any, kinds: Kinds) -> Any:
    """Copy a value to another type, in the way that an assignment or `astype` does."""
    own, items = kinds_of(value), storage(value)
    if own <= BOOL or kinds == FLOAT or (own <= BOOL | INT and np.bool_ not in kinds):
        return array_of(items.astype(object), kinds)
    if len(supported(kinds)) > 1:
        raise Untraceable("it assigns to an array that may hold integers or floats; give that a dtype")
    convert = (
        functools.partial(apply, "trunc") if kinds == INT else lambda item: apply("not_equal", item, 0.0)
    )
    return array_of(operations.mapped(convert, items), kinds)


def wrap(result: Any) -> Any:
    """Wrap a result from NumPy so that symbols can be stored in it."""
    if type(result) in (tuple, list):
        return type(result)(map(wrap, result))
    if isinstance(result, tuple) and hasattr(result, "_make"):
        return result._make(map(wrap, result))
    if type(result) is not np.ndarray or (result.dtype.kind not in "biuf" and not has_symbols(result)):
        return result
    if result.dtype == object:
        return array_of(result, kinds_of(result))
    if not result.ndim:
        return result[()]
    if result.flags.writeable and result.dtype.type in _BY_RANK and result.size <= MOST_ELEMENTS:
        return array_of(result.astype(object), kinds_of(result))
    return result.view(Array)


def plain(value: Any) -> Any:
    """Convert an argument to a type that NumPy knows. An array of symbols remains an array of objects."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    if not isinstance(value, Array):
        return value
    items = np.asarray(value)
    if items.dtype != object or has_symbols(items):
        return items
    return items.astype(max(value.kinds, key=_BY_RANK.index))


def read_only(value: Any, copies: list[np.ndarray] | None = None) -> Any:
    """Do what `plain` does, but make the copies read-only.

    Copies of arrays that may change later are appended to `copies`.
    """
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(read_only(item, copies) for item in value)
    if not isinstance(value, Array):
        return value
    items = plain(value).view()
    items.flags.writeable = False
    if copies is not None and may_change(value):
        copies.append(items)
    return items


def may_change(value: Any) -> bool:
    """Whether this is an array that traced code made, or a view of one."""
    return isinstance(value, Array) and (value.flags.writeable or storage(value).dtype == np.object_)


def call_on_constants(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    copies: list[np.ndarray] = []
    options = {name: read_only(value, copies) for name, value in options.items()}
    result = function(*read_only(args, copies), **options)
    for item in result if isinstance(result, list | tuple) else [result]:
        if isinstance(item, np.ndarray) and any(np.may_share_memory(item, copy) for copy in copies):
            raise Untraceable(f"the view that {function.__name__} gives has no compiled form")
    return wrap(result)


_snapshots: WeakValueDictionary[int, Any] = WeakValueDictionary()
"""Copies that stand for views, by their ids. While one lives, its array may change only through it."""


def _snapshot(copy: Any, source: np.ndarray, index: Any) -> Any:
    if isinstance(copy, Array):
        copy.flags.writeable = False
        if source.flags.writeable:
            copy.origin = source, index
            _snapshots[id(copy)] = copy
    return copy


def _write_through(snapshot: Any, index: Any, value: Any) -> None:
    (source, place), changed = snapshot.origin, snapshot.copy()
    changed[index] = value
    del _snapshots[id(snapshot)]
    if place is None:
        source[...] = changed.reshape(source.shape)
    else:
        source[place] = changed
    snapshot.flags.writeable = True
    np.asarray(snapshot)[...] = storage(changed)
    _snapshot(snapshot, source, place)


def for_writing(array: np.ndarray, symbols: bool) -> np.ndarray:
    target = np.asarray(array)
    if not target.flags.writeable:
        raise ValueError("assignment destination is read-only")
    if symbols and target.dtype != object:
        raise Untraceable(f"it assigns to a {target.dtype} array that cannot hold the state; use np.where")
    for copy in list(_snapshots.values()):
        if np.may_share_memory(target, np.asarray(copy.origin[0])):
            raise Untraceable(
                "it changes an array while it holds a row of it that the state chose; copy the row"
            )
    return target


def _is_mask(index: Any) -> bool:
    return not isinstance(index, tuple) and holds_symbols(index) and np.bool_ in kinds_of(index)


def _entries(index: Any) -> list[Any]:
    entries = index if isinstance(index, tuple) else (index,)
    if any(map(_is_mask, entries)):
        raise Untraceable("it selects by a mask, so the length depends on the state; use np.where")
    return [storage(entry) if holds_symbols(entry) else plain(entry) for entry in entries]


def look_up(table: np.ndarray, index: Any) -> Value:
    """Return table[index], where some of the indices are symbols."""
    entries = _entries(index)
    found = array_of(operations.looked_up(storage(table), entries), kinds_of(table))
    return found if any(np.ndim(entry) for entry in entries) else _snapshot(found, table, index)


def lifted(function: Callable[..., Value], *args: Any, kinds: Kinds = FLOAT) -> Any:
    """A function of numbers, element by element. It must not branch on them."""
    return array_of(operations.mapped(function, *map(storage, args)), kinds)


HANDLERS.update(pack=vector, lifted=lifted)
