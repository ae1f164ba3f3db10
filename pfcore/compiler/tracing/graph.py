"""Symbolic numbers. Arithmetic on them records a graph, while arithmetic on plain numbers is done at once."""

import hashlib
import operator
import sys
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn
from weakref import WeakValueDictionary

import numpy as np

from pfcore.compiler.tracing.context import (
    Untraceable,
    current_trace,
    digest_forms,
    is_users_frame,
    users_place,
)
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS, Node, in_order, length_of
from pfcore.compiler.tracing.operations import (
    CONDITIONS,
    DERIVED,
    OPERATIONS,
    PYTHON_FUNCTIONS,
    STRUCTURE,
    function_of,
)
from pfcore.dispatch import Value, as_scalar, is_constant, numpy_function

HANDLERS: dict[str, Callable[..., Any]] = {}
"""The handlers for branches, arrays and the user's methods, which the modules above this one register."""

_LARGEST_UNROLLED_POWER = 64
_NEVER_RAISE = CONDITIONS | {
    "add",
    "subtract",
    "multiply",
    "negative",
    "absolute",
    "minimum",
    "maximum",
    "where",
}


def _is_users_call() -> bool:
    """The types of numbers matter in the user's own code. pfcore's formulas treat them all as floats."""
    return current_trace() is not None and is_users_frame(sys._getframe(2))


def _forward(op: str, order: int = 1) -> Callable[..., Value]:
    def method(*args: Value) -> Value:
        if _is_users_call():
            return HANDLERS["operator"](op, args[::order])
        return apply(op, *args[::order])

    return method


def _reflected(op: str) -> Callable[..., Value]:
    return _forward(op, -1)


class Expr(Node):
    """A node that acts as a number. Equal expressions are the same object."""

    __slots__ = ()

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

    def __divmod__(self, other: Value) -> tuple[Value, Value]:
        return HANDLERS["divmod"](self, other)

    def __rdivmod__(self, other: Value) -> tuple[Value, Value]:
        return HANDLERS["divmod"](other, self)

    def dispatch(self, op: str, args: Sequence[Any]) -> Value:
        if op == "take":
            table = np.asarray(args[0], dtype=np.float64)
            shared = (
                isinstance(table.base, bytes) and len(table.base) == table.nbytes and table.flags.c_contiguous
            )
            return node("lookup", [args[1]], table.base if shared else table.tobytes())
        return HANDLERS[op](*args) if op in ("method", "pack", "lifted") else apply(op, *args)

    def __hash__(self) -> int:
        # A dict or set would look for the symbol itself, not for its value, and miss without a word.
        if current_trace() and not (sys._getframe(1).f_globals.get("__name__") or "").startswith("pfcore."):
            raise Untraceable(
                "it looks the state or the time up in a dict or set that it builds itself; "
                "make that a parameter or a constant of the module, or use a list"
            )
        return id(self) >> 4

    def __reduce__(self) -> tuple[Any, ...]:
        return node, (self.op, self.args, self.data)

    def __round__(self, digits: int | None = None) -> Value:
        return HANDLERS["round"](self, digits)

    def __bool__(self) -> bool:
        return HANDLERS["decide"](self)

    def __index__(self) -> int:
        return HANDLERS["index"](self)

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "it needs a plain number; use arithmetic and the functions of pfcore.math, math or numpy"
        )

    __int__ = __complex__ = __float__

    def __str__(self) -> str:
        if trace := current_trace():
            trace.formatted = users_place()
        return f"<{self.data if self.op == 'symbol' else self.op}>"

    __repr__ = __str__

    def __format__(self, _: str) -> str:
        return str(self)

    def __getitem__(self, index: Any) -> "Expr":
        if trace := current_trace():
            trace.fallible += 1  # Python's own numbers cannot be indexed
        if isinstance(index, int) and index in (0, -1):
            return self
        raise IndexError(f"index {index} is out of range for a scalar, which has 1 component")

    def __iter__(self) -> NoReturn:
        raise TypeError("a scalar has no components to unpack")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Value:
        result = HANDLERS["ufunc"](ufunc, method, args, options)
        return HANDLERS["from_numpy"](result, ufunc, args) if _is_users_call() else result

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Value:
        return HANDLERS["function"](function, args, options)


_known: WeakValueDictionary[Any, Expr] = WeakValueDictionary()
_lock = threading.Lock()


def node(op: str, args: Iterable[Expr | float] = (), data: Any = None) -> Expr:
    """Return the unique Expr that has these parts."""
    args, parts, scope = tuple(args), [op, data], 0
    if op == "element":
        return element_nodes(args[0])[data]
    for arg in args:
        if isinstance(arg, Expr):
            parts.append(id(arg))
            scope |= arg.scope
        else:
            parts.append(arg.hex())
    if (expr := _known.get(key := tuple(parts))) is None:
        expr = Expr()
        expr.op, expr.args, expr.data, expr.length = op, args, data, length_of(op, args, data)
        expr.scope = 1 << data[0] if op == "local" else scope & ~(1 << data[0]) if op == "loop" else scope
        with _lock:
            expr = _known.setdefault(key, expr)
    return expr


def element_nodes(array: Any) -> list[Expr]:
    """Return the nodes of an array's elements.

    The array caches them, which is faster than looking each up.
    """
    if not hasattr(array, "elements"):
        args, scope, made = (array,), array.scope, [Expr() for _ in range(array.length)]
        for place, expr in enumerate(made):
            expr.op, expr.args, expr.data, expr.length, expr.scope = "element", args, place, 0, scope
        with _lock:
            array.elements = getattr(array, "elements", made)
    return array.elements


def symbol(name: str) -> Expr:
    return node("symbol", data=name)


def symbols(name: str, size: int) -> tuple[Expr, ...]:
    return tuple(symbol(f"{name}:{index}") for index in range(size))


def is_condition(value: Value) -> bool:
    if isinstance(value, Expr):
        if value.op in ARRAY_OPERATIONS:
            return HANDLERS["holds_conditions"](value)
        return value.op in CONDITIONS or (value.op == "where" and all(map(is_condition, value.args[1:])))
    return value in (0, 1)


_BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}


def apply(op: str, *args: Value, exactly: bool = False) -> Value:
    """Apply an operation, named as in NumPy or scipy.special, to any mix of floats, symbols and arrays.

    Outside a trace the formula is pfcore's own, and may take a shortcut that changes the last digits.
    `exactly` forbids that.
    """
    symbolic, scalars = False, []
    for arg in args:
        if type(arg) is Expr:
            symbolic = True
        elif type(arg) is not float:
            if isinstance(arg, np.ndarray | list | tuple):
                return HANDLERS["elementwise"](op, args)
            arg = as_scalar(arg)
        scalars.append(arg)
    if op in _BITWISE:
        if not all(map(is_condition, scalars)):
            raise Untraceable("&, | and ~ work on comparisons only")
        op = _BITWISE[op]
    forms = digest_forms.get()
    if forms and symbolic and op in forms and (form := forms[op](*scalars)) is not None:
        return form
    if op in PYTHON_FUNCTIONS:
        return PYTHON_FUNCTIONS[op](*scalars)
    if op not in OPERATIONS and op not in DERIVED and not _is_plain_ufunc(op, len(args)):
        raise Untraceable(f"{op} is not among the functions of pfcore.math, math and numpy that compile")
    if not symbolic:
        with np.errstate(all="ignore"):
            return float(function_of(op)(*scalars))
    if (trace := current_trace()) and op not in _NEVER_RAISE:
        trace.fallible += 1
    if op in DERIVED:
        return DERIVED[op](*scalars)
    simpler = _simplify(op, *scalars) if op in OPERATIONS else None
    if simpler is None and (forms or not (trace or exactly)):
        simpler = _shortcut(op, *scalars)
    return node(op, scalars) if simpler is None else simpler


def _is_plain_ufunc(op: str, n_args: int) -> bool:
    try:
        function = numpy_function(op)
    except AttributeError:
        return False
    return isinstance(function, np.ufunc) and "d" * n_args + "->d" in function.types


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
        case "power" if is_constant(b, 0.5):
            return apply("sqrt", a)
        case "power" if isinstance(b, float) and b in (-1, 0, 1, 2):
            return _integer_power(a, int(b))
        case "where" if not isinstance(a, Expr):
            return b if a else c
        case "where" if b is c or (isinstance(c, float) and is_constant(b, c)):
            return b
        case "logical_and" | "logical_or" if not (isinstance(a, Expr) and isinstance(b, Expr)):
            known, other = (b, a) if isinstance(a, Expr) else (a, b)
            if bool(known) == (op == "logical_or"):
                return float(bool(known))
            return other if other.op in CONDITIONS else other != 0
    return None


def _shortcut(op: str, a: Value, *others: Value) -> Value:
    """A cheaper form of nearly the same value, or None."""
    if op == "log" and a.op == "exp":
        return a.args[0]
    return _integer_power(a, int(others[0])) if op == "power" and is_small_whole(others[0]) else None


def is_small_whole(exponent: Value) -> bool:
    """Whether a power with this exponent is multiplied out."""
    return isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= _LARGEST_UNROLLED_POWER


def _integer_power(base: Expr, exponent: int) -> Value:
    if exponent < 0:
        return 1.0 / _integer_power(base, -exponent)
    if exponent < 2:
        return base if exponent else 1.0
    root = _integer_power(base, exponent // 2)
    return root * root * (base if exponent % 2 else 1.0)


def substitute(values: Iterable[Value], replacements: Mapping[Expr, Value]) -> list[Value]:
    """The values with some of their nodes replaced."""
    return rewritten(values, {id(old): new for old, new in replacements.items()})


def rewritten(values: Iterable[Value], known: dict[int, Any]) -> list[Value]:
    """Do what `substitute` does, with replacements given by the ids of nodes that the caller keeps alive.

    Every node that is visited is added to `known`.

    A loop may be replaced by the list of its results.
    """
    values = list(values)
    for expr in in_order(values, known):
        args = [known[id(arg)] if isinstance(arg, Expr) else arg for arg in expr.args]
        if all(map(operator.is_, args, expr.args)):
            known[id(expr)] = expr
        elif isinstance(args[0], list):
            known[id(expr)] = args[0][expr.data]
        elif expr.length or expr.op in ARRAY_OPERATIONS:
            known[id(expr)] = HANDLERS["array_node"](expr, args)
        elif expr.op in STRUCTURE:
            known[id(expr)] = node(expr.op, map(as_scalar, args), expr.data)
        else:
            known[id(expr)] = apply(expr.op, *args, exactly=True)
    return [known[id(value)] if isinstance(value, Expr) else value for value in values]


def evaluate(values: Iterable[Value], bindings: Mapping[Expr, Any]) -> list[Any]:
    """The values in NumPy, with each symbol bound to a number or an array. Nothing is checked."""
    values = list(values)
    pairs = zip(values, Evaluator(values)(bindings), strict=True)
    return [np.asarray(result) if isinstance(value, Expr) else value for value, result in pairs]


class FrozenGraph(NamedTuple):
    """A graph as plain data: it travels to workers, and its digest keys compiled code.

    Its rows are (op, args, data). Among args and outputs, an int is a row and a float is itself.
    """

    rows: tuple[tuple[str, tuple[int | float, ...], Any], ...]
    outputs: tuple[int | float, ...]
    digest: str

    def thaw(self) -> list[Value]:
        exprs: list[Expr] = []

        def value(item: int | float) -> Value:
            return exprs[item] if isinstance(item, int) else item

        for op, args, data in self.rows:
            exprs.append(node(op, map(value, args), data))
        return [value(output) for output in self.outputs]


def freeze(values: Iterable[Value]) -> FrozenGraph:
    values = list(values)
    positions = {expr: position for position, expr in enumerate(in_order(values))}

    def item(value: Value) -> int | float:
        return positions[value] if isinstance(value, Expr) else float(value)

    rows = tuple((expr.op, tuple(map(item, expr.args)), expr.data) for expr in positions)
    outputs = tuple(map(item, values))
    digest = hashlib.sha256(repr(outputs).encode())
    for op, args, data in rows:
        digest.update(f"{op}{args}".encode() + (data if isinstance(data, bytes) else repr(data).encode()))
    return FrozenGraph(rows, outputs, digest.hexdigest())
