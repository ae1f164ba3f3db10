"""A filter, checked against its model and record, as plain data that can travel to a worker."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.kernels.continuous import continuous_program
from pfcore.compiler.kernels.costs import RunCost, run_cost
from pfcore.compiler.kernels.discrete import discrete_program
from pfcore.compiler.kernels.program import Program
from pfcore.compiler.kernels.resampling import COMPILED_SCHEMES
from pfcore.compiler.kernels.workspace import Blocks, bytes_per_particle, capacity
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel
from pfcore.models.record import Record

if TYPE_CHECKING:
    from pfcore.algorithms.particle.options import FilterOptions

_COMPILED = {
    "algorithm", "backend", "parameters", "threads", "threshold", "threshold_on", "max_redraws", "resampling",
    "ess_threshold", "proposal", "mixing", "move", "jitter", "estimate", "variance", "smoother",
    "alpha", "beta", "steps", "correction_interval",
}  # fmt: skip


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
    estimate_variance: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class PreparedFilter:
    program: Program
    options: FilterOptions

    def bytes_needed(self, n_particles: int) -> int:
        """The working memory of a run."""
        scheme, per_particle = (
            self.options.resampling,
            bytes_per_particle(self.program, bool(self.options.mixing)),
        )
        blocks = Blocks.of(scheme, n_particles)
        for_threads = min(self.options.threads, blocks.number) * blocks.bytes_per_thread
        return capacity(scheme, n_particles) * per_particle + for_threads

    def estimated_seconds(self, n_particles: int) -> float:
        """The CPU time of one replication without redraws, to within a factor of about two."""
        return self._cost.seconds(n_particles)

    @cached_property
    def _cost(self) -> RunCost:
        return run_cost(self.program, self.options.resampling, self.options.move, bool(self.options.mixing))

    def run(
        self, n_particles: int, replications: Sequence[int] | np.ndarray, *, seed: int = 0, record: int = 0
    ) -> FilterRuns:
        from pfcore.compiler.kernels.running import run_program

        outputs, seconds = run_program(
            self.program,
            self.options,
            int(n_particles),
            np.asarray(replications, np.int64),
            seed=seed,
            record=record,
            seconds_each=self.estimated_seconds(n_particles),
        )
        return FilterRuns(
            **outputs, log_likelihood=outputs["log_predictive"].sum(axis=1), cpu_seconds=seconds
        )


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
        return PreparedFilter(discrete_program(traced, record, functionals, options), options)
    assert record.clock is not None
    return PreparedFilter(
        continuous_program(traced, record.observations, functionals, options, record.clock), options
    )
