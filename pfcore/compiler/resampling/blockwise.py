"""Resample particles block by block, with the same distribution of offspring as resampling all at once.

One thread allots the offspring to the blocks by their total weights. Then the blocks choose their parents
side by side. Each works in its thread's own arrays, since a vector loop writes beyond its last number.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

from pfcore.compiler.llvm.code import Buffer, Code, scan
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Operand, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import Count, Indices, Real, Reals, Routine
from pfcore.compiler.numerics.variates import fill_uniform
from pfcore.compiler.resampling.schemes import (
    expected_offspring,
    fill_the_rest,
    floor,
    multinomial,
    offspring_to_ancestors,
)
from pfcore.compiler.simd.passes import compile_pass
from pfcore.compiler.simd.plans import given, plan_pass
from pfcore.compiler.tracing.graph import node, symbol


class _Batch(NamedTuple):
    """A batch of a block's offspring, small enough to fit in the thread's own arrays."""

    block: Register
    weights: Buffer
    n_from: Register
    n_before: Register
    n_to: Register


class Blockwise(NamedTuple):
    allot: Callable[[Code, SimpleNamespace, Register, Buffer], None]
    """Writes to `block_starts` the slot at which each block's offspring start."""
    choose: Callable[[Code, SimpleNamespace, Register, Buffer, _Batch], None]
    """Writes to `own_parents` the parents of a batch, counted from the block's first particle."""

    def resample(
        self,
        code: Code,
        work: SimpleNamespace,
        total: Register,
        stream: Buffer,
        block: Register,
        start: Register,
        length: Register,
    ) -> None:
        first = work.block_starts[block]
        n_offspring, most = work.block_starts[block + 1] - first, 2 * work.block_size
        with code.loop(n_offspring, most) as n_before:
            n_to = minimum(n_offspring - n_before, most)
            self.choose(
                code, work, total, stream, _Batch(block, work.weights.after(start), length, n_before, n_to)
            )
            _copy_parents.inside(code, n_to, start, work.own_parents, work.parents.after(first + n_before))


@Routine
def _copy_parents(code: Code, n: Count, start: Count, own: Indices, parents: Indices) -> None:
    whole = n & -LANES
    with code.loop(whole) as i:
        parents[i] = own.load(i) + start.to(INDEX)
    with code.loop(n - whole, 1) as i:
        parents[whole + i] = own[whole + i] + start.to(INDEX)


def _binomial(code: Code, trials: Register, probability: Register, stream: Buffer) -> Register:
    draw = node("sample", [symbol("uniform:0"), given(0), given(1)], "binomial")
    parameters, result, no_parents = code.stack(2), code.stack(LANES), code.stack(1, INDEX).first(0)
    parameters[0], parameters[1] = trials.to(FLOAT), probability
    kernel, no_constants = compile_pass(plan_pass({0: draw})).routine, stream.first(0)
    kernel.inside(code, 1, parameters, no_parents, result, result, result, stream, result, no_constants)
    return result[0].to(INT)


def _allot_at_random(code: Code, work: SimpleNamespace, _: Register, stream: Buffer) -> None:
    """Give each block, from the last to the first, a binomial share of the offspring that are left."""
    totals, up_to, summed = work.block_totals, work.block_offsets, code.variable(0.0)
    with code.loop(work.n_blocks, 1) as block:
        summed.add(totals[block])
        up_to[block] = summed.get()
    work.block_starts[work.n_blocks] = work.n_particles
    with code.loop(work.n_blocks, 1) as done:
        block = work.n_blocks - 1 - done
        left, share = (
            work.block_starts[block + 1],
            where(totals[block] > 0.0, totals[block] / up_to[block], 0.0),
        )
        work.block_starts[block] = left - _binomial(code, left, share, stream)


def _choose_at_random(code: Code, work: SimpleNamespace, _: Register, stream: Buffer, batch: _Batch) -> None:
    with code.loop(batch.n_from) as i:
        work.own_weights[i] = batch.weights.load(i)
    total = work.block_totals[batch.block]
    multinomial.inside(
        code, batch.n_from, batch.n_to, work.own_weights, total, stream, work.own_points, work.own_parents
    )


def _allot_evenly(code: Code, work: SimpleNamespace, total: Register, offset: Operand) -> None:
    """Allot offspring for the points k + 1 - offset, and write each block's own offset to `block_offsets`."""
    n, before = work.n_particles.to(FLOAT), code.variable(0.0)
    with code.loop(work.n_blocks, 1) as block:
        edge = before.get() / total * n + offset
        work.block_starts[block] = minimum(floor(edge), n).to(INT)
        work.block_offsets[block] = edge - floor(edge)
        before.add(work.block_totals[block])
    work.block_starts[work.n_blocks] = work.n_particles


def _allot_systematically(code: Code, work: SimpleNamespace, total: Register, stream: Buffer) -> None:
    fill_uniform.inside(code, stream, 1, work.own_points)
    _allot_evenly(code, work, total, work.own_points[0])


@Routine
def _evenly_spaced(
    code: Code,
    n_from: Count,
    n_to: Count,
    n_in_all: Count,
    weights: Reals,
    total: Real,
    offset: Real,
    parents: Indices,
) -> None:
    carried = code.variable(0.0, width=LANES)
    shares = expected_offspring(code, n_from, weights, total, n_in_all)
    filled = offspring_to_ancestors(
        code, n_from, n_to, parents, lambda i: maximum(scan(shares(i), carried) + offset, 0.0)
    )
    fill_the_rest(code, filled, n_to, parents)


def _choose_evenly(code: Code, work: SimpleNamespace, total: Register, _: Buffer, batch: _Batch) -> None:
    offset = work.block_offsets[batch.block] - batch.n_before.to(FLOAT)
    _evenly_spaced.inside(
        code, batch.n_from, batch.n_to, work.n_particles, batch.weights, total, offset, work.own_parents
    )


BLOCKWISE = {
    "multinomial": Blockwise(_allot_at_random, _choose_at_random),
    "systematic": Blockwise(_allot_systematically, _choose_evenly),
    "deterministic": Blockwise(
        lambda code, work, total, _: _allot_evenly(code, work, total, 0.5), _choose_evenly
    ),
}
"""The schemes that can work block by block. Any other resamples all particles on one thread."""
