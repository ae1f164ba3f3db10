"""What the built-in scalar laws share."""

from collections.abc import Iterable
from math import inf

from pfcore.dispatch import Value
from pfcore.distributions.base import Distribution, Gaussian, Requirement
from pfcore.distributions.terms import is_count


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
