"""Distributions of counts and of vectors of counts."""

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
    positive,
)
from pfcore.distributions.bounded import draw_log_odds
from pfcore.distributions.discrete import one_list, proportions
from pfcore.distributions.terms import (
    ScalarLaw,
    deviance,
    divide,
    exp,
    expm1,
    is_count,
    log,
    log_binomial,
    log_peak,
    log_poisson,
    minimum,
    or_infinite,
    probability,
    whole_number,
)
from pfcore.distributions.vector import VectorLaw
from pfcore.math import where

# Distributions of a single count.


class Poisson(ScalarLaw):
    """The Poisson law.

    Parameters
    ----------
    rate : float
        The mean.

    Examples
    --------
    >>> round(Poisson(rate=3).log_density(2), 4)
    -1.4959
    """

    rate: Value
    discrete = True

    def draw(self, noise: Noise) -> Value:
        return noise.poisson(self.rate)

    def log_density(self, value: Value) -> Value:
        return where(is_count(value), log_poisson(value, self.rate), -inf)

    def requirements(self) -> Iterable[Requirement]:
        return [not_negative("rate", self.rate)]

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "rate")

    def support(self) -> tuple[Value, Value]:
        return 0.0, inf

    def mean_and_variance(self) -> tuple[Value, Value]:
        return self.rate, self.rate


class Binomial(ScalarLaw):
    """The number of successes in independent trials.

    Parameters
    ----------
    trials : int
    probability : float
        That of success in one trial.

    Examples
    --------
    >>> round(Binomial(trials=10, probability=0.3).log_density(2), 4)
    -1.4547
    """

    trials: Value
    probability: Value
    discrete = True

    def draw(self, noise: Noise) -> Value:
        return noise.binomial(self.trials, self.probability)

    def log_density(self, value: Value) -> Value:
        density = log_binomial(value, self.trials - value, self.probability, 1 - self.probability)
        return where(is_count(value) & (value <= self.trials), density, -inf)

    def requirements(self) -> Iterable[Requirement]:
        return whole_number("trials", self.trials), probability("probability", self.probability)

    def support(self) -> tuple[Value, Value]:
        return 0.0, self.trials

    def mean_and_variance(self) -> tuple[Value, Value]:
        mean = self.trials * self.probability
        return mean, mean * (1 - self.probability)


class NegativeBinomial(ScalarLaw):
    """A count with variance mean + mean^2 / dispersion: a Poisson count whose rate is a gamma draw.

    Parameters
    ----------
    mean : float
    dispersion : float
        R's `size`. It need not be whole, and an infinite one gives the Poisson law.

    Examples
    --------
    >>> round(NegativeBinomial(mean=3, dispersion=10).log_density(2), 4)
    -1.549
    """

    mean: Value
    dispersion: Value
    discrete = True

    def draw(self, noise: Noise) -> Value:
        k = self._finite_dispersion()
        return noise.poisson(self.mean * divide(noise.gamma(k), k))

    def log_density(self, value: Value) -> Value:
        k = self._finite_dispersion()
        share = divide(k + value, k + self.mean)
        peak = log(divide(k, k + value)) + log_peak(k) - log_peak(k + value) + log_peak(value)
        density = peak - deviance(k, k * share) - deviance(value, self.mean * share)
        return where(is_count(value) & (self.mean < inf), density, -inf)

    def requirements(self) -> Iterable[Requirement]:
        yield not_negative("mean", self.mean)
        yield Requirement(self.dispersion > 0, "dispersion is {value}, but must be positive", self.dispersion)

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), "mean")

    def support(self) -> tuple[Value, Value]:
        return 0.0, inf

    def mean_and_variance(self) -> tuple[Value, Value]:
        return self.mean, self.mean + self.mean * self.mean / self.dispersion

    def _finite_dispersion(self) -> Value:
        return minimum(self.dispersion, 2.0**200)


class BetaBinomial(ScalarLaw):
    """A binomial count whose probability is a Beta(a, b) draw.

    Parameters
    ----------
    trials : int
    a, b : float
        The mean is trials a / (a + b). The smaller a + b is, the greater the variance.

    Examples
    --------
    >>> round(BetaBinomial(trials=9, a=1, b=1).log_density(2), 4)
    -2.3026
    """

    trials: Value
    a: Value
    b: Value
    discrete = True

    def draw(self, noise: Noise) -> Value:
        return noise.binomial(self.trials, divide(1.0, 1 + exp(-draw_log_odds(self.a, self.b, noise))))

    def log_density(self, value: Value) -> Value:
        # Likelihood times prior over posterior, at any probability. At the posterior mean nothing cancels.
        a, b, failures = self.a, self.b, self.trials - value
        later_a, later_b = a + value, b + failures
        p, q = divide(later_a, later_a + later_b), divide(later_b, later_a + later_b)
        prior = log(a * divide(b, a + b)) + log_binomial(a, b, p, q)
        posterior = log(later_a * q) + log_peak(later_a) + log_peak(later_b) - log_peak(later_a + later_b)
        density = log_binomial(value, failures, p, q) + prior - posterior
        return where(is_count(value) & (failures >= 0), density, -inf)

    def requirements(self) -> Iterable[Requirement]:
        return whole_number("trials", self.trials), positive("a", self.a), positive("b", self.b)

    def support(self) -> tuple[Value, Value]:
        return 0.0, self.trials

    def mean_and_variance(self) -> tuple[Value, Value]:
        total = self.a + self.b
        mean = self.trials * self.a / total
        return mean, mean * self.b / total * (total + self.trials) / (total + 1)


# Distributions that divide a number of trials among several outcomes.


def _shared_out(trials: Value, weights: Sequence[Value], noise: Noise) -> list[Value]:
    """Draw each count from a binomial, given the counts before it.

    The last count takes the remaining trials.
    """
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
