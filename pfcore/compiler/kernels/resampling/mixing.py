"""Hu's mixing: a particle may be predicted from a parent drawn uniformly, in place of its own."""

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INDEX, minimum, where
from pfcore.compiler.llvm.routine import Bits, Count, Indices, Real, Routine
from pfcore.compiler.numerics.variates import drawing


@Routine
def mix(code: Code, n: Count, probability: Real, parents: Indices, stream: Bits, mixed: Indices) -> None:
    """Empty `parents` say that each particle is its own."""
    with drawing(code, stream) as generator, code.loop(n) as i:
        other = minimum((generator.uniform() * n.to(FLOAT)).to(INDEX), (n - 1).to(INDEX))
        mixed[i] = where(generator.uniform() < probability, other, code.lane_numbers(i))
    with code.when(parents.size > 0), code.loop(n) as i:
        mixed[i] = parents.gather([mixed[i + lane] for lane in range(LANES)])
