"""How kernels and resampling run: on the whole cloud, in pieces on several threads, or on Sobol points."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import SimpleNamespace
from typing import NamedTuple

from llvmlite import ir

from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import (
    BOOL,
    BYTE,
    FLOAT,
    INDEX,
    INT,
    Operand,
    Register,
    maximum,
    minimum,
    where,
)
from pfcore.compiler.llvm.routine import barrier, shared_tasks
from pfcore.compiler.numerics.streams import STREAM_WORDS
from pfcore.compiler.resampling import scheme_routine
from pfcore.compiler.resampling.blockwise import BLOCKWISE
from pfcore.compiler.sqmc import KEY_BITS, TILE, TILE_ROOM, WORDS_PER_RUN
from pfcore.compiler.sqmc_routines import (
    choose_ranks,
    fill_cells,
    fill_uniforms,
    fill_words,
    key_routine,
    lanes_at,
    sort_keys,
    to_normals,
)

KERNEL_WORDS = 5
"""A kernel's entry: its address, and the address and size of its constants and of its `is_normal` flags."""


class KernelCall(NamedTuple):
    entry: Buffer
    n: Register
    parents: Buffer
    source: Buffer
    target: Buffer
    #: A kernel takes the length of a slot from the size of the weights.
    weights: Buffer
    #: Whether its first sum is the total weight, and whether it draws from the model.
    weighs: bool = False
    draws: bool = False


StopIf = Callable[[Register, KernelCall], None]
"""Ends the run if a condition holds, and records which particles the kernel was given."""


class InOnePiece:
    def __init__(self, code: Code, work: SimpleNamespace, sorted_by: Sequence[int]) -> None:
        self.code, self.work, self._sorted_by = code, work, sorted_by
        self._streams: Buffer = work.streams

    def stream(self, piece: Operand) -> Buffer:
        return self._streams.row(piece, STREAM_WORDS)

    @contextmanager
    def on_second_streams(self) -> Iterator[None]:
        self._streams = self.work.streams.after(self.work.n_blocks * STREAM_WORDS)
        yield
        self._streams = self.work.streams

    def on_one_thread(self) -> AbstractContextManager[None]:
        return nullcontext()

    def enter(self, step: Register) -> None:
        """The start is step 0, and row k is step k + 1."""

    def apply(self, call: KernelCall, stop_if: StopIf) -> Register:
        """Gives the largest log-weight. The kernel's sums go to `sums`."""
        largest = self.call(call, self.stream(0), self.work.sums)
        stop_if(largest.differs(largest), call)
        return largest

    def resample(
        self, scheme: str, n: Register, total: Register, cloud: Buffer, scratch: Buffer, in_order: bool
    ) -> Register:
        """Fill `parents`, and give their number. `in_order` keeps the order that the scheme gives."""
        work = self.work
        arrays = work.weights, total, self.stream(0), scratch, work.parents
        return scheme_routine(scheme).inside(self.code, n, work.n_particles, *arrays).to(INT)

    def call(self, call: KernelCall, stream: Buffer, sums: Buffer) -> Register:
        """Call a kernel by its address, with the arguments of a `CompiledPass`. NaN means a failed check."""
        builder, constants = self.code.builder, self.code.array_at(call.entry[1], call.entry[2], INT)
        arrays = (
            self.work.scalars,
            call.parents,
            call.source,
            call.target,
            call.weights,
            stream,
            sums,
            constants,
        )
        values = [call.n.value, *(part for array in arrays for part in (array.pointer, array.size.value))]
        kind = ir.FunctionType(FLOAT, [value.type for value in values]).as_pointer()
        return call.n.new(builder.call(builder.inttoptr(call.entry[0].value, kind), values))


class InPieces(InOnePiece):
    """A piece has its own random stream, and sums are added in the order of the pieces.

    The pieces depend on N alone, so the numbers do not depend on the threads. Every thread runs the whole
    loop, and takes the same branches because it sees the same sums.
    """

    def on_one_thread(self) -> AbstractContextManager[None]:
        return barrier(self.code, self.work.counters, self.work.n_threads)

    def apply(self, call: KernelCall, stop_if: StopIf) -> Register:
        work = self.work
        with self._each_piece(call.n) as (piece, start, length):
            has_parents = (call.parents.size > 0).to(INT)
            part = call._replace(
                n=length,
                parents=call.parents.after(start * has_parents),
                source=call.source.after(start * (1 - has_parents)),
                target=call.target.after(start),
                weights=call.weights.after(start).first(call.weights.size),
            )
            sums = work.block_sums.row(piece, work.sums.size)
            work.block_maxima[piece] = self.call(part, self.stream(piece), sums)
            if call.weighs:
                work.block_totals[piece] = sums[0]
        with self.on_one_thread():
            self._combine(self._count_pieces(call.n))
        largest = work.result[0]
        stop_if(largest.differs(largest), call)
        return largest

    def resample(
        self, scheme: str, n: Register, total: Register, cloud: Buffer, scratch: Buffer, in_order: bool
    ) -> Register:
        code, work = self.code, self.work
        if in_order or scheme not in BLOCKWISE:
            with self.on_one_thread():
                work.result[0] = super().resample(scheme, n, total, cloud, scratch, in_order).to(FLOAT)
            return work.result[0].to(INT)
        with self.on_one_thread():
            BLOCKWISE[scheme].allot(code, work, total, self.stream(0))
        with self._each_piece(n) as (piece, start, length):
            BLOCKWISE[scheme].resample(code, work, total, self.stream(piece), piece, start, length)
        with self.on_one_thread():
            pass
        return n

    def _count_pieces(self, n: Register) -> Register:
        return (n + self.work.block_size - 1) / self.work.block_size

    @contextmanager
    def _each_piece(self, n: Register) -> Iterator[tuple[Register, Register, Register]]:
        size = self.work.block_size
        with shared_tasks(self.code, self.work.counters, self._count_pieces(n)) as piece:
            yield piece, piece * size, minimum(n - piece * size, size)

    def _combine(self, n_pieces: Register) -> None:
        code, work = self.code, self.work
        largest = code.variable(-math.inf)
        with code.loop(n_pieces, 1) as piece:
            found = work.block_maxima[piece]
            largest.set(where(found.differs(found), found, maximum(found, largest.get())))
        work.result[0] = largest.get()
        with code.loop(work.sums.size, 1) as k:
            total = code.variable(0.0)
            with code.loop(n_pieces, 1) as piece:
                total.add(work.block_sums[piece * work.sums.size + k])
            work.sums[k] = total.get()


class OnPoints(InOnePiece):
    """Sequential quasi-Monte Carlo. A point's first coordinate chooses a parent, and the others move it."""

    def enter(self, step: Register) -> None:
        key = self.code.stack(WORDS_PER_RUN, INDEX)
        for k in range(WORDS_PER_RUN):
            key[k] = self.work.streams[k * LANES].to(INDEX)
        fill_words.inside(self.code, key, step, self.work.most_uniforms, self.work.words)

    def resample(
        self, scheme: str, n: Register, total: Register, cloud: Buffer, scratch: Buffer, in_order: bool
    ) -> Register:
        """Sort the particles along the Hilbert curve, and invert their distribution function."""
        code, work, axes, room = self.code, self.work, self._sorted_by, self.work.weights.size
        for k, component in enumerate(axes):
            fill_cells.inside(
                code, n, cloud.after(component * room), KEY_BITS // len(axes), work.cells.after(k * room)
            )
        if len(axes) > 1:
            key_routine(len(axes)).inside(code, n, room, work.cells)
        coarse = work.leading_bits, work.crowd
        sort_keys.inside(code, n, work.cells, *coarse, work.counts, work.sorting, work.order)
        choose_ranks.inside(code, n, work.weights, total, work.order, work.words, scratch, work.cells)
        with code.loop(n) as i:
            work.parents[i] = work.order.gather(lanes_at(work.cells, i))
        return n

    def apply(self, call: KernelCall, stop_if: StopIf) -> Register:
        """A kernel that draws runs on a tile at a time, in which further slots hold the points."""
        if not call.draws:
            return super().apply(call, stop_if)
        code, work, room = self.code, self.work, call.weights.size
        source, target = (work.tiles.row(side, work.tiles.size >> 1) for side in (0, 1))
        uniforms, largest = source.after(work.n_slots * TILE_ROOM), code.variable(-math.inf)
        is_normal = code.array_at(call.entry[3], call.entry[4], BYTE)
        with code.loop(call.n, TILE) as start:
            length = minimum(call.n - start, TILE)
            with code.when(call.parents.size > 0), code.loop(work.n_slots, 1) as k, code.loop(length) as i:
                source[k * TILE_ROOM + i] = call.source.after(k * room).gather(
                    lanes_at(call.parents, start + i)
                )
            sobol = work.bits, work.words, work.directions, work.coarse_points
            fill_uniforms.inside(code, start, length, is_normal.size, *sobol, TILE_ROOM, uniforms)
            with code.loop(is_normal.size, 1) as j, code.when(is_normal[j].to(BOOL)):
                to_normals.inside(code, length, uniforms.after(j * TILE_ROOM))
            tile = KernelCall(call.entry, length, call.parents.first(0), source, target, work.tile_weights)
            largest.set(maximum(super().apply(tile, stop_if), largest.get()))
            with code.loop(length) as i:
                call.weights[start + i] = work.tile_weights.load(i)
            with code.loop(work.n_slots, 1) as k, code.loop(length) as i:
                call.target[k * room + start + i] = target.load(k * TILE_ROOM + i)
        return largest.get()
