"""Expression graphs as instructions."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.registers import (
    BOOL,
    FLOAT,
    INDEX,
    INT,
    Register,
    maximum,
    minimum,
    where,
)
from pfcore.compiler.numerics.elementary import VECTORISED, from_c_library
from pfcore.compiler.numerics.exact import EXACT
from pfcore.compiler.numerics.samplers import sample
from pfcore.compiler.numerics.special import SPECIAL
from pfcore.compiler.simd.arrays import (
    Elements,
    elementwise,
    fused,
    is_elementwise,
    place_reader,
    write_array_node,
)
from pfcore.compiler.simd.loops import write_loop
from pfcore.compiler.simd.plans import FIRST, LIVE, symbols_of
from pfcore.compiler.tracing.failures import CODE_SHIFT, DROPPED_BITS, QUIET_NAN
from pfcore.compiler.tracing.graph import Expr, Value
from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS, Loop, in_order, inputs, schedule

_ON_CONDITIONS: dict[str, Callable[..., Register]] = {
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_not": operator.invert,
}
_ON_NUMBERS: dict[str, Callable[..., Register]] = {
    **EXACT,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": abs,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": Register.equals,
    "not_equal": Register.differs,
    "isnan": lambda a: a.differs(a),
    "minimum": lambda a, b: where(a.differs(a), a, minimum(a, b)),
    "maximum": lambda a, b: where(a.differs(a), a, maximum(a, b)),
}
_LLVM_INTRINSICS = ("sqrt", "floor", "rint", "copysign")
_C_NAMES = {"moderate_exp": "exp"}


class Translation:
    """The registers that hold a graph's nodes. A node is a vector only if one of its arguments is."""

    def __init__(self, code: Code, known: Mapping[Expr, Register]) -> None:
        self.code = code
        self.known: dict[Expr, Any] = dict(known)

    def hoist(self, values: Iterable[Value]) -> None:
        """Compute here, ahead of the loop, every node that needs no symbol beyond those known."""
        values, ready = list(values), set(map(id, self.known))
        nodes = schedule(values, ready)
        for expr in nodes:
            is_input = expr.op == "symbol" or (expr.op == "inputs" and expr.data[0] != "table")
            if not is_input and all(id(arg) in ready for arg in inputs(expr) if isinstance(arg, Expr)):
                ready.add(id(expr))
        unstored = fused(nodes, ready, values)
        for expr in nodes:
            if id(expr) in ready:
                result = self._translate(expr)
                is_kept = is_elementwise(expr) and id(expr) not in unstored
                self.known[expr] = result.copy(self.code) if is_kept else result

    def __getitem__(self, value: Value) -> Any:
        """A Register for a number, and Elements for an array."""
        return self.known[value] if isinstance(value, Expr) else self.code.constant(value)

    def _turn(self, own: Mapping[Expr, Register], values: Sequence[Value]) -> list[Register]:
        inner = Translation(self.code, {**self.known, **own})
        inner.hoist(values)
        return [inner[value] for value in values]

    def _translate(self, expr: Expr) -> Any:
        if expr.op == "loop":
            live, is_first = self.known.get(LIVE), self.known.get(FIRST)
            return write_loop(self.code, Loop.of(expr), self.__getitem__, self._turn, live, is_first)
        if expr.op == "result":
            return self.known[expr.args[0]][expr.data]
        if expr.op == "inputs":
            return Elements.within(self.code.table(expr.data[1]), expr.length, 1)
        args = [self[arg] for arg in expr.args]
        if expr.op in ARRAY_OPERATIONS:
            return write_array_node(self.code, expr, args, self._operation)
        write = functools.partial(self._operation, expr.op, data=expr.data)
        return elementwise(expr.length, write, args) if expr.length else write(args)

    def _operation(self, op: str, args: Sequence[Register], data: Any = None) -> Register:
        if op in _ON_CONDITIONS:
            return _ON_CONDITIONS[op](*(arg.to(BOOL) for arg in args))
        if op == "where":
            return where(args[0].to(BOOL), args[1].to(FLOAT), args[2].to(FLOAT))
        args = [arg.to(FLOAT) for arg in args]
        width = max(arg.width for arg in args)
        if op in _ON_NUMBERS:
            return _ON_NUMBERS[op](*args)
        if op in _LLVM_INTRINSICS:
            return args[0].intrinsic(op, *args[1:])
        if op == "lookup":
            table = self.code.table(data)
            index = minimum(maximum(args[0], 0.0), (table.size - 1).to(FLOAT)).to(INDEX)
            return table.gather([_lane(index, lane) for lane in range(width)])
        if op == "failure":
            bits = (args[0].to(INT) << CODE_SHIFT) | (args[1].bits_as(INT) >> DROPPED_BITS)
            return (bits | QUIET_NAN).bits_as(FLOAT)
        if op == "sample":
            return sample(data, args)
        if op in SPECIAL:
            return SPECIAL[op](*args)
        if width > 1 and op in VECTORISED:
            return VECTORISED[op](*args)
        return from_c_library(_C_NAMES.get(op, op.replace("arc", "a")), *args)


def input_arrays(values: Iterable[Value], kind: str) -> list[Expr]:
    """The nodes that stand for many symbols of this kind. A graph that has one has no such symbols."""
    return [expr for expr in in_order(values) if expr.op == "inputs" and expr.data[0] == kind]


def count_inputs(values: Sequence[Value], kind: str) -> int:
    return len(symbols_of(values, kind)) + sum(expr.length for expr in input_arrays(values, kind))


def read_inputs(
    code: Code,
    values: Sequence[Value],
    kind: str,
    read: Callable[[Any], Register],
    width: int = 1,
    renumbered: bool = False,
) -> dict[Expr, Any]:
    """The symbols of one kind, each read by its number, or by its rank among those that the values use."""
    numbers = symbols_of(values, kind).items()
    found: dict[Expr, Any] = {expr: read(rank if renumbered else k) for rank, (expr, k) in enumerate(numbers)}
    for expr in input_arrays(values, kind):
        place = place_reader(code, expr.data[1])
        at = read if renumbered else lambda i, place=place: read(place(i))  # type: ignore[misc]
        found[expr] = Elements(expr.length, width, at)
    return found


def _lane(register: Register, lane: int) -> Register:
    return register[lane] if register.width > 1 else register
