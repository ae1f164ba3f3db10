"""The parts of sequential quasi-Monte Carlo (SQMC) that both engines use. Nothing here loads LLVM."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from pfcore.compiler.llvm.memory import LANES, padded
from pfcore.compiler.models.methods import SUBSTEPS
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.numerics.streams import Purpose, start_streams
from pfcore.compiler.simd.plans import symbols_of
from pfcore.compiler.tracing.graph import Expr, Value, in_order, substitute, symbols
from pfcore.compiler.tracing.noise import Recipe, SymbolicNoise
from pfcore.distributions.base import Distribution, Noise
from pfcore.models.record import Record

# The scrambled Sobol sequence, and the Hilbert curve that orders the particles.
#
# The functions on words take arrays of uint32 and registers of 32 bits alike, so both engines use the same.
# Before scrambling, a coordinate has its first binary digit in its lowest bit.
# The scramble is Owen's, done by hashing.

LANE_BITS = LANES.bit_length() - 1
TILE = 256
TILE_ROOM = padded(TILE)
"""Compiled code moves a tile of particles at a time, so that their uniforms stay in the first-level cache."""

LEAST_DIGIT_BITS = 8
"""The smallest number of bits in a digit of the radix sort."""

Word: TypeAlias = Any

WORDS_PER_COORDINATE = 5
"""Four key the coordinate's scramble, and the last its digits beyond those that the scramble gives."""

WORDS_PER_RUN = 3


def run_keys(seed: int, record: int, n_particles: int, replications: np.ndarray) -> np.ndarray:
    """Return the keys that hold all the randomness of each run, as an array (replication, word)."""
    streams = start_streams(Purpose.FILTER, seed, record, n_particles, replications)
    return streams[:, :WORDS_PER_RUN, 0].astype(np.uint32)


def mixed(x: Word) -> Word:
    """A one-to-one hash, with the constants of Wellons's lowbias32."""
    x = (x ^ (x >> 16)) * 0x7FEB352D
    x = (x ^ (x >> 15)) * 0x846CA68B
    return x ^ (x >> 16)


def random_words(key: Sequence[Word], step: Word, places: Word) -> Word:
    """The words at these places among those that scramble a step's points."""
    return mixed(mixed((mixed(places + key[0]) + step) ^ key[1]) + key[2])


def reversed_bits(x: Word) -> Word:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def scrambled(digits: Word, words: Sequence[Word] | np.ndarray) -> Word:
    """Flip each binary digit, or not, by a hash of the digits before it.

    `digits` has the first digit in its lowest bit, and the result has it in its highest. Sums and products
    carry upwards only, which is all that nesting needs (Laine and Karras). A random odd factor and a random
    term give any two points the joint law that they have under Owen's scramble, and so any mean its variance.
    The rest breaks up the linear structure, which would leave the error with heavy tails.
    """
    for factor, term, even in ((words[0], words[1], 0x9E3779B6), (words[2], words[3], 0x85EBCA6A)):
        digits = digits * (factor | 1) + term
        digits = digits ^ (digits * even)
    return reversed_bits(digits)


def shuffled(places: Word, bits: Word, words: Sequence[Word] | np.ndarray) -> Word:
    """A nested permutation of the numbers below 2^bits: it maps each aligned block onto another."""
    return scrambled(reversed_bits(places << (32 - bits)), words) >> (32 - bits)


def place_in_stratum(strata: Word, word: Word) -> Word:
    """31 random bits for each stratum."""
    return mixed(strata + word) >> 1


def sequence_bits(n_points: int) -> int:
    """The points are chosen from the first 2^bits of the sequence, which fill at least a vector."""
    return (max(n_points, LANES) - 1).bit_length()


@functools.lru_cache(maxsize=64)
def direction_numbers(dimension: int, bits: int) -> np.ndarray:
    """Return the Sobol points numbered 1, 2, 4 and so on, as (coordinate, bit), from Joe and Kuo's table in
    SciPy.
    """
    if dimension <= 1:  # Van der Corput's sequence, which is not worth the second that the import takes.
        return np.tile(1 << np.arange(bits, dtype=np.uint32), (dimension, 1))
    from scipy.stats import qmc

    sequence, points = qmc.Sobol(dimension, scramble=False), []
    for bit in range(bits):
        # SciPy goes in the order of the Gray code.
        sequence.fast_forward((2 << bit) - 1 - sequence.num_generated)
        points.append(sequence.random(1)[0])
    return reversed_bits(np.ascontiguousarray(np.transpose(points) * 2.0**32).astype(np.uint32))


def spanned(directions: np.ndarray) -> np.ndarray:
    """Return the points as (coordinate, point). Point i is the XOR of the directions at the set bits of i."""
    points = np.zeros((len(directions), 1), np.uint32)
    for direction in directions.T:
        points = np.hstack([points, points ^ direction[:, None]])
    return points


KEY_BITS = 30
"""The number of bits in the key by which particles are sorted. The components share them equally."""


def coarse_sort(n_particles: int, n_axes: int) -> tuple[int, int]:
    """The leading bits that particles are sorted by, and how many may share them before all bits are used.

    The cells that they give hold about one particle each, or on a line, where neighbours are closer, four.
    """
    spared = 2 if n_axes == 1 else 0
    return max(4, (n_particles - 1).bit_length() - spared), 32 << spared


def hilbert_key(cell: Sequence[Word]) -> Word:
    """Skilling's method (2004). The cell has a coordinate of KEY_BITS // len(cell) bits on each axis."""
    axes, bits = list(cell), KEY_BITS // len(cell)
    if len(axes) == 1:
        return axes[0]
    # From the coarsest level down, reflect or swap the finer digits into the frame of the sub-cube.
    for level in range(bits - 1, 0, -1):
        finer = (1 << level) - 1
        for k in range(len(axes)):
            reflected = (0 - ((axes[k] >> level) & 1)) & finer
            if k:
                swapped = (axes[0] ^ axes[k]) & (reflected ^ finer)
                axes[0], axes[k] = axes[0] ^ swapped, axes[k] ^ swapped
            axes[0] = axes[0] ^ reflected
    # The digits, level by level, are the Gray code of the place.
    key = axes[0] & 0
    for level in range(bits):
        for k, axis in enumerate(axes):
            key = key | ((axis & (1 << level)) << (KEY_BITS - 1 - k - (bits - 1 - level) * len(axes) - level))
    for shift in (1, 2, 4, 8, 16):
        key = key ^ (key >> shift)
    return key


# Write a model's draws as functions of a fixed number of uniforms, by inverse distribution functions.


class UniformMap(Distribution):
    """A distribution whose draw is an explicit function of the symbols in `variates`."""

    def __init__(
        self, law: Distribution, values: Sequence[Value], is_normal: Sequence[bool], problems: Sequence[str]
    ) -> None:
        self.law, self.values = law, list(values)
        #: For each variate, whether it is the normal quantile of its uniform, and not the uniform itself.
        self.is_normal = is_normal
        #: The causes that a draw of NaN may name.
        self.problems = list(problems)

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def variates(self) -> list[Expr]:
        return list(symbols("variate", len(self.is_normal)))

    @property
    def sampled(self) -> list[Expr]:
        """Return the draws that have no closed form in their uniform, each after those that it depends on."""
        return [expr for expr in in_order(self.values) if expr.op == "sample"]

    def draw_components(self, noise: Noise) -> list[Value]:
        assert isinstance(noise, SymbolicNoise)
        return noise.follow(Recipe(self.values, [0.0, 0.0], self.problems, []))

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        return self.law.marginal_log_density(values, missing)

    def mapped(self, change: Callable[[Value], Value]) -> Self:
        return type(self)(
            self.law.mapped(change), list(map(change, self.values)), self.is_normal, self.problems
        )


class _Unrolling(SymbolicNoise):
    unrolls = True

    def map_of(self, law: Distribution) -> UniformMap:
        values = law.draw_components(self)
        normals = symbols_of(values, "normal")
        numbers = normals | symbols_of(values, "uniform")
        rows = dict(
            zip(sorted(numbers, key=numbers.__getitem__), symbols("variate", len(numbers)), strict=True)
        )
        return UniformMap(law, substitute(values, rows), [expr in normals for expr in rows], self._problems)


class ModelMaps:
    """The maps of a model's methods.

    Sub-steps are unrolled, so each number of sub-steps has separate maps.
    """

    def __init__(self, traced: TracedModel, guided: bool) -> None:
        self.traced, self.guided = traced, guided
        self.movers = ("transition", "proposal") if guided else ("transition",)
        self._maps: dict[tuple[str, int], UniformMap] = {}

    def of(self, method: str, substeps: int = 1) -> UniformMap:
        key = method, 1 if method == "initial" else int(substeps)
        if key not in self._maps:
            law = getattr(self.traced, method)
            numbers = iter(substitute(law.numbers(), {SUBSTEPS: float(substeps)}))
            self._maps[key] = _Unrolling().map_of(law.mapped(lambda _: next(numbers)))
        return self._maps[key]

    def substeps(self, record: Record) -> np.ndarray:
        """Return the number of sub-steps in each row.

        A row that observes x_0 has no transition, and is given the number of the last row.
        """
        counts = self.traced.rows(record).substeps.astype(np.int64)
        if self.traced.observe_initial and not record.first_row:
            counts[0] = counts[-1]
        return counts

    def needed_for(self, record: Record) -> list[tuple[str, int]]:
        """The arguments of `of`, with the most sub-steps first."""
        counts = np.unique(self.substeps(record)[bool(record.first_row) :])[::-1].tolist()
        return [*((method, count) for count in counts for method in self.movers), ("initial", 1)]

    def as_model(self, substeps: int, variate: Callable[[int], Expr]) -> TracedModel:
        """The same model, with maps for its laws, in which `variate(k)` stands for the variate k."""
        model = object.__new__(type(self.traced))
        vars(model).update(vars(self.traced))
        for method in ("initial", *self.movers):
            law = self.of(method, substeps)
            values = substitute(law.values, {name: variate(k) for k, name in enumerate(law.variates)})
            vars(model)[method] = UniformMap(law.law, values, law.is_normal, law.problems)
        return model

    def components_that_matter(self) -> tuple[int, ...]:
        """Return the components that a particle's offspring depend on.

        Sorting by any other component, such as an accumulator, gains nothing.
        """
        traced = self.traced
        read = [number for method in self.movers for number in getattr(traced, method).numbers()]
        found = {*symbols_of(read, "x").values()}
        found |= {*symbols_of(traced.observation.numbers(), "x_previous").values()}
        return tuple(sorted(found)) or (0,)
