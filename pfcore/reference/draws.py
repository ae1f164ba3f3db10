"""A few typical draws from a law, with no randomness."""

from collections.abc import Sequence
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np

from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, Value, in_order
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.distributions import Distribution, Mixture
from pfcore.math import exp, pi, sqrt, tanh

N_DRAWS = 5


class _SmoothNoise(SymbolicNoise):
    """Stands in for the samplers that have no formula, with laws of about their place and spread."""

    def gamma(self, shape: Value) -> Value:
        return shape * exp(self.normal() / sqrt(shape + 0.5))

    def poisson(self, rate: Value) -> Value:
        return rate + sqrt(rate) * self.normal()

    def binomial(self, trials: Value, probability: Value) -> Value:
        return trials * probability + sqrt(trials * probability * (1 - probability)) * self.normal()

    def von_mises(self, concentration: Value) -> Value:
        return pi * tanh(self.normal() / sqrt(concentration + 0.2) / pi)


class Draws:
    """N_DRAWS values spread over a law, or over each law of a mixture, as functions of the state."""

    def __init__(self, law: Distribution) -> None:
        drawn = [leaf.draw_components(_SmoothNoise()) for leaf in _leaves(law)]
        self._size, components = law.size, [item for leaf in drawn for item in leaf]
        names = [expr for expr in in_order(components) if expr.op == "symbol"]
        noise = [expr for expr in names if expr.data.startswith(("normal:", "uniform:"))]
        self._noise = {expr: _strata(expr.data.startswith("normal"), k) for k, expr in enumerate(noise)}
        self._formula = Evaluator(components)
        #: Whether a draw is a formula in these variates alone, as it is not if it draws in a loop.
        self.is_explicit = not any(expr.op == "loop" for expr in in_order(components))
        self.uniforms = [expr for expr in noise if expr.data.startswith("uniform")]
        #: Whether a draw is a function of the state and one normal variate.
        self.is_normal_map = len(components) == 1 and [expr.data[0] for expr in noise] == ["n"]

    def at(self, bindings: dict[Expr, Any], shape: Sequence[int]) -> np.ndarray:
        """(component, draw, *shape)."""
        noise = {name: values.reshape(-1, *[1] * len(shape)) for name, values in self._noise.items()}
        values = self._formula(bindings | noise)
        draws = np.empty((self._size, len(values) // self._size, N_DRAWS, *shape))
        for index, value in enumerate(values):
            draws[index % self._size, index // self._size] = value
        return draws.reshape(self._size, -1, *shape)

    def with_uniform(self, bindings: dict[Expr, Any], uniform: Expr, values: np.ndarray) -> list[Any]:
        """The components of the first draw, with other values for one of its uniform variates."""
        first = {name: strata[0] for name, strata in self._noise.items()}
        return self._formula(bindings | first | {uniform: values})[: self._size]

    def mapped(self, bindings: dict[Expr, Any], z: Any) -> np.ndarray:
        """The draw at this value of its one variate."""
        return self._formula.value(bindings | dict.fromkeys(self._noise, z))


def spread(draws: np.ndarray) -> np.ndarray:
    """The range of one component's draws (first axis), for the narrowest law of a mixture."""
    return np.ptp(draws.reshape(-1, N_DRAWS, *draws.shape[1:]), axis=1).min(axis=0)


def _leaves(law: Distribution) -> list[Distribution]:
    return [leaf for part in law.laws for leaf in _leaves(part)] if isinstance(law, Mixture) else [law]


@cache
def _strata(normal: bool, variate: int) -> np.ndarray:
    """One quantile from each stratum, in another order for each variate."""
    levels = (np.random.default_rng(variate).permutation(N_DRAWS) + 0.45) / N_DRAWS
    return np.array([NormalDist().inv_cdf(level) for level in levels]) if normal else levels
