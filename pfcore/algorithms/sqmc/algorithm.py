"""Sequential quasi-Monte Carlo, as an Algorithm."""

import math
import time
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pfcore.algorithms.backend import choose_backend, fingerprint_of
from pfcore.algorithms.particle.options import FilterOptions
from pfcore.algorithms.particle.refusals import refuse_misfits
from pfcore.algorithms.protocol import Cost, Options, Problem, Runs
from pfcore.algorithms.replicating import collapsed_runs, finite_estimate, run_name, values_of, weighted_mean
from pfcore.algorithms.sqmc.options import SqmcOptions
from pfcore.algorithms.sqmc.points import PointSets
from pfcore.algorithms.sqmc.quantiles import MappedSpace
from pfcore.algorithms.sqmc.refusals import refuse_maps, refuse_untraced, why_not_compiled
from pfcore.algorithms.sqmc.steps import SqmcRecursion
from pfcore.backends.faults import during
from pfcore.backends.loading import LoadedModel
from pfcore.compiler.sqmc.maps import ModelMaps
from pfcore.compiler.sqmc.prepared import PreparedSqmc
from pfcore.compiler.sqmc.scrambling import run_keys
from pfcore.models.record import Record
from pfcore.theory import Theory, belief_biases
from pfcore.variables import REPLICATIONS, Status

# Rough seconds in NumPy beyond the bootstrap filter's, as (for a row, for each particle).
_STEP, _HILBERT, _UNIFORM, _QUANTILE = (5e-4, 8e-8), (5e-4, 8e-8), (6e-5, 6e-8), (1e-4, 1e-6)


class SequentialQuasiMonteCarlo:
    name: ClassVar[str] = "sqmc"
    options_type: ClassVar[type[Options]] = SqmcOptions
    outputs = tuple(REPLICATIONS)

    @staticmethod
    def serves(model: LoadedModel) -> bool:
        return not model.is_diffusion

    def __init__(self, problem: Problem, options: SqmcOptions) -> None:
        self.model, self.functionals, self.options = problem.model, problem.functionals, options
        self._sample, self._wrong = problem.sample, problem.wrong_parameters
        self._as_particle_filter = FilterOptions(proposal=options.proposal)
        refuse_untraced(self.model)
        refuse_misfits(self._as_particle_filter, self.model, len(self._sample))
        refuse_maps(self._maps, self._sample)
        self.backend = choose_backend(self.model, options, why_not_compiled(self._maps, self._sample))
        self.holds_gil = self.backend == "numpy"

    def __getstate__(self) -> dict[str, Any]:
        """Graphs are made again where they are needed, since pickle would follow them by recursion."""
        return {name: value for name, value in vars(self).items() if name not in ("_maps", "_prepared")}

    def fingerprint(self) -> dict[str, Any]:
        return fingerprint_of(self.options, self.backend)

    def theory(self) -> Theory:
        return Theory(
            faster=True,
            weights=None if self._wrong else self.options.proposal,
            likelihood="biased" if self._wrong else "unbiased",
            biases=belief_biases(self._wrong),
        )

    def cost(self, n_particles: int) -> Cost:
        if self.backend == "compiled":
            return Cost(self._prepared.seconds(n_particles), self._prepared.bytes_needed(n_particles))
        maps, (seconds, size) = self._maps, self.model.numpy_cost(n_particles)
        counts, rows = np.unique(maps.substeps(self._sample), return_counts=True)
        laws = [maps.of(maps.movers[-1], count) for count in counts]
        axes, draws = (
            len(maps.components_that_matter()),
            [(len(law.variates), len(law.sampled)) for law in laws],
        )
        uniforms, quantiles = np.average(draws, axis=0, weights=rows)
        parts = ((_STEP, 1), (_HILBERT, axes > 1), (_UNIFORM, uniforms), (_QUANTILE, quantiles))
        more = sum(count * (fixed + each * n_particles) for (fixed, each), count in parts)
        return Cost(
            float(len(self._sample) * (len(maps.movers) * seconds + more)),
            size + 8 * n_particles * (6 + 4 * axes + 6 * max(draws)[0]),
        )

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        values = collapsed_runs(len(replications), len(record), len(self.functionals), self.outputs)
        if record is not self._sample:  # its times may need more sub-steps
            refuse_maps(self._maps, record)
        fill = self._run_numpy if self.backend == "numpy" else self._run_compiled
        seconds = fill(record, int(n_particles), np.asarray(replications), seed, values)
        return Runs(values | {"log_likelihood": values["log_predictive"].sum(axis=1)}, seconds)

    @cached_property
    def _maps(self) -> ModelMaps:
        return ModelMaps(self.model.traced, guided=self.options.proposal == "guided")

    @cached_property
    def _prepared(self) -> PreparedSqmc:
        return self._prepared_for(self._sample)

    def _prepared_for(self, record: Record) -> PreparedSqmc:
        return PreparedSqmc(self._maps, record, self.functionals, self._as_particle_filter)

    def _run_compiled(
        self, record: Record, n: int, replications: np.ndarray, seed: int, values: dict[str, np.ndarray]
    ) -> float:
        from pfcore.compiler.sqmc.running import run_sqmc

        prepared = self._prepared if record is self._sample else self._prepared_for(record)
        return run_sqmc(prepared, n, replications, seed, record.number, values)

    def _run_numpy(
        self, record: Record, n: int, replications: np.ndarray, seed: int, values: dict[str, np.ndarray]
    ) -> float:
        space, draws = self.model.on(record), MappedSpace(self._maps, record)
        points, sorted_by = PointSets(n, draws.most_uniforms), self._maps.components_that_matter()
        recursion = SqmcRecursion(space, draws, points, self._maps.guided, sorted_by)
        started = time.thread_time()
        for run, key in enumerate(run_keys(seed, record.number, n, replications)):
            with during(run_name(replications[run], n, record)):
                for row, cloud in enumerate(recursion.clouds(key[:, None])):
                    estimate = weighted_mean(values_of(self.functionals, cloud.x), cloud.weights)
                    values["estimate"][run, row] = finite_estimate(
                        estimate, self.functionals, space.rows.t[row]
                    )
                    values["ess"][run, row] = cloud.ess
                    values["log_predictive"][run, row] = cloud.log_total - math.log(n)
                    if row == len(record) - 1:
                        values["status"][run] = Status.OK
        return time.thread_time() - started
