"""A filter, checked against its model and record, as plain data that can travel to a worker."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.kernels.continuous import continuous_program
from pfcore.compiler.kernels.discrete import discrete_program
from pfcore.compiler.kernels.program import KernelKind, Program, Stage
from pfcore.compiler.kernels.resampling import COMPILED_SCHEMES
from pfcore.compiler.kernels.workspace import Blocks, capacity
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel
from pfcore.models.record import Record

if TYPE_CHECKING:
    from pfcore.algorithms.particle.options import FilterOptions
_NANOSECONDS = {"normal": 1.0, "uniform": 0.2, "divide": 0.3, "sqrt": 0.5, "sample": 40.0, "lookup": 0.5}
_NANOSECONDS |= dict.fromkeys(("exp", "expm1", "moderate_exp", "log", "log1p", "tanh"), 1.0)
_NANOSECONDS |= dict.fromkeys(("sin", "cos", "tan", "arctan", "arctan2"), 1.5)
_NANOSECONDS |= dict.fromkeys(("power", "lgamma", "gamma", "erf", "erfc", "sinh", "cosh"), 15.0)
_OTHER_NANOSECONDS, _RESAMPLING_NANOSECONDS, _STEP_NANOSECONDS = 0.03, 2.0, 150.0
"""Rough costs for a particle, and for a step. They only size the batches and the plan."""


class FilterRuns(NamedTuple):
    """Arrays by replication. From its collapse on, a run has NaN estimates and an ESS of zero."""

    estimate: np.ndarray
    redraws: np.ndarray
    ess: np.ndarray
    log_likelihood: np.ndarray
    exhausted: np.ndarray
    status: np.ndarray
    log_predictive: np.ndarray
    cpu_seconds: float
    """For all of them, without compilation."""


@dataclass(frozen=True, eq=False)
class PreparedFilter:
    model_name: str
    program: Program
    options: FilterOptions
    functionals: tuple[str, ...]
    times: np.ndarray

    @property
    def threads(self) -> int:
        return getattr(self.options, "threads", 1)

    def bytes_needed(self, n_particles: int) -> int:
        """The working memory of a run: two clouds, the weights and the parents."""
        per_particle = 8 * (2 * self.program.n_rows + 1) + (8 if self.options.mixing else 4)
        blocks = Blocks.of(self.options.resampling, n_particles)
        for_threads = min(self.threads, blocks.number) * blocks.bytes_per_thread
        return capacity(self.options.resampling, n_particles) * per_particle + for_threads

    def estimated_seconds(self, n_particles: int) -> float:
        """Rough CPU time of one replication, without redraws."""
        schedule = self.program.schedule
        steps, reports, resamplings = len(schedule), schedule["reports"].sum(), schedule["resamples"].sum()
        counts = {
            KernelKind.PREDICT: steps,
            KernelKind.ESTIMATE: reports,
            KernelKind.MOVE: resamplings * self.options.move,
        }
        costs = {
            role: sum(
                _NANOSECONDS.get(data.split(":")[0] if op == "symbol" else op, _OTHER_NANOSECONDS)
                for op, _, data in plan.graph.rows
            )
            for (role, stage), (plan, _) in self.program.kernels.items()
            if stage != Stage.START
        }
        per_particle = sum(cost * counts.get(role, resamplings) for role, cost in costs.items())
        per_particle += _RESAMPLING_NANOSECONDS * resamplings
        return float(1e-9 * (per_particle * n_particles + _STEP_NANOSECONDS * steps))

    def run(
        self, n_particles: int, replications: Sequence[int] | np.ndarray, *, seed: int = 0, record: int = 0
    ) -> FilterRuns:
        from pfcore.compiler.kernels.running import run_prepared

        indices = np.asarray(replications, np.int64)
        outputs, seconds = run_prepared(self, int(n_particles), indices, seed, record)
        return FilterRuns(
            **outputs, log_likelihood=outputs["log_predictive"].sum(axis=1), cpu_seconds=seconds
        )


_COMPILED = {
    "algorithm", "backend", "parameters", "threshold", "threshold_on", "max_redraws", "resampling",
    "ess_threshold", "proposal", "mixing", "move", "alpha", "beta", "steps", "correction_interval", "threads",
}  # fmt: skip


def why_not_compiled(options: FilterOptions) -> str | None:
    """The option that has no compiled form, if there is one."""
    if options.resampling not in COMPILED_SCHEMES:
        return f"resampling: {options.resampling}"
    return next((name for name in options.changed() if name not in _COMPILED), None)


def prepare_filter(
    traced: TracedModel | TracedDiffusion,
    record: Record,
    functionals: Sequence[Functional],
    options: FilterOptions,
) -> PreparedFilter:
    """The kernels of a filter whose options are checked. Nothing is compiled yet."""
    if isinstance(traced, TracedModel):
        program = discrete_program(traced, record, functionals, options)
    else:
        assert record.clock is not None
        program = continuous_program(traced, record.observations, functionals, options, record.clock)
    return PreparedFilter(
        traced.name, program, options, tuple(item.text for item in functionals), record.report_times
    )
