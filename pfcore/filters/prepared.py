"""A filter, checked against its model and record, as plain data that can travel to a worker."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfcore.errors import ModelError, PfcoreError
from pfcore.filters.continuous import continuous_program
from pfcore.filters.discrete import discrete_program
from pfcore.filters.options import CONTINUOUS_ONLY, DISCRETE_ONLY, FilterOptions
from pfcore.filters.program import Program, Role, Stage
from pfcore.models.base import Parametrised, with_parameters
from pfcore.models.clock import Clock
from pfcore.models.functionals import parse_functionals
from pfcore.models.laws import DiffusionLaws, Laws, trace_model
from pfcore.simd.memory import padded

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


def capacity(scheme: str, n_particles: int) -> int:
    """The length of a row. A branching population passes N + 10 sqrt(N) + 64 with probability below 1e-21."""
    return padded(n_particles + (10 * math.isqrt(n_particles) + 74 if scheme == "branching" else 0))


@dataclass(frozen=True, eq=False)
class PreparedFilter:
    model_name: str
    program: Program
    options: FilterOptions
    functionals: tuple[str, ...]
    times: np.ndarray

    def bytes_needed(self, n_particles: int) -> int:
        """The working memory of a run: two clouds, the weights and the parents."""
        per_particle = 8 * (2 * self.program.n_rows + 1) + (8 if self.options.mixing else 4)
        return capacity(self.options.resampling, n_particles) * per_particle

    def estimated_seconds(self, n_particles: int) -> float:
        """Rough CPU time of one replication, without redraws."""
        schedule = self.program.schedule
        steps, reports, resamplings = len(schedule), schedule["reports"].sum(), schedule["resamples"].sum()
        counts = {Role.PREDICT: steps, Role.ESTIMATE: reports, Role.MOVE: resamplings * self.options.move}
        costs = {
            role: sum(
                _NANOSECONDS.get(data.split(":")[0] if op == "symbol" else op, _OTHER_NANOSECONDS)
                for op, _, data in plan.graph.rows
            )
            for (stage, role), (plan, _) in self.program.passes.items()
            if stage != Stage.START
        }
        per_particle = sum(cost * counts.get(role, resamplings) for role, cost in costs.items())
        per_particle += _RESAMPLING_NANOSECONDS * resamplings
        return float(1e-9 * (per_particle * n_particles + _STEP_NANOSECONDS * steps))

    def run(
        self, n_particles: int, replications: Sequence[int] | np.ndarray, *, seed: int = 0, record: int = 0
    ) -> FilterRuns:
        from pfcore.filters.running import run_prepared

        return run_prepared(self, int(n_particles), np.asarray(replications, np.int64), seed, record)


def prepare_filter(
    model: Parametrised,
    observations: np.ndarray,
    functionals: Iterable[str] | None,
    options: FilterOptions,
    clock: Clock | None = None,
) -> PreparedFilter:
    """Check everything, and compile nothing. `observations` is (time, channel)."""
    laws = _believed_laws(model, options)
    if observations.shape[1] != laws.channels:
        method = "observation" if isinstance(laws, Laws) else "sensor"
        raise ModelError(
            f"{laws.name}.{method} describes {laws.channels} channel{'s' * (laws.channels > 1)}, "
            f"but the record has {observations.shape[1]}"
        )
    parsed = parse_functionals(functionals, laws)
    if isinstance(laws, Laws):
        _refuse(options, CONTINUOUS_ONLY, f"applies in continuous time only, and {laws.name} is no Diffusion")
        needed = {"guided": "proposal", "auxiliary": "lookahead"}.get(options.proposal)
        if needed and getattr(laws, needed) is None:
            raise ModelError(
                f'proposal: "{options.proposal}" needs {laws.name} to have `def {needed}(self, x, y, t)`'
            )
        program, times = (
            discrete_program(laws, observations, parsed, options),
            np.arange(1, len(observations) + 1),
        )
    else:
        assert clock is not None
        _refuse(options, DISCRETE_ONLY, f"applies in discrete time only, and {laws.name} is a Diffusion")
        program, times = continuous_program(laws, observations, parsed, options, clock), clock.times
    return PreparedFilter(laws.name, program, options, tuple(item.text for item in parsed), times)


def _believed_laws(model: Parametrised, options: FilterOptions) -> Laws | DiffusionLaws:
    laws = trace_model(model)
    if not options.parameters:
        return laws
    try:
        believed = trace_model(with_parameters(model, options.parameters))
    except PfcoreError as error:
        raise type(error)(f"parameters.{error}") from None
    if believed.dimension != laws.dimension:
        raise PfcoreError(
            f"parameters: they change the state's dimension from {laws.dimension} to {believed.dimension}"
        )
    return believed


def _refuse(options: FilterOptions, names: Iterable[str], problem: str) -> None:
    if name := next(filter(options.changes, names), None):
        raise PfcoreError(f"{name}: {problem}")
