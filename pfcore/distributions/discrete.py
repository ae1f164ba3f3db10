"""Scalar laws on whole numbers, and the point mass."""

from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from pfcore.compiler.tracing.arrays import Array
from pfcore.compiler.tracing.graph import Value, apply
from pfcore.distributions.base import (
    Distribution,
    Gaussian,
    Noise,
    Requirement,
    finite,
    nested,
    not_negative,
    positive,
)
from pfcore.distributions.continuous import times_log
from pfcore.math import floor, inf, lgamma, where


def _is_count(value: Value) -> Value:
    return (value >= 0) & (floor(value) == value)


class Dirac(Distribution):
    """All the mass on one value: a known start, or a component that never moves."""

    value: Value
    discrete = True

    def __new__(cls, value: Value = 0.0) -> Distribution:  # type: ignore[misc]
        if isinstance(value, list | tuple | Array) and len(value) > 1:
            from pfcore.distributions.vector import Independent

            return Independent(*map(Dirac, value))
        return super().__new__(cls)

    def draw(self, noise: Noise) -> Value:
        return self.value

    def log_density(self, value: Value) -> Value:
        return where(value == self.value, 0.0, -inf)

    def requirements(self) -> Iterable[Requirement]:
        return [finite("value", self.value)]

    def support(self) -> tuple[Value, Value]:
        return self.value, self.value

    def gaussian(self) -> Gaussian:
        return (self.value,), ((0.0,),)


class Poisson(Distribution):
    rate: Value
    discrete = True

    def draw(self, noise: Noise) -> Value:
        return noise.poisson(self.rate)

    def log_density(self, value: Value) -> Value:
        return where(_is_count(value), times_log(value, self.rate) - self.rate - lgamma(value + 1), -inf)

    def requirements(self) -> Iterable[Requirement]:
        return [not_negative("rate", self.rate)]

    def support(self) -> tuple[Value, Value]:
        return 0.0, inf


class Binomial(Distribution):
    trials: Value
    probability: Value
    discrete = True

    def draw(self, noise: Noise) -> Value:
        return noise.binomial(self.trials, self.probability)

    def log_density(self, value: Value) -> Value:
        failures = self.trials - value
        ways = lgamma(self.trials + 1) - lgamma(value + 1) - lgamma(failures + 1)
        of_failures = where(failures == 0, 0.0, failures * apply("log1p", -self.probability))
        density = ways + times_log(value, self.probability) + of_failures
        return where(_is_count(value) & (failures >= 0), density, -inf)

    def requirements(self) -> Iterable[Requirement]:
        trials, p = self.trials, self.probability
        yield Requirement(
            _is_count(trials) & (trials < inf), "trials is {value}, but must be a whole number", trials
        )
        yield Requirement((p >= 0) & (p <= 1), "probability is {value}, but must lie between 0 and 1", p)

    def support(self) -> tuple[Value, Value]:
        return 0.0, self.trials


class Categorical(Distribution):
    """The values 0, 1, ..., K - 1, in proportion to K `probabilities`."""

    probabilities: Sequence[Value]
    discrete = True

    def __post_init__(self) -> None:
        self.probabilities = nested(self.probabilities)
        if not isinstance(self.probabilities, tuple) or np.shape(np.array(self.probabilities, object))[1:]:
            raise TypeError("Categorical's probabilities must be one list of numbers")

    def draw(self, noise: Noise) -> Value:
        *edges, total = accumulate(self.probabilities)
        point = noise.uniform() * total
        return sum((where(edge <= point, 1.0, 0.0) for edge in edges), 0.0)

    def log_density(self, value: Value) -> Value:
        probability = sum(where(value == k, p, 0.0) for k, p in enumerate(self.probabilities))
        return apply("log", apply("divide", probability, sum(self.probabilities)))

    def requirements(self) -> Iterable[Requirement]:
        yield from (not_negative(f"probabilities[{k}]", p) for k, p in enumerate(self.probabilities))
        yield positive("sum of probabilities", sum(self.probabilities))

    def support(self) -> tuple[Value, Value]:
        return 0.0, len(self.probabilities) - 1.0
