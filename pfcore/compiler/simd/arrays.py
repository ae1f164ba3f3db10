"""Compile array nodes into loops over their elements.

Each element is either a vector of particles or one number that all particles share.

An array is kept in scratch memory only where it must be. Otherwise its elements are computed inside the
loop that reads them, so a chain of elementwise operations makes one loop.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.jit import has_wide_registers
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Register, maximum, minimum
from pfcore.compiler.tracing.array_nodes import REDUCTIONS
from pfcore.compiler.tracing.graph import Expr, Value
from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS, inputs

_LONGEST_FUSED_CHAIN = 48
"""The longest chain of operations that is fused. This bounds the recursion that writes its instructions."""

Operation = Callable[[str, Sequence[Register]], Register]
"""Writes an elementwise operation, given by its name, on registers."""


class Elements(NamedTuple):
    """An array in a routine. `at` writes the instructions that give one of its elements."""

    length: int
    width: int
    at: Callable[[Register], Register]
    #: Where the elements lie side by side, if they do.
    buffer: Buffer | None = None

    @classmethod
    def within(cls, buffer: Buffer, length: int, width: int) -> "Elements":
        return cls(length, width, lambda i: buffer.load(i * width, width), buffer)

    @classmethod
    def blank(cls, code: Code, length: int, width: int) -> "Elements":
        return cls.within(code.scratch(length * width), length, width)

    def set(self, i: Register | int, value: Register) -> None:
        assert self.buffer is not None
        self.buffer[i * self.width] = value.to(FLOAT).broadcast(self.width)

    def fill(self, code: Code, source: "Elements", start: int = 0) -> None:
        with code.loop(source.length, 1) as i:
            self.set(i + start, source.at(i))

    def copy(self, code: Code, width: int | None = None) -> "Elements":
        copy = Elements.blank(code, self.length, width or self.width)
        copy.fill(code, self)
        return copy

    def stored(self, code: Code) -> "Elements":
        return self if self.buffer else self.copy(code)


def is_elementwise(expr: Expr) -> bool:
    return (
        bool(expr.length) and expr.op not in ARRAY_OPERATIONS and expr.op not in ("result", "local", "inputs")
    )


def fused(nodes: Sequence[Expr], batch: set[int], outputs: Sequence[Value]) -> set[int]:
    """The ids of the arrays, among a batch of `nodes`, that only one loop of the batch reads, in order."""
    readers: dict[int, set[Hashable]] = {id(value): {None} for value in outputs}
    depths: dict[int, int] = {}
    found = set()
    for expr in reversed(nodes):
        loop: Hashable = id(expr)
        depth, loops = 0, readers.get(id(expr), {None})
        is_private = len(loops) == 1 and None not in loops
        if is_elementwise(expr) and is_private and depths[id(expr)] < _LONGEST_FUSED_CHAIN:
            found.add(id(expr))
            (loop,), depth = loops, depths[id(expr)]
        in_order = id(expr) in batch and (
            is_elementwise(expr) or expr.op in ("reduce", "scan", "concatenate")
        )
        for position, arg in enumerate(inputs(expr)):
            if isinstance(arg, Expr) and arg.length:
                own = (loop, position) if expr.op == "concatenate" else loop
                readers.setdefault(id(arg), set()).add(own if in_order else None)
                depths[id(arg)] = max(depths.get(id(arg), 0), depth + 1)
    return found


def elementwise(length: int, write: Callable[[list[Register]], Register], args: Sequence[Any]) -> Elements:
    """Apply an operation to each element. A loop computes an element once, however many nodes read it."""

    @functools.cache
    def at(i: Register) -> Register:
        return write([arg.at(i) if isinstance(arg, Elements) else arg for arg in args])

    return Elements(length, max(arg.width for arg in args), at)


def place_reader(code: Code, places: bytes) -> Callable[[Register], Register]:
    """A function that gives the i-th of these int64 numbers: by a formula if they are evenly spaced."""
    numbers = np.frombuffer(places, np.int64)
    step = int(numbers[1] - numbers[0]) if len(numbers) > 1 else 0
    if (np.diff(numbers) == step).all():
        return lambda i: i * step + int(numbers[0])
    return lambda i: code.table(places)[i].bits_as(INT)


def write_array_node(code: Code, expr: Expr, args: Sequence[Any], operation: Operation) -> Any:
    """Write an operation that exists only for arrays.

    Return its Elements, or its Register if it is a scalar.
    """
    width = max(arg.width for arg in args)
    match expr.op:
        case "element":
            return args[0].at(code.constant(expr.data, INT))
        case "gather":
            place = place_reader(code, expr.data)
            return Elements(expr.length, width, lambda i: args[0].at(place(i)))
        case "pick":
            pick = functools.partial(_pick, args[0].stored(code))
            if not expr.length:
                return pick(args[1])
            return Elements(expr.length, width, lambda i: pick(args[1].at(i))).copy(code)
    result = Elements.blank(code, expr.length or 1, width)
    match expr.op:
        case "pack":
            for k, number in enumerate(args):
                result.set(k, number)
        case "concatenate":
            for part, end in zip(args, np.cumsum([part.length for part in args]).tolist(), strict=True):
                result.fill(code, part, end - part.length)
        case "matmul":
            _matmul(code, args[0].stored(code), args[1].stored(code), result, *expr.data)
        case _:
            _accumulate(code, expr, args[0], result, operation)
    return result if expr.length else result.at(code.constant(0, INT))


def _pick(array: Elements, index: Register) -> Register:
    assert array.buffer is not None
    place = minimum(maximum(index.to(FLOAT), 0.0), array.length - 1.0).to(INDEX)
    if place.width == 1:
        return array.at(place.to(INT))
    lanes = range(place.width)
    return array.buffer.gather([place[lane] * array.width + lane % array.width for lane in lanes])


def _accumulate(code: Code, expr: Expr, array: Elements, result: Elements, operation: Operation) -> None:
    """A reduction or a scan of each row, from left to right."""
    op, rows = expr.data[0], expr.data[1] or 1
    size = array.length // rows
    with code.loop(rows, 1) as r:
        total = code.variable(REDUCTIONS[op], width=array.width)
        with code.loop(size, 1) as j:
            i = r * size + j
            total.set(operation(op, [total.get(), array.at(i)]).to(FLOAT))
            if expr.op == "scan":
                result.set(i, total.get())
        if expr.op == "reduce":
            result.set(r, total.get())


def _matmul(code: Code, left: Elements, right: Elements, out: Elements, batches: int, m: int, n: int) -> None:
    """A few rows of one factor at a time, whose sums stay in registers, against each row of the other."""
    size, steps = left.length // (batches * m), (n, 1)
    if n > m:
        left, right, m, n, steps = right, left, n, m, (1, n)
    # A vector takes 2 of the 32 registers of AVX-512, and 4 of the 16 of AVX2.
    block = min(m, 8 if has_wide_registers() else 3)

    def some_rows(batch: Register, first: Register, count: int) -> None:
        with code.loop(n, 1) as j:
            totals = [code.variable(0.0, width=out.width) for _ in range(count)]
            with code.loop(size, 1) as k:
                factor = right.at((batch * n + j) * size + k)
                for row, total in enumerate(totals):
                    other = left.at((batch * m + first + row) * size + k)
                    total.set(other.intrinsic("fmuladd", factor, total.get()))
            for row, total in enumerate(totals):
                out.set(batch * (m * n) + (first + row) * steps[0] + j * steps[1], total.get())

    with code.loop(batches, 1) as batch:
        with code.loop(m - m % block, block) as first:
            some_rows(batch, first, block)
        if m % block:
            some_rows(batch, code.constant(m - m % block, INT), m % block)
