"""Vectorised Poisson and binomial quantiles. Each draw is the exact quantile of one uniform variate.

Cheap methods come first. Each either settles a lane or leaves it in doubt, for the next:

1. If every mean is tiny, Bonferroni's inequalities tell whether the count is 0, 1 or 2.
2. For a large mean, the quantile is the floor of an expansion about the normal quantile, whose error has a
   bound (the idea is Giles's, ACM TOMS algorithm 955). A rough normal quantile serves, with its own bound.
3. A moderate mean is searched from zero, all lanes in step.
4. What is left takes the expansion with a precise normal quantile, or else a sum of the probabilities.

The Poisson law is the binomial's limit at p = 0, and so one code serves both.
"""

import math
from typing import NamedTuple

import numpy as np

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INT, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import outlined
from pfcore.compiler.numerics.elementary import clamped, exponent_and_fraction, moderate_exp, polynomial
from pfcore.compiler.numerics.special import ATANH, ROUGH_LOG, ROUGH_QUANTILE, ordinary_ndtri

TINY_BELOW, EXPAND_FROM, SEARCH_BELOW = 0.25, 12.0, 48.0
"""The means for which the first three methods may be used."""
ROUGH_ERROR = 4e-7
"""A bound on the error of `rough_ndtri`. The largest error that was measured is under 0.6 of it."""
_ERROR_BOUND = (0.02, 0.0, 0.01, 0.001)
"""A polynomial in the squared normal quantile. Divided by sd^3, it bounds the error of the expansion.

At every jump of the distribution function, for means from 12 and quantiles within 8.3, the error is found
to be under 0.6 of this.
"""
_STEPS_PER_TEST = 4
_RECIPROCALS = 1 / np.arange(1.0, 129.0)
_IN_DOUBT = -1.0
"""The count of a lane that is not settled yet."""


class _Law(NamedTuple):
    """A binomial law with p at most 1/2. The Poisson law has p = 0 and no `largest` count."""

    mean: Register
    p: Register
    largest: Register

    @property
    def sd(self) -> Register:
        return (self.mean * (1.0 - self.p)).intrinsic("sqrt")

    def ratios(self) -> tuple[Register, Register]:
        """Return (growth, odds) such that P(k) / P(k - 1) = growth / k - odds."""
        inverse = 1.0 / (1.0 - self.p)
        return (self.mean + self.p) * inverse, self.p * inverse


def poisson(u: Register, rate: Register) -> Register:
    valid = (rate >= 0.0) & (rate < math.inf)
    law = _Law(where(valid, rate, 0.0), rate.like(0.0), rate.like(math.inf))
    return where(valid, _quantile(u, law), math.nan)


def binomial(u: Register, trials: Register, probability: Register) -> Register:
    p, mirrored = minimum(1.0 - probability, probability), probability > 0.5
    valid = (trials >= 0.0) & (trials < math.inf) & (p >= 0.0)
    count = _quantile(
        where(mirrored, 1.0 - u, u), _Law(where(valid, trials * p, 0.0), where(valid, p, 0.0), trials)
    )
    return where(valid, where(mirrored, trials - count, count), math.nan)


def _quantile(u: Register, law: _Law) -> Register:
    code = Code(u.builder)
    count = code.variable(_IN_DOUBT, width=LANES)

    def expand() -> None:
        # The search costs less than the expansion, until it would take some more steps.
        with code.when((law.mean >= EXPAND_FROM + 2.0).any()):
            count.set(_expanded_roughly(u, law))

    code.either((law.mean >= TINY_BELOW).any(), expand, lambda: count.set(_bounded(u, law)))
    with code.when((count.get() < 0.0).any()):
        wanted = (count.get() < 0.0) & (law.mean < SEARCH_BELOW)
        with code.when(wanted.any()):
            count.set(where(wanted, _searched(code, u, law, wanted), count.get()))
        with code.when((count.get() < 0.0).any(), likely=False):
            count.set(_last_resort(count.get(), u, *law))
    return minimum(count.get(), law.largest)


def _bounded(u: Register, law: _Law) -> Register:
    """A count of 0, 1 or 2, from the sums S_k = E choose(X, k).

    P(X > 0) is S_1 - S_2 plus at most S_3, P(X > 1) is S_2 less at most 2 S_3, and P(X > 2) is at most S_3.
    """
    tail, second = 1.0 - u, law.mean * (law.mean - law.p) * 0.5
    third = abs(second * (law.mean - 2.0 * law.p)) * (1 / 3)
    above_none, above_one = tail - (law.mean - second), tail - second
    is_one = (above_none < 0.0) & (above_one >= 0.0)
    is_two = (above_one < -2.0 * third) & (tail >= third)
    return where(above_none >= third, 0.0, where(is_one, 1.0, where(is_two, 2.0, _IN_DOUBT)))


def _searched(code: Code, u: Register, law: _Law, wanted: Register) -> Register:
    """The number of values whose distribution function is below u."""
    log_of_none = -law.mean
    if law.p.width > 1:
        inverse = 1.0 / (2.0 - law.p)
        log_of_none = -2.0 * law.mean * inverse * polynomial(ATANH, (law.p * inverse) * (law.p * inverse))
    # A lane with nothing to find stands still: its ratios could overflow.
    first = moderate_exp(where(wanted, log_of_none, 0.0))
    growth, odds = (where(wanted, ratio, 0.0) for ratio in law.ratios())
    reciprocals = code.table(_RECIPROCALS.tobytes())
    mass, excess = code.variable(first, width=LANES), code.variable(first - u, width=LANES)
    count, k = code.variable(0, INT, LANES), code.variable(0, INT)
    with code.forever() as leave_if:
        for step in range(_STEPS_PER_TEST):
            count.set(count.get() + (excess.get().bits_as(INT) >> 63))
            mass.set(mass.get() * (growth * reciprocals[k.get() + step] - odds))
            excess.set(excess.get() + mass.get())
        k.set(k.get() + _STEPS_PER_TEST)
        leave_if(~(excess.get() < 0.0).any() | (k.get() >= len(_RECIPROCALS)))
    # Rounding may leave the sum of all the probabilities short of a u within 1e-14 of 1.
    return where(excess.get() < 0.0, _IN_DOUBT, (count.get() | (0x433 << 52)).bits_as(FLOAT) - 2.0**52)


def rough_ndtri(u: Register) -> Register:
    """The normal quantile to within ROUGH_ERROR, or NaN in the last 3e-5 of either tail."""
    k, f = exponent_and_fraction(u - u * u)
    v = k * math.log(2) + (4.5 + math.log(4)) + polynomial(ROUGH_LOG, f)
    return where(v > -4.5, u - 0.5, math.nan) * polynomial(ROUGH_QUANTILE, v)


def expansion(w: Register, sd: Register, p: Register) -> tuple[Register, Register]:
    """Return the continuous quantile minus the mean, at the normal quantile w, and a bound on its error."""
    square, inverse, pq, skew = w * w, 1.0 / sd, p * (1.0 - p), 1.0 - 2.0 * p
    constant = (2.0 + 2.0 * p + skew * square) * (1 / 6)
    first = w * (14.0 * pq - 2.0 - (1.0 + 2.0 * pq) * square) * (1 / 72)
    second = skew * (2.0 + pq) * (square * (square * (3 / 1620) + 7 / 1620) - 16 / 1620)
    bound = _ERROR_BOUND[0] + square * square * (_ERROR_BOUND[2] + square * _ERROR_BOUND[3])
    return sd * w + (constant + inverse * (first + inverse * second)), bound * (inverse * inverse * inverse)


def _floor_if_clear(mean: Register, offset: Register, bound: Register) -> Register:
    """The floor of mean + offset, unless that sum is NaN or within the bound of a whole number."""
    whole = mean.intrinsic("floor")
    offset = offset + (mean - whole)
    is_clear = abs(offset - offset.intrinsic("rint")) >= bound
    return where(is_clear, whole + offset.intrinsic("floor"), _IN_DOUBT)


def _expanded_roughly(u: Register, law: _Law) -> Register:
    offset, bound = expansion(rough_ndtri(u), sd := law.sd, law.p)
    # The expansion's slope in the normal quantile is less than sd + 2.
    count = _floor_if_clear(law.mean, offset, bound + (sd * ROUGH_ERROR + 2 * ROUGH_ERROR))
    return where(law.mean >= EXPAND_FROM, count, _IN_DOUBT)


@outlined
def _last_resort(count: Register, u: Register, mean: Register, p: Register, largest: Register) -> Register:
    """Recompute exactly those lanes of `count` that are still in doubt."""
    code, law = Code(u.builder), _Law(mean, p, largest)
    offset, bound = expansion(ordinary_ndtri(clamped(u, 2.0**-53, 1 - 2.0**-53)), sd := law.sd, p)
    # Past this sd the bound is below the rounding of the offset.
    whole = mean.intrinsic("floor")
    plain = whole + (offset + (mean - whole)).intrinsic("floor")
    expanded = where(sd < 1e4, _floor_if_clear(mean, offset, bound), plain)
    rows = [where((count < 0.0) & (mean >= SEARCH_BELOW), expanded, count), u, *law]
    stored = code.stack(len(rows) * LANES)
    for position, row in enumerate(rows):
        stored[position * LANES] = row
    with code.loop(LANES, 1) as lane, code.when(stored[lane] < 0.0, likely=False):
        own_u, *own_law = (stored[lane + position * LANES] for position in range(1, len(rows)))
        stored[lane] = _summed(code, own_u, _Law(*own_law))
    return stored.load(0)


def _summed(code: Code, u: Register, law: _Law) -> Register:
    """Find one quantile by summing unnormalised probabilities over a range that omits less than 1e-24."""
    reach, (growth, odds) = 11.0 * law.sd, law.ratios()
    low = maximum((law.mean - reach - 20.0).intrinsic("floor"), 0.0)
    high = minimum((law.mean + reach + 36.0).intrinsic("floor"), law.largest)
    k, mass, total = code.variable(low), code.variable(1.0), code.variable(1.0)

    def step_up() -> None:
        k.set(k.get() + 1.0)
        mass.set(mass.get() * (growth / k.get() - odds))
        total.set(total.get() + mass.get())

    with code.as_long_as(lambda: (k.get() < high) & (mass.get() > 1e-30 * total.get())):
        step_up()
    everything = total.get()

    def from_below() -> None:
        for variable, value in ((k, low), (mass, 1.0), (total, 1.0)):
            variable.set(value)
        with code.as_long_as(lambda: total.get() < u * everything):
            step_up()

    def from_above() -> None:
        total.set(mass.get())
        with code.as_long_as(lambda: (total.get() <= (1.0 - u) * everything) & (k.get() > low)):
            mass.set(mass.get() * (1.0 / (growth / k.get() - odds)))
            total.set(total.get() + mass.get())
            k.set(k.get() - 1.0)

    code.either(u <= 0.5, from_below, from_above)
    return k.get()
