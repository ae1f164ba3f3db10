"""The points and the sort of sequential quasi-Monte Carlo (SQMC) in machine code."""

import functools
import sys
from collections.abc import Callable

from llvmlite import ir

from pfcore.compiler.llvm.code import Buffer, Code, reduce, scan
from pfcore.compiler.llvm.memory import LANES, padded
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Register, declared, maximum, minimum, where
from pfcore.compiler.llvm.routine import Count, Indices, Real, Reals, Routine
from pfcore.compiler.numerics.elementary import polynomial
from pfcore.compiler.numerics.special import CENTRAL_QUANTILE, ordinary_ndtri
from pfcore.compiler.resampling.schemes import fill_the_rest, floor, offspring_to_ancestors, summable
from pfcore.compiler.sqmc import (
    KEY_BITS,
    LANE_BITS,
    LEAST_DIGIT_BITS,
    TILE,
    WORDS_PER_COORDINATE,
    WORDS_PER_RUN,
    hilbert_key,
    place_in_stratum,
    random_words,
    scrambled,
    shuffled,
)

# Compute a step's scrambled points and their normal quantiles. `engines.quasi` does the same in NumPy.


def _words_of(words: Buffer, coordinate: Register | int) -> list[Register]:
    return [words[coordinate * WORDS_PER_COORDINATE + k] for k in range(WORDS_PER_COORDINATE)]


def lanes_at(indices: Buffer, i: Register) -> list[Register]:
    return [indices[i + lane].to(INT) for lane in range(LANES)]


@Routine
def fill_words(code: Code, key: Indices, step: Count, n_uniforms: Count, words: Indices) -> None:
    parts = [key[k] for k in range(WORDS_PER_RUN)]
    with code.loop((n_uniforms + 1) * WORDS_PER_COORDINATE) as i:
        words[i] = random_words(parts, step.to(INDEX), code.lane_numbers(i))


@Routine
def fill_uniforms(
    code: Code,
    start: Count,
    length: Count,
    n_uniforms: Count,
    bits: Count,
    words: Indices,
    directions: Indices,
    coarse_points: Indices,
    stride: Count,
    rows: Reals,
) -> None:
    """Write all coordinates except the first, for at most TILE points.

    The shuffle keeps the points of a vector together. So they share one of the `coarse_points`, which are
    every LANES-th of the sequence, and differ by the first LANE_BITS `directions`.
    """
    numbers, digits = code.stack(TILE, INDEX), code.stack(TILE, INDEX)
    shuffle = _words_of(words, 0)
    with code.loop(length) as i:
        numbers[i] = shuffled(code.lane_numbers(start + i), bits.to(INDEX), shuffle)
    with code.loop(n_uniforms, 1) as k:
        *scramble, last = _words_of(words, k + 1)
        fine = [directions[k * LANE_BITS + bit] for bit in range(LANE_BITS)]
        coarse, row = coarse_points.after(k << (bits - LANE_BITS)), rows.after(k * stride)
        with code.loop(length) as i:
            point, number = coarse[numbers[i] >> LANE_BITS], numbers.load(i)
            for bit, direction in enumerate(fine):
                point = point ^ where((number << (31 - bit)) < 0, direction, 0)
            digits[i] = point
        offset = 0.5 + ((last >> 12).to(FLOAT) + 0.5) * 2.0**-52
        with code.loop(length) as i:
            # Integers convert as signed, and so are moved down by half their range.
            row[i] = (scrambled(digits.load(i), scramble) ^ (1 << 31)).to(FLOAT) * 2.0**-32 + offset


@Routine
def choose_ranks(
    code: Code,
    n: Count,
    weights: Reals,
    total: Real,
    order: Indices,
    words: Indices,
    shares: Reals,
    ranks: Indices,
) -> None:
    """Merge the first coordinate with the cumulative weights in `order`. It gives each parent's rank."""
    whole, word, summed = n.to(FLOAT), _words_of(words, 0)[-1], code.variable(0.0, width=LANES)
    scale = whole / total
    with code.loop(n) as i:
        weights_in_order = weights.gather(lanes_at(order, i))
        shares[i] = summable(weights_in_order * scale, whole)

    def end(i: Register) -> Register:
        edge = scan(shares.load(i), summed)
        stratum = minimum(floor(edge), whole - 1.0)
        point = (place_in_stratum(stratum.to(INDEX), word).to(FLOAT) + 0.5) * 2.0**-31
        return stratum + where(point < edge - stratum, 1.0, 0.0)

    fill_the_rest(code, offspring_to_ancestors(code, n, n, ranks, end), n, ranks)


_CENTRAL = 0.425
"""Within this of 1/2, the quantile is a ratio of two polynomials."""

_MOST_IN_TAILS = LANES // 4
"""A vector of the points has one in each of LANES equal strata, and the tails lie in the outer eighths."""


def _count_bits(name: str, mask: Register, *flags: ir.Value) -> Register:
    values = [mask.value, *flags]
    return mask.new(mask.builder.call(declared(mask.builder, f"llvm.{name}.i64", INT, values), values))


@Routine
def to_normals(code: Code, length: Count, row: Reals) -> None:
    """Turn at most TILE uniforms into normals in place.

    The expensive tails are gathered and done separately.
    """
    uniforms, tails = code.stack(TILE), code.stack(padded(TILE), FLOAT)
    places, count = code.stack(padded(TILE), INDEX), code.variable(0, INT)
    with code.loop(length) as i:
        uniforms[i] = u = row.load(i)
        is_tail = abs(u - 0.5) > _CENTRAL
        mask = i.new(code.builder.bitcast(is_tail.value, ir.IntType(LANES))).to(INT)
        first = count.get()
        count.add(_count_bits("ctpop", mask))
        for k in range(_MOST_IN_TAILS):
            places[first + k] = (i + _count_bits("cttz", mask, ir.IntType(1)(0))).to(INDEX)
            mask = mask & (mask - 1)
    places[count.get()] = places[0].broadcast(LANES)
    with code.loop(length, LANES // 2) as i:
        q = uniforms.load(i, LANES // 2) - 0.5
        above, below = (polynomial(part, _CENTRAL**2 - q * q) for part in CENTRAL_QUANTILE)
        row[i] = q * above / below
    with code.loop(count.get()) as i:
        tails[i] = uniforms.gather(lanes_at(places, i))
    with code.loop(count.get()) as i:
        tails[i] = ordinary_ndtri(tails.load(i))
    with code.loop(count.get()) as i:
        for lane, place in enumerate(lanes_at(places, i)):
            row[place] = tails[i + lane]


# Sort the particles. `engines.quasi` does the same in NumPy.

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
    """Divide one axis into 2^bits cells, and write the cell of each particle."""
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
        """Replace the cells of the first axis with the particles' Hilbert keys."""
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
