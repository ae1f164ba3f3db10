"""Uniform, exponential and normal variates from a stream."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INT, Register, where
from pfcore.compiler.llvm.routine import Bits, Count, Reals, Routine
from pfcore.compiler.numerics.elementary import ordinary_log, small_sin_cos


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
