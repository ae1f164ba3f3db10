"""The resampling schemes in machine code. `pfcore.resampling` defines them in NumPy."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pfcore.compiler.llvm.code import Buffer, Code, delayed, reduce, scan
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Operand, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import Bits, Count, Indices, Real, Reals, Routine
from pfcore.compiler.numerics.elementary import ordinary_log
from pfcore.compiler.numerics.variates import drawing, fill_uniform

# Turn weights into expected numbers of offspring (shares), and numbers of offspring into parents.

_TILE, _MARKS = 512, 8


def summable(value: Register, bound: Register) -> Register:
    """Rounded to the finest grid on which sums up to `bound` are exact.

    Running sums then never step back, whatever their order, and a weight of zero has a width of zero.
    """
    above = 2.0 * (bound.bits_as(INT) & (0x7FF << 52)).bits_as(FLOAT)
    return (value + above) - above


def expected_offspring(
    code: Code, n: Register, weights: Buffer, total: Register, whole: Operand
) -> Callable[[Register], Register]:
    """A function that gives a vector of the first `n` weights, scaled so that they add up to `whole`."""
    whole, last = code.constant(whole).to(FLOAT), (n - 1) & -LANES
    weights[last] = where(code.live(last, n), weights.load(last), 0.0)
    return lambda i: summable(weights.load(i) * (whole / total), whole)


def offspring_to_ancestors(
    code: Code, n_from: Register, room: Register, parents: Buffer, ends: Callable[[Register], Register]
) -> Register:
    """Fill up to `room` slots with parents in order, and return how many were filled.

    `ends(i)`, rounded down, is the slot at which each of a vector of families ends. Each particle marks
    its first slot, over the marks of childless particles before it, and a running maximum spreads the
    marks. Nothing branches on a weight.
    """
    with code.loop(room) as i:
        parents[i] = code.constant(0, INDEX, LANES)
    slots, filled = code.stack(_TILE, INDEX), code.variable(0, INDEX)
    with code.loop(n_from, _TILE) as start:
        length = minimum(n_from - start, _TILE)
        with code.loop(length) as k:
            slots[k] = minimum(ends(start + k).to(INDEX), room.to(INDEX))
        # In a loop of its own, this reads the slots from memory, which is faster than from a vector's lanes.
        with code.loop(length, _MARKS) as k:
            for lane, slot in enumerate([slots[k + lane] for lane in range(_MARKS)]):
                parents[slot] = (start + k + (lane + 1)).to(INDEX)
        filled.set(slots[length - 1])
    carried = code.variable(0, INDEX, LANES)
    with code.loop(room) as i:
        parents[i] = scan(parents.load(i), carried, maximum)
    return filled.get().to(INT)


def fill_the_rest(code: Code, filled: Register, n: Register, parents: Buffer) -> None:
    """Rounding may leave slots empty. They go to the last parent."""
    with code.loop(n - filled, 1) as k:
        parents[filled + k] = where(filled > 0, parents[maximum(filled - 1, 0)], 0)


def floor(value: Register) -> Register:
    return value.intrinsic("floor")


@Routine
def mix(code: Code, n: Count, probability: Real, parents: Indices, stream: Bits, mixed: Indices) -> None:
    """Hu's mixing: a parent may be swapped for one drawn uniformly. Empty `parents` mean no resampling."""
    with drawing(code, stream) as generator, code.loop(n) as i:
        other = minimum((generator.uniform() * n.to(FLOAT)).to(INDEX), (n - 1).to(INDEX))
        mixed[i] = where(generator.uniform() < probability, other, code.lane_numbers(i))
    with code.when(parents.size > 0), code.loop(n) as i:
        mixed[i] = parents.gather([mixed[i + lane] for lane in range(LANES)])


# The schemes themselves.

_BLOCK = 8


def _sorted_points(code: Code, n: Register, stream: Buffer, points: Buffer) -> Register:
    """Draw n sorted uniforms as running sums of exponentials, and return the length of their interval."""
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
    """Assign each point to its parent, which is the last particle that starts at or before the point.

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


class _Rounding(NamedTuple):
    """A scheme that rounds shares.

    The floor of `ends(i, shares)` is the slot where each parent's offspring end.
    """

    ends: Callable[[Register, Register], Register]
    keeps_size: bool = True


class _Setting(NamedTuple):
    code: Code
    n_from: Register
    n_to: Register
    stream: Buffer
    scratch: Buffer

    def uniforms(self, count: Register | int) -> Buffer:
        fill_uniform.inside(self.code, self.stream, count, self.scratch)
        return self.scratch

    def running_sum(self) -> Callable[[Register], Register]:
        carried = self.code.variable(0.0, width=LANES)
        return lambda values: scan(values, carried)


def _scheme(rounding: Callable[[_Setting], _Rounding]) -> Routine:
    def scheme(
        code: Code,
        n_from: Count,
        n_to: Count,
        weights: Reals,
        total: Real,
        stream: Bits,
        scratch: Reals,
        parents: Indices,
    ) -> Register:
        ends, keeps_size = rounding(_Setting(code, n_from, n_to, stream, scratch))
        room = n_to if keeps_size else parents.size - 3 * LANES
        shares = expected_offspring(code, n_from, weights, total, n_to)
        filled = offspring_to_ancestors(code, n_from, room, parents, lambda i: ends(i, shares(i)))
        if not keeps_size:
            return filled
        fill_the_rest(code, filled, n_to, parents)
        return n_to

    return Routine(scheme)


@_scheme
def systematic(setting: _Setting) -> _Rounding:
    """N evenly spaced points, at one random offset."""
    summed, offset = setting.running_sum(), setting.uniforms(1)[0]
    return _Rounding(lambda _, shares: summed(shares) + offset)


@_scheme
def deterministic(setting: _Setting) -> _Rounding:
    """The midpoints of N equal strata."""
    summed = setting.running_sum()
    return _Rounding(lambda _, shares: summed(shares) + 0.5)


@_scheme
def stratified(setting: _Setting) -> _Rounding:
    """Draw one uniform point in each of N equal strata."""
    summed, points = setting.running_sum(), setting.uniforms(setting.n_to)

    def ends(_: Register, shares: Register) -> Register:
        edge = summed(shares)
        stratum = minimum(floor(edge), setting.n_to.to(FLOAT) - 1.0)
        index = stratum.to(INDEX)
        return stratum + where(
            points.gather([index[lane] for lane in range(LANES)]) < edge - stratum, 1.0, 0.0
        )

    return _Rounding(ends)


@_scheme
def branching(setting: _Setting) -> _Rounding:
    """Round each expected number of offspring up or down independently, so that the population varies."""
    summed, uniforms = setting.running_sum(), setting.uniforms(setting.n_from)

    def ends(i: Register, shares: Register) -> Register:
        return summed(floor(shares) + where(uniforms.load(i) < shares - floor(shares), 1.0, 0.0))

    return _Rounding(ends, keeps_size=False)


@_scheme
def tree(setting: _Setting) -> _Rounding:
    """The tree-based branching algorithm, on the tree that splits off one particle at a time.

    The first k families end at the running sum of their shares, rounded down or up. Let its fraction go
    from a to b at particle k. If b >= a, "down" turns "up" with probability (b - a) / (1 - a). If b < a,
    "up" turns "down" with probability 1 - b / a. So each particle either sets the rounding or leaves it,
    whatever it was, and the chain is a running maximum over the particles that set it.
    """
    code, summed, uniforms = setting.code, setting.running_sum(), setting.uniforms(setting.n_from)
    fractions, latest = code.variable(0.0, width=LANES), code.variable(0, INDEX, LANES)

    def ends(i: Register, shares: Register) -> Register:
        edge, u = summed(shares), uniforms.load(i)
        b = edge - floor(edge)
        a = delayed(b, fractions.get())
        fractions.set(b)
        up, down = u * (1.0 - a) < b - a, u * a < a - b
        setter = scan(where(up | down, code.lane_numbers(i) * 2 + up.to(INDEX), 0), latest, maximum)
        return floor(edge) + (setter & 1).to(FLOAT)

    return _Rounding(ends)


ssp = tree
"""Ordered pivotal sampling has the law of this chain, which is Chromy's method (Chauvet 2021)."""
