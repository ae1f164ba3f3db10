"""Python objects that stand for machine registers. Arithmetic on them writes LLVM instructions."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir

FLOAT, INT, INDEX, BOOL = ir.DoubleType(), ir.IntType(64), ir.IntType(32), ir.IntType(1)
BYTE = ir.IntType(8)

Operand: TypeAlias = "Register | float"


def _shaped(element: ir.Type, width: int) -> ir.Type:
    return ir.VectorType(element, width) if width > 1 else element


def _arithmetic(on_floats: str, on_integers: str, reflected: bool = False) -> Callable[..., "Register"]:
    def method(self: "Register", other: Operand) -> "Register":
        a, b = self.alongside(other)[:: -1 if reflected else 1]
        if self.element == FLOAT:
            # LLVM may fuse a product into a sum (`rounded` forbids that), and takes no other liberty.
            return self.new(getattr(self.builder, on_floats)(a, b, flags=("contract",)))
        return self.new(getattr(self.builder, on_integers)(a, b))

    return method


def _comparison(symbol: str) -> Callable[..., "Register"]:
    def method(self: "Register", other: Operand) -> "Register":
        builder = self.builder
        if symbol == "<" and getattr(self.like(other).value, "constant", None) == math.inf:
            # The same test. LLVM would join the one with infinity to its neighbours, in slower integer code.
            return self <= sys.float_info.max
        on_floats = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        return self.new(
            (on_floats if self.element == FLOAT else builder.icmp_signed)(symbol, *self.alongside(other))
        )

    return method


class Register:
    """A number or a vector of numbers. A scalar that is combined with a vector is repeated in every lane."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.width: int = getattr(value.type, "count", 1)
        self.element: ir.Type = getattr(value.type, "element", value.type)

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", "sdiv"), _arithmetic("fdiv", "sdiv", True)
    __and__, __or__, __xor__ = _arithmetic("", "and_"), _arithmetic("", "or_"), _arithmetic("", "xor")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = map(_comparison, ("==", "!="))

    def __neg__(self) -> "Register":
        return self.new(self.builder.fneg(self.value)) if self.element == FLOAT else 0 - self

    def __invert__(self) -> "Register":
        return self ^ -1

    def __abs__(self) -> "Register":
        return self.intrinsic("fabs")

    def __bool__(self) -> bool:
        raise TypeError("a register has no value until the code runs")

    def __getitem__(self, lane: int) -> "Register":
        return self.new(self.builder.extract_element(self.value, INDEX(lane % self.width)))

    def new(self, value: ir.Value) -> "Register":
        return Register(self.builder, value)

    def rounded(self, instruction: str, other: Operand) -> "Register":
        """The result of fadd, fsub or fmul, which is never fused with another operation."""
        return self.new(getattr(self.builder, instruction)(*self.alongside(other)))

    def like(self, other: Operand) -> "Register":
        """Convert `other` to a register. A Python number takes the type of this register."""
        if isinstance(other, Register):
            return other
        return self.new(self.element(float(other) if self.element == FLOAT else int(other)))

    def alongside(self, *others: Operand) -> list[ir.Value]:
        """Return the values of this register and the others, broadcast to the same width."""
        registers = [self, *map(self.like, others)]
        width = max(register.width for register in registers)
        return [register.broadcast(width).value for register in registers]

    def broadcast(self, width: int) -> "Register":
        if self.width == width:
            return self
        if isinstance(self.value, ir.Constant):
            return self.new(ir.Constant(_shaped(self.element, width), [self.value] * width))
        empty = ir.Constant(_shaped(self.element, width), ir.Undefined)
        return self.new(self.builder.insert_element(empty, self.value, INDEX(0))).shuffled([0] * width)

    def shuffled(self, lanes: Sequence[int], second: "Operand | None" = None) -> "Register":
        """Select lanes from the concatenation of this vector and `second`."""
        order = ir.Constant(ir.VectorType(INDEX, len(lanes)), list(lanes))
        return self.new(
            self.builder.shuffle_vector(*self.alongside(self if second is None else second), order)
        )

    def to(self, element: ir.Type) -> "Register":
        """The same number in another type."""
        if element == self.element:
            return self
        if element == BOOL:
            return self.differs(0)
        builder, unsigned = self.builder, self.element == BOOL
        if FLOAT in (element, self.element):
            convert = builder.fptosi if element != FLOAT else builder.uitofp if unsigned else builder.sitofp
        else:
            convert = builder.trunc if element.width < self.element.width else builder.zext
        return self.new(convert(self.value, _shaped(element, self.width)))

    def bits_as(self, element: ir.Type) -> "Register":
        return self.new(self.builder.bitcast(self.value, _shaped(element, self.width)))

    def any(self) -> "Register":
        return self.new(self.builder.bitcast(self.value, ir.IntType(self.width))).differs(0)

    def intrinsic(self, name: str, *others: Operand) -> "Register":
        """Call one of LLVM's floating-point functions, such as sqrt or floor."""
        values = self.alongside(*others)
        kind = values[0].type
        suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
        return self.new(
            self.builder.call(declared(self.builder, f"llvm.{name}.{suffix}", kind, values), values)
        )


def declared(builder: ir.IRBuilder, name: str, result: ir.Type, arguments: Sequence[Any]) -> ir.Function:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.module.globals.get(name) or ir.Function(builder.module, signature, name)


def where(condition: Register, yes: Operand, no: Operand) -> Register:
    model = next((item for item in (yes, no) if isinstance(item, Register)), condition.new(FLOAT(0.0)))
    width = max(item.width for item in (condition, model.like(yes), model.like(no)))
    operands = (item.broadcast(width).value for item in (condition, model.like(yes), model.like(no)))
    return condition.new(condition.builder.select(*operands))


def minimum(a: Register, b: Operand) -> Register:
    """The minimum in one instruction: `b` if either is NaN."""
    return where(a < b, a, b)


def maximum(a: Register, b: Operand) -> Register:
    """The maximum in one instruction: `b` if either is NaN."""
    return where(a > b, a, b)


def from_lanes(lanes: Sequence[Register]) -> Register:
    first = lanes[0]
    if len(lanes) == 1:
        return first
    vector = ir.Constant(_shaped(first.element, len(lanes)), ir.Undefined)
    for position, lane in enumerate(lanes):
        vector = first.builder.insert_element(vector, lane.value, INDEX(position))
    return first.new(vector)
