"""A particle filter on the compiled kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfcore.algorithms.particle.options import FilterOptions
from pfcore.algorithms.protocol import Cost, Runs
from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.kernels.prepared import PreparedFilter, prepare_filter
from pfcore.models.record import Record


class CompiledFilter:
    def __init__(
        self, traced: Any, sample: Record, functionals: Sequence[Functional], options: FilterOptions
    ) -> None:
        self._traced, self._sample, self._functionals, self._options = traced, sample, functionals, options
        self._last: tuple[Record, PreparedFilter] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def _prepared(self, record: Record) -> PreparedFilter:
        if (last := self._last) and last[0] is record:
            return last[1]
        prepared = prepare_filter(self._traced, record, self._functionals, self._options)
        self._last = record, prepared
        return prepared

    def cost(self, n_particles: int) -> Cost:
        prepared = self._prepared(self._sample)
        return Cost(prepared.estimated_seconds(n_particles), prepared.bytes_needed(n_particles))

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        runs = self._prepared(record).run(n_particles, replications, seed=seed, record=record.number)
        values = {name: value for name, value in runs._asdict().items() if value is not None}
        return Runs(values, values.pop("cpu_seconds"))
