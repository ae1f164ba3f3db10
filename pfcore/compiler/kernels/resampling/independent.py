"""Schemes that draw parents independently."""

import math

from pfcore.compiler.kernels.resampling.offspring import (
    expected_offspring,
    fill_the_rest,
    floor,
    offspring_to_ancestors,
    summable,
)
from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Register, maximum, where
from pfcore.compiler.llvm.routine import Bits, Count, Indices, Real, Reals, Routine
from pfcore.compiler.llvm.scans import reduce, scan
from pfcore.compiler.numerics.elementary import ordinary_log
from pfcore.compiler.numerics.variates import fill_uniform

_BLOCK = 8


def _sorted_points(code: Code, n: Register, stream: Buffer, points: Buffer) -> Register:
    """n sorted uniforms, as running sums of exponentials. Returns the length of their interval."""
    # Three short loops keep their numbers in registers, where one long loop could not.
    fill_uniform.inside(code, stream, n + 1, points)
    with code.loop(n + 1) as i:
        points[i] = -ordinary_log(points.load(i))
    carried, bound = code.variable(0.0, width=LANES), n.to(FLOAT) + 64.0
    with code.loop(n + 1) as i:
        points[i] = scan(summable(points.load(i), bound), carried)
    return points[n]


def _weights_to_starts(code: Code, n: Register, weights: Buffer, total: Register, length: Register) -> None:
    """Lay the particles end to end along the interval, and keep where each one starts."""
    carried = code.variable(0.0, width=LANES)
    shares = expected_offspring(code, n, weights, total, 1.0)
    with code.loop(n) as i:
        share = shares(i)
        weights[i] = (scan(share, carried) - share) * length
    # Rounding may leave a point beyond the end. It belongs to the last particle with any weight.
    weights[n] = code.constant(math.inf, width=LANES)
    end, last = carried.get()[0] * length, code.variable(n - 1)
    with code.as_long_as(lambda: weights[last.get()] >= end):
        weights[last.get()] = code.constant(math.inf)
        last.set(last.get() - 1)


def _merge(code: Code, n: Register, points: Buffer, starts: Buffer, parents: Buffer) -> None:
    """Each point's parent is the last particle that starts at or before it.

    A block of points meets a block of starts, all against all, and the block that ends first moves on.
    """
    i, j, found = code.variable(0, INT), code.variable(0, INT), code.variable(0, INT, _BLOCK)
    with code.as_long_as(lambda: j.get() < n):
        block = points.load(j.get(), _BLOCK)
        passed = [starts[i.get() + k] <= block for k in range(_BLOCK)]
        parent = i.get().broadcast(_BLOCK)
        for test in passed[1:]:
            parent = where(test, parent + 1, parent)
        found.set(where(passed[0], parent, found.get()))
        parents[j.get()] = found.get().to(INDEX)
        # Positive floats order like their bits. The sign of a difference is no branch to mispredict.
        gap = points[j.get() + (_BLOCK - 1)].bits_as(INT) - starts[i.get() + _BLOCK].bits_as(INT)
        step = (gap >> 60) & _BLOCK
        i.set(i.get() + _BLOCK - step)
        j.set(j.get() + step)


@Routine
def multinomial(
    code: Code,
    n_from: Count,
    n_to: Count,
    weights: Reals,
    total: Real,
    stream: Bits,
    scratch: Reals,
    parents: Indices,
) -> Register:
    length = _sorted_points(code, n_to, stream, scratch)
    _weights_to_starts(code, n_from, weights, total, length)
    _merge(code, n_to, scratch, weights, parents)
    return n_to


@Routine
def residual(
    code: Code,
    n_from: Count,
    n_to: Count,
    weights: Reals,
    total: Real,
    stream: Bits,
    scratch: Reals,
    parents: Indices,
) -> Register:
    """The whole part of each share for certain, and the rest by multinomial draws on the fractions."""
    carried, left = code.variable(0.0, width=LANES), code.variable(0.0, width=LANES)

    shares = expected_offspring(code, n_from, weights, total, n_to)

    def ends(i: Register) -> Register:
        share = shares(i)
        weights[i] = fractions = share - floor(share)
        left.add(fractions)
        return scan(floor(share), carried)

    filled, fraction_total = offspring_to_ancestors(code, n_from, n_to, parents, ends), reduce(left.get())

    def draw_the_rest() -> None:
        rest = parents.after(filled)
        multinomial.inside(code, n_from, n_to - filled, weights, fraction_total, stream, scratch, rest)

    code.either(
        (filled < n_to) & (fraction_total > 0.0),
        draw_the_rest,
        lambda: fill_the_rest(code, filled, n_to, parents),
    )
    return n_to


@Routine
def killing(
    code: Code,
    n_from: Count,
    n_to: Count,
    weights: Reals,
    total: Real,
    stream: Bits,
    scratch: Reals,
    parents: Indices,
) -> Register:
    """Particle i stays with probability w_i / max w. Multinomial draws take the places of the others."""
    largest, n_kept = code.variable(0.0, width=LANES), code.variable(0, INT)
    with code.loop(n_from) as i:
        largest.set(maximum(where(code.live(i, n_from), weights.load(i), 0.0), largest.get()))
    max_weight = reduce(largest.get(), maximum)
    fill_uniform.inside(code, stream, n_from, scratch)
    with code.loop(n_from, 1) as i:
        parents[n_kept.get()] = i.to(INDEX)
        n_kept.add((scratch[i] * max_weight < weights[i]).to(INT))
    with code.when(n_kept.get() < n_to):
        rest = parents.after(n_kept.get())
        multinomial.inside(code, n_from, n_to - n_kept.get(), weights, total, stream, scratch, rest)
    return n_to
