"""The passes of a filter in discrete time, written from a model's laws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.kernels.checks import Check, all_hold, finite_draws, method_checks
from pfcore.compiler.kernels.program import (
    RESAMPLED,
    SHIFT,
    STEP,
    TIME,
    KernelKind,
    Pass,
    Program,
    Stage,
    StepScalars,
    between_empty_rows,
    checked_pass,
    weighing_pass,
)
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.simd.plans import WEIGHTS, given, row
from pfcore.compiler.tracing.branches import Requirement
from pfcore.compiler.tracing.graph import Expr, Value, apply, substitute
from pfcore.distributions import Distribution
from pfcore.distributions.base import Noise
from pfcore.math import isnan, log, where

if TYPE_CHECKING:
    from pfcore.algorithms.particle.options import FilterOptions


class _Draw(NamedTuple):
    """A particle predicted from its parent, with the log of its incremental weight."""

    state: list[Value]
    increment: Value
    checks: list[Check]


class _Passes:
    """A cloud's rows are the state; then the log-weight, if it outlives a weighing; then, for moves,
    the parent's state and the incremental weight.
    """

    def __init__(self, laws: TracedModel, options: FilterOptions) -> None:
        self.laws, self.options = laws, options
        self.auxiliary = options.proposal == "auxiliary"
        self.state = [row(k) for k in range(laws.dimension)]
        self.n_rows = laws.dimension
        keeps_log_weights = self.auxiliary or options.ess_threshold is not None
        self.log_weight_row = self._more_rows(1)[0] if keeps_log_weights else WEIGHTS
        self.move_rows = self._more_rows(laws.dimension + 1 if options.move else 0)
        ys = [given(StepScalars.Y + k) for k in range(2 * laws.channels)]
        self.y, self.next_y = ys[: laws.channels], ys[laws.channels :]

    def _more_rows(self, count: int) -> range:
        self.n_rows += count
        return range(self.n_rows - count, self.n_rows)

    def _at(self, x: Sequence[Value], y: Sequence[Value], t: Value) -> dict[Expr, Value]:
        return dict(zip([*self.laws.x, *self.laws.y, self.laws.t], [*x, *y, t], strict=True))

    def _law(self, method: str, x: Sequence[Value], t: Value) -> tuple[Distribution, list[Check]]:
        at, law = self._at(x, self.y, t), getattr(self.laws, method)
        numbers = iter(substitute(law.numbers(), at))
        return law.mapped(lambda _: next(numbers)), method_checks(self.laws, method, t, at)

    def _lookahead(self, x: Sequence[Value], y: Sequence[Value], t: Value) -> tuple[Value, list[Check]]:
        """Zero when any channel of y is missing."""
        if not self.auxiliary:
            return 0.0, []
        at, gap = self._at(x, y, t), sum(map(isnan, y)) > 0
        (value,) = substitute([self.laws.lookahead], at)
        return where(gap, 0.0, value), [
            check.unless(gap) for check in method_checks(self.laws, "lookahead", t, at)
        ]

    def _draw(self, parent: Sequence[Value], stage: Stage, noise: Noise) -> _Draw:
        guided = (
            stage == Stage.OBSERVED
            and self.options.proposal != "bootstrap"
            and self.laws.proposal is not None
        )
        transition, checks = self._law("transition", parent, TIME - 1)
        source = "proposal" if guided else "transition"
        proposal, proposal_checks = self._law(source, parent, TIME - 1) if guided else (transition, [])
        state = proposal.draw_components(noise)
        checks += proposal_checks + finite_draws(f"{self.laws.name}.{source}", TIME - 1, state)

        correction: Value = 0.0
        if guided:
            whole = [False] * len(state)
            prior, proposed = (law.marginal_log_density(state, whole) for law in (transition, proposal))
            correction = where(prior == -math.inf, -math.inf, prior - proposed)
            checks.append(self._usable(source, TIME - 1, correction, "the log of transition over proposal"))

        observation, observation_checks = self._law("observation", state, TIME)
        missing = [isnan(y) if stage == Stage.GAP else False for y in self.y]
        density = observation.marginal_log_density(self.y, missing)
        observation_checks.append(self._usable("observation", TIME, density, "the observation's log-density"))
        # A proposal may put a particle where the model never goes, and where its observation has no law.
        impossible = correction == -math.inf
        unused = apply("logical_or", impossible, sum(missing) == len(missing))
        checks += [check.unless(unused) for check in observation_checks]
        return _Draw(state, where(impossible, -math.inf, density + correction), checks)

    def _usable(self, method: str, time: Value, log_weight: Value, name: str) -> Check:
        requirement = Requirement(log_weight < math.inf, f"{name} is {{value}}", log_weight)
        return Check(f"{self.laws.name}.{method}", time, requirement)

    def start(self) -> Pass:
        state = self.laws.initial.draw_components(Noise())
        checks = finite_draws(f"{self.laws.name}.initial", 0.0, state)
        return checked_pass(
            {**dict(enumerate(state)), self.log_weight_row: 0.0}, checks, drawn=state, peak=0.0
        )

    def predict(self, stage: Stage) -> Pass:
        state, increment, checks = self._draw(self.state, stage, Noise())
        log_weight = increment
        if self.log_weight_row != WEIGHTS:
            first_stage, _ = self._lookahead(self.state, self.y, TIME - 1)
            before = where(RESAMPLED, -first_stage, row(self.log_weight_row)) + SHIFT
            log_weight = where(before == -math.inf, before, before + increment)
            checks = [check.unless(before == -math.inf) for check in checks]
        writes = {**dict(enumerate(state)), self.log_weight_row: log_weight}
        writes |= dict(zip(self.move_rows, [*self.state, increment], strict=False))
        return checked_pass(writes, checks, drawn=state, peak=log_weight, follows_parents=True)

    def look_ahead(self) -> Pass:
        value, checks = self._lookahead(self.state, self.next_y, TIME)
        dead = row(self.log_weight_row) == -math.inf
        log_weight = where(dead, -math.inf, row(self.log_weight_row) + value)
        return checked_pass({WEIGHTS: log_weight}, [check.unless(dead) for check in checks], peak=log_weight)

    def move(self, stage: Stage) -> Pass:
        """A Metropolis step: predict again from the same parent, and accept by the ratio of the weights."""
        *parent, old_increment = map(row, self.move_rows)
        noise = Noise()
        state, increment, checks = self._draw(parent, stage, noise)
        ahead, ahead_checks = self._lookahead(state, self.next_y, TIME)
        checks += [check.unless(increment == -math.inf) for check in ahead_checks]
        ahead_ratio = ahead - self._lookahead(self.state, self.next_y, TIME)[0]
        log_ratio = increment - old_increment + ahead_ratio
        carried = self.log_weight_row != WEIGHTS
        if carried:
            checks = [check.unless(row(self.log_weight_row) == -math.inf) for check in checks]
        # A faulty draw is written out too, for the error message to read.
        accepted = where(all_hold(checks), log(noise.uniform()) < log_ratio, True)
        kept = [where(accepted, new, old) for new, old in zip(state, self.state, strict=True)]
        writes = dict(enumerate(kept))
        writes |= dict(zip(self.move_rows, [*parent, where(accepted, increment, old_increment)], strict=True))
        if carried:
            # The move keeps the law tilted by the lookahead, and the weight takes the tilt out again.
            writes[self.log_weight_row] = row(self.log_weight_row) - where(accepted, ahead_ratio, 0.0)
        return checked_pass(writes, checks, drawn=state, follows_parents=True)


def discrete_program(
    laws: TracedModel, observations: np.ndarray, functionals: Sequence[Functional], options: FilterOptions
) -> Program:
    missing = np.isnan(observations)
    schedule = np.zeros(len(observations) + 1, STEP)
    schedule["stage"][1:] = np.where(missing.any(axis=1), Stage.GAP, Stage.OBSERVED)
    schedule["tests"][1:] = ~missing.all(axis=1)
    schedule["reports"][1:] = schedule["resamples"][1:-1] = True

    writer = _Passes(laws, options)
    values = substitute(
        [functional.expr for functional in functionals], dict(zip(laws.x, writer.state, strict=True))
    )
    passes = {(Stage.START, KernelKind.PREDICT): writer.start()}
    stages = [Stage(stage) for stage in np.unique(schedule["stage"][1:])]
    for stage in stages:
        passes[stage, KernelKind.PREDICT] = writer.predict(stage)
        passes[stage, KernelKind.ESTIMATE] = weighing_pass(writer.log_weight_row, values)
        if options.move:
            passes[stage, KernelKind.MOVE] = writer.move(stage)
    if writer.auxiliary:
        schedule["resamples"][0] = True
        passes[Stage.START, KernelKind.WEIGH] = weighing_pass(writer.log_weight_row)
        for stage in (Stage.START, *stages):
            passes[stage, KernelKind.LOOK_AHEAD] = writer.look_ahead()
            passes[stage, KernelKind.REWEIGH] = weighing_pass(WEIGHTS)
    return Program(passes, writer.n_rows, schedule, between_empty_rows(observations))
