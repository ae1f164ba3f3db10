"""Distributions on finitely many values."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from math import inf

from pfcore.dispatch import Value, as_scalar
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
from pfcore.distributions.terms import (
    ScalarLaw,
    divide,
    log,
    log1p,
    or_infinite,
    probability,
)
from pfcore.distributions.vector import Independent
from pfcore.math import where


def one_list(owner: str, name: str, value: Value) -> tuple[Value, ...]:
    """A list of numbers. An item may be an array, which gives that number for each of several laws."""
    if isinstance(value, list | tuple) and any(getattr(item, "ndim", 0) for item in value):
        return tuple(item if getattr(item, "ndim", 0) else as_scalar(item) for item in value)
    items = nested(value)
    if not isinstance(items, tuple) or not items or any(isinstance(item, tuple) for item in items):
        raise TypeError(f"{owner}'s {name} must be one list of numbers")
    return items


def proportions(name: str, values: Sequence[Value]) -> Iterable[Requirement]:
    yield from (not_negative(f"{name}[{k}]", value) for k, value in enumerate(values))
    yield positive(f"sum of {name}", sum(values))


def draw_index(weights: Sequence[Value], noise: Noise) -> Value:
    *edges, total = accumulate(weights)
    point = noise.uniform() * total
    return sum((where(edge <= point, 1.0, 0.0) for edge in edges), 0.0)


class Dirac(ScalarLaw):
    """A point mass at one value, such as a known initial state or a component that never changes.

    Parameters
    ----------
    value : float or sequence of float

    Examples
    --------
    >>> Dirac(3).log_density(3), Dirac(3).log_density(4)
    (0.0, -inf)
    """

    value: Value
    discrete = True

    def __new__(cls, value: Value = 0.0) -> Distribution:  # type: ignore[misc]
        if (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0) and len(value) > 1:
            return Independent(*map(Dirac, value))
        return super().__new__(cls)

    def draw(self, noise: Noise) -> Value:
        return self.value

    def log_density(self, value: Value) -> Value:
        return where(value == self.value, 0.0, -inf)

    def requirements(self) -> Iterable[Requirement]:
        return [finite("value", self.value)]

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "value")

    def support(self) -> tuple[Value, Value]:
        return self.value, self.value

    def mean_and_variance(self) -> tuple[Value, Value]:
        return self.value, 0.0

    def gaussian(self) -> Gaussian | None:
        return self.moments()


class Bernoulli(ScalarLaw):
    """The value 1 with some probability, and otherwise 0.

    Parameters
    ----------
    probability : float

    Examples
    --------
    >>> round(Bernoulli(0.25).log_density(0), 4)
    -0.2877
    """

    probability: Value
    discrete = True

    def draw(self, noise: Noise) -> Value:
        return where(1 - noise.uniform() < self.probability, 1.0, 0.0)

    def log_density(self, value: Value) -> Value:
        return where(value == 1, log(self.probability), where(value == 0, log1p(-self.probability), -inf))

    def requirements(self) -> Iterable[Requirement]:
        return [probability("probability", self.probability)]

    def support(self) -> tuple[Value, Value]:
        return 0.0, 1.0

    def mean_and_variance(self) -> tuple[Value, Value]:
        return self.probability, self.probability * (1 - self.probability)


class Categorical(ScalarLaw):
    """The values 0, 1, ..., K - 1.

    Parameters
    ----------
    probabilities : sequence of float
        K numbers, which are divided by their sum.

    Examples
    --------
    >>> round(Categorical([1, 2, 1]).log_density(1), 4)
    -0.6931
    """

    probabilities: Sequence[Value]
    discrete = True

    def __post_init__(self) -> None:
        self.probabilities = one_list("Categorical", "probabilities", self.probabilities)

    def draw(self, noise: Noise) -> Value:
        return draw_index(self.probabilities, noise)

    def log_density(self, value: Value) -> Value:
        chosen = sum(where(value == k, p, 0.0) for k, p in enumerate(self.probabilities))
        return log(divide(chosen, sum(self.probabilities)))

    def requirements(self) -> Iterable[Requirement]:
        return proportions("probabilities", self.probabilities)

    def support(self) -> tuple[Value, Value]:
        return 0.0, len(self.probabilities) - 1.0

    def mean_and_variance(self) -> tuple[Value, Value]:
        total = sum(self.probabilities)
        mean = sum(k * p for k, p in enumerate(self.probabilities)) / total
        return mean, sum((k - mean) * (k - mean) * p for k, p in enumerate(self.probabilities)) / total
