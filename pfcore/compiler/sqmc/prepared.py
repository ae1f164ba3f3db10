"""Sequential quasi-Monte Carlo on the particle filter's own kernels, as plain data. Nothing here compiles."""

from collections.abc import Mapping, Sequence

import numpy as np

from pfcore.compiler.kernels.costs import run_cost
from pfcore.compiler.kernels.program import KernelKind, Program, Stage
from pfcore.compiler.simd.memory import LANES, padded
from pfcore.compiler.sqmc.maps import UniformMap
from pfcore.compiler.sqmc.sobol import sequence_bits

_SORT_NANOSECONDS, _HILBERT_NANOSECONDS, _UNIFORM_NANOSECONDS, _STEP_NANOSECONDS = 4.0, 8.0, 3.0, 200.0
"""Beyond the stratified filter's: for a particle, and for a step."""


class PreparedSqmc:
    """`program` is that of a particle filter on a model whose laws are UniformMaps."""

    def __init__(self, program: Program, maps: Mapping[Stage, UniformMap], sorted_by: Sequence[int]) -> None:
        weighing = KernelKind.ESTIMATE, Stage.ANY
        kernels = {weighing: program.kernels[weighing]} | program.kernels
        self.dimension, self.sorted_by = program.n_rows, tuple(sorted_by)
        kinds = [maps[stage].is_normal if stage in maps else () for _, stage in kernels]
        #: For each kernel, how many uniforms it takes, and which of them it takes as normal quantiles.
        self.uniforms = np.array([len(kind) for kind in kinds])
        self.is_normal = np.zeros((len(kinds), self.uniforms.max()), np.int8)
        for flags, kind in zip(self.is_normal, kinds, strict=True):
            flags[: len(kind)] = kind
        #: The kernel that weighs comes first.
        self.program = program._replace(kernels=kernels, n_rows=self.dimension + int(self.uniforms.max()))
        self.kernel_of_step = np.zeros(len(program.schedule), np.int32)
        for position, (_, stage) in enumerate(kernels):
            self.kernel_of_step[program.schedule["stage"] == stage] = position
        self._kernels_cost = run_cost(program, "stratified", 0, False)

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
