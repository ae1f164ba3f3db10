"""A model's densities on one record, for arrays of states.

Step k >= 1 is row k of the record: it moves a state `x` to a state `to`, and observes `to`. Step 0 draws
from the initial law. If the first row observes x_0, step 1 draws from it, and step 0 does nothing.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np

from pfcore.compiler.models.laws import has_density
from pfcore.compiler.models.traced import TracedModel, symbols
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, Value, substitute
from pfcore.distributions import Distribution
from pfcore.errors import ModelError
from pfcore.math import isnan
from pfcore.models.record import Record
from pfcore.reference.structure import depends_on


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
        """The symbols' values, from a step or an array of them, and an array for each component."""
        bindings = dict(zip(self._names, self._table[:, step], strict=True))
        bindings.update(zip(self.laws.x, x, strict=False))
        bindings.update(zip(self.next, to, strict=False))
        return bindings

    def law(self, method: str, step: Any, x: Any = (), to: Any = ()) -> Distribution:
        """What a method returns, with arrays for parameters, or a ModelError if that is no law."""
        t, row = self._table[0, step], self._table[1 + self.laws.channels :, step]
        if method == "observation":
            return self.laws.at(method, list(to), t + 1, list(row), list(x))
        return self.laws.at(method, list(x), t, list(row))

    def is_valid(self, method: str, step: Any, x: Any = (), to: Any = ()) -> Any:
        """Where the method's requirements hold."""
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
