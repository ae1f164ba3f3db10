"""The elementary random variates from which every distribution is drawn."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfcore.dispatch import Value, as_scalar, shown_in

_LARGEST_COUNT = 2.0**62
"""NumPy counts in 64 bits. Beyond this mean a count is normal, to within the spacing of floats."""


class Noise:
    """The source of randomness in a distribution's `draw`. Every call gives a new independent variate.

    pfcore passes one to `draw`. It has `normal()`, `uniform()`, `gamma(shape)`, `poisson(rate)`,
    `binomial(trials, probability)` and `von_mises(concentration)`.

    Examples
    --------
    >>> import numpy as np
    >>> from pfcore.distributions import Distribution
    >>> class HalfNormal(Distribution):
    ...     def draw(self, noise):
    ...         return abs(noise.normal())
    >>> HalfNormal().sample(np.random.default_rng(0)) > 0
    True
    """

    def normal(self) -> Value:
        return self.variate("normal")

    def uniform(self) -> Value:
        """Uniform between 0 and 1, and never equal to either."""
        return self.variate("uniform")

    def gamma(self, shape: Value) -> Value:
        return self.variate("gamma", shape)

    def poisson(self, rate: Value) -> Value:
        return self.variate("poisson", rate)

    def binomial(self, trials: Value, probability: Value) -> Value:
        return self.variate("binomial", trials, probability)

    def von_mises(self, concentration: Value) -> Value:
        """An angle about 0, between -pi and pi."""
        return self.variate("von_mises", concentration)

    # The rest is for pfcore's own sources, which differ in what a value is: a number, an array or a symbol.

    @property
    def follows_branches(self) -> bool:
        """Whether a draw may branch on a symbol, and so use only the variates that plain Python would."""
        return False

    def variate(self, kind: str, *parameters: Value) -> Value:
        raise NotImplementedError("pfcore supplies the noise; to draw from a law, call law.sample(rng)")

    def each(self, draw: Callable[..., Value], shape: tuple[int, ...], *parameters: Any) -> Value:
        """An array of draws, from a function of one element of each parameter."""
        columns = [np.broadcast_to(np.array(item, dtype=object), shape).flat for item in parameters]
        drawn = [draw(*(as_scalar(next(item)) for item in columns)) for _ in range(math.prod(shape))]
        return self.array(drawn).reshape(shape) if shape else drawn[0]

    def run(self, draw: Callable[..., Value], law: Any) -> Value:
        """The result of a user's `draw`, which is written for one particle."""
        return draw(law, self)

    def require(self, holds: Value, problem: str, value: Value = 0.0) -> None:
        if not (holds is True or np.all(holds)):
            holds, value = np.broadcast_arrays(holds, value)
            raise ValueError(shown_in(problem, value[holds == 0].flat[0]))

    def whole(self, value: Value) -> Value:
        """A whole number as an int, as NumPy gives counts."""
        if isinstance(value, np.ndarray) and value.ndim:
            return (
                value.astype(np.int64) if (np.abs(value) < 2.0**63).all() and not (value % 1).any() else value
            )
        return int(value) if math.isfinite(value) and value % 1 == 0 else value

    def array(self, items: Sequence[Value]) -> Value:
        """Stack the items along a new last axis."""
        return np.stack(np.broadcast_arrays(*items), axis=-1) if len(items) else np.empty(0)


class GeneratorNoise(Noise):
    """Variates from NumPy, as numbers or as arrays of one shape. Invalid parameters give NaN."""

    def __init__(self, generator: np.random.Generator, size: int | tuple[int, ...] | None = None) -> None:
        self.generator, self.size = generator, size
        self.shape = () if size is None else size if isinstance(size, tuple) else (size,)

    def normal(self) -> Value:
        return self.generator.standard_normal(self.size)

    def uniform(self) -> Value:
        # NumPy's uniforms can be exactly 0. This shift moves that value, and is too small to change others.
        return self.generator.random(self.size) + 2.0**-108

    def gamma(self, shape: Value) -> Value:
        return self._where_valid(self.generator.standard_gamma, (shape > 0) & (shape < math.inf), shape)

    def poisson(self, rate: Value) -> Value:
        return self._count(self.generator.poisson, rate >= 0, rate, lambda: (rate, rate), rate)

    def binomial(self, trials: Value, probability: Value) -> Value:
        def draw(n: Any, p: Any, size: Any) -> Any:
            return self.generator.binomial(np.int64(n), p, size)

        def moments() -> tuple[Any, Any]:
            return trials * probability, trials * probability * (1 - probability)

        valid = (trials >= 0) & (probability >= 0) & (probability <= 1)
        return self._count(draw, valid, trials, moments, trials, probability)

    def von_mises(self, concentration: Value) -> Value:
        return self._where_valid(self.generator.vonmises, concentration >= 0, 0.0, concentration)

    def run(self, draw: Callable[..., Value], law: Any) -> Value:
        if self.size is None:
            return draw(law, self)
        single, drawn = GeneratorNoise(self.generator), []
        columns = [np.broadcast_to(number, self.shape).ravel().tolist() for number in law.numbers()]
        for position in range(math.prod(self.shape)):
            numbers = (column[position] for column in columns)
            drawn.append(draw(law.mapped(lambda _, rest=numbers: next(rest)), single))
        values = np.array(drawn, np.float64).T
        return list(values.reshape(-1, *self.shape)) if law.is_vector else values.reshape(self.shape)

    def _count(self, draw: Any, valid: Any, extent: Any, moments: Any, *parameters: Any) -> Value:
        small = extent < _LARGEST_COUNT
        counts = self._where_valid(draw, valid & small, *parameters)
        if small is True or np.all(small):
            return counts
        mean, variance = moments()
        with np.errstate(all="ignore"):
            large = np.rint(mean + np.sqrt(variance) * self.normal())
        return np.where(valid & np.isfinite(extent) & ~np.asarray(small), large, counts)[()]

    def _where_valid(self, draw: Any, valid: Any, *parameters: Any) -> Value:
        if valid is True or np.all(valid):
            return np.asarray(draw(*parameters, self.size), np.float64)[()]
        return np.where(valid, draw(*(np.where(valid, item, 1.0) for item in parameters), self.size), np.nan)[
            ()
        ]
