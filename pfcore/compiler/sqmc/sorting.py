"""The order of the particles as machine code. `algorithms.sqmc.order` defines it."""

import functools
import sys

from pfcore.compiler.simd.code import Buffer, Code
from pfcore.compiler.simd.memory import LANES
from pfcore.compiler.simd.registers import FLOAT, INDEX, INT, Register, maximum, minimum, where
from pfcore.compiler.simd.routine import Count, Indices, Reals, Routine
from pfcore.compiler.simd.scans import reduce, scan
from pfcore.compiler.sqmc.hilbert import KEY_BITS, MOST_IN_A_CELL, hilbert_key
from pfcore.compiler.sqmc.points import lanes_at

LEAST_DIGIT_BITS = 8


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


@Routine
def _counting_sort(
    code: Code,
    n: Count,
    digits: Indices,
    n_digits: Count,
    counts: Indices,
    places: Indices,
    before: Indices,
    after: Indices,
) -> Register:
    """A stable sort of `before`, or of 0, 1, ... if that is empty. Returns the most that share a digit."""
    with code.loop(n_digits) as i:
        counts[i] = code.constant(0, INDEX, LANES)
    with code.loop(n) as i:
        for lane in range(LANES):
            digit = digits[i + lane]
            places[i + lane] = count = counts[digit]
            counts[digit] = count + 1
    summed, most = code.variable(0, INDEX, LANES), code.variable(0, INDEX, LANES)
    with code.loop(n_digits) as i:
        count = counts.load(i)
        most.set(maximum(count, most.get()))
        counts[i] = scan(count, summed) - count

    def scatter(is_first: bool) -> None:
        with code.loop(n) as i:
            for lane in range(LANES):
                item = (i + lane).to(INDEX) if is_first else before[i + lane]
                after[counts[digits[i + lane]] + places[i + lane]] = item

    code.either(before.size.equals(0), lambda: scatter(True), lambda: scatter(False))
    return reduce(most.get(), maximum)


@Routine
def sort_keys(
    code: Code, n: Count, keys: Indices, bits: Count, counts: Indices, scratch: Indices, order: Indices
) -> None:
    """One counting sort by the leading `bits`, and if that leaves a crowd, a radix sort by all the bits.

    `scratch` is three times as long as `order`.
    """
    digits, places, before = (scratch.row(k, order.size) for k in range(3))
    whole, low, one = n & -LANES, KEY_BITS - bits, code.constant(1, INT)
    # The lanes past the last particle get a key of their own, and so come last.
    keys[whole] = where(code.live(whole, n), keys.load(whole), 1 << KEY_BITS)
    with code.loop(n) as i:
        digits[i] = keys.load(i) >> low.to(INDEX)
    most = _counting_sort.inside(code, n, digits, (one << bits) + 1, counts, places, before.first(0), order)

    def sort_by(shift: Register, mask: Register, n_digits: Register) -> None:
        with code.loop(n) as i:
            before[i] = order.load(i)
            digits[i] = (keys.gather(lanes_at(order, i)) >> shift.to(INDEX)) & mask.to(INDEX)
        _counting_sort.inside(code, n, digits, n_digits, counts, places, before, order)

    with code.when(most > MOST_IN_A_CELL):
        width = maximum(bits, LEAST_DIGIT_BITS)
        with code.loop(low, width) as shift:
            sort_by(shift, (one << width) - 1, one << width)
        sort_by(low, -one, (one << bits) + 1)
