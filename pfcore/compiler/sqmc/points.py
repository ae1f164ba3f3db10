"""A step's scrambled points as machine code. `algorithms.sqmc.points` defines them."""

from pfcore.compiler.kernels.resampling.offspring import (
    fill_the_rest,
    floor,
    offspring_to_ancestors,
    summable,
)
from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Register, minimum, where
from pfcore.compiler.llvm.routine import Count, Indices, Real, Reals, Routine
from pfcore.compiler.llvm.scans import scan
from pfcore.compiler.sqmc.scrambling import (
    WORDS_PER_COORDINATE,
    WORDS_PER_RUN,
    place_in_stratum,
    random_words,
    scrambled,
    shuffled,
)

LANE_BITS = LANES.bit_length() - 1
TILE = 256
"""Particles move this many at a time, so that their uniforms stay in the first-level cache."""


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
