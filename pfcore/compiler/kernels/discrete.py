"""The kernels of a filter in discrete time, written from a model's laws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.kernels.binding import BoundModel
from pfcore.compiler.kernels.checks import Check, all_hold, checked_draw
from pfcore.compiler.kernels.extensions.options import extensions_of
from pfcore.compiler.kernels.program import (
    RESAMPLED,
    SHIFT,
    STEP,
    Kernel,
    KernelKind,
    Kernels,
    Program,
    Stage,
    between_empty_rows,
    checked_kernel,
    weighing_kernel,
)
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.simd.plans import WEIGHTS, row
from pfcore.compiler.tracing.graph import Expr, Value, substitute
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.math import log, where
from pfcore.models.record import Record

if TYPE_CHECKING:
    from pfcore.algorithms.particle.options import FilterOptions


class _Draw(NamedTuple):
    """A particle predicted from its parent, with the log of its incremental weight."""

    state: list[Value]
    increment: Value
    checks: list[Check]


class _KernelWriter:
    """A cloud's rows are the state; then the log-weight, if it outlives a weighing; then, for moves,
    the parent's state and the incremental weight; and then those of the extensions.
    """

    def __init__(
        self, traced: TracedModel, functionals: Sequence[Functional], options: FilterOptions, n_steps: int
    ) -> None:
        self.auxiliary = options.proposal == "auxiliary"
        self.guided = options.proposal != "bootstrap" and traced.proposal is not None
        self.model, self.n_steps, self._functionals = BoundModel(traced), n_steps, functionals
        self.n_rows = 0
        self.state: Sequence[Expr] = [row(k) for k in self.more_rows(traced.dimension)]
        keeps_log_weights = self.auxiliary or options.ess_threshold is not None
        self.log_weight_row = self.more_rows(1)[0] if keeps_log_weights else WEIGHTS
        self.move_rows = self.more_rows(traced.dimension + 1 if options.move else 0)
        self.extensions = extensions_of(options, self)

    def more_rows(self, count: int) -> range:
        self.n_rows += count
        return range(self.n_rows - count, self.n_rows)

    def functionals_at(self, x: Sequence[Value]) -> list[Value]:
        at = dict(zip(self.model.traced.x, x, strict=True))
        return substitute([item.expr for item in self._functionals], at)

    def resampled_log_weight(self) -> Value:
        return 0.0 - self._lookahead(self.state, to_next_row=True)[0]

    def _lookahead(self, x: Sequence[Value], to_next_row: bool) -> tuple[Value, list[Check]]:
        return self.model.lookahead(x, to_next_row) if self.auxiliary else (0.0, [])

    def _draw(self, parent: Sequence[Value], stage: Stage, noise: SymbolicNoise) -> _Draw:
        model, correction = self.model, 0.0
        if stage == Stage.FIRST:
            state, checks = model.draw_initial(noise)
            parent = [math.nan] * len(state)
        else:
            guided = self.guided and stage == Stage.OBSERVED
            method, time = "proposal" if guided else "transition", model.time - 1
            transition, checks = model.law("transition", parent, time)
            proposal, proposal_checks = model.law(method, parent, time) if guided else (transition, [])
            state, draw_checks = checked_draw(proposal, noise, model.label(method), time)
            checks += proposal_checks + draw_checks
            if guided:
                whole = [False] * len(state)
                prior, proposed = (law.marginal_log_density(state, whole) for law in (transition, proposal))
                correction = where(prior == -math.inf, -math.inf, prior - proposed)
                checks.append(model.usable(method, time, correction, "the log of transition over proposal"))

        density, observation_checks = model.log_likelihood(state, parent, may_miss=stage != Stage.OBSERVED)
        # A proposal may put a particle where the model never goes, and where its observation has no law.
        impossible = correction == -math.inf
        checks += [check.unless(impossible) for check in observation_checks]
        return _Draw(state, where(impossible, -math.inf, density + correction), checks)

    def start(self) -> Kernel:
        if self.model.traced.observe_initial:  # The first row draws x_0, so that it can be drawn again.
            return checked_kernel({self.log_weight_row: 0.0}, log_weight=0.0)
        state, checks = self.model.draw_initial(SymbolicNoise())
        writes = {**dict(enumerate(state)), self.log_weight_row: 0.0}
        return checked_kernel(writes, checks, drawn=state, log_weight=0.0)

    def predict(self, stage: Stage) -> Kernel:
        state, increment, checks = self._draw(self.state, stage, SymbolicNoise())
        log_weight = increment
        if self.log_weight_row != WEIGHTS and stage != Stage.FIRST:
            first_stage, _ = self._lookahead(self.state, to_next_row=False)
            before = where(RESAMPLED, -first_stage, row(self.log_weight_row)) + SHIFT
            log_weight = where(before == -math.inf, before, before + increment)
            checks = [check.unless(before == -math.inf) for check in checks]
        writes = {**dict(enumerate(state)), self.log_weight_row: log_weight}
        writes |= dict(zip(self.move_rows, [*self.state, increment], strict=False))
        for extension in self.extensions:
            writes |= extension.predicted(state)
        return checked_kernel(writes, checks, drawn=state, log_weight=log_weight, follows_parents=True)

    def estimate(self) -> Kernel:
        replaced = [item.estimated for item in self.extensions if item.estimated is not None]
        return weighing_kernel(
            self.log_weight_row, replaced[0] if replaced else self.functionals_at(self.state)
        )

    def look_ahead(self) -> Kernel:
        value, checks = self._lookahead(self.state, to_next_row=True)
        dead = row(self.log_weight_row) == -math.inf
        log_weight = where(dead, -math.inf, row(self.log_weight_row) + value)
        checks = [check.unless(dead) for check in checks]
        return checked_kernel({WEIGHTS: log_weight}, checks, log_weight=log_weight)

    def move(self, stage: Stage) -> Kernel:
        """A Metropolis step: predict again from the same parent, and accept by the ratio of the weights."""
        *parent, old_increment = map(row, self.move_rows)
        noise = SymbolicNoise()
        state, increment, checks = self._draw(parent, stage, noise)
        ahead, ahead_checks = self._lookahead(state, to_next_row=True)
        checks += [check.unless(increment == -math.inf) for check in ahead_checks]
        ahead_ratio = ahead - self._lookahead(self.state, to_next_row=True)[0]
        log_ratio = increment - old_increment + ahead_ratio
        carried = self.log_weight_row != WEIGHTS
        if carried:
            checks = [check.unless(row(self.log_weight_row) == -math.inf) for check in checks]
        # A faulty draw is written out too, for the error message to read.
        accepted = where(all_hold(checks), log(noise.uniform()) < log_ratio, True)
        kept = [where(accepted, new, old) for new, old in zip(state, self.state, strict=True)]
        writes = dict(enumerate(kept))
        writes |= dict(zip(self.move_rows, [*parent, where(accepted, increment, old_increment)], strict=True))
        writes |= {number: row(number) for item in self.extensions for number in item.inherited}
        if carried:
            # The move keeps the law tilted by the lookahead, and the weight takes the tilt out again.
            writes[self.log_weight_row] = row(self.log_weight_row) - where(accepted, ahead_ratio, 0.0)
        return checked_kernel(writes, checks, drawn=state, follows_parents=True)


def _schedule(observations: np.ndarray, observe_initial: bool) -> np.ndarray:
    missing = np.isnan(observations)
    schedule = np.zeros(len(observations) + 1, STEP)
    schedule["stage"][1:] = np.where(missing.any(axis=1), Stage.GAP, Stage.OBSERVED)
    if observe_initial:
        schedule["stage"][1] = Stage.FIRST
    schedule["tests"][1:] = ~missing.all(axis=1)
    schedule["reports"][1:] = schedule["resamples"][1:-1] = True
    return schedule


def discrete_program(
    traced: TracedModel, record: Record, functionals: Sequence[Functional], options: FilterOptions
) -> Program:
    schedule = _schedule(record.observations, traced.observe_initial)
    writer = _KernelWriter(traced, functionals, options, len(record))
    kernels: Kernels = {
        (KernelKind.PREDICT, Stage.START): writer.start(),
        (KernelKind.ESTIMATE, Stage.ANY): writer.estimate(),
    }
    for stage in map(Stage, np.unique(schedule["stage"][1:])):
        kernels[KernelKind.PREDICT, stage] = writer.predict(stage)
        if options.move:
            kernels[KernelKind.MOVE, stage] = writer.move(stage)
    if writer.auxiliary:
        schedule["resamples"][0] = not traced.observe_initial
        kernels[KernelKind.WEIGH, Stage.ANY] = weighing_kernel(writer.log_weight_row)
        kernels[KernelKind.LOOK_AHEAD, Stage.ANY] = writer.look_ahead()
        kernels[KernelKind.REWEIGH, Stage.ANY] = weighing_kernel(WEIGHTS)
    for extension in writer.extensions:
        kernels |= {(name, Stage.ANY): kernel for name, kernel in extension.kernels.items()}
    parts = tuple(extension.part for extension in writer.extensions if extension.part)
    schedule["resamples"][-1] = any(part.resamples_at_end for part in parts)
    return Program(
        traced.name,
        tuple(item.text for item in functionals),
        kernels,
        writer.n_rows,
        schedule,
        between_empty_rows(np.hstack([record.observations, traced.row_values(record)])),
        first_step=int(traced.observe_initial),
        parts=parts,
    )
