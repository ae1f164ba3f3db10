"""Schemes that round each particle's share N w, or the running sum of the shares."""

from collections.abc import Callable
from typing import NamedTuple

from pfcore.compiler.kernels.resampling.offspring import (
    expected_offspring,
    fill_the_rest,
    floor,
    offspring_to_ancestors,
)
from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INDEX, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import Bits, Count, Indices, Real, Reals, Routine
from pfcore.compiler.llvm.scans import delayed, scan
from pfcore.compiler.numerics.variates import fill_uniform


class _Rounding(NamedTuple):
    """`ends(i, shares)`, rounded down, is the slot at which each family ends."""

    ends: Callable[[Register, Register], Register]
    keeps_size: bool = True


class _Setting(NamedTuple):
    code: Code
    n_from: Register
    n_to: Register
    stream: Buffer
    scratch: Buffer

    def uniforms(self, count: Register | int) -> Buffer:
        fill_uniform.inside(self.code, self.stream, count, self.scratch)
        return self.scratch

    def running_sum(self) -> Callable[[Register], Register]:
        carried = self.code.variable(0.0, width=LANES)
        return lambda values: scan(values, carried)


def _scheme(rounding: Callable[[_Setting], _Rounding]) -> Routine:
    def scheme(
        code: Code,
        n_from: Count,
        n_to: Count,
        weights: Reals,
        total: Real,
        stream: Bits,
        scratch: Reals,
        parents: Indices,
    ) -> Register:
        ends, keeps_size = rounding(_Setting(code, n_from, n_to, stream, scratch))
        room = n_to if keeps_size else parents.size - 3 * LANES
        shares = expected_offspring(code, n_from, weights, total, n_to)
        filled = offspring_to_ancestors(code, n_from, room, parents, lambda i: ends(i, shares(i)))
        if not keeps_size:
            return filled
        fill_the_rest(code, filled, n_to, parents)
        return n_to

    return Routine(scheme)


@_scheme
def systematic(setting: _Setting) -> _Rounding:
    """N evenly spaced points, at one random offset."""
    summed, offset = setting.running_sum(), setting.uniforms(1)[0]
    return _Rounding(lambda _, shares: summed(shares) + offset)


@_scheme
def deterministic(setting: _Setting) -> _Rounding:
    """The midpoints of N equal strata."""
    summed = setting.running_sum()
    return _Rounding(lambda _, shares: summed(shares) + 0.5)


@_scheme
def stratified(setting: _Setting) -> _Rounding:
    """One uniform point in each of N equal strata."""
    summed, points = setting.running_sum(), setting.uniforms(setting.n_to)

    def ends(_: Register, shares: Register) -> Register:
        edge = summed(shares)
        stratum = minimum(floor(edge), setting.n_to.to(FLOAT) - 1.0)
        index = stratum.to(INDEX)
        return stratum + where(
            points.gather([index[lane] for lane in range(LANES)]) < edge - stratum, 1.0, 0.0
        )

    return _Rounding(ends)


@_scheme
def branching(setting: _Setting) -> _Rounding:
    """Each share is rounded up or down on its own, so the population varies."""
    summed, uniforms = setting.running_sum(), setting.uniforms(setting.n_from)

    def ends(i: Register, shares: Register) -> Register:
        return summed(floor(shares) + where(uniforms.load(i) < shares - floor(shares), 1.0, 0.0))

    return _Rounding(ends, keeps_size=False)


@_scheme
def tree(setting: _Setting) -> _Rounding:
    """The tree-based branching algorithm, on the tree that splits off one particle at a time.

    The first k families end at the running sum of their shares, rounded down or up. Let its fraction go
    from a to b at particle k. If b >= a, "down" turns "up" with probability (b - a) / (1 - a). If b < a,
    "up" turns "down" with probability 1 - b / a. So each particle either sets the rounding or leaves it,
    whatever it was, and the chain is a running maximum over the particles that set it.
    """
    code, summed, uniforms = setting.code, setting.running_sum(), setting.uniforms(setting.n_from)
    fractions, latest = code.variable(0.0, width=LANES), code.variable(0, INDEX, LANES)

    def ends(i: Register, shares: Register) -> Register:
        edge, u = summed(shares), uniforms.load(i)
        b = edge - floor(edge)
        a = delayed(b, fractions.get())
        fractions.set(b)
        up, down = u * (1.0 - a) < b - a, u * a < a - b
        setter = scan(where(up | down, code.lane_numbers(i) * 2 + up.to(INDEX), 0), latest, maximum)
        return floor(edge) + (setter & 1).to(FLOAT)

    return _Rounding(ends)


ssp = tree
"""Ordered pivotal sampling has the law of this chain, which is Chromy's method (Chauvet 2021)."""
