"""Random variates in machine code, drawn from a stream."""

import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES, aligned_zeros, padded
from pfcore.compiler.llvm.registers import BOOL, FLOAT, INT, Register, minimum, where
from pfcore.compiler.llvm.routine import Bits, Count, Reals, Routine, outlined
from pfcore.compiler.numerics.counts import binomial, poisson
from pfcore.compiler.numerics.elementary import arctan2, exp, log1p, moderate_exp, ordinary_log, small_sin_cos

# Uniform, exponential and normal variates from a stream.


def unit(bits: Register) -> Register:
    """The top 52 bits as the midpoint of one of 2^52 cells of (0, 1)."""
    return ((bits >> 12) | (0x3FF << 52)).bits_as(FLOAT) - (1 - 2.0**-53)


def normal_pair(uniform: Register, bits: Register) -> tuple[Register, Register]:
    """Two independent normals, by Box and Muller's method."""
    return _on_circle(-2.0 * ordinary_log(uniform), bits)


def _on_circle(squared_radius: Register, bits: Register) -> tuple[Register, Register]:
    sin, cos = small_sin_cos((unit(bits) - 0.5) * (math.pi / 2))
    # The angle covers a quarter of the circle. Two spare bits reflect it onto the other three.
    radius = (squared_radius.intrinsic("sqrt").bits_as(INT) | (bits << 63)).bits_as(FLOAT)
    swap = (bits & 2).differs(0)
    return radius * where(swap, sin, cos), radius * where(swap, cos, sin)


class Generator:
    """A stream held in registers. Every call gives a vector."""

    def __init__(self, code: Code, stream: Buffer) -> None:
        self.words = [code.variable(stream.load(word * LANES), width=LANES) for word in range(4)]

    def bits(self) -> Register:
        a, b, c, counter = (word.get() for word in self.words)
        result = a + b + counter
        stepped = b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + result, counter + 1
        for word, value in zip(self.words, stepped, strict=True):
            word.set(value)
        return result

    def uniform(self) -> Register:
        return unit(self.bits())

    def exponential(self) -> Register:
        return -ordinary_log(self.uniform())


class SplitMix:
    """A SplitMix64 sequence in each lane, seeded by the bits of that lane's uniform."""

    _STEP, _FIRST, _SECOND = (
        word - 2**64 for word in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
    )

    def __init__(self, code: Code, seed: Register) -> None:
        self._state = code.variable(seed.bits_as(INT), INT, seed.width)

    def bits(self) -> Register:
        self._state.add(self._STEP)
        word = self._state.get()
        word = (word ^ (word >> 30)) * self._FIRST
        word = (word ^ (word >> 27)) * self._SECOND
        return word ^ (word >> 31)

    def uniform(self) -> Register:
        return unit(self.bits())


@contextmanager
def drawing(code: Code, stream: Buffer) -> Iterator[Generator]:
    generator = Generator(code, stream)
    yield generator
    for position, word in enumerate(generator.words):
        stream[position * LANES] = word.get()


@Routine
def fill_uniform(code: Code, stream: Bits, size: Count, out: Reals) -> None:
    with drawing(code, stream) as generator, code.loop(size) as i:
        out[i] = generator.uniform()


@Routine
def fill_normal(code: Code, stream: Bits, size: Count, out: Reals) -> None:
    """Box and Muller's method, two vectors at a time. Short loops overlap better than one long one."""
    with drawing(code, stream) as generator, code.loop(size, 2 * LANES) as i:
        out[i] = generator.uniform()
        out[i + LANES] = generator.bits().bits_as(FLOAT)
    with code.loop(size, 2 * LANES) as i:
        out[i] = -2.0 * ordinary_log(out.load(i))
    with code.loop(size, 2 * LANES) as i:
        out[i], out[i + LANES] = _on_circle(out.load(i), out.load(i + LANES).bits_as(INT))


FILLS = {"normal": fill_normal, "uniform": fill_uniform}


# Samplers for distributions whose draws have no closed form: the gamma, the von Mises and the counts.
#
# Each is a function of one uniform and its parameters, lane by lane. It gives NaN for invalid parameters,
# and ends on any input, since the lanes past the last particle may hold anything.
#
# Gamma and von Mises draws use rejection: all lanes try again until the last is accepted. Each lane takes its
# uniforms from a SplitMix64 sequence that its own uniform seeds. The particle's stream thus advances by the
# same amount however often a draw is rejected.


class _Tries(SplitMix):
    """The variates for each try, and the first accepted value of each lane. An invalid lane gives NaN."""

    def __init__(self, code: Code, seed: Register, valid: Register) -> None:
        super().__init__(code, seed)
        self.waiting = code.variable(valid, BOOL, LANES)
        self.result = code.variable(math.nan, width=LANES)

    def offer(self, value: Register, accepted: Register) -> None:
        self.result.set(where(self.waiting.get() & accepted, value, self.result.get()))
        self.waiting.set(self.waiting.get() & ~accepted)


def gamma(seed: Register, shape: Register) -> Register:
    """Marsaglia and Tsang (2000), two tries at a time, with squeezes from both sides."""
    code, small = Code(seed.builder), shape < 1.0
    tries = _Tries(code, seed, (shape > 0.0) & (shape < math.inf))
    d = where(small, shape + 1.0, shape) - 1 / 3
    scale, boost = (1 / 3) / d.intrinsic("sqrt"), code.variable(1.0, width=LANES)
    with code.when(small.any()):
        boost.set(where(small, exp(ordinary_log(seed) * (1.0 / shape)), 1.0))
    with code.forever() as leave_if:
        for z in normal_pair(tries.uniform(), tries.bits()):
            s, chance = z * scale, tries.uniform()
            root = 1.0 + s
            # A try is rejected with the chance 1 - exp(-g), between g / (1 + g) and g / (1 + g / 2).
            # g is `leading` times the mean of 1 / (1 + s t), for t with the density 4 t^3 on (0, 1).
            # By convexity that mean lies between 1 / (1 + 0.8 s) and (1 + 0.2 s) / (1 + s).
            leading = (z * s) * (z * s) * (1 / 12)
            is_accepted = chance * root > leading * (1.0 + 0.2 * s) * (1.0 - 0.5 * chance)
            is_rejected = (chance * (1.0 + 0.8 * s) < leading * (1.0 - chance)) | (root <= 0.0)
            accepted = code.variable(is_accepted & ~is_rejected, BOOL, LANES)
            with code.when((tries.waiting.get() & ~is_accepted & ~is_rejected).any(), likely=False):
                remainder = log1p(s) - s * (1.0 - s * (0.5 - s * (1 / 3)))
                is_below = ordinary_log(1.0 - chance) < 3.0 * d * remainder
                accepted.set((is_accepted | is_below) & ~is_rejected)
            tries.offer(d * root * root * root, accepted.get())
        leave_if(~tries.waiting.get().any())
    return tries.result.get() * boost.get()


def von_mises(seed: Register, concentration: Register) -> Register:
    """Best and Fisher (1979), in the tangent of half the angle: nothing cancels at any concentration."""
    code, k = Code(seed.builder), minimum(concentration, 1e300)
    tries = _Tries(code, seed, (concentration >= 0.0) & (concentration < math.inf))
    least = 0.5 + 0.25 / ((k * k + 0.25).intrinsic("sqrt") + k)
    narrowing = (least / (least + 2.0 * k)).intrinsic("sqrt")
    with code.as_long_as(lambda: tries.waiting.get().any()):
        sin, cos = small_sin_cos((tries.uniform() - 0.5) * (math.pi / 2))
        rise, run = narrowing * 2.0 * sin * cos, abs((cos - sin) * (cos + sin))
        w = least + 2.0 * k * rise * rise / (rise * rise + run * run)
        tries.offer(rise / run, tries.uniform() < w * moderate_exp(1.0 - minimum(w, 700.0)))
    return 2.0 * arctan2(tries.result.get(), seed.like(1.0).broadcast(LANES))


_SAMPLERS = {sampler.__name__: outlined(sampler) for sampler in (binomial, poisson, gamma, von_mises)}


def sample(name: str, arguments: Sequence[Register]) -> Register:
    """Write the instructions for a draw, given its uniform variate and its parameters."""
    return _SAMPLERS[name](*arguments)


def draw(name: str, uniforms: ArrayLike, *parameters: ArrayLike) -> np.ndarray:
    """The same draws from Python, on numbers or arrays that broadcast."""
    arrays = np.broadcast_arrays(uniforms, *parameters)
    size = arrays[0].size
    rows = aligned_zeros(len(arrays), padded(size))
    rows[:, :size] = [array.ravel() for array in arrays]
    _over_rows(name, len(arrays))(size, rows.shape[1], rows)
    return rows[0, :size].reshape(arrays[0].shape)


@functools.cache
def _over_rows(name: str, count: int) -> Routine:
    def draw_rows(code: Code, size: Count, stride: Count, rows: Reals) -> None:
        with code.loop(size) as i:
            rows[i] = sample(name, [rows.load(i + stride * k) for k in range(count)])

    return Routine(draw_rows)
