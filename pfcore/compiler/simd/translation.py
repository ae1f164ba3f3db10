"""Expression graphs as instructions."""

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
from pfcore.compiler.numerics.samplers import sample
from pfcore.compiler.numerics.special import SPECIAL
from pfcore.compiler.simd.loops import write_loop
from pfcore.compiler.simd.plans import LIVE
from pfcore.compiler.tracing.failures import CODE_SHIFT, DROPPED_BITS, QUIET_NAN
from pfcore.compiler.tracing.graph import Expr, Value
from pfcore.compiler.tracing.nodes import Loop, inputs, schedule

_ON_CONDITIONS: dict[str, Callable[..., Register]] = {
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_not": operator.invert,
}
_ON_NUMBERS: dict[str, Callable[..., Register]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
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
_C_NAMES = {"power": "pow", "gamma": "tgamma", "moderate_exp": "exp"}


class Translation:
    """The registers that hold a graph's nodes. A node is a vector only if one of its arguments is."""

    def __init__(self, code: Code, known: Mapping[Expr, Register]) -> None:
        self.code = code
        self.known: dict[Expr, Any] = dict(known)

    def hoist(self, values: Iterable[Value]) -> None:
        """Compute here, ahead of the loop, every node that needs no symbol beyond those known."""
        for expr in schedule(values, set(map(id, self.known))):
            ready = all(arg in self.known for arg in inputs(expr) if isinstance(arg, Expr))
            if ready and expr.op != "symbol":
                self.known[expr] = self._translate(expr)

    def __getitem__(self, value: Value) -> Register:
        return self.known[value] if isinstance(value, Expr) else self.code.constant(value)

    def _turn(self, own: Mapping[Expr, Register], values: Sequence[Value]) -> list[Register]:
        inner = Translation(self.code, {**self.known, **own})
        inner.hoist(values)
        return [inner[value] for value in values]

    def _translate(self, expr: Expr) -> Any:
        if expr.op == "loop":
            return write_loop(self.code, Loop.of(expr), self.__getitem__, self._turn, self.known.get(LIVE))
        if expr.op == "result":
            return self.known[expr.args[0]][expr.data]
        op, args = expr.op, [self[arg] for arg in expr.args]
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
            table = self.code.table(expr.data)
            index = minimum(maximum(args[0], 0.0), (table.size - 1).to(FLOAT)).to(INDEX)
            return table.gather([_lane(index, lane) for lane in range(width)])
        if op == "failure":
            bits = (args[0].to(INT) << CODE_SHIFT) | (args[1].bits_as(INT) >> DROPPED_BITS)
            return (bits | QUIET_NAN).bits_as(FLOAT)
        if op == "sample":
            return sample(expr.data, args)
        if op in SPECIAL:
            return SPECIAL[op](*args)
        if width > 1 and op in VECTORISED:
            return VECTORISED[op](*args)
        return from_c_library(_C_NAMES.get(op, op.replace("arc", "a")), *args)


def _lane(register: Register, lane: int) -> Register:
    return register[lane] if register.width > 1 else register
