"""From weights to shares, and from numbers of offspring to parents."""

from collections.abc import Callable

from pfcore.compiler.llvm.code import Buffer, Code, scan
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Operand, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import Bits, Count, Indices, Real, Routine
from pfcore.compiler.numerics.variates import drawing

_TILE, _MARKS = 512, 8


def summable(value: Register, bound: Register) -> Register:
    """Rounded to the finest grid on which sums up to `bound` are exact.

    Running sums then never step back, whatever their order, and a weight of zero has a width of zero.
    """
    above = 2.0 * (bound.bits_as(INT) & (0x7FF << 52)).bits_as(FLOAT)
    return (value + above) - above


def expected_offspring(
    code: Code, n: Register, weights: Buffer, total: Register, whole: Operand
) -> Callable[[Register], Register]:
    """A function that gives a vector of the first `n` weights, scaled so that they add up to `whole`."""
    whole, last = code.constant(whole).to(FLOAT), (n - 1) & -LANES
    weights[last] = where(code.live(last, n), weights.load(last), 0.0)
    return lambda i: summable(weights.load(i) * (whole / total), whole)


def offspring_to_ancestors(
    code: Code, n_from: Register, room: Register, parents: Buffer, ends: Callable[[Register], Register]
) -> Register:
    """Fill up to `room` slots with parents in order, and return how many were filled.

    `ends(i)`, rounded down, is the slot at which each of a vector of families ends. Each particle marks
    its first slot, over the marks of childless particles before it, and a running maximum spreads the
    marks. Nothing branches on a weight.
    """
    with code.loop(room) as i:
        parents[i] = code.constant(0, INDEX, LANES)
    slots, filled = code.stack(_TILE, INDEX), code.variable(0, INDEX)
    with code.loop(n_from, _TILE) as start:
        length = minimum(n_from - start, _TILE)
        with code.loop(length) as k:
            slots[k] = minimum(ends(start + k).to(INDEX), room.to(INDEX))
        # In a loop of its own, this reads the slots from memory, which is faster than from a vector's lanes.
        with code.loop(length, _MARKS) as k:
            for lane, slot in enumerate([slots[k + lane] for lane in range(_MARKS)]):
                parents[slot] = (start + k + (lane + 1)).to(INDEX)
        filled.set(slots[length - 1])
    carried = code.variable(0, INDEX, LANES)
    with code.loop(room) as i:
        parents[i] = scan(parents.load(i), carried, maximum)
    return filled.get().to(INT)


def fill_the_rest(code: Code, filled: Register, n: Register, parents: Buffer) -> None:
    """Rounding may leave slots empty. They go to the last parent."""
    with code.loop(n - filled, 1) as k:
        parents[filled + k] = where(filled > 0, parents[maximum(filled - 1, 0)], 0)


def floor(value: Register) -> Register:
    return value.intrinsic("floor")


@Routine
def mix(code: Code, n: Count, probability: Real, parents: Indices, stream: Bits, mixed: Indices) -> None:
    """Hu's mixing: a parent may be swapped for one drawn uniformly. Empty `parents` mean no resampling."""
    with drawing(code, stream) as generator, code.loop(n) as i:
        other = minimum((generator.uniform() * n.to(FLOAT)).to(INDEX), (n - 1).to(INDEX))
        mixed[i] = where(generator.uniform() < probability, other, code.lane_numbers(i))
    with code.when(parents.size > 0), code.loop(n) as i:
        mixed[i] = parents.gather([mixed[i + lane] for lane in range(LANES)])
