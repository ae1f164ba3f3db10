"""Sums and maxima across the lanes of a vector."""

import operator
from collections.abc import Callable

from pfcore.compiler.llvm.code import MutableRegister
from pfcore.compiler.llvm.registers import Register

Combine = Callable[[Register, Register], Register]


def narrowed(vector: Register, width: int, combine: Combine = operator.add) -> Register:
    """Its halves combined, until it has this width."""
    while vector.width > width:
        half = vector.width // 2
        vector = combine(vector.shuffled(range(half)), vector.shuffled(range(half, 2 * half)))
    return vector


def reduce(vector: Register, combine: Combine = operator.add) -> Register:
    """All lanes combined into one number."""
    vector = narrowed(vector, 2, combine)
    return combine(vector[0], vector[1])


def delayed(vector: Register, before: Register) -> Register:
    """The vector moved up by one lane, with the last lane of `before` moving in."""
    return vector.shuffled([2 * vector.width - 1, *range(vector.width - 1)], before)


def scan(vector: Register, carried: MutableRegister, combine: Combine = operator.add) -> Register:
    """The running sum or maximum of numbers that are not negative, continued from vector to vector."""
    # Sklansky's order: the upper half of each block takes in the last lane of its lower half.
    # The other lanes take in minus zero, which is the one zero that LLVM may leave out of a sum.
    half, width = 1, vector.width
    while half < width:
        lanes = [(lane & -half) - 1 if lane & half else width + lane for lane in range(width)]
        vector = combine(vector, vector.shuffled(lanes, -0.0))
        half *= 2
    vector = combine(carried.get(), vector)
    carried.set(vector.shuffled([width - 1] * width))
    return vector
