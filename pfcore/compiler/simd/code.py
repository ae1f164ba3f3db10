"""The body of a routine: loops, branches, variables and memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from llvmlite import ir
from numba import config

from pfcore.compiler.simd.memory import LANES
from pfcore.compiler.simd.registers import FLOAT, INDEX, INT, Operand, Register, declared, from_lanes

_SIZES = {FLOAT: 8, INT: 8, INDEX: 4}


@dataclass
class Buffer:
    """An array. Under NUMBA_BOUNDSCHECK=1, an access outside it stops the process."""

    pointer: ir.Value
    size: Register
    element: ir.Type

    def __getitem__(self, index: Operand) -> Register:
        return self.load(index, 1)

    def __setitem__(self, index: Operand, value: Register) -> None:
        self.size.builder.store(value.value, self._at(index, value.width), align=_SIZES[self.element])

    def load(self, index: Operand, width: int = LANES) -> Register:
        return self.size.new(self.size.builder.load(self._at(index, width), align=_SIZES[self.element]))

    def gather(self, indices: Sequence[Register]) -> Register:
        # Plain loads: the gather instruction is slower on AMD, and on Intel with current microcode.
        return from_lanes([self[index] for index in indices])

    def after(self, start: Operand) -> "Buffer":
        return Buffer(self._at(start, 0), self.size - start, self.element)

    def _at(self, index: Operand, width: int) -> ir.Value:
        builder, index = self.size.builder, self.size.like(index).to(INT)
        if config.BOUNDSCHECK:  # type: ignore[attr-defined]
            with builder.if_then(((index < 0) | (index + width > self.size)).value, likely=False):
                builder.call(declared(builder, "llvm.trap", ir.VoidType(), []), [])
        pointer = builder.gep(self.pointer, [index.value], inbounds=True)
        return (
            builder.bitcast(pointer, ir.VectorType(self.element, width).as_pointer())
            if width > 1
            else pointer
        )


class Variable:
    """A register whose value changes from one turn of a loop to the next."""

    def __init__(self, first: Register) -> None:
        self._first = first
        with first.builder.goto_entry_block():
            self._slot = first.builder.alloca(first.value.type)
        self.set(first)

    def get(self) -> Register:
        return self._first.new(self._first.builder.load(self._slot))

    def set(self, value: Operand) -> None:
        self._first.builder.store(self._first.like(value).spread(self._first.width).value, self._slot)


class Code:
    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def constant(self, value: Operand, element: ir.Type = FLOAT, width: int = 1) -> Register:
        return Register(self.builder, element(0)).like(value).spread(width)

    def variable(self, value: Operand, element: ir.Type = FLOAT, width: int = 1) -> Variable:
        return Variable(self.constant(value, element, width))

    def lane_numbers(self, start: Register) -> Register:
        """start, start + 1, ... across a vector."""
        return start.new(ir.Constant(ir.VectorType(INDEX, LANES), list(range(LANES)))) + start.to(INDEX)

    def live(self, start: Register, n: Register) -> Register:
        """Which lanes of the vector at `start` lie below `n`."""
        return start.new(ir.Constant(ir.VectorType(INT, LANES), list(range(LANES)))) < n - start

    def stack(self, size: int, element: ir.Type = FLOAT) -> Buffer:
        with self.builder.goto_entry_block():
            pointer = self.builder.alloca(element, size)
            pointer.align = 64
        return Buffer(pointer, self.constant(size, INT), element)

    def table(self, data: bytes) -> Buffer:
        """Constant floats."""
        module, kind = self.builder.module, ir.ArrayType(ir.IntType(8), len(data))
        table = ir.GlobalVariable(module, kind, module.get_unique_name("table"))
        table.initializer, table.global_constant = kind(bytearray(data)), True
        table.linkage, table.align = "private", 8
        return Buffer(
            self.builder.bitcast(table, FLOAT.as_pointer()), self.constant(len(data) // 8, INT), FLOAT
        )

    @contextmanager
    def when(self, condition: Register, likely: bool | None = None) -> Iterator[None]:
        with self.builder.if_then(condition.value, likely=likely):
            yield

    def either(self, condition: Register, yes: Callable[[], None], no: Callable[[], None]) -> None:
        with self.builder.if_else(condition.value) as branches:
            for branch, write in zip(branches, (yes, no), strict=True):
                with branch:
                    write()

    @contextmanager
    def as_long_as(self, condition: Callable[[], Register]) -> Iterator[None]:
        test, body, end = (self.builder.append_basic_block(name) for name in ("test", "body", "end"))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch(condition().value, body, end)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(test)
        self.builder.position_at_end(end)

    @contextmanager
    def loop(self, stop: Operand, step: int = LANES) -> Iterator[Register]:
        """0, step, 2 step, ... below `stop`. The last vector may reach past it, into the arrays' padding."""
        counter = self.variable(0, INT)
        with self.as_long_as(lambda: counter.get() < stop):
            yield counter.get()
            counter.set(counter.get() + step)
