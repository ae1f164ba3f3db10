"""Mixtures of distributions."""

from collections.abc import Iterable, Sequence
from functools import reduce
from math import inf

from pfcore.dispatch import Value
from pfcore.distributions.base import (
    Distribution,
    Gaussian,
    Noise,
    Requirement,
    named_requirements,
)
from pfcore.distributions.discrete import draw_index, one_list, proportions
from pfcore.distributions.terms import (
    all_of,
    divide,
    log,
    log_sum_exp,
    maximum,
    minimum,
)
from pfcore.math import where


class Mixture(Distribution):
    """A mixture, which draws from one of several distributions, chosen at random.

    Discrete laws may be mixed with continuous ones, as in a zero-inflated gamma law. The density at a value
    that a discrete law can take is then the probability of that value.

    Parameters
    ----------
    weights : sequence of float
        One for each law. They are divided by their sum.
    laws : sequence of Distribution
        All scalar, or all vectors of one length.

    Examples
    --------
    >>> from pfcore.distributions import Normal
    >>> round(Mixture([0.9, 0.1], [Normal(0, 1), Normal(0, 5)]).log_density(4.0), 4)
    -5.1304
    """

    weights: Sequence[Value]
    laws: Sequence[Distribution]
    scalar_parameters = False

    def __post_init__(self) -> None:
        self.weights = one_list("Mixture", "weights", self.weights)
        self.laws = tuple(self.laws) if isinstance(self.laws, Iterable) else ()
        if len(self.laws) != len(self.weights) or not all(isinstance(law, Distribution) for law in self.laws):
            raise TypeError(f"Mixture's laws must be {len(self.weights)} distributions, one for each weight")
        if len({(law.size, law.is_vector) for law in self.laws}) > 1:
            raise TypeError("Mixture's laws must be all scalar, or all vectors of one length")

    @property
    def parts(self) -> Sequence[Distribution]:
        """The laws, by the name under which `Independent` holds its own."""
        return self.laws

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return all(law.discrete for law in self.laws)

    @property
    def is_vector(self) -> bool:  # type: ignore[override]
        return self.laws[0].is_vector

    @property
    def size(self) -> int:
        return self.laws[0].size

    @property
    def has_atoms(self) -> bool:
        """Whether some single values have a positive probability."""
        return any(law.discrete for _, law in self._leaves())

    def draw(self, noise: Noise) -> Value:
        index, drawn = draw_index(self.weights, noise), self.laws[0].draw_components(noise)
        for k, law in enumerate(self.laws[1:], 1):
            pairs = zip(law.draw_components(noise), drawn, strict=True)
            drawn = [where(index == k, new, old) for new, old in pairs]
        return drawn if self.is_vector else drawn[0]

    def log_density(self, value: Value) -> Value:
        return self.marginal_log_density(value if self.is_vector else [value], [False] * self.size)

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        terms: dict[bool, list[Value]] = {}
        for share, law in self._leaves():
            term = where(share == 0, -inf, log(share) + law.marginal_log_density(values, missing))
            terms.setdefault(law.discrete, []).append(term)
        sums = {discrete: log_sum_exp(found) for discrete, found in terms.items()}
        density = where(sums[True] > -inf, sums[True], sums[False]) if len(sums) == 2 else sums[self.discrete]
        return where(all_of(*missing), 0.0, density)

    def requirements(self) -> Iterable[Requirement]:
        yield from proportions("weights", self.weights)
        yield from (item for law in self.laws for item in named_requirements(law))

    def density_requirements(self) -> Iterable[Requirement]:
        yield from proportions("weights", self.weights)
        yield from (item for law in self.laws for item in named_requirements(law, density_only=True))

    def support(self) -> tuple[Value, Value]:
        lows, highs = zip(*(law.support() for law in self.laws), strict=True)
        return reduce(minimum, lows), reduce(maximum, highs)

    def tail_index(self) -> Value:
        indices = [(share, law.tail_index()) for share, law in self._leaves()]
        if any(index is None for _, index in indices):
            return None
        return reduce(minimum, (where(share == 0, inf, index) for share, index in indices))

    def moments(self) -> Gaussian | None:
        leaves = self._leaves()
        found = [moments for _, law in leaves if (moments := law.moments()) is not None]
        if len(found) < len(leaves):
            return None

        def average(terms: Iterable[Value]) -> Value:
            pairs = zip(leaves, terms, strict=True)
            return sum(where(share == 0, 0.0, share * term) for (share, _), term in pairs)

        mean = [average(m[i] for m, _ in found) for i in range(self.size)]

        def covariance(i: int, j: int) -> Value:
            return average(c[i][j] + (m[i] - mean[i]) * (m[j] - mean[j]) for m, c in found)

        return mean, [[covariance(i, j) for j in range(self.size)] for i in range(self.size)]

    def _leaves(self) -> list[tuple[Value, Distribution]]:
        """The laws with their probabilities, and those of a mixture within a mixture among them."""
        total = sum(self.weights)
        return [
            (divide(weight, total) * share, leaf)
            for weight, law in zip(self.weights, self.laws, strict=True)
            for share, leaf in (law._leaves() if isinstance(law, Mixture) else [(1.0, law)])
        ]
