"""Sequential quasi-Monte Carlo on the particle filter's own kernels, as plain data. Nothing here compiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.kernels.costs import RunCost, run_cost
from pfcore.compiler.kernels.discrete import discrete_program
from pfcore.compiler.kernels.program import Kernel, KernelKind, Stage
from pfcore.compiler.llvm.memory import LANES, padded
from pfcore.compiler.sqmc.maps import ModelMaps
from pfcore.compiler.sqmc.sobol import sequence_bits
from pfcore.models.record import Record

if TYPE_CHECKING:
    from pfcore.algorithms.particle.options import FilterOptions

_SORT_NANOSECONDS, _HILBERT_NANOSECONDS, _UNIFORM_NANOSECONDS, _STEP_NANOSECONDS = 4.0, 8.0, 3.0, 200.0
"""Beyond the stratified filter's: for a particle, and for a step."""


class PreparedSqmc:
    """`options` are those of the particle filter that has the same weights."""

    def __init__(
        self, maps: ModelMaps, record: Record, functionals: Sequence[Functional], options: FilterOptions
    ) -> None:
        self.dimension, self.sorted_by = maps.traced.dimension, maps.components_that_matter()
        substeps = maps.substeps(record)
        substeps = np.concatenate([substeps[:1], substeps])  # by step, of which the first draws x_0
        programs = {
            count: discrete_program(maps.as_model(count), record, functionals, options)
            for count in np.unique(substeps).tolist()
        }
        #: Its schedule and record serve every number of sub-steps.
        self.program = programs[substeps[0]]
        #: The one that weighs, and then those that move.
        self.kernels: list[Kernel] = [self.program.kernels[KernelKind.ESTIMATE, Stage.ANY]]
        self.kernel_of_step = np.zeros(len(substeps), np.int32)
        methods = {Stage.OBSERVED: maps.movers[-1], Stage.GAP: "transition"}
        methods[Stage.FIRST if maps.traced.observe_initial else Stage.START] = "initial"
        kinds: list[Sequence[bool]] = [()]
        for count, program in programs.items():
            for stage in map(Stage, np.unique(program.schedule["stage"][substeps == count])):
                self.kernel_of_step[(program.schedule["stage"] == stage) & (substeps == count)] = len(kinds)
                self.kernels.append(program.kernels[KernelKind.PREDICT, stage])
                kinds.append(maps.of(methods[stage], count).is_normal if stage in methods else ())
        #: For each kernel, how many uniforms it takes, and which of them it takes as normal quantiles.
        self.uniforms = np.array([len(kind) for kind in kinds], np.int64)
        self.is_normal = np.zeros((len(kinds), self.uniforms.max()), np.int8)
        for flags, kind in zip(self.is_normal, kinds, strict=True):
            flags[: len(kind)] = kind
        costs = [run_cost(program, "stratified", 0, False) for program in programs.values()]
        shares = [np.count_nonzero(substeps == count) for count in programs]
        self._kernels_cost = RunCost(*np.average(costs, axis=0, weights=shares))

    @property
    def n_rows(self) -> int:
        """Of a tile: the state, and then the variates."""
        return self.dimension + self.is_normal.shape[1]

    def seconds(self, n_particles: int) -> float:
        """The CPU time of one replication, to within a factor of about two."""
        each = _SORT_NANOSECONDS + _HILBERT_NANOSECONDS * (len(self.sorted_by) > 1)
        each += _UNIFORM_NANOSECONDS * self.uniforms[self.kernel_of_step].mean()
        more = 1e-9 * len(self.kernel_of_step) * (_STEP_NANOSECONDS + each * n_particles)
        return float(self._kernels_cost.seconds(n_particles) + more)

    def bytes_needed(self, n_particles: int) -> int:
        """Two clouds and the weights; the sort's indices; and its counts and the coarse Sobol points."""
        each = 8 * (2 * self.dimension + 1) + 4 * (len(self.sorted_by) + 3)
        each_cell = 4 + 4 * int(self.uniforms.max()) / LANES
        return int(each * padded(n_particles) + each_cell * 2 ** sequence_bits(n_particles))
