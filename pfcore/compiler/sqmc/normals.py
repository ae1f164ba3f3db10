"""Normal quantiles of a tile of Sobol coordinates. The costly tails are gathered and done apart."""

from llvmlite import ir

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import LANES, padded
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Register, declared
from pfcore.compiler.llvm.routine import Count, Reals, Routine
from pfcore.compiler.numerics.coefficients import CENTRAL_QUANTILE
from pfcore.compiler.numerics.elementary import polynomial
from pfcore.compiler.numerics.special import ordinary_ndtri
from pfcore.compiler.sqmc.points import TILE, lanes_at

_CENTRAL = 0.425
"""Within this of 1/2, the quantile is a ratio of two polynomials."""

_MOST_IN_TAILS = LANES // 4
"""A vector of the points has one in each of LANES equal strata, and the tails lie in the outer eighths."""


def _count_bits(name: str, mask: Register, *flags: ir.Value) -> Register:
    values = [mask.value, *flags]
    return mask.new(mask.builder.call(declared(mask.builder, f"llvm.{name}.i64", INT, values), values))


@Routine
def to_normals(code: Code, length: Count, row: Reals) -> None:
    """In place, for at most TILE uniforms."""
    uniforms, tails = code.stack(TILE), code.stack(padded(TILE), FLOAT)
    places, count = code.stack(padded(TILE), INDEX), code.variable(0, INT)
    with code.loop(length) as i:
        uniforms[i] = u = row.load(i)
        is_tail = abs(u - 0.5) > _CENTRAL
        mask = i.new(code.builder.bitcast(is_tail.value, ir.IntType(LANES))).to(INT)
        first = count.get()
        count.add(_count_bits("ctpop", mask))
        for k in range(_MOST_IN_TAILS):
            places[first + k] = (i + _count_bits("cttz", mask, ir.IntType(1)(0))).to(INDEX)
            mask = mask & (mask - 1)
    places[count.get()] = places[0].broadcast(LANES)
    with code.loop(length, LANES // 2) as i:
        q = uniforms.load(i, LANES // 2) - 0.5
        above, below = (polynomial(part, _CENTRAL**2 - q * q) for part in CENTRAL_QUANTILE)
        row[i] = q * above / below
    with code.loop(count.get()) as i:
        tails[i] = uniforms.gather(lanes_at(places, i))
    with code.loop(count.get()) as i:
        tails[i] = ordinary_ndtri(tails.load(i))
    with code.loop(count.get()) as i:
        for lane, place in enumerate(lanes_at(places, i)):
            row[place] = tails[i + lane]
