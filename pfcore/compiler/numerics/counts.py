"""Poisson and binomial quantiles of vectors. A draw is the quantile of one uniform, so none is rejected.

A small mean is searched from zero, all lanes in step. For a large one the quantile is the floor of an
expansion about the normal quantile, whose error has a bound (the idea is Giles's, ACM TOMS algorithm 955).
The few lanes that fall within that bound of a whole number are settled by summing the probabilities.
The Poisson law is the binomial's limit at p = 0, and so one code serves both.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INT, Register, maximum, minimum, where
from pfcore.compiler.numerics.coefficients import ATANH
from pfcore.compiler.numerics.elementary import clamped, moderate_exp, polynomial
from pfcore.compiler.numerics.special import ordinary_ndtri

SEARCH_BELOW = 24.0
"""The mean from which the expansion is the faster method."""
_ERROR_BOUND = (0.02, 0.0, 0.01, 0.001)
"""A polynomial in the square of the normal quantile. Over sd^3, it bounds the error of the expansion.

At every jump of the distribution function, for means from 12 and quantiles within 8.3, the error is found
to be under 0.6 of this.
"""
_STEPS_PER_TEST = 4
_RECIPROCALS = 1 / np.arange(1.0, 97.0)


class _Law(NamedTuple):
    """p is at most 1/2. P(k) / P(k - 1) = growth / k - odds."""

    mean: Register
    p: Register
    growth: Register
    odds: Register
    largest: Register


def poisson(u: Register, rate: Register) -> Register:
    valid = (rate >= 0.0) & (rate < math.inf)
    rate, zero = where(valid, rate, 0.0), rate.like(0.0)
    law = _Law(rate, zero, rate, zero, rate.like(math.inf))
    return where(valid, _quantile(u, law, lambda: -rate), math.nan)


def binomial(u: Register, trials: Register, probability: Register) -> Register:
    valid = (trials >= 0.0) & (trials < math.inf) & (probability >= 0.0) & (probability <= 1.0)
    mirrored, trials = probability > 0.5, where(valid, trials, 0.0)
    p = where(valid, minimum(probability, 1.0 - probability), 0.0)
    odds = p / (1.0 - p)

    def log_of_none() -> Register:
        s = p / (2.0 - p)
        return trials * s * -2.0 * polynomial(ATANH, s * s)

    law = _Law(trials * p, p, (trials + 1.0) * odds, odds, trials)
    count = _quantile(where(mirrored, 1.0 - u, u), law, log_of_none)
    return where(valid, where(mirrored, trials - count, count), math.nan)


def _quantile(u: Register, law: _Law, log_of_none: Callable[[], Register]) -> Register:
    code, small = Code(u.builder), law.mean < SEARCH_BELOW
    count = code.variable(0.0, width=LANES)
    with code.when((small & (law.mean > 0.0)).any()):
        count.set(_searched(code, where(small, u, 0.0), law, moderate_exp(where(small, log_of_none(), 0.0))))
    with code.when((~small).any()):
        count.set(where(small, count.get(), _expanded(code, u, law, ~small)))
    return minimum(count.get(), law.largest)


def _searched(code: Code, u: Register, law: _Law, first: Register) -> Register:
    """The number of values whose distribution function is below u."""
    reciprocals = code.table(_RECIPROCALS.tobytes())
    mass, excess = code.variable(first, width=LANES), code.variable(first - u, width=LANES)
    count, k = code.variable(0, INT, LANES), code.variable(0, INT)
    # A lane with nothing to find stands still: its ratios could overflow.
    growth, odds = where(u > 0.0, law.growth, 0.0), where(u > 0.0, law.odds, 0.0)

    def unfinished() -> Register:
        return (excess.get().bits_as(INT) < 0).any()

    with code.as_long_as(lambda: unfinished() & (k.get() < len(_RECIPROCALS))):
        for step in range(_STEPS_PER_TEST):
            count.set(count.get() + (excess.get().bits_as(INT) >> 63))
            mass.set(mass.get() * (growth * reciprocals[k.get() + step] - odds))
            excess.set(excess.get() + mass.get())
        k.set(k.get() + _STEPS_PER_TEST)
    found = code.variable((count.get() | (0x433 << 52)).bits_as(FLOAT) - 2.0**52, width=LANES)
    # Rounding may leave the sum of all the probabilities short of a u within 1e-14 of 1.
    with code.when(k.get() >= len(_RECIPROCALS), likely=False):
        found.set(_settled(code, excess.get() < 0.0, found.get(), u, law))
    return found.get()


def expansion(w: Register, sd: Register, p: Register) -> tuple[Register, Register]:
    """The continuous quantile less the mean, at the normal quantile w, and the bound on its error."""
    square, inverse, pq, skew = w * w, 1.0 / sd, p * (1.0 - p), 1.0 - 2.0 * p
    constant = (2.0 + 2.0 * p + skew * square) * (1 / 6)
    first = w * (14.0 * pq - 2.0 - (1.0 + 2.0 * pq) * square) * (1 / 72)
    second = skew * (2.0 + pq) * (square * (square * (3 / 1620) + 7 / 1620) - 16 / 1620)
    bound = _ERROR_BOUND[0] + square * square * (_ERROR_BOUND[2] + square * _ERROR_BOUND[3])
    return sd * w + (constant + inverse * (first + inverse * second)), bound * (inverse * inverse * inverse)


def _expanded(code: Code, u: Register, law: _Law, wanted: Register) -> Register:
    sd, whole = (law.mean * (1.0 - law.p)).intrinsic("sqrt"), law.mean.intrinsic("floor")
    offset, bound = expansion(ordinary_ndtri(clamped(u, 2.0**-53, 1 - 2.0**-53)), sd, law.p)
    offset = offset + (law.mean - whole)
    # Past this sd the bound is below the rounding of the offset.
    doubtful = wanted & (abs(offset - offset.intrinsic("rint")) < bound) & (sd < 1e4)
    count = code.variable(whole + offset.intrinsic("floor"), width=LANES)
    with code.when(doubtful.any(), likely=False):
        count.set(_settled(code, doubtful, count.get(), u, law))
    return count.get()


def _settled(code: Code, doubtful: Register, count: Register, u: Register, law: _Law) -> Register:
    """`count`, with the doubtful lanes found again one by one."""
    rows = [where(doubtful, -1.0, count), u, *law]
    stored = code.stack(len(rows) * LANES)
    for position, row in enumerate(rows):
        stored[position * LANES] = row.broadcast(LANES)
    with code.loop(LANES, 1) as lane, code.when(stored[lane].equals(-1.0), likely=False):
        own_u, *own_law = (stored[lane + position * LANES] for position in range(1, len(rows)))
        stored[lane] = _summed(code, own_u, _Law(*own_law))
    return stored.load(0)


def _summed(code: Code, u: Register, law: _Law) -> Register:
    """One quantile, from unnormalised probabilities over a range that leaves out less than 1e-24."""
    reach = 11.0 * (law.mean * (1.0 - law.p)).intrinsic("sqrt")
    low = maximum((law.mean - reach - 20.0).intrinsic("floor"), 0.0)
    high = minimum((law.mean + reach + 36.0).intrinsic("floor"), law.largest)
    k, mass, total = code.variable(low), code.variable(1.0), code.variable(1.0)

    def step_up() -> None:
        k.set(k.get() + 1.0)
        mass.set(mass.get() * (law.growth / k.get() - law.odds))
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
            mass.set(mass.get() * (1.0 / (law.growth / k.get() - law.odds)))
            total.set(total.get() + mass.get())
            k.set(k.get() - 1.0)

    code.either(u <= 0.5, from_below, from_above)
    return k.get()
