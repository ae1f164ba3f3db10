"""Laws of counts."""

from collections.abc import Iterable
from math import inf

from pfcore.dispatch import Value
from pfcore.distributions.base import Noise, Requirement, not_negative, positive
from pfcore.distributions.bounded import draw_log_odds
from pfcore.distributions.terms import (
    ScalarLaw,
    deviance,
    divide,
    exp,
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
from pfcore.math import where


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
