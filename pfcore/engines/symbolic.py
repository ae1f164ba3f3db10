"""The model at one row as expression graphs: the `Step` with which a filter's methods are traced."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.requirements import Check, checked_draw, method_checks
from pfcore.compiler.tracing.arrays import vector
from pfcore.compiler.tracing.graph import Expr, apply, substitute, symbol
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.dispatch import Requirement, Value, as_scalar
from pfcore.distributions import Distribution
from pfcore.engines.feynman_kac import Formulas, Graphs, Particle
from pfcore.math import isnan, where

ROW = symbol("row")


class Stage(IntEnum):
    """What is known about a row when its graphs are written."""

    OBSERVED = 0
    #: Some channels, or all, may be missing.
    GAP = 1
    #: It observes x_0.
    FIRST = 2

    @classmethod
    def of(cls, observations: np.ndarray, t: np.ndarray) -> np.ndarray:
        """For each row, given the index of the state that it observes."""
        return np.where(t == 0, cls.FIRST, np.isnan(observations).any(axis=1))


class RowInputs(NamedTuple):
    """The values that stand for one row of the record."""

    row: Value
    y: Sequence[Value]
    #: For the model's other symbols: times, covariates and parameters.
    others: Mapping[Expr, Value]
    #: GAP serves every row that does not observe x_0.
    stage: Stage = Stage.GAP


class SymbolicStep:
    """Its methods return graphs, and gather in `checks` what must hold for those to be valid."""

    def __init__(
        self, traced: Any, n_particles: Value, now: RowInputs, before: RowInputs | None = None
    ) -> None:
        self.traced, self.n_particles, self.noise = traced, n_particles, SymbolicNoise()
        self.checks: list[Check] = []
        #: The states that it has drawn.
        self.drawn: list[list[Value]] = []
        self._now, self._before, self._asked = now, before, 1.0

    @property
    def row(self) -> Value:
        return self._now.row

    @property
    def y(self) -> Sequence[Value]:
        return self._now.y

    @property
    def t(self) -> Value:
        """The index of the state that the row observes."""
        return self.row + float(not self.traced.observe_initial)

    @property
    def observes_start(self) -> bool:
        return self._now.stage == Stage.FIRST

    @property
    def is_complete(self) -> bool:
        return self._now.stage == Stage.OBSERVED

    @property
    def missing(self) -> list[Value]:
        return [False if self.is_complete else isnan(value) for value in self.y]

    @property
    def before(self) -> "SymbolicStep":
        assert self._before is not None
        earlier = copy.copy(self)
        earlier._now = self._before
        return earlier

    def only(self, condition: Value) -> "SymbolicStep":
        some = copy.copy(self)
        some._asked = apply("logical_and", self._asked, condition)
        return some

    def initial(self) -> Value:
        return self._draw(self.law("initial", (), 0.0), "initial", 0.0)

    def transition(self, x: Value) -> Value:
        return self._draw(self.law("transition", x, self.t - 1), "transition", self.t - 1)

    def propose(self, x: Value) -> tuple[Value, Value]:
        transition, proposal = (self.law(name, x, self.t - 1) for name in ("transition", "proposal"))
        new = self._draw(proposal, "proposal", self.t - 1)
        prior, proposed = (
            law.marginal_log_density(list(new), [False] * len(new)) for law in (transition, proposal)
        )
        ratio = where(prior == -math.inf, -math.inf, prior - proposed)
        return new, self.usable(ratio, "proposal", self.t - 1, "the log of transition over proposal")

    def log_transition(self, x: Value, previous: Value) -> Value:
        density = self.law("transition", previous, self.t - 1).marginal_log_density(list(x), [False] * len(x))
        return where(self._asked, density, -math.inf)

    def log_likelihood(self, x: Value, previous: Value) -> Value:
        (density,) = self.weighed(x, previous, lambda missing, density: [density])
        return self.usable(density, "observation", self.t, "the observation's log-density")

    def weighed(
        self, x: Value, previous: Value, terms: Callable[[Any, Value], Sequence[Value]]
    ) -> list[Value]:
        """`terms` gives what is wanted, from which channels are missing and the log-density of the others."""
        missing = [False if self.is_complete else isnan(name) for name in self.traced.y]
        density, requirements = self.traced.weighing(missing)
        checked = [part for item in requirements for part in (item.holds, item.value)]
        found = iter(substitute([*checked, *terms(missing, density)], self.arguments(x, self.t, previous)))
        for item in requirements:
            self.require(next(found), self.traced.labels["observation"], self.t, item.problem, next(found))
        return list(found)

    def observe(self, x: Value, previous: Value) -> Value:
        """Draw the observation."""
        at, method = self.arguments(x, self.t, previous), self.traced.methods["observation"]
        for item in method.draw_requirements:
            holds, value = substitute([item.holds, item.value], at)
            self.require(holds, self.traced.labels["observation"], self.t, item.problem, value)
        label = "observe" if "observe" in self.traced.labels else "observation"
        return self._draw(self.law("observation", x, self.t, previous), label, self.t)

    def lookahead(self, x: Value) -> Value:
        at, has_gap = self.arguments(x, self.t - 1), sum(self.missing) > 0
        (value,) = substitute([self.traced.lookahead], at)
        self.check(check.unless(has_gap) for check in method_checks(self.traced, "lookahead", self.t - 1, at))
        return where(self._asked, where(has_gap, 0.0, value), -math.inf)

    def coefficients(self, x: Value, time: Value) -> Sequence[Value]:
        at, names = {**self._now.others, self.traced.x[0]: x}, ("drift", "diffusion", "sensor")
        self.check(check for name in names for check in method_checks(self.traced, name, time, at))
        return substitute([getattr(self.traced, name) for name in names], at)

    def normal(self, size: int) -> Value:
        return vector(self.noise.normal() for _ in range(size))

    def uniform(self) -> Value:
        return self.noise.uniform()

    def stack(self, components: Iterable[Value]) -> Value:
        return vector(map(as_scalar, components))

    def evaluate(self, formulas: Formulas, arguments: Iterable[Value]) -> Value:
        return vector(substitute(formulas.values, dict(zip(formulas.symbols, arguments, strict=True))))

    def through(self, graphs: Graphs, fields: Particle) -> Particle:
        return {name: self.stack(values) for name, values in graphs.function(self, fields).items()}

    def require(self, holds: Value, method: str, time: Value, problem: str, value: Value) -> None:
        self.check([Check(method, time, Requirement(holds, problem, value))])

    def check(self, checks: Iterable[Check]) -> None:
        self.checks += (check.unless(apply("logical_not", self._asked)) for check in checks)

    def usable(self, log_weight: Value, method: str, time: Value, name: str) -> Value:
        """A log-weight may be -inf, but neither +inf nor NaN."""
        self.require(
            log_weight < math.inf, self.traced.labels[method], time, f"{name} is {{value}}", log_weight
        )
        return where(self._asked, log_weight, -math.inf)

    def arguments(self, x: Iterable[Value], t: Value, previous: Iterable[Value] = ()) -> dict[Expr, Value]:
        """What the symbols in the model's graphs stand for."""
        traced = self.traced
        at = {**self._now.others, **dict(zip(traced.x, x, strict=False)), traced.t: t}
        for name, values in (("y", self.y), ("x_previous", previous)):
            at |= dict(zip(getattr(traced, name, ()), values, strict=False))
        return at

    def law(self, method: str, x: Iterable[Value], t: Value, previous: Iterable[Value] = ()) -> Distribution:
        at = self.arguments(x, t, previous)
        self.check(method_checks(self.traced, method, t, at))
        law = getattr(self.traced, method)
        numbers = iter(substitute(law.numbers(), at))
        return law.mapped(lambda _: next(numbers))

    def _draw(self, law: Distribution, method: str, time: Value) -> Value:
        values, checks = checked_draw(law, self.noise, self.traced.labels[method], time)
        self.check(checks)
        self.drawn.append(values)
        return vector(values)


def general_step(traced: Any, stage: Stage) -> SymbolicStep:
    """A step in the model's own symbols, and in ROW for the row's number."""
    return SymbolicStep(traced, symbol("n"), RowInputs(ROW, traced.y, {}, stage))
