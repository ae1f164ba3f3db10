"""A step's scrambled points and their normal quantiles as machine code. `engines.quasi` defines them."""

from llvmlite import ir

from pfcore.compiler.llvm.code import Buffer, Code, scan
from pfcore.compiler.llvm.memory import LANES, padded
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Register, declared, minimum, where
from pfcore.compiler.llvm.routine import Count, Indices, Real, Reals, Routine
from pfcore.compiler.numerics.coefficients import CENTRAL_QUANTILE
from pfcore.compiler.numerics.elementary import polynomial
from pfcore.compiler.numerics.special import ordinary_ndtri
from pfcore.compiler.resampling.offspring import fill_the_rest, floor, offspring_to_ancestors, summable
from pfcore.compiler.sqmc.sequence import (
    LANE_BITS,
    TILE,
    WORDS_PER_COORDINATE,
    WORDS_PER_RUN,
    place_in_stratum,
    random_words,
    scrambled,
    shuffled,
)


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
    """All but the first coordinate of at most TILE points.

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
    """In place, for at most TILE uniforms. The costly tails are gathered and done apart."""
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
