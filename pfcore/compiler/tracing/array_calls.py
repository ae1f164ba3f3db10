"""Dispatch the calls that traced code makes to the functions of NumPy and SciPy.

On constants a function simply runs. On symbols it is first tried on ordinary numbers of the same dtypes,
which gives NumPy's own result type and errors. Only the ufuncs, and the functions and keywords that are
listed in FUNCTIONS, take symbols. The rest are refused.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfcore.compiler.tracing import array_operations as operations
from pfcore.compiler.tracing.arrays import (
    BOOL,
    FLOAT,
    INT,
    Array,
    Kinds,
    array_of,
    call_on_constants,
    converted,
    for_writing,
    holds_symbols,
    kinds_of,
    lifted,
    may_change,
    plain,
    promoted,
    storage,
    supported,
    wrap,
)
from pfcore.compiler.tracing.branches import require
from pfcore.compiler.tracing.context import Untraceable, digest_forms
from pfcore.compiler.tracing.graph import HANDLERS, Expr, apply
from pfcore.compiler.tracing.number_types import types_of
from pfcore.dispatch import Value, numpy_function

FUNCTIONS: dict[Any, Callable[..., Any]] = {}
"""The replacements for functions of NumPy and SciPy, which are used when an argument holds a symbol."""

ALWAYS: set[Any] = set()
"""The members of FUNCTIONS that return a view or change an argument.

They replace NumPy's own functions even when every argument is constant.
"""


def _stand_ins(value: Any) -> list[Any]:
    """Ordinary numbers in the place of an argument, for each type that it may have."""
    if isinstance(value, Expr):
        return [kind(1) for kind in types_of(value)]
    if not holds_symbols(value) and not (isinstance(value, Array) and len(value.kinds) > 1):
        return [plain(value)]
    return [np.ones_like(storage(value), kind) for kind in kinds_of(value)]


def tried(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[np.ndarray, Kinds]:
    """Call a function on ordinary numbers to learn the shape, the layout and the possible types of its
    result.
    """
    results, errors = [], []
    for numbers in itertools.product(*map(_stand_ins, args)):
        try:
            with np.errstate(all="ignore"):
                results.append(np.asarray(function(*numbers, **options)))
        except TypeError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    return results[0], supported(frozenset(result.dtype.type for result in results))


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
    """Apply an operation, as `apply` does, to each element of arrays and lists."""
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
            f"numpy's {ufunc.__name__} compiles with one `out`, and with `where` only if `out` is given"
        )
    if method != "at" and not holds_symbols([*args, *options.values()]):
        result = call_on_constants(getattr(ufunc, method), *args, **options)
    elif method != "__call__":
        result = _listed(f"ufunc.{method}", (ufunc, *args), options)
    elif set(options) - {"dtype"}:
        raise Untraceable(f"numpy's {ufunc.__name__} with {', '.join(options)} has no compiled form")
    else:
        result = _elementwise(ufunc, *args, **options)
    return result if out is None else written(out, result, where)


def written(out: Any, result: Any, where: Any = True) -> Any:
    """Write a result into `out`, as NumPy's keyword of that name does, and return `out`."""
    if not isinstance(out, np.ndarray):
        raise TypeError("return arrays must be of ArrayType")
    tried(_fits, out, result)
    if not isinstance(out, Array):
        for_writing(out, holds_symbols([result, where]))
    out[...] = result if where is True else call_function(np.where, [where, result, out], {})
    return out


def _fits(target: np.ndarray, source: Any) -> bool:
    """Raise NumPy's own error if the shape or the type of `source` does not suit `target`."""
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
    """Call a function of NumPy or SciPy in traced code. If its arguments are constants, it simply runs."""
    options = dict(options)
    out = options.pop("out", None)
    if holds_symbols([*args, *options.values()]) or _keeps_objects(function, args):
        result = _listed(function, args, options)
    else:
        function = {np.empty: np.zeros, np.empty_like: np.zeros_like}.get(function, function)
        result = call_on_constants(function, *args, **options)
    return result if out is None else written(out, result)


def _keeps_objects(function: Any, args: Sequence[Any]) -> bool:
    return function in ALWAYS and any(map(may_change, args))


HANDLERS.update(ufunc=call_ufunc, function=call_function, elementwise=apply_elementwise)
