"""The loop of sequential quasi-Monte Carlo: sort, choose parents, move, weigh, estimate.

These methods write the loop once. A Python `if` decides what it holds, and `code.when` decides as it runs.
"""

import math
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

from pfcore.compiler.kernels.program import N_TOTALS, StepScalars
from pfcore.compiler.llvm.arguments import Layout
from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import padded
from pfcore.compiler.llvm.registers import BOOL, FLOAT, INT, Operand, Register, maximum, minimum
from pfcore.compiler.llvm.routine import Routine
from pfcore.compiler.numerics.elementary import from_c_library
from pfcore.compiler.sqmc.hilbert import KEY_BITS
from pfcore.compiler.sqmc.normals import to_normals
from pfcore.compiler.sqmc.points import TILE, choose_ranks, fill_uniforms, fill_words, lanes_at
from pfcore.compiler.sqmc.scrambling import WORDS_PER_RUN
from pfcore.compiler.sqmc.sorting import fill_cells, key_routine, sort_keys
from pfcore.variables import Status

TILE_ROW = padded(TILE)


class LoopShape(NamedTuple):
    """All that the loop's code depends on."""

    kernels: tuple[Routine, ...]
    """The one that weighs, and then those that move."""
    dimension: int
    sorted_by: tuple[int, ...]
    layout: Layout


class SqmcLoop:
    def __init__(self, code: Code, work: SimpleNamespace, shape: LoopShape) -> None:
        self.code, self.work, self.shape = code, work, shape
        self.n: Register = work.n_particles
        self.total = code.variable(0.0)

    def write(self) -> None:
        code, work = self.code, self.work
        with code.loop(work.n_runs, 1) as self.run:
            work.status[self.run] = Status.COLLAPSED
            with code.block() as collapse_if:
                with code.loop(work.n_steps, 1) as self.step:
                    self._enter()
                    has_parents = self.step > work.first_step
                    with code.when(has_parents):
                        self.sort()
                        self.choose_parents()
                    self.weigh(self.move(has_parents), collapse_if)
                work.status[self.run] = Status.OK

    def sort(self) -> None:
        code, work, axes = self.code, self.work, self.shape.sorted_by
        room = work.weights.size
        for k, component in enumerate(axes):
            row = self._cloud(self.step + 1).after(component * room)
            fill_cells.inside(code, self.n, row, KEY_BITS // len(axes), work.cells.after(k * room))
        if len(axes) > 1:
            key_routine(len(axes)).inside(code, self.n, room, work.cells)
        coarse = work.leading_bits, work.crowd
        sort_keys.inside(code, self.n, work.cells, *coarse, work.counts, work.scratch, work.order)

    def choose_parents(self) -> None:
        work, scratch = self.work, self._cloud(self.step)
        arrays = work.order, work.words, scratch, work.cells
        choose_ranks.inside(self.code, self.n, work.weights, self.total.get(), *arrays)

    def move(self, has_parents: Register) -> Register:
        """A tile at a time. Returns the largest log-weight."""
        code, work = self.code, self.work
        source, target = (work.tiles.row(side, work.tiles.size >> 1) for side in (0, 1))
        uniforms, largest = source.after(self.shape.dimension * TILE_ROW), code.variable(-math.inf)
        is_normal = work.is_normal.row(self.kernel, work.most_uniforms)
        with code.loop(self.n, TILE) as start:
            length = minimum(self.n - start, TILE)
            with code.when(has_parents):
                self._fetch_parents(start, length, source)
            sobol = work.bits, work.words, work.directions, work.coarse_points
            fill_uniforms.inside(code, start, length, self.n_uniforms, *sobol, TILE_ROW, uniforms)
            with code.loop(self.n_uniforms, 1) as j, code.when(is_normal[j].to(BOOL)):
                to_normals.inside(code, length, uniforms.after(j * TILE_ROW))
            for position in range(1, len(self.shape.kernels)):
                with code.when(self.kernel.equals(position)):
                    found = self._apply(position, length, source, target, work.tile_weights)
                    self._stop_if(found.differs(found), position, length)
                    largest.set(maximum(found, largest.get()))
            with code.loop(length) as i:
                work.weights[start + i] = work.tile_weights.load(i)
                for k in range(self.shape.dimension):
                    self._cloud(self.step)[work.weights.size * k + start + i] = target.load(i + k * TILE_ROW)
        return largest.get()

    def weigh(self, max_log_weight: Register, collapse_if: Callable[[Register], None]) -> None:
        code, work, cloud = self.code, self.work, self._cloud(self.step)
        collapse_if(max_log_weight.equals(-math.inf))
        work.scalars[StepScalars.MAX_LOG_WEIGHT] = maximum(max_log_weight, -sys.float_info.max)
        self._apply(0, self.n, cloud, cloud, work.weights)
        self.total.set(total := work.sums[0])
        with code.when(self.step > 0):
            report = self.run * (work.n_steps - 1) + self.step - 1
            with code.loop(work.n_functionals, 1) as k:
                work.estimate[report * work.n_functionals + k] = mean = work.sums[N_TOTALS + k] / total
                self._stop_if(~(abs(mean) < math.inf), 0, 0)
            work.ess[report] = total * total / work.sums[1]
            work.log_predictive[report] = max_log_weight + from_c_library("log", total / self.n.to(FLOAT))

    def _enter(self) -> None:
        code, work = self.code, self.work
        self.kernel = work.kernel_of_step[self.step].to(INT)
        self.n_uniforms = work.uniforms_of_kernel[self.kernel]
        work.scalars[StepScalars.TIME] = self.step.to(FLOAT)
        with code.loop(work.row_width, 1) as k:
            work.scalars[StepScalars.ROWS + k] = work.record[self.step * work.row_width + k]
        fill_words.inside(
            code, work.keys.row(self.run, WORDS_PER_RUN), self.step, self.n_uniforms, work.words
        )

    def _cloud(self, step: Register) -> Buffer:
        """The two clouds take turns."""
        return self.work.clouds.row(step & 1, self.work.clouds.size >> 1)

    def _fetch_parents(self, start: Register, length: Register, tile: Buffer) -> None:
        work, old = self.work, self._cloud(self.step + 1)
        with self.code.loop(length) as i:
            parents = [work.order[rank].to(INT) for rank in lanes_at(work.cells, start + i)]
            for k in range(self.shape.dimension):
                tile[i + k * TILE_ROW] = old.after(work.weights.size * k).gather(parents)

    def _apply(self, position: int, n: Register, source: Buffer, target: Buffer, weights: Buffer) -> Register:
        work = self.work
        no_parents, no_stream = work.order.first(0), work.fault.first(0)
        arrays = no_parents, source, target, weights, no_stream, work.sums
        constants = getattr(work, f"constants_{position}")
        return self.shape.kernels[position].inside(self.code, n, work.scalars, *arrays, constants)

    def _stop_if(self, has_failed: Register, position: int, length: Operand) -> None:
        with self.code.when(has_failed, likely=False):
            for k, value in enumerate((position, self.run, self.step, length)):
                self.work.fault[k] = value
            self.code.finish(1.0)
