"""A model's methods at a particle and a row of the record, each with what must hold there."""

import math
from collections.abc import Sequence

from pfcore.compiler.kernels.channels import excuses
from pfcore.compiler.kernels.checks import Check, checked_draw, method_checks
from pfcore.compiler.kernels.program import TIME, StepScalars
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.simd.plans import given
from pfcore.compiler.tracing.branches import Requirement
from pfcore.compiler.tracing.graph import Expr, Value, substitute
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.distributions import Distribution
from pfcore.math import isnan, where


class BoundModel:
    """A row of the loop's record holds y, and then the values of the model's `row_symbols`."""

    def __init__(self, traced: TracedModel) -> None:
        self.traced = traced
        #: The index of the state that this step observes.
        self.time = TIME - float(traced.observe_initial)
        names = [*traced.y, *traced.row_symbols]
        self._this_row, self._next_row = (
            {name: given(StepScalars.ROWS + ahead * len(names) + k) for k, name in enumerate(names)}
            for ahead in (0, 1)
        )

    def label(self, method: str) -> str:
        return self.traced.labels[method]

    def draw_initial(self, noise: SymbolicNoise) -> tuple[list[Value], list[Check]]:
        return checked_draw(self.traced.initial, noise, self.label("initial"), 0.0)

    def law(
        self, method: str, x: Sequence[Value], t: Value, x_previous: Sequence[Value] = ()
    ) -> tuple[Distribution, list[Check]]:
        at = self._at(x, t, self._this_row) | dict(zip(self.traced.x_previous, x_previous, strict=False))
        law = getattr(self.traced, method)
        numbers = iter(substitute(law.numbers(), at))
        return law.mapped(lambda _: next(numbers)), method_checks(self.traced, method, t, at)

    def log_likelihood(
        self, x: Sequence[Value], x_previous: Sequence[Value], may_miss: bool
    ) -> tuple[Value, list[Check]]:
        """Of the channels that are not missing."""
        law, checks = self.law("observation", x, self.time, x_previous)
        y = [self._this_row[name] for name in self.traced.y]
        missing = [isnan(value) if may_miss else False for value in y]
        unused = sum(missing) == len(missing)
        density = where(unused, 0.0, law.marginal_log_density(y, missing))
        if may_miss:
            checks = list(map(Check.unless, checks, excuses(self.traced, missing)))
        return density, [
            *checks,
            self.usable("observation", self.time, density, "the observation's log-density"),
        ]

    def lookahead(self, x: Sequence[Value], to_next_row: bool) -> tuple[Value, list[Check]]:
        """From x to this step's row or the next. It is zero when any channel there is missing."""
        row, t = (self._next_row, self.time) if to_next_row else (self._this_row, self.time - 1)
        at, gap = self._at(x, t, row), sum(isnan(row[name]) for name in self.traced.y) > 0
        (value,) = substitute([self.traced.lookahead], at)
        checks = method_checks(self.traced, "lookahead", t, at)
        return where(gap, 0.0, value), [check.unless(gap) for check in checks]

    def usable(self, method: str, time: Value, log_weight: Value, name: str) -> Check:
        requirement = Requirement(log_weight < math.inf, f"{name} is {{value}}", log_weight)
        return Check(self.label(method), time, requirement)

    def _at(self, x: Sequence[Value], t: Value, row: dict[Expr, Expr]) -> dict[Expr, Value]:
        return {**dict(zip(self.traced.x, x, strict=True)), **row, self.traced.t: t}
