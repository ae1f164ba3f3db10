"""Evaluate a model's densities on one record for arrays of states, and find typical draws of its laws.

Step k >= 1 is row k of the record: it moves a state `x` to a state `to`, and observes `to`. Step 0 draws
from the initial law. If the first row observes x_0, step 1 draws from it, and step 0 does nothing.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from pfcore.compiler.models.laws import has_density
from pfcore.compiler.models.traced import TracedModel, symbols
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, Value, in_order, substitute
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.distributions import Distribution, Mixture
from pfcore.errors import ModelError
from pfcore.math import exp, isnan, pi, sqrt, tanh
from pfcore.models.record import Record
from pfcore.reference.structure import depends_on

N_DRAWS = 5


class _SmoothNoise(SymbolicNoise):
    """Replaces the samplers that have no formula by laws with about the same mean and spread."""

    def gamma(self, shape: Value) -> Value:
        return shape * exp(self.normal() / sqrt(shape + 0.5))

    def poisson(self, rate: Value) -> Value:
        return rate + sqrt(rate) * self.normal()

    def binomial(self, trials: Value, probability: Value) -> Value:
        return trials * probability + sqrt(trials * probability * (1 - probability)) * self.normal()

    def von_mises(self, concentration: Value) -> Value:
        return pi * tanh(self.normal() / sqrt(concentration + 0.2) / pi)


class Draws:
    """N_DRAWS fixed, typical values of a law, or of each law in a mixture, as functions of the state."""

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
        """The draws, with the axes (component, draw, *shape)."""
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
    """Take one quantile from each stratum, in a different order for each variate."""
    levels = (np.random.default_rng(variate).permutation(N_DRAWS) + 0.45) / N_DRAWS
    return np.array([NormalDist().inv_cdf(level) for level in levels]) if normal else levels


def why_no_density(laws: TracedModel) -> str | None:
    for name in ("initial", "transition"):
        if not has_density(getattr(laws, name)):
            return f"its {name} law can be drawn from, but has no density"
    return None


class Densities:
    """The log-densities as expressions in `laws.x`, `next` and what `bind` gives for a step."""

    def __init__(self, laws: TracedModel, record: Record) -> None:
        laws = laws.started_on(record)
        self.laws, self.steps = laws, len(record)
        self.next = symbols("next", laws.dimension)
        #: The step that draws from the initial law.
        self.first = int(laws.observe_initial)
        self.likelihood = self.as_observed(
            [laws.observation.marginal_log_density(laws.y, [isnan(y) for y in laws.y])]
        )[0]
        #: Whether the likelihood reads the previous state too.
        self.paired = depends_on([self.likelihood], laws.x)
        self._likelihood = Evaluator([self.likelihood])
        holds = {
            name: [item.holds for item in method.requirements] for name, method in list(laws.methods.items())
        }
        holds["observation"] = self.as_observed(holds["observation"])
        self._holds = cache(lambda name: Evaluator(holds[name]))

        rows = np.hstack([record.observations, laws.row_values(record)])
        times = np.arange(-1.0, len(record)) - self.first
        self._table = np.column_stack([times, np.vstack([np.full(rows.shape[1], np.nan), rows])]).T
        self._names = (laws.t, *laws.y, *laws.row_symbols)
        missing = np.isnan(self._table[1 : 1 + laws.channels])
        #: By step: whether any channel is present, and whether a filter can use the model's proposal.
        self.observed, self.guided = ~missing.all(axis=0), ~missing.any(axis=0)
        self.guided[self.first] = False
        self._partly_observed = self.observed & missing.any(axis=0)

    def _of_next(self, law: Distribution) -> Value:
        return law.marginal_log_density(self.next, [False] * law.size)

    def as_observed(self, values: list[Value]) -> list[Value]:
        """Expressions of `laws.observation`, in the symbols of the step that leads to its row."""
        laws = self.laws
        moved = {laws.t: laws.t + 1.0, **dict(zip(laws.x, self.next, strict=True))}
        return substitute(values, moved | dict(zip(laws.x_previous, laws.x, strict=False)))

    @cached_property
    def initial(self) -> Value:
        return self._of_next(self.laws.initial)

    @cached_property
    def transition(self) -> Value:
        return self._of_next(self.laws.transition)

    @cached_property
    def proposal(self) -> Value:
        return self.transition if self.laws.proposal is None else self._of_next(self.laws.proposal)

    def mover(self, step: int) -> str:
        """The method that gives the law of this step's state."""
        return "initial" if step <= self.first else "transition"

    def bind(self, step: Any, x: Any = (), to: Any = ()) -> dict[Expr, Any]:
        """The symbols' values at a step or an array of steps. `x` and `to` have an array by component."""
        bindings = dict(zip(self._names, self._table[:, step], strict=True))
        bindings.update(zip(self.laws.x, x, strict=False))
        bindings.update(zip(self.next, to, strict=False))
        return bindings

    def law(self, method: str, step: Any, x: Any = (), to: Any = ()) -> Distribution:
        """The law that a model's method returns, with arrays for parameters. Raises ModelError if invalid."""
        t, row = self._table[0, step], self._table[1 + self.laws.channels :, step]
        if method == "observation":
            return self.laws.at(method, list(to), t + 1, list(row), list(x))
        return self.laws.at(method, list(x), t, list(row))

    def is_valid(self, method: str, step: Any, x: Any = (), to: Any = ()) -> Any:
        """Return a mask of the points at which the method's requirements hold."""
        valid = np.True_
        for holds in self._holds(method)(self.bind(step, x, to)):
            valid = valid & (holds != 0)
        return valid

    def check(self, method: str, step: int, x: Any) -> None:
        if not self.is_valid(method, step, x).all():
            self.law(method, step, x)

    def log_likelihood(self, step: Any, x: Any, to: Any) -> np.ndarray:
        """log p(y | to, x), unchecked. It is 0 where the observation is missing."""
        values = self._likelihood.value(self.bind(step, x, to)) if np.any(self.observed[step]) else 0.0
        if np.ndim(step):
            values = np.where(self.observed[step], values, 0.0)
        return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), np.shape(to[0])))

    def checked_likelihood(self, step: int, x: Any, to: Any) -> np.ndarray:
        values = self.log_likelihood(step, x, to)
        usable = values < np.inf
        # What only a missing channel reads may be anything.
        is_strict = self.observed[step] and not self._partly_observed[step]
        if not usable.all() or (is_strict and not self.is_valid("observation", step, x, to).all()):
            self.law("observation", step, x, to)
            y = ", ".join(f"{value:g}" for value in self._table[1 : 1 + self.laws.channels, step])
            raise ModelError(
                f"{self.laws.name}.observation at t = {step - self.first}: its log-density is "
                f"{values[~usable][0]} at y = {y}"
            )
        return values
