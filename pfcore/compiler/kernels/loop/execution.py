"""How kernels and resampling run: on the whole cloud at once, or block by block on several threads.

A block has its own random stream, and sums are added in the order of the blocks. The blocks depend on N
alone, so the numbers do not depend on the threads. Every thread runs the whole loop, and takes the same
branches because it sees the same sums.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import SimpleNamespace
from typing import NamedTuple

from pfcore.compiler.kernels.resampling import scheme_routine
from pfcore.compiler.kernels.resampling.blockwise import BLOCKWISE
from pfcore.compiler.llvm.barrier import barrier, shared_tasks
from pfcore.compiler.llvm.code import Buffer, Code, MutableRegister
from pfcore.compiler.llvm.registers import INT, Operand, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import Routine
from pfcore.compiler.numerics.streams import STREAM_WORDS


class KernelCall(NamedTuple):
    routine: Routine
    constants: Buffer
    n: Register
    parents: Buffer
    source: Buffer
    target: Buffer
    weighs: bool
    """Its first sum is the total weight."""


class InOnePiece:
    def __init__(self, code: Code, work: SimpleNamespace, run: MutableRegister) -> None:
        self.code, self.work, self._run = code, work, run
        self.streams: Buffer = work.streams

    def stream(self, block: Operand) -> Buffer:
        return self.streams.row(self._run.get() * self.work.n_blocks + block, STREAM_WORDS)

    def on_one_thread(self) -> AbstractContextManager[None]:
        return nullcontext()

    def apply(self, call: KernelCall) -> Register:
        """Returns the largest log-weight, or NaN if a check failed. The kernel's sums go to `sums`."""
        return self._call(call, self.work.weights, self.stream(0), self.work.sums)

    def resample(
        self, scheme: str, n: Register, total: Register, scratch: Buffer, in_order: bool
    ) -> Register:
        """Fill `parents`, and return how many there are. `in_order` keeps the order that the scheme gives."""
        work = self.work
        return (
            scheme_routine(scheme)
            .inside(
                self.code, n, work.n_particles, work.weights, total, self.stream(0), scratch, work.parents
            )
            .to(INT)
        )

    def _call(self, call: KernelCall, weights: Buffer, stream: Buffer, sums: Buffer) -> Register:
        arrays = call.parents, call.source, call.target, weights, stream, sums, call.constants
        return call.routine.inside(self.code, call.n, self.work.scalars, *arrays)


class InBlocks(InOnePiece):
    def on_one_thread(self) -> AbstractContextManager[None]:
        return barrier(self.code, self.work.counters, self.work.n_threads)

    def apply(self, call: KernelCall) -> Register:
        work = self.work
        with self._each_block(call.n) as (block, start, length):
            has_parents = (call.parents.size > 0).to(INT)
            part = call._replace(
                n=length,
                parents=call.parents.after(start * has_parents),
                source=call.source.after(start * (1 - has_parents)),
                target=call.target.after(start),
            )
            # A kernel takes the length of a row from the size of the weights.
            weights = work.weights.after(start).first(work.weights.size)
            sums = work.block_sums.row(block, work.sums.size)
            work.block_maxima[block] = self._call(part, weights, self.stream(block), sums)
            if call.weighs:
                work.block_totals[block] = sums[0]
        with self.on_one_thread():
            self._combine(self._count_blocks(call.n))
        return work.result[0]

    def resample(
        self, scheme: str, n: Register, total: Register, scratch: Buffer, in_order: bool
    ) -> Register:
        code, work = self.code, self.work
        if in_order or scheme not in BLOCKWISE:
            with self.on_one_thread():
                work.result[0] = super().resample(scheme, n, total, scratch, in_order).to(total.element)
            return work.result[0].to(INT)
        with self.on_one_thread():
            BLOCKWISE[scheme].allot(code, work, total, self.stream(0))
        with self._each_block(n) as (block, start, length):
            BLOCKWISE[scheme].resample(code, work, total, self.stream(block), block, start, length)
        with self.on_one_thread():
            pass
        return n

    def _count_blocks(self, n: Register) -> Register:
        return (n + self.work.block_size - 1) / self.work.block_size

    @contextmanager
    def _each_block(self, n: Register) -> Iterator[tuple[Register, Register, Register]]:
        size = self.work.block_size
        with shared_tasks(self.code, self.work.counters, self._count_blocks(n)) as block:
            yield block, block * size, minimum(n - block * size, size)

    def _combine(self, n_blocks: Register) -> None:
        code, work = self.code, self.work
        largest = code.variable(-math.inf)
        with code.loop(n_blocks, 1) as block:
            found = work.block_maxima[block]
            largest.set(where(found.differs(found), found, maximum(found, largest.get())))
        work.result[0] = largest.get()
        with code.loop(work.sums.size, 1) as k:
            total = code.variable(0.0)
            with code.loop(n_blocks, 1) as block:
                total.add(work.block_sums[block * work.sums.size + k])
            work.sums[k] = total.get()
