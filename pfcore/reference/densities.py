"""A model's densities on arrays of states, and a few typical draws from its laws."""

from collections.abc import Sequence
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np

from pfcore.compiler.models.traced import TracedModel, symbols
from pfcore.compiler.tracing.graph import Expr, Value, evaluate, in_order
from pfcore.distributions import Distribution, Noise
from pfcore.errors import ModelError
from pfcore.math import exp, isnan, sqrt

N_DRAWS = 5


class Densities:
    """The log-densities as expressions, which cost no tracing when they are evaluated again."""

    def __init__(self, laws: TracedModel) -> None:
        self.laws = laws
        self.next = symbols("next", laws.dimension)
        present = [False] * laws.dimension
        self.initial = laws.initial.marginal_log_density(self.next, present)
        self.transition = laws.transition.marginal_log_density(self.next, present)
        self.likelihood = laws.observation.marginal_log_density(laws.y, [isnan(y) for y in laws.y])

    def bind(self, x: Any, t: Any, *, y: Any = (), to: Any = ()) -> dict[Expr, Any]:
        """The symbols' values, from one array for each component."""
        pairs = ((self.laws.x, x), (self.laws.y, y), (self.next, to))
        return {self.laws.t: t} | {
            s: v for names, values in pairs for s, v in zip(names, values, strict=False)
        }

    def log_likelihood(self, x: Any, y: np.ndarray, t: int) -> np.ndarray:
        """log p(y_t | x), unchecked. It is 0 where the observation is missing."""
        if np.isnan(y).all():
            return np.zeros(x[0].shape)
        return np.broadcast_to(evaluate([self.likelihood], self.bind(x, t, y=y))[0], x[0].shape)

    def checked_likelihood(self, x: np.ndarray, y: np.ndarray, t: int) -> np.ndarray:
        if not np.isnan(y).all():
            self.laws.at("observation", list(x), t)
        values = self.log_likelihood(x, y, t)
        if not (usable := values < np.inf).all():
            raise ModelError(
                f"{self.laws.name}.observation at t = {t}: its log-density is {values[~usable][0]} "
                f"at y = {', '.join(f'{value:g}' for value in y)}"
            )
        return values


class _SmoothNoise(Noise):
    """Stands in for the samplers that have no formula, with laws of about their place and spread."""

    def gamma(self, shape: Value) -> Value:
        return shape * exp(self.normal() / sqrt(shape + 0.5))

    def poisson(self, rate: Value) -> Value:
        return rate + sqrt(rate) * self.normal()

    def binomial(self, trials: Value, probability: Value) -> Value:
        return trials * probability + sqrt(trials * probability * (1 - probability)) * self.normal()


class Draws:
    """N_DRAWS values spread over a law, as functions of the state. Any law that can draw has them."""

    def __init__(self, law: Distribution) -> None:
        self.components = law.draw_components(_SmoothNoise())
        names = [expr for expr in in_order(self.components) if expr.op == "symbol"]
        noise = [expr for expr in names if expr.data.startswith(("normal:", "uniform:"))]
        self._noise = {expr: _strata(expr.data.startswith("normal"), k) for k, expr in enumerate(noise)}

    def at(self, bindings: dict[Expr, Any], shape: Sequence[int]) -> np.ndarray:
        """(component, draw, *shape)."""
        noise = {name: values.reshape(-1, *[1] * len(shape)) for name, values in self._noise.items()}
        values = evaluate(self.components, bindings | noise)
        return np.array([np.broadcast_to(value, (N_DRAWS, *shape)) for value in values])


@cache
def _strata(normal: bool, variate: int) -> np.ndarray:
    """One quantile from each stratum, in another order for each variate."""
    levels = (np.random.default_rng(variate).permutation(N_DRAWS) + 0.45) / N_DRAWS
    return np.array([NormalDist().inv_cdf(level) for level in levels]) if normal else levels
