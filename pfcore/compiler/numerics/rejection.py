"""Gamma and von Mises draws of vectors, by rejection. All lanes try again until the last is accepted.

A lane's first try uses its uniform, and further uniforms come from a SplitMix64 sequence seeded with it.
The particle's stream thus advances by the same amount however often a draw is rejected.
"""

import math

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import BOOL, INT, Register, minimum, where
from pfcore.compiler.numerics.elementary import arctan2, exp, log1p, moderate_exp, ordinary_log, small_sin_cos
from pfcore.compiler.numerics.special import ordinary_ndtri
from pfcore.compiler.numerics.variates import unit

_GOLDEN, _FIRST_MIX, _SECOND_MIX = (
    word - 2**64 for word in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


def _uniform(seed: Register, position: Register) -> Register:
    word = seed.bits_as(INT) + position * _GOLDEN
    word = (word ^ (word >> 30)) * _FIRST_MIX
    word = (word ^ (word >> 27)) * _SECOND_MIX
    return unit(word ^ (word >> 31))


class _Tries:
    """Two uniforms for each try, and the first accepted value of each lane. An invalid lane gives NaN."""

    def __init__(self, code: Code, seed: Register, valid: Register) -> None:
        self._code, self._seed = code, seed
        self._position = code.variable(2, INT)
        self.waiting = code.variable(valid, BOOL, LANES)
        self.proposal = code.variable(seed, width=LANES)
        self.result = code.variable(math.nan, width=LANES)

    def height(self) -> Register:
        return _uniform(self._seed, self._position.get())

    def offer(self, value: Register, accepted: Register) -> None:
        self.result.set(where(self.waiting.get() & accepted, value, self.result.get()))
        self.waiting.set(self.waiting.get() & ~accepted)
        with self._code.when(self.waiting.get().any()):
            self.proposal.set(_uniform(self._seed, self._position.get() + 1))
            self._position.set(self._position.get() + 2)


def gamma(seed: Register, shape: Register) -> Register:
    """Marsaglia and Tsang (2000), with a tighter squeeze."""
    code, small = Code(seed.builder), shape < 1.0
    tries = _Tries(code, seed, (shape > 0.0) & (shape < math.inf))
    d = where(small, shape + 1.0, shape) - 1 / 3
    root = d.intrinsic("sqrt")
    with code.as_long_as(lambda: tries.waiting.get().any()):
        z, height = ordinary_ndtri(tries.proposal.get()), tries.height()
        s = z / (3.0 * root)
        # The log of the chance of acceptance is 3 d times the remainder of log(1 + s) after three terms.
        squeezed = (z * s) * (z * s) * (1 / 12) < (1.0 - height) * minimum(1.0 + s, 1.0)
        accepted = code.variable(squeezed, BOOL, LANES)
        with code.when((tries.waiting.get() & ~squeezed).any()):
            remainder = log1p(s) - s * (1.0 - s * (0.5 - s * (1 / 3)))
            accepted.set(squeezed | (ordinary_log(height) < 3.0 * d * remainder))
        tries.offer(d * (1.0 + s) * (1.0 + s) * (1.0 + s), accepted.get())
    with code.when(small.any()):
        boost = exp(ordinary_log(_uniform(seed, code.constant(1, INT))) / shape)
        tries.result.set(tries.result.get() * where(small, boost, 1.0))
    return tries.result.get()


def von_mises(seed: Register, concentration: Register) -> Register:
    """Best and Fisher (1979), in the tangent of half the angle: nothing cancels at any concentration."""
    code, k = Code(seed.builder), minimum(concentration, 1e300)
    tries = _Tries(code, seed, (concentration >= 0.0) & (concentration < math.inf))
    least = 0.5 + 0.25 / ((k * k + 0.25).intrinsic("sqrt") + k)
    narrowing = (least / (least + 2.0 * k)).intrinsic("sqrt")
    with code.as_long_as(lambda: tries.waiting.get().any()):
        sin, cos = small_sin_cos((tries.proposal.get() - 0.5) * (math.pi / 2))
        rise, run = narrowing * 2.0 * sin * cos, abs((cos - sin) * (cos + sin))
        w = least + 2.0 * k * rise * rise / (rise * rise + run * run)
        tries.offer(rise / run, tries.height() < w * moderate_exp(1.0 - minimum(w, 700.0)))
    return 2.0 * arctan2(tries.result.get(), seed.like(1.0).broadcast(LANES))
