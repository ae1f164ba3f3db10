"""Symbolic numbers. Arithmetic on them records a graph; arithmetic on plain numbers just happens."""

import sys
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from pfcore.compiler.tracing.operations import CONDITIONS, DERIVED, OPERATIONS
from pfcore.dispatch import Symbolic

Value: TypeAlias = Any
"""A float, an Expr, or an array of either."""

TRACED_SCOPE = "__traced__"
"""A name that only the globals of traced code hold."""

_LARGEST_UNROLLED_POWER = 64


class Untraceable(TypeError):
    """The traced code did something that has no compiled form."""


def _forward(op: str) -> Callable[..., Value]:
    return lambda *args: apply(op, *args)


def _reflected(op: str) -> Callable[..., Value]:
    return lambda self, other: apply(op, other, self)


class Expr(Symbolic):
    """`op` applied to `args`, each an Expr or a float. Equal expressions are the same object.

    `data` is the name of a "symbol" and the table of a "lookup".
    """

    __slots__ = ("__weakref__", "args", "data", "op")
    op: str
    args: tuple["Expr | float", ...]
    data: Any

    __add__, __radd__ = _forward("add"), _reflected("add")
    __sub__, __rsub__ = _forward("subtract"), _reflected("subtract")
    __mul__, __rmul__ = _forward("multiply"), _reflected("multiply")
    __truediv__, __rtruediv__ = _forward("divide"), _reflected("divide")
    __floordiv__, __rfloordiv__ = _forward("floor_divide"), _reflected("floor_divide")
    __mod__, __rmod__ = _forward("remainder"), _reflected("remainder")
    __pow__, __rpow__ = _forward("power"), _reflected("power")
    __neg__, __pos__, __abs__ = _forward("negative"), _forward("positive"), _forward("absolute")
    __lt__, __le__ = _forward("less"), _forward("less_equal")
    __gt__, __ge__ = _reflected("less"), _reflected("less_equal")
    __eq__, __ne__ = _forward("equal"), _forward("not_equal")
    __and__, __rand__ = _forward("bitwise_and"), _reflected("bitwise_and")
    __or__, __ror__ = _forward("bitwise_or"), _reflected("bitwise_or")
    __invert__ = _forward("invert")
    __floor__, __ceil__, __trunc__ = _forward("floor"), _forward("ceil"), _forward("trunc")

    def dispatch(self, op: str, args: Any) -> Value:
        if op == "take":
            return node("lookup", [args[1]], np.asarray(args[0], dtype=np.float64).tobytes())
        return apply(op, *args)

    def __hash__(self) -> int:
        # A dict or set would look for the symbol itself, not for its value, and miss without a word.
        if TRACED_SCOPE in sys._getframe(1).f_globals:
            raise Untraceable(
                "it looks the state or the time up in a dict or set that it builds itself; "
                "make that a parameter or a constant of the module, or use a list"
            )
        return id(self) >> 4

    def __reduce__(self) -> tuple[Any, ...]:
        return node, (self.op, self.args, self.data)

    def __round__(self, digits: int = 0) -> Value:
        return apply("rint", self * 10.0**digits) / 10.0**digits

    def __bool__(self) -> bool:
        from pfcore.compiler.tracing.branches import decide

        return decide(self)

    def __index__(self) -> int:
        from pfcore.compiler.tracing.branches import enumerate_index

        return enumerate_index(self)

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "it needs a plain number; use arithmetic and the functions of pfcore.math, math or numpy"
        )

    __int__ = __complex__ = __float__

    def __str__(self) -> str:
        return f"<{self.data if self.op == 'symbol' else self.op}>"

    __repr__ = __str__

    def __getitem__(self, index: Any) -> "Expr":
        if isinstance(index, int) and index in (0, -1):
            return self
        raise IndexError(f"index {index} is out of range for a scalar, which has 1 component")

    def __iter__(self) -> NoReturn:
        raise TypeError("a scalar has no components to unpack")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Value:
        from pfcore.compiler.tracing.arrays import call_ufunc

        return call_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Value:
        from pfcore.compiler.tracing.arrays import call_function

        return call_function(function, args, options)


_known: WeakValueDictionary[Any, Expr] = WeakValueDictionary()
_lock = threading.Lock()


def node(op: str, args: Iterable[Expr | float] = (), data: Any = None) -> Expr:
    """The one Expr with these parts."""
    args = tuple(args)
    key = (op, data, *(id(arg) if isinstance(arg, Expr) else arg.hex() for arg in args))
    with _lock:
        if (expr := _known.get(key)) is None:
            expr = _known[key] = Expr()
            expr.op, expr.args, expr.data = op, args, data
    return expr


def symbol(name: str) -> Expr:
    return node("symbol", data=name)


def is_condition(value: Value) -> bool:
    return value.op in CONDITIONS if isinstance(value, Expr) else value in (0, 1)


def is_constant(value: Value, constant: float) -> bool:
    return isinstance(value, float | int) and value == constant


_BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}


def apply(op: str, *args: Value) -> Value:
    """An operation by its NumPy name, on any mix of floats, symbols and arrays."""
    if any(isinstance(arg, np.ndarray | list | tuple) for arg in args):
        from pfcore.compiler.tracing.arrays import apply_elementwise

        return apply_elementwise(op, args)
    if op in _BITWISE:
        if not all(map(is_condition, args)):
            raise Untraceable("&, | and ~ work on comparisons only")
        op = _BITWISE[op]
    if op not in OPERATIONS and op not in DERIVED:
        raise Untraceable(f"{op} is not among the functions of pfcore.math, math and numpy that compile")
    args = tuple(map(as_scalar, args))
    if not any(isinstance(arg, Expr) for arg in args):
        with np.errstate(all="ignore"):
            return float((OPERATIONS.get(op) or getattr(np, op))(*args))
    if op in DERIVED:
        return DERIVED[op](*args)
    simpler = _simplify(op, *args)
    return node(op, args) if simpler is None else simpler


def as_scalar(value: Any) -> Expr | float:
    if isinstance(value, Expr):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return as_scalar(value.item())
    if isinstance(value, float | int | np.floating | np.integer | np.bool_):
        return float(value)
    raise TypeError(f"expected a number, not {type(value).__name__}")


def _simplify(op: str, a: Value, b: Value = None, c: Value = None) -> Value:
    """A cheaper form of the same value, or None. 0 * x stays, because x may be NaN."""
    match op:
        case "add" | "subtract" if is_constant(b, 0):
            return a
        case "add" if is_constant(a, 0):
            return b
        case "multiply" | "divide" if is_constant(b, 1):
            return a
        case "multiply" if is_constant(a, 1):
            return b
        case "log" if a.op == "exp":
            return a.args[0]
        case "power" if is_constant(b, 0.5):
            return apply("sqrt", a)
        case "power" if isinstance(b, float) and b.is_integer() and abs(b) <= _LARGEST_UNROLLED_POWER:
            return _integer_power(a, int(b))
        case "where" if not isinstance(a, Expr):
            return b if a else c
        case "where" if b is c or (isinstance(c, float) and is_constant(b, c)):
            return b
        case "logical_and" | "logical_or" if not (isinstance(a, Expr) and isinstance(b, Expr)):
            known, other = (b, a) if isinstance(a, Expr) else (a, b)
            if bool(known) == (op == "logical_or"):
                return float(bool(known))
            return other if is_condition(other) else other != 0
    return None


def _integer_power(base: Expr, exponent: int) -> Value:
    if exponent < 0:
        return 1.0 / _integer_power(base, -exponent)
    if exponent < 2:
        return base if exponent else 1.0
    root = _integer_power(base, exponent // 2)
    return root * root * (base if exponent % 2 else 1.0)


def in_order(values: Iterable[Value]) -> list[Expr]:
    """Every Expr that `values` depend on, each after its arguments."""
    done: dict[Expr, None] = {}
    stack = [value for value in values if isinstance(value, Expr)][::-1]
    while stack:
        if waiting := [arg for arg in stack[-1].args if isinstance(arg, Expr) and arg not in done]:
            stack.extend(waiting)
        else:
            done[stack.pop()] = None
    return list(done)


def substitute(values: Iterable[Value], replacements: Mapping[Expr, Value]) -> list[Value]:
    """The values with some of their nodes replaced."""
    values, known = list(values), dict(replacements)
    for expr in in_order(values):
        if expr not in known:
            args = [known[arg] if isinstance(arg, Expr) else arg for arg in expr.args]
            known[expr] = apply(expr.op, *args) if expr.op in OPERATIONS else node(expr.op, args, expr.data)
    return [known[value] if isinstance(value, Expr) else value for value in values]


def evaluate(values: Iterable[Value], bindings: Mapping[Expr, Any]) -> list[Any]:
    """The values in NumPy, with each symbol bound to a number or an array. Nothing is checked."""
    values = list(values)
    known: dict[Expr, Any] = {}

    def value_of(value: Value) -> Any:
        return known[value] if isinstance(value, Expr) else value

    with np.errstate(all="ignore"):
        for expr in in_order(values):
            if expr.op == "symbol":
                result = bindings[expr]
            elif expr.op == "lookup":
                index = np.nan_to_num(value_of(expr.args[0])).clip(0, len(expr.data) // 8 - 1)
                result = np.frombuffer(expr.data)[index.astype(np.intp)]
            else:
                result = OPERATIONS[expr.op](*map(value_of, expr.args))
            known[expr] = np.asarray(result, dtype=np.float64)
    return [value_of(value) for value in values]
