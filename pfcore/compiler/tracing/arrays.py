"""NumPy's arrays in traced code, which may hold symbols or be indexed by them.

An array that a method makes keeps its elements as objects, so NumPy itself gives slices, views and
assignments their meaning. Beside them it keeps the dtype that it would have in plain Python. Each operation
is first tried on ordinary numbers of that dtype, which gives NumPy's own result type and errors. Only the
methods, functions and keywords that are listed here and in `array_functions` take symbols. The rest refuse.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import numpy as np

from pfcore.compiler.tracing import array_operations as operations
from pfcore.compiler.tracing.array_operations import MOST_ELEMENTS, has_symbols, shaped
from pfcore.compiler.tracing.branches import require
from pfcore.compiler.tracing.context import Untraceable, digest_forms
from pfcore.compiler.tracing.graph import HANDLERS, Expr, apply
from pfcore.compiler.tracing.number_types import typed, types_of
from pfcore.dispatch import Symbolic, Value, is_constant, numpy_function, take
from pfcore.errors import PfcoreError

Kinds = frozenset[type]
"""The types that an array's elements may have. There are several if they depend on the path or the state."""

_BY_RANK = (np.bool_, np.int64, np.float64)
BOOL, INT, FLOAT = (frozenset([kind]) for kind in _BY_RANK)
_IN_NUMPY = {bool: np.bool_, int: np.int64, float: np.float64}

FUNCTIONS: dict[Any, Callable[..., Any]] = {}
"""What stands for a function of NumPy or SciPy when an argument holds a symbol."""

ALWAYS: set[Any] = set()
"""Those of FUNCTIONS that give a view or change an argument, and so stand in for constants too."""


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
        target = _for_writing(self, holds_symbols([index, value]))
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
        return call_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        return call_function(function, args, options)

    def __repr__(self) -> str:
        return repr(plain(self))

    def __str__(self) -> str:
        return str(plain(self))

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:  # type: ignore[override]
        return call_function(np.array, [self, dtype], {"copy": copy or None})

    def copy(self, order: Any = "C") -> Any:
        return call_function(np.array, [self], {"order": order})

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
    return lambda *args, **options: call_function(getattr(np, name), args, options)


def _on_constants(name: str) -> property:
    def read(self: Array) -> Any:
        if holds_symbols(self) or name in ("base", "ctypes", "data", "resize", "setfield"):
            _refuse(name)
        found = getattr(_read_only(self), name)
        return functools.partial(_call_on_constants, found) if callable(found) else wrap(found)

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
    """A number without the operations that `typed` adds, so that it can be packed with its neighbours."""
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


def _checked(kinds: Kinds) -> Kinds:
    for kind in kinds - set(_BY_RANK):
        raise Untraceable(f"it computes in {np.dtype(kind)}, and compiled code in float64, int64 and bool")
    return kinds


def _element(item: Value, kinds: Kinds) -> Value:
    if isinstance(item, Expr):
        return typed(item, *kinds)
    return max(kinds, key=_BY_RANK.index)(item)


def array_of(items: np.ndarray, kinds: Kinds) -> Any:
    """An Array that shares these elements, which already suit the types. Without axes it is a number."""
    if not items.ndim:
        return _element(items.item(), _checked(kinds))
    array = items.view(Array)
    array.kinds = _checked(kinds)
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
    """A copy in another type, as an assignment or `astype` makes it."""
    own, items = kinds_of(value), storage(value)
    if own <= BOOL or kinds == FLOAT or (own <= BOOL | INT and np.bool_ not in kinds):
        return array_of(items.astype(object), kinds)
    if len(_checked(kinds)) > 1:
        raise Untraceable("it assigns to an array that may hold integers or floats; give that a dtype")
    convert = (
        functools.partial(apply, "trunc") if kinds == INT else lambda item: apply("not_equal", item, 0.0)
    )
    return array_of(operations.mapped(convert, items), kinds)


def wrap(result: Any) -> Any:
    """What NumPy returned, made able to take symbols."""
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
    """An argument as NumPy knows it. An array that holds symbols stays one of objects."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    if not isinstance(value, Array):
        return value
    items = np.asarray(value)
    if items.dtype != object or has_symbols(items):
        return items
    return items.astype(max(value.kinds, key=_BY_RANK.index))


def _read_only(value: Any, copies: list[np.ndarray] | None = None) -> Any:
    """As `plain`, but an attempt to change a copy fails. `copies` gains those of arrays that may change."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_read_only(item, copies) for item in value)
    if not isinstance(value, Array):
        return value
    items = plain(value).view()
    items.flags.writeable = False
    if copies is not None and _may_change(value):
        copies.append(items)
    return items


def _may_change(value: Any) -> bool:
    """Whether this is an array that traced code made, or a view of one."""
    return isinstance(value, Array) and (value.flags.writeable or storage(value).dtype == np.object_)


def _call_on_constants(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    copies: list[np.ndarray] = []
    options = {name: _read_only(value, copies) for name, value in options.items()}
    result = function(*_read_only(args, copies), **options)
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


def _for_writing(array: np.ndarray, symbols: bool) -> np.ndarray:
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
    """table[index], where some of the indices are symbols."""
    entries = _entries(index)
    found = array_of(operations.looked_up(storage(table), entries), kinds_of(table))
    return found if any(np.ndim(entry) for entry in entries) else _snapshot(found, table, index)


def lifted(function: Callable[..., Value], *args: Any, kinds: Kinds = FLOAT) -> Any:
    """A function of numbers, element by element. It must not branch on them."""
    return array_of(operations.mapped(function, *map(storage, args)), kinds)


def _stand_ins(value: Any) -> list[Any]:
    """Ordinary numbers in the place of an argument, for each type that it may have."""
    if isinstance(value, Expr):
        return [kind(1) for kind in types_of(value)]
    if not holds_symbols(value) and not (isinstance(value, Array) and len(value.kinds) > 1):
        return [plain(value)]
    return [np.ones_like(storage(value), kind) for kind in kinds_of(value)]


def tried(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[np.ndarray, Kinds]:
    """What a function gives on ordinary numbers, for its shape and layout; and the types that may have."""
    results, errors = [], []
    for numbers in itertools.product(*map(_stand_ins, args)):
        try:
            with np.errstate(all="ignore"):
                results.append(np.asarray(function(*numbers, **options)))
        except TypeError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    return results[0], _checked(frozenset(result.dtype.type for result in results))


_ON_TRUTHS = {
    "add": "logical_or",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}


def operation_for(ufunc: np.ufunc, kinds: Kinds) -> str:
    """The operation on floats that gives a ufunc's result, which has these types."""
    op = ufunc.__name__
    if op in _ON_TRUTHS and kinds == BOOL:
        return _ON_TRUTHS[op]
    if op in _ON_TRUTHS and (op != "add" or np.bool_ in kinds):
        raise Untraceable(f"numpy's {op} compiles only on arrays that are sure to hold truth values")
    if op == "reciprocal" and np.int64 in kinds:
        raise Untraceable("it takes the reciprocal of integers; use 1 / x")
    return op


def _on_numbers(op: str, kinds: Kinds, *numbers: Value) -> Value:
    if np.int64 in kinds and not digest_forms.get():
        if op == "power" and kinds == INT:
            require(numbers[1] >= 0, "an integer is raised to the negative power {value}", numbers[1])
        elif op in ("floor_divide", "remainder", "fmod") and kinds == INT:
            return apply("where", numbers[1] == 0, 0.0, apply(op, *numbers))
    return apply(op, *numbers)


def _elementwise(ufunc: np.ufunc, /, *args: Any, dtype: Any = None) -> Any:
    if ufunc.nout > 1 or ufunc.signature:
        return _listed(ufunc, args, {})
    if dtype is not None:
        tried(ufunc, *args, dtype=dtype)
        args = tuple(converted(arg, FLOAT if np.dtype(dtype) == float else kinds_of(arg)) for arg in args)
    example, kinds = tried(ufunc, *args, dtype=dtype)
    op, result = operation_for(ufunc, kinds), np.empty_like(example, object)
    result[...] = operations.mapped(functools.partial(_on_numbers, op, kinds), *map(storage, args))
    return array_of(result, kinds)


def apply_elementwise(op: str, args: Sequence[Any]) -> Value:
    """`apply` on arrays and lists."""
    if not holds_symbols(args):
        result = numpy_function(op)(*map(plain, args))
        return wrap(result) if any(isinstance(arg, Array) for arg in args) else result
    if op == "where":  # branches are joined with this, and each keeps its own types
        both_arrays = all(isinstance(arg, np.ndarray) for arg in args[1:])
        yes, no = map(kinds_of, args[1:])
        return lifted(
            functools.partial(apply, op), *args, kinds=yes | no if both_arrays else promoted(yes, no)
        )
    if isinstance(ufunc := vars(np).get(op), np.ufunc) and op != "positive":
        return _elementwise(ufunc, *args)
    return lifted(functools.partial(apply, op), *args)


def call_ufunc(ufunc: np.ufunc, method: str, args: Sequence[Any], options: dict[str, Any]) -> Value:
    if method == "__call__" and not options and all(type(arg) in (Expr, float) for arg in args):
        return apply(ufunc.__name__, *args) if ufunc.nout == 1 else _listed(ufunc, args, {})
    (out, *others), options = options.get("out") or (None,), dict(options)
    options.pop("out", None)
    where = options.pop("where", True) if method == "__call__" else True
    if others or (out is None and where is not True):
        raise Untraceable(
            f"numpy's {ufunc.__name__} compiles with one `out`, and with `where` only beside it"
        )
    if method != "at" and not holds_symbols([*args, *options.values()]):
        result = _call_on_constants(getattr(ufunc, method), *args, **options)
    elif method != "__call__":
        result = _listed(f"ufunc.{method}", (ufunc, *args), options)
    elif set(options) - {"dtype"}:
        raise Untraceable(f"numpy's {ufunc.__name__} with {', '.join(options)} has no compiled form")
    else:
        result = _elementwise(ufunc, *args, **options)
    return result if out is None else written(out, result, where)


def written(out: Any, result: Any, where: Any = True) -> Any:
    """`out`, after NumPy's keyword of that name has put the result in it."""
    if not isinstance(out, np.ndarray):
        raise TypeError("return arrays must be of ArrayType")
    tried(_fits, out, result)
    if not isinstance(out, Array):
        _for_writing(out, holds_symbols([result, where]))
    out[...] = result if where is True else call_function(np.where, [where, result, out], {})
    return out


def _fits(target: np.ndarray, source: Any) -> bool:
    """It raises NumPy's error if the shape or the type of `source` does not suit `target`."""
    np.copyto(target.copy(), source)
    return True


def _listed(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
    name = getattr(function, "__name__", function)
    if (stand_in := FUNCTIONS.get(function) or FUNCTIONS.get(_name_in_scipy(function))) is None:
        raise Untraceable(f"{_library_of(function)}'s {name} has no compiled form")
    try:
        _signature(stand_in).bind(*args, **options)
    except TypeError as error:
        raise Untraceable(f"{_library_of(function)}'s {name} has no compiled form here: {error}") from None
    return stand_in(*args, **options)


_signature = functools.cache(inspect.signature)


def _library_of(function: Any) -> str:
    return (getattr(function, "__module__", None) or "numpy").partition(".")[0]


def is_array_function(value: Any) -> bool:
    """Whether this is a function of NumPy or SciPy, which traced code must call through `call_function`."""
    is_function = inspect.isroutine(value) or type(value) is type(np.sum)
    module = getattr(value, "__module__", None) if is_function and not inspect.ismethod(value) else None
    return f"{module}".partition(".")[0] in ("numpy", "scipy") and not f"{module}".startswith("numpy.random")


def _name_in_scipy(function: Any) -> str | None:
    """SciPy is slow to import, so its functions are listed by name."""
    return f"scipy.{function.__name__}" if _library_of(function) == "scipy" else None


def call_function(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Value:
    """Any function of NumPy or SciPy. On constants it simply runs."""
    options = dict(options)
    out = options.pop("out", None)
    if holds_symbols([*args, *options.values()]) or _keeps_objects(function, args):
        result = _listed(function, args, options)
    else:
        function = {np.empty: np.zeros, np.empty_like: np.zeros_like}.get(function, function)
        result = _call_on_constants(function, *args, **options)
    return result if out is None else written(out, result)


def _keeps_objects(function: Any, args: Sequence[Any]) -> bool:
    return function in ALWAYS and any(map(_may_change, args))


HANDLERS.update(
    ufunc=call_ufunc, function=call_function, elementwise=apply_elementwise, pack=vector, lifted=lifted
)
