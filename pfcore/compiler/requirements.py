"""The conditions that every particle must meet.

Compiled code only notices that one has failed, and this module works out which.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pfcore.compiler.models.methods import first_problem
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel
from pfcore.compiler.simd.plans import Graph
from pfcore.compiler.tracing.branches import Requirement
from pfcore.compiler.tracing.graph import Expr, Value, apply, substitute, symbol
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.distributions import Distribution

_TERMS_THAT_SHOW = {"add": 2, "subtract": 2, "multiply": 2, "negative": 1, "divide": 1}
"""For each operation, the number of leading arguments that pass an infinity or a NaN on to its result."""


class Check(NamedTuple):
    method: str
    time: Value
    """The method's argument t."""
    requirement: Requirement

    def unless(self, excuse: Value) -> "Check":
        if not isinstance(excuse, Expr) and not excuse:
            return self
        holds = apply("logical_or", self.requirement.holds, excuse)
        return self._replace(requirement=self.requirement._replace(holds=holds))


def method_checks(
    model: TracedModel | TracedDiffusion, method: str, time: Value, at: Mapping[Expr, Value]
) -> list[Check]:
    """A method's requirements, with its arguments replaced by `at`."""
    requirements, label = model.methods[method].requirements, model.labels[method]
    parts = iter(substitute([part for item in requirements for part in (item.holds, item.value)], at))
    return [Check(label, time, Requirement(next(parts), item.problem, next(parts))) for item in requirements]


def finite_draws(method: str, time: Value, drawn: Sequence[Value]) -> list[Check]:
    return [
        Check(method, time, Requirement(abs(value) < math.inf, "a draw from it is {value}", value))
        for value in drawn
    ]


def checked_draw(
    law: Distribution, noise: SymbolicNoise, method: str, time: Value
) -> tuple[list[Value], list[Check]]:
    values, requirements = noise.draw(law)
    return values, [Check(method, time, item) for item in requirements]


def all_hold(checks: Sequence[Check]) -> Value:
    """Combine the checks into one condition.

    The terms of a finite sum or product are known to be finite, so they are not tested again.
    """
    conditions = dict.fromkeys(check.requirement.holds for check in checks)
    finite = [check.requirement.value for check in checks]
    finite = [value for value in finite if isinstance(value, Expr) and (abs(value) < math.inf) in conditions]
    implied = set()
    while finite:
        expr = finite.pop()
        for term in expr.args[: _TERMS_THAT_SHOW.get(expr.op, 0)]:
            if isinstance(term, Expr) and (condition := abs(term) < math.inf) not in implied:
                implied.add(condition)
                finite.append(term)
    return functools.reduce(
        lambda a, b: apply("logical_and", a, b), (item for item in conditions if item not in implied), 1.0
    )


def new_state(component: int) -> Expr:
    return symbol(f"new:{component}")


class Checks(NamedTuple):
    """Checks stored as plain data. They read the new state that the kernel wrote, so they need no noise."""

    texts: tuple[tuple[str, str], ...]
    graph: Graph
    """The time, the condition and the value of each check; and then the new state."""

    @classmethod
    def of(cls, checks: Sequence[Check], drawn: Sequence[Value]) -> "Checks":
        values = [part for _, time, (holds, _, value) in checks for part in (time, holds, value)]
        texts = tuple((check.method, check.requirement.problem) for check in checks)
        return cls(texts, Graph([*values, *drawn]))

    def first_failure(self, bindings: Mapping[Expr, Any]) -> tuple[str, Value, str] | None:
        """The method, its time and the problem."""
        parts, drawn = self.graph.outputs[: 3 * len(self.texts)], self.graph.outputs[3 * len(self.texts) :]
        stored = {value: new_state(k) for k, value in enumerate(drawn) if isinstance(value, Expr)}
        values = iter(substitute(parts, stored))
        for (method, problem), time, holds, value in zip(self.texts, values, values, values, strict=True):
            if found := first_problem([Requirement(holds, problem, value)], bindings):
                return method, time, found
        return None
