"""Laws that share out a whole number of trials."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from math import inf

from pfcore.dispatch import Value
from pfcore.distributions.base import (
    Gaussian,
    Noise,
    Requirement,
    nested,
    not_negative,
)
from pfcore.distributions.discrete import one_list, proportions
from pfcore.distributions.terms import (
    divide,
    exp,
    expm1,
    is_count,
    log_peak,
    log_poisson,
    minimum,
    whole_number,
)
from pfcore.distributions.vector import VectorLaw
from pfcore.math import where


def _shared_out(trials: Value, weights: Sequence[Value], noise: Noise) -> list[Value]:
    """Each count is binomial, given those before it. The last takes what is left."""
    counts = []
    later_sums = list(accumulate(weights[::-1]))[::-1]
    for weight, total in zip(weights[:-1], later_sums, strict=False):
        counts.append(noise.binomial(trials, where(total > 0, minimum(divide(weight, total), 1.0), 0.0)))
        trials = trials - counts[-1]
    return [*counts, trials]


class _SharedOut(VectorLaw):
    """A subclass has `trials`, and gives the chances of its components."""

    discrete = True

    def _chances(self) -> tuple[Value, list[Value], Value]:
        """The trials, each component's probability, and the probability of none of them."""
        raise NotImplementedError

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        # Independent Poisson counts, given their sum. The missing ones are pooled with the rest.
        trials, chances, rest_chance = self._chances()
        density, rest = -log_peak(trials), trials
        for value, absent, chance in zip(values, missing, chances, strict=True):
            own = where(is_count(value), log_poisson(value, trials * chance), -inf)
            density = density + where(absent, 0.0, own)
            rest, rest_chance = rest - where(absent, 0.0, value), rest_chance + where(absent, chance, 0.0)
        return where(is_count(rest), density + log_poisson(rest, trials * rest_chance), -inf)

    def moments(self) -> Gaussian:
        trials, chances, _ = self._chances()
        rows = [[trials * p * ((i == j) - q) for j, q in enumerate(chances)] for i, p in enumerate(chances)]
        return [trials * p for p in chances], rows


class Multinomial(_SharedOut):
    """How many of some independent trials fall in each of K categories.

    Parameters
    ----------
    trials : int
    probabilities : sequence of float
        K numbers, which are divided by their sum.

    Examples
    --------
    >>> round(Multinomial(4, [0.5, 0.25, 0.25]).log_density([2, 1, 1]), 4)
    -1.674
    """

    trials: Value
    probabilities: Sequence[Value]

    def __post_init__(self) -> None:
        self.trials = _one_number("Multinomial", "trials", self.trials)
        self.probabilities = one_list("Multinomial", "probabilities", self.probabilities)

    @property
    def size(self) -> int:
        return len(self.probabilities)

    def draw(self, noise: Noise) -> Value:
        return _shared_out(self.trials, self.probabilities, noise)

    def requirements(self) -> Iterable[Requirement]:
        return whole_number("trials", self.trials), *proportions("probabilities", self.probabilities)

    def _chances(self) -> tuple[Value, list[Value], Value]:
        total = sum(self.probabilities)
        return self.trials, [divide(p, total) for p in self.probabilities], 0.0


class EulerMultinomial(_SharedOut):
    """How many individuals leave a compartment by each of K competing routes, in a time step.

    Each leaves with probability 1 - exp(-dt sum(rates)), and picks a route in proportion to the rates.
    Those who stay are not a component.

    Parameters
    ----------
    trials : int
        The number in the compartment.
    rates : sequence of float
        The K rates, for one individual.
    dt : float
        The length of the step.

    Examples
    --------
    >>> round(EulerMultinomial(10, [1.0, 2.0], dt=0.1).log_density([0, 0]), 4)
    -3.0
    """

    trials: Value
    rates: Sequence[Value]
    dt: Value

    def __post_init__(self) -> None:
        self.trials = _one_number("EulerMultinomial", "trials", self.trials)
        self.rates = one_list("EulerMultinomial", "rates", self.rates)
        self.dt = _one_number("EulerMultinomial", "dt", self.dt)

    @property
    def size(self) -> int:
        return len(self.rates)

    def draw(self, noise: Noise) -> Value:
        leaving = noise.binomial(self.trials, -expm1(-sum(self.rates) * self.dt))
        return _shared_out(leaving, self.rates, noise)

    def requirements(self) -> Iterable[Requirement]:
        yield from (whole_number("trials", self.trials), not_negative("dt", self.dt))
        yield from (not_negative(f"rates[{k}]", rate) for k, rate in enumerate(self.rates))

    def _chances(self) -> tuple[Value, list[Value], Value]:
        total = sum(self.rates)
        per_rate = where(total > 0, divide(-expm1(-total * self.dt), total), 0.0)
        return self.trials, [rate * per_rate for rate in self.rates], exp(-total * self.dt)


def _one_number(owner: str, name: str, value: Value) -> Value:
    if getattr(value, "ndim", 0):  # a number for each of several laws
        return value
    if isinstance(value := nested(value), tuple):
        raise TypeError(f"{owner}'s {name} must be one number, not {len(value)}")
    return value
