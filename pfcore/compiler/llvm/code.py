"""Write the body of a routine: its loops, branches, variables, memory accesses and sums across lanes."""

import math
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from llvmlite import ir

from pfcore.compiler.llvm.jit import data_symbol
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import (
    BOOL,
    BYTE,
    FLOAT,
    INDEX,
    INT,
    Operand,
    Register,
    declared,
    from_lanes,
)

_SIZES = {FLOAT: 8, INT: 8, INDEX: 4, BYTE: 1}
_CHECKS_BOUNDS = os.environ.get("PFCORE_BOUNDSCHECK") == "1"

_MOST_ON_STACK = 4096
"""Scratch memory of more numbers than this comes from the heap, since a thread's stack may be small."""


@dataclass
class Buffer:
    """An array. Under PFCORE_BOUNDSCHECK=1, an access outside it stops the process."""

    pointer: ir.Value
    size: Register
    element: ir.Type

    def __getitem__(self, index: Operand) -> Register:
        return self.load(index, 1)

    def __setitem__(self, index: Operand, value: Operand) -> None:
        value = self.size.new(self.element(0)).like(value)
        self.size.builder.store(value.value, self._at(index, value.width), align=_SIZES[self.element])

    def load(self, index: Operand, width: int = LANES) -> Register:
        return self.size.new(self.size.builder.load(self._at(index, width), align=_SIZES[self.element]))

    def gather(self, indices: Sequence[Register]) -> Register:
        # Plain loads: the gather instruction is slower on AMD, and on Intel with current microcode.
        return from_lanes([self[index] for index in indices])

    def prefetch(self, index: Register) -> None:
        """Ask for the cache line of an element that will soon be needed. It may lie outside the array."""
        builder = self.size.builder
        address = builder.bitcast(builder.gep(self.pointer, [index.value]), BYTE.as_pointer())
        arguments = [address, INDEX(0), INDEX(2), INDEX(1)]  # to read, into the second level, as data
        builder.call(declared(builder, "llvm.prefetch.p0", ir.VoidType(), arguments), arguments)

    def after(self, start: Operand) -> "Buffer":
        return Buffer(self._at(start, 0), self.size - start, self.element)

    def first(self, size: Operand) -> "Buffer":
        return Buffer(self.pointer, self.size.like(size), self.element)

    def row(self, index: Operand, length: Operand) -> "Buffer":
        """Return one row of this buffer, read as a matrix whose rows have the given length."""
        return self.after(index * length).first(length)

    def _at(self, index: Operand, width: int) -> ir.Value:
        builder, index = self.size.builder, self.size.like(index).to(INT)
        if _CHECKS_BOUNDS:
            with builder.if_then(((index < 0) | (index + width > self.size)).value, likely=False):
                builder.call(declared(builder, "llvm.trap", ir.VoidType(), []), [])
        pointer = builder.gep(self.pointer, [index.value], inbounds=True)
        return (
            builder.bitcast(pointer, ir.VectorType(self.element, width).as_pointer())
            if width > 1
            else pointer
        )


class MutableRegister:
    """A register whose value changes from one turn of a loop to the next."""

    def __init__(self, first: Register) -> None:
        self._first = first
        with first.builder.goto_entry_block():
            self._slot = first.builder.alloca(first.value.type)
        self.set(first)

    def get(self) -> Register:
        return self._first.new(self._first.builder.load(self._slot))

    def set(self, value: Operand) -> None:
        self._first.builder.store(self._first.like(value).broadcast(self._first.width).value, self._slot)

    def add(self, value: Operand) -> None:
        self.set(self.get() + value)


class Code:
    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder
        #: The tables that are arguments of the routine, by the numbers that stand for them in its graph.
        self.tables: list[Buffer] = []
        self._scratch: ir.Value | None = None
        self._scratch_size = 0

    def constant(self, value: Operand, element: ir.Type = FLOAT, width: int = 1) -> Register:
        return Register(self.builder, element(0)).like(value).broadcast(width)

    def variable(self, value: Operand, element: ir.Type = FLOAT, width: int = 1) -> MutableRegister:
        return MutableRegister(self.constant(value, element, width))

    def lane_numbers(self, start: Register) -> Register:
        """Return the vector start, start + 1, start + 2, and so on."""
        return start.new(ir.Constant(ir.VectorType(INDEX, LANES), list(range(LANES)))) + start.to(INDEX)

    def live(self, start: Register, n: Register) -> Register:
        """Return a mask of the lanes that lie below `n` in the vector at `start`."""
        return start.new(ir.Constant(ir.VectorType(INT, LANES), list(range(LANES)))) < n - start

    def stack(self, size: int, element: ir.Type = FLOAT) -> Buffer:
        with self.builder.goto_entry_block():
            pointer = self.builder.alloca(element, size)
            pointer.align = 64
        return Buffer(pointer, self.constant(size, INT), element)

    @contextmanager
    def scratch_memory(self) -> Iterator[None]:
        """Open a block in which `scratch` can be used.

        The routine returns NaN if memory cannot be allocated.
        """
        builder, pointer = self.builder, FLOAT.as_pointer()
        taking, body = builder.append_basic_block("taking"), builder.append_basic_block("taken")
        builder.branch(taking)
        builder.position_at_end(body)
        self._scratch = memory = builder.phi(pointer)
        yield
        if on_heap := self._scratch_size > _MOST_ON_STACK:
            builder.call(declared(builder, "free", ir.VoidType(), [memory]), [memory])
        last = builder.block
        builder.position_at_end(taking)  # only now is the size known
        if on_heap:
            sizes = [INT(64), INT(8 * self._scratch_size)]
            start = builder.call(declared(builder, "aligned_alloc", pointer, sizes), sizes)
            with self.when(Register(builder, builder.ptrtoint(start, INT)).equals(0), likely=False):
                self.finish(math.nan)
        else:
            start = self.stack(self._scratch_size).pointer
        memory.add_incoming(start, builder.block)
        builder.branch(body)
        builder.position_at_end(last)

    def scratch(self, size: int) -> Buffer:
        """Reserve floats that start on a cache line. Each call of the routine gets separate memory."""
        pointer = self.builder.gep(self._scratch, [INT(self._scratch_size)], inbounds=True)
        self._scratch_size += -(-size // 8) * 8
        return Buffer(pointer, self.constant(size, INT), FLOAT)

    def table(self, data: bytes | int) -> Buffer:
        """Constant floats, or one of `tables`."""
        if isinstance(data, int):
            return self.tables[data]
        module, symbol = self.builder.module, data_symbol(data)
        table = module.globals.get(symbol) or ir.GlobalVariable(module, FLOAT, symbol)
        table.global_constant = True
        return Buffer(table, self.constant(len(data) // 8, INT), FLOAT)

    def array_at(self, address: Register, size: Register, element: ir.Type) -> Buffer:
        return Buffer(self.builder.inttoptr(address.value, element.as_pointer()), size, element)

    @contextmanager
    def when(self, condition: Register, likely: bool | None = None) -> Iterator[None]:
        with self.builder.if_then(condition.value, likely=likely):
            yield

    def either(self, condition: Register, yes: Callable[[], object], no: Callable[[], object]) -> None:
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
    def block(self) -> Iterator[Callable[[Register], None]]:
        """Open a block, and yield a function that leaves it, from any depth, if a condition holds."""
        end = self.builder.append_basic_block("left")

        def leave_if(condition: Register) -> None:
            rest = self.builder.append_basic_block("stayed")
            self.builder.cbranch(condition.value, end, rest)
            self.builder.position_at_end(rest)

        yield leave_if
        self.builder.branch(end)
        self.builder.position_at_end(end)

    @contextmanager
    def forever(self) -> Iterator[Callable[[Register], None]]:
        """A loop that is left as a block is."""
        with self.block() as leave_if, self.as_long_as(lambda: self.constant(1, BOOL)):
            yield leave_if

    def finish(self, result: float) -> None:
        """Return from the routine. It must come last in a `when`."""
        self.builder.ret(FLOAT(result))

    @contextmanager
    def loop(self, stop: Operand, step: Operand = LANES) -> Iterator[Register]:
        """0, step, 2 step, ... below `stop`. The last vector may reach past it, into the arrays' padding."""
        counter = self.variable(0, INT)
        with self.as_long_as(lambda: counter.get() < stop):
            yield counter.get()
            counter.set(counter.get() + step)


Combine = Callable[[Register, Register], Register]


def narrowed(vector: Register, width: int, combine: Combine = operator.add) -> Register:
    """Combine the two halves of a vector repeatedly, until it has the given width."""
    while vector.width > width:
        half = vector.width // 2
        vector = combine(vector.shuffled(range(half)), vector.shuffled(range(half, 2 * half)))
    return vector


def reduce(vector: Register, combine: Combine = operator.add) -> Register:
    """Combine all lanes of a vector into one number."""
    vector = narrowed(vector, 2, combine)
    return combine(vector[0], vector[1])


def delayed(vector: Register, before: Register) -> Register:
    """The vector moved up by one lane, with the last lane of `before` moving in."""
    return vector.shuffled([2 * vector.width - 1, *range(vector.width - 1)], before)


def scan(vector: Register, carried: MutableRegister, combine: Combine = operator.add) -> Register:
    """The running sum or maximum of numbers that are not negative, continued from vector to vector."""
    # Sklansky's order: the upper half of each block takes in the last lane of its lower half.
    # The other lanes take in minus zero, which is the one zero that LLVM may leave out of a sum.
    half, width = 1, vector.width
    while half < width:
        lanes = [(lane & -half) - 1 if lane & half else width + lane for lane in range(width)]
        vector = combine(vector, vector.shuffled(lanes, -0.0))
        half *= 2
    vector = combine(carried.get(), vector)
    carried.set(vector.shuffled([width - 1] * width))
    return vector
