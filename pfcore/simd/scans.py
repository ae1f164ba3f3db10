"""Sums and maxima across the lanes of a vector."""

import operator
from collections.abc import Callable

from pfcore.simd.code import Variable
from pfcore.simd.registers import Operand, Register

Combine = Callable[[Register, Register], Register]


def across(vector: Register, combine: Combine = operator.add) -> Register:
    """All lanes combined into one number."""
    while vector.width > 2:
        half = vector.width // 2
        vector = combine(vector.shuffled(range(half)), vector.shuffled(range(half, 2 * half)))
    return combine(vector[0], vector[1])


def delayed(vector: Register, before: Operand, lanes: int = 1) -> Register:
    """The vector moved up by some lanes, with the last lanes of `before` moving in."""
    width = vector.width
    return vector.shuffled([*range(2 * width - lanes, 2 * width), *range(width - lanes)], before)


def running(vector: Register, carried: Variable, combine: Combine = operator.add) -> Register:
    """The running sum or maximum of numbers that are not negative, continued from vector to vector."""
    lanes = 1
    while lanes < vector.width:
        vector = combine(vector, delayed(vector, 0, lanes))
        lanes *= 2
    before = carried.get()
    carried.set(combine(before, vector.shuffled([vector.width - 1] * vector.width)))
    return combine(before, vector)
