"""From weights to shares, and from numbers of offspring to parents."""

from collections.abc import Callable

from pfcore.compiler.simd.code import Buffer, Code
from pfcore.compiler.simd.memory import LANES
from pfcore.compiler.simd.registers import FLOAT, INDEX, INT, Operand, Register, maximum, minimum, where
from pfcore.compiler.simd.scans import delayed, scan


def summable(value: Register, bound: Register) -> Register:
    """Rounded to the finest grid on which sums up to `bound` are exact.

    Running sums then never step back, whatever their order, and a weight of zero has a width of zero.
    """
    above = 2.0 * (bound.bits_as(INT) & (0x7FF << 52)).bits_as(FLOAT)
    return (value + above) - above


def expected_offspring(
    code: Code, i: Register, n: Register, weights: Buffer, total: Register, whole: Operand
) -> Register:
    """A vector of the first `n` weights, scaled so that they add up to `whole`."""
    whole = code.constant(whole).to(FLOAT)
    return where(code.live(i, n), summable(weights.load(i) * (whole / total), whole), 0.0)


def offspring_to_ancestors(
    code: Code,
    n_from: Register,
    room: Register,
    parents: Buffer,
    shares: Callable[[Register], Register],
    ends: Callable[[Register, Register], Register],
) -> Register:
    """Fill `room` slots with parents in order, and return where the last family ends.

    `shares(i)` gives a vector of expected numbers of offspring, and `ends(i, shares)` the slot at which
    each of those families ends. Each particle marks its first slot, over the marks of childless particles
    before it, and a running maximum spreads the marks. Nothing branches on a weight.
    """
    with code.loop(room) as i:
        parents[i] = code.constant(0, INDEX, LANES)
    last = code.variable(0.0, width=LANES)
    with code.loop(n_from) as i:
        share = shares(i)
        end = ends(i, share)
        first = minimum(delayed(end, last.get()), room.to(FLOAT))
        last.set(end)
        slots = where(share > 0.0, first, room.to(FLOAT)).to(INDEX)
        for lane in range(LANES):
            parents[slots[lane]] = (i + lane).to(INDEX)
    carried = code.variable(0, INDEX, LANES)
    with code.loop(room) as i:
        parents[i] = scan(parents.load(i), carried, maximum)
    return minimum(last.get()[-1].to(INT), room)


def floor(value: Register) -> Register:
    return value.intrinsic("floor")
