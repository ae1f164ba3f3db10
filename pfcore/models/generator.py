"""The `rng` of a simulator: NumPy's Generator, written over any Noise, so that it can be traced."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pfcore.dispatch import Symbolic, Value, apply, as_scalar
from pfcore.distributions import Beta, Categorical, Laplace, MultivariateNormal, Noise, StudentT
from pfcore.math import exp, floor, log, log1p, maximum, minimum, pi, where


def _elementwise(*names: str, **defaults: float) -> Callable[..., Any]:
    """Give a method on single numbers NumPy's broadcasting, its `size` and its names for parameters."""
    order = [*names, *defaults, "size"]

    def decorate(draw: Callable[..., Value]) -> Callable[..., Value]:
        def method(self: "TraceableGenerator", *args: Any, **named: Any) -> Value:
            given = {"size": None, **defaults, **dict(zip(order, args, strict=False)), **named}
            if len(args) > len(order) or set(given) != set(order) or set(order[: len(args)]) & set(named):
                raise TypeError(f"rng.{draw.__name__} takes {', '.join(order)}")
            *parameters, size = (given[name] for name in order)
            if size is None and not any(isinstance(item, list | tuple | np.ndarray) for item in parameters):
                return draw(self, *map(as_scalar, parameters))
            shapes = [np.array(item, dtype=object).shape for item in parameters]
            shape = np.broadcast_shapes(*shapes) if size is None else _shape(size)
            return self.noise.each(functools.partial(draw, self), shape, *parameters)

        return method

    return decorate


def _shape(size: Any) -> tuple[int, ...]:
    return () if size is None else tuple(map(int, size)) if isinstance(size, list | tuple) else (int(size),)


class TraceableGenerator:
    """A random generator whose methods have the same arguments, distributions and errors as NumPy's."""

    def __init__(self, noise: Noise) -> None:
        self.noise = noise

    def _repeated(self, draw: Callable[[], Value], shape: tuple[int, ...]) -> Value:
        if not shape:
            return draw()
        drawn = [np.array(draw(), dtype=object) for _ in range(math.prod(shape))]
        items = [item for array in drawn for item in array.flat]
        return self.noise.array(items).reshape(shape + (drawn[0].shape if drawn else ()))

    def _at_least_zero(self, name: str, value: Value) -> None:
        self.noise.require(value >= 0, f"rng.{name} is {{value}}, but must not be negative", value)

    def _positive(self, name: str, value: Value) -> None:
        self.noise.require(value > 0, f"rng.{name} is {{value}}, but must be positive", value)

    def _probability(self, name: str, value: Value) -> None:
        problem = f"rng.{name} is {{value}}, but must lie between 0 and 1"
        self.noise.require((value >= 0) & (value <= 1), problem, value)

    def _gamma(self, shape: Value) -> Value:
        return where(shape == 0, 0.0, self.noise.gamma(where(shape == 0, 1.0, shape)))

    @_elementwise()
    def random(self) -> Value:
        return self.noise.uniform()

    @_elementwise(low=0.0, high=1.0)
    def uniform(self, low: Value, high: Value) -> Value:
        self._at_least_zero("uniform's high - low", high - low)
        return low + (high - low) * self.noise.uniform()

    def integers(self, low: Value, high: Value = None, size: Any = None, *, endpoint: bool = False) -> Value:
        low, high = (0, low) if high is None else (low, high)
        return self._integers(low, high + endpoint, size)

    @_elementwise("low", "high")
    def _integers(self, low: Value, high: Value) -> Value:
        low, high = apply("trunc", low), apply("trunc", high)
        self._positive("integers' high - low", high - low)
        return self.noise.whole(low + floor((high - low) * self.noise.uniform()))

    @_elementwise()
    def standard_normal(self) -> Value:
        return self.noise.normal()

    @_elementwise(loc=0.0, scale=1.0)
    def normal(self, loc: Value, scale: Value) -> Value:
        self._at_least_zero("normal's scale", scale)
        return loc + scale * self.noise.normal()

    @_elementwise(mean=0.0, sigma=1.0)
    def lognormal(self, mean: Value, sigma: Value) -> Value:
        self._at_least_zero("lognormal's sigma", sigma)
        return exp(mean + sigma * self.noise.normal())

    @_elementwise(loc=0.0, scale=1.0)
    def laplace(self, loc: Value, scale: Value) -> Value:
        self._at_least_zero("laplace's scale", scale)
        return Laplace(loc, scale).draw(self.noise)

    @_elementwise(scale=1.0)
    def exponential(self, scale: Value) -> Value:
        self._at_least_zero("exponential's scale", scale)
        return -scale * log(self.noise.uniform())

    def standard_exponential(self, size: Any = None) -> Value:
        return self.exponential(1.0, size)

    @_elementwise("shape", scale=1.0)
    def gamma(self, shape: Value, scale: Value) -> Value:
        self._at_least_zero("gamma's shape", shape)
        self._at_least_zero("gamma's scale", scale)
        return scale * self._gamma(shape)

    def standard_gamma(self, shape: Value, size: Any = None) -> Value:
        return self.gamma(shape, 1.0, size)

    @_elementwise("df")
    def chisquare(self, df: Value) -> Value:
        self._positive("chisquare's df", df)
        return 2 * self.noise.gamma(df / 2)

    @_elementwise("a", "b")
    def beta(self, a: Value, b: Value) -> Value:
        self._positive("beta's a", a)
        self._positive("beta's b", b)
        return Beta(a, b).draw(self.noise)

    @_elementwise("df")
    def standard_t(self, df: Value) -> Value:
        self._positive("standard_t's df", df)
        return StudentT(df).draw(self.noise)

    @_elementwise("mu", "kappa")
    def vonmises(self, mu: Value, kappa: Value) -> Value:
        self._at_least_zero("vonmises' kappa", kappa)
        return (mu + self.noise.von_mises(kappa) + pi) % (2 * pi) - pi

    @_elementwise(lam=1.0)
    def poisson(self, lam: Value) -> Value:
        self._at_least_zero("poisson's lam", lam)
        return self.noise.whole(self.noise.poisson(lam))

    @_elementwise("n", "p")
    def binomial(self, n: Value, p: Value) -> Value:
        self._at_least_zero("binomial's n", n)
        self._probability("binomial's p", p)
        return self.noise.whole(self.noise.binomial(floor(n), p))

    @_elementwise("n", "p")
    def negative_binomial(self, n: Value, p: Value) -> Value:
        self._positive("negative_binomial's n", n)
        self._positive("negative_binomial's p", p)
        self._probability("negative_binomial's p", p)
        return self.noise.whole(self.noise.poisson(self.noise.gamma(n) * (1 - p) / p))

    @_elementwise("p")
    def geometric(self, p: Value) -> Value:
        self._positive("geometric's p", p)
        self._probability("geometric's p", p)
        return self.noise.whole(1 + floor(log(self.noise.uniform()) / where(p < 1, log1p(-p), -math.inf)))

    def multinomial(self, n: Value, pvals: Any, size: Any = None) -> Value:
        """Draw multinomial counts.

        As in NumPy, the last outcome takes the probability that the others leave.
        """
        n, probabilities = as_scalar(n), list(map(as_scalar, pvals))
        self._at_least_zero("multinomial's n", n)
        for p in probabilities:
            self._probability("multinomial's probability", p)
        total = sum(probabilities[:-1])
        self.noise.require(
            total <= 1 + 1e-12, "rng.multinomial's probabilities sum to {value} or more", total
        )

        def draw() -> Value:
            counts, left, rest = [], floor(n), 1.0
            for p in probabilities[:-1]:
                counts.append(self.noise.binomial(left, minimum(p / maximum(rest, 1e-300), 1.0)))
                left, rest = left - counts[-1], rest - p
            return self.noise.array([self.noise.whole(count) for count in (*counts, left)])

        return self._repeated(draw, _shape(size))

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Value:
        if not replace and math.prod(_shape(size)) > 1:
            raise TypeError("rng.choice without replacement has no compiled form")
        items = a if isinstance(a, list | tuple | np.ndarray) else None
        count, law = a if items is None else len(items), None
        if p is not None:
            law = Categorical(list(p))
            if isinstance(count, Symbolic) or len(p) != count:
                raise ValueError("rng.choice needs a and p of the same size")
            for probability in law.probabilities:
                self._at_least_zero("choice's probability", probability)
            total = sum(law.probabilities)
            self.noise.require(
                abs(total - 1) < 1e-6, "rng.choice's probabilities sum to {value}, not 1", total
            )

        def draw() -> Value:
            index = self.noise.whole(law.draw(self.noise)) if law else self.integers(count)
            if items is None:
                return index
            table = np.array(items, dtype=object)
            if isinstance(index, Symbolic):
                return self.noise.array(list(map(as_scalar, table.flat))).reshape(table.shape)[index]
            return np.asarray(items)[index]

        return self._repeated(draw, _shape(size))

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None, *, method: str = "svd") -> Value:
        law = MultivariateNormal(mean, cov)
        return self._repeated(lambda: law.sample(self), _shape(size))
