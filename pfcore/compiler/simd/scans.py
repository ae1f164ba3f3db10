"""Sums and maxima across the lanes of a vector."""

import operator
from collections.abc import Callable

from pfcore.compiler.simd.code import Variable
from pfcore.compiler.simd.registers import Register

Combine = Callable[[Register, Register], Register]


def reduce(vector: Register, combine: Combine = operator.add) -> Register:
    """All lanes combined into one number."""
    while vector.width > 2:
        half = vector.width // 2
        vector = combine(vector.shuffled(range(half)), vector.shuffled(range(half, 2 * half)))
    return combine(vector[0], vector[1])


def delayed(vector: Register, before: Register) -> Register:
    """The vector moved up by one lane, with the last lane of `before` moving in."""
    return vector.shuffled([2 * vector.width - 1, *range(vector.width - 1)], before)


def scan(vector: Register, carried: Variable, combine: Combine = operator.add) -> Register:
    """The running sum or maximum of numbers that are not negative, continued from vector to vector."""
    # Sklansky's order: the upper half of each block takes in the last lane of its lower half.
    half, width = 1, vector.width
    while half < width:
        lanes = [(lane & -half) - 1 if lane & half else width + lane for lane in range(width)]
        vector = combine(vector, vector.shuffled(lanes, 0))
        half *= 2
    vector = combine(carried.get(), vector)
    carried.set(vector.shuffled([width - 1] * width))
    return vector


across, running = reduce, scan
