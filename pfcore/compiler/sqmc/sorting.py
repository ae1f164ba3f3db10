"""The order of the particles as machine code. `engines.quasi` defines it."""

import functools
import sys
from collections.abc import Callable

from pfcore.compiler.llvm.code import Buffer, Code, reduce, scan
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import Count, Indices, Reals, Routine
from pfcore.compiler.sqmc.points import lanes_at
from pfcore.compiler.sqmc.sequence import KEY_BITS, LEAST_DIGIT_BITS, hilbert_key

_UNROLLED = 8
_Item = Callable[[Register], Register]


def _mean(code: Code, n: Register, row: Buffer, about: Register, absolute: bool) -> Register:
    total, whole = code.variable(0.0, width=LANES), n & -LANES

    def term(i: Register) -> Register:
        return abs(row.load(i) - about) if absolute else row.load(i) - about

    with code.loop(whole) as i:
        total.add(term(i))
    return reduce(total.get() + where(code.live(whole, n), term(whole), 0.0)) / n.to(FLOAT)


@Routine
def fill_cells(code: Code, n: Count, row: Reals, bits: Count, cells: Indices) -> None:
    """Each particle's cell on one axis, of 2^bits."""
    centre = row[0] + _mean(code, n, row, row[0], absolute=False)
    width = 2.0 * _mean(code, n, row, centre, absolute=True) + sys.float_info.min
    half = (code.constant(1, INT) << bits).to(FLOAT) * 0.5
    with code.loop(n) as i:
        offset = row.load(i) - centre
        place = offset / (abs(offset) + width) * half + half
        cells[i] = minimum(maximum(place, 0.0), 2.0 * half - 1.0).to(INDEX)


@functools.cache
def key_routine(dimension: int) -> Routine:
    def fill_keys(code: Code, n: Count, stride: Count, cells: Indices) -> None:
        """They replace the cells of the first axis."""
        with code.loop(n) as i:
            cells[i] = hilbert_key([cells.load(i + stride * k) for k in range(dimension)])

    return Routine(fill_keys)


def _count(code: Code, n: Register, digit: _Item, n_digits: Register, counts: Buffer) -> Register:
    """Find where the items of each digit start. Returns the most that share a digit."""
    with code.loop(n_digits) as i:
        counts[i] = code.constant(0, INDEX, LANES)
    with code.loop(n, _UNROLLED) as i:
        for place in [digit(i + k) for k in range(_UNROLLED)]:
            counts[place] = counts[place] + 1
    summed, most = code.variable(0, INDEX, LANES), code.variable(0, INDEX, LANES)
    with code.loop(n_digits) as i:
        count = counts.load(i)
        most.set(maximum(count, most.get()))
        counts[i] = scan(count, summed) - count
    return reduce(most.get(), maximum).to(INT)


def _scatter(code: Code, n: Register, digit: _Item, item: _Item, starts: Buffer, order: Buffer) -> None:
    with code.loop(n, _UNROLLED) as i:
        for k, place in enumerate([digit(i + k) for k in range(_UNROLLED)]):
            rank = starts[place]
            starts[place] = rank + 1
            order[rank] = item(i + k)


@Routine
def sort_keys(
    code: Code,
    n: Count,
    keys: Indices,
    bits: Count,
    crowd: Count,
    counts: Indices,
    scratch: Indices,
    order: Indices,
) -> None:
    """A stable counting sort by the leading `bits`, or if that would leave a crowd, a radix sort by all.

    `scratch` is twice as long as `order`.
    """
    whole, low, one = n & -LANES, KEY_BITS - bits, code.constant(1, INT)
    # The lanes past the last particle get a key of their own, and so come last.
    keys[whole] = where(code.live(whole, n), keys.load(whole), 1 << KEY_BITS)
    n, n_leading = (n + (LANES - 1)) & -LANES, (one << bits) + 1

    def leading(i: Register) -> Register:
        return keys[i].to(INT) >> low

    def sort_again(shift: Register, mask: Register, n_digits: Register) -> None:
        digits, before = (scratch.row(k, order.size) for k in range(2))
        with code.loop(n) as i:
            before[i] = order.load(i)
            digits[i] = (keys.gather(lanes_at(order, i)) >> shift.to(INDEX)) & mask.to(INDEX)
        _count(code, n, digits.__getitem__, n_digits, counts)
        _scatter(code, n, digits.__getitem__, before.__getitem__, counts, order)

    def by_all_bits() -> None:
        with code.loop(n) as i:
            order[i] = code.lane_numbers(i)
        width = maximum(bits, LEAST_DIGIT_BITS)
        with code.loop(low, width) as shift:
            sort_again(shift, (one << width) - 1, one << width)
        sort_again(low, -one, n_leading)

    is_crowded = _count(code, n, leading, n_leading, counts) > crowd
    code.either(
        is_crowded, by_all_bits, lambda: _scatter(code, n, leading, lambda i: i.to(INDEX), counts, order)
    )
