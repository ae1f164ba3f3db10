"""The parts of the built-in distributions: a base class, parameter checks, and terms of log-densities.

Count densities take the saddle-point form of Loader (2000): a peak height less a deviance. Its rounding
error grows with the distance from the mean, and that of a sum of lgammas with the count itself.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from math import inf

from pfcore.dispatch import Value, apply
from pfcore.distributions.base import Distribution, Gaussian, Requirement
from pfcore.math import where

LOG_ROOT_TWO_PI = 0.9189385332046728


def _total(name: str, on_floats: Callable[..., float]) -> Callable[..., Value]:
    """Make an operation that is quick on floats, and gives inf or NaN outside its domain with no error."""

    def function(first: Value, *rest: Value) -> Value:
        if type(first) is float and (not rest or type(rest[0]) is float):
            try:
                return on_floats(first, *rest)
            except (ValueError, ArithmeticError):
                pass
        return apply(name, first, *rest)

    return function


exp, expm1, lgamma, log, log1p, sqrt = (
    _total(function.__name__, function)
    for function in (math.exp, math.expm1, math.lgamma, math.log, math.log1p, math.sqrt)
)
divide = _total("divide", operator.truediv)
floor = _total("floor", lambda x: float(math.floor(x)))
maximum = _total("maximum", lambda a, b: a if a > b or math.isnan(a) else b)
minimum = _total("minimum", lambda a, b: a if a < b or math.isnan(a) else b)


def polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """Evaluate a polynomial whose coefficients start with the constant term."""
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def all_of(*conditions: Value) -> Value:
    """Whether all conditions hold. A chain of `&` would fail where a symbol simplifies to a float."""
    return reduce(
        lambda a, b: a and b if type(a) is type(b) is bool else apply("logical_and", a, b), conditions
    )


def is_count(value: Value) -> Value:
    return (value >= 0) & (value < inf) & (floor(value) == value)


def times_log(factor: Value, logarithm: Value) -> Value:
    """Multiply a factor by a logarithm, with the convention that 0 * log(0) = 0."""
    return where(factor == 0, 0.0, factor * logarithm)


def log_sum_exp(terms: Sequence[Value]) -> Value:
    largest = reduce(maximum, terms)
    return where(abs(largest) == inf, largest, largest + log(sum(exp(term - largest) for term in terms)))


def log_peak(count: Value) -> Value:
    """The log of count^count exp(-count) / count!, for any real count that is not negative."""
    logarithm, inverse = log(count), divide(1.0, count)
    stirling = inverse * polynomial((1 / 12, -1 / 360, 1 / 1260, -1 / 1680), inverse * inverse)
    direct = times_log(count, logarithm) - count - lgamma(count + 1)
    return where(count > 30, -LOG_ROOT_TWO_PI - 0.5 * logarithm - stirling, direct)


def deviance(count: Value, mean: Value) -> Value:
    """count log(count / mean) + mean - count."""
    # Both terms see the same rounded ratio, so its error cancels along with them.
    ratio = divide(mean, count)
    return where((count == 0) | (ratio == inf), mean, count * (ratio - 1 - log(ratio)))


def log_poisson(count: Value, mean: Value) -> Value:
    """The Poisson log-probability, extended to real counts."""
    return log_peak(count) - deviance(count, mean)


def log_binomial(successes: Value, failures: Value, p: Value, q: Value) -> Value:
    """The binomial log-probability, extended to real counts. q is 1 - p, which a caller may know better."""
    trials = successes + failures
    peak = log_peak(successes) + log_peak(failures) - log_peak(trials)
    return peak - deviance(successes, trials * p) - deviance(failures, trials * q)


class ScalarLaw(Distribution):
    """A law with moments of every order, unless it says otherwise."""

    def mean_and_variance(self) -> tuple[Value, Value]:
        raise NotImplementedError

    def moments(self) -> Gaussian | None:
        mean, variance = self.mean_and_variance()
        return (mean,), ((variance,),)

    def tail_index(self) -> Value:
        return inf


def whole_number(name: str, value: Value) -> Requirement:
    return Requirement(is_count(value), f"{name} is {{value}}, but must be a whole number", value)


def probability(name: str, value: Value) -> Requirement:
    return Requirement(
        (value >= 0) & (value <= 1), f"{name} is {{value}}, but must lie between 0 and 1", value
    )


def or_infinite(requirements: Iterable[Requirement], *names: str) -> list[Requirement]:
    """The requirements, with the named parameters free to overflow. The density is then zero everywhere.

    A parameter that need only be finite may overflow either way, and any other only upwards.
    """

    free = set(names)

    def relaxed(item: Requirement) -> Requirement:
        name, _, rest = item.problem.partition(" is ")
        if name not in free:
            return item
        size = abs(item.value) if rest == "{value}" else item.value
        return item._replace(holds=item.holds | (size == inf))

    return [relaxed(item) for item in requirements]
