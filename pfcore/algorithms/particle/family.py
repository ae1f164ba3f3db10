"""What the particle filters in discrete and in continuous time share: two backends behind one Algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from pfcore.algorithms.backend import choose_backend, fingerprint_of
from pfcore.algorithms.particle.compiled import CompiledFilter
from pfcore.algorithms.particle.options import FilterOptions
from pfcore.algorithms.protocol import Cost, Options, Problem, Runs
from pfcore.algorithms.replicating import Report, replicate
from pfcore.compiler.kernels.prepared import why_not_compiled
from pfcore.models.record import Record
from pfcore.variables import REPLICATIONS


class ParticleFamily(ABC):
    name: ClassVar[str] = "particle"
    options_type: ClassVar[type[Options]] = FilterOptions

    def __init__(self, problem: Problem, options: FilterOptions) -> None:
        self.model, self.functionals, self.options = problem.model, problem.functionals, options
        self.wrong_parameters = problem.wrong_parameters
        self.outputs = (*REPLICATIONS, *["estimate_variance"] * (options.variance is not None))
        self.refuse_misfits(problem.sample)
        self.backend = choose_backend(self.model, options, why_not_compiled(options))
        self.holds_gil = self.backend == "numpy"
        self._compiled = (
            None
            if self.holds_gil
            else CompiledFilter(self.model.traced, problem.sample, self.functionals, options)
        )
        self._costs: dict[int, Cost] = {}

    @abstractmethod
    def refuse_misfits(self, sample: Record) -> None:
        """Raise if an option does not fit the model, the record or another option."""

    @abstractmethod
    def numpy_cost(self, n_particles: int) -> Cost: ...

    @abstractmethod
    def reports(self, space: Any, n_particles: int, rng: np.random.Generator) -> Iterator[Report]:
        """One run in NumPy."""

    def fingerprint(self) -> dict[str, Any]:
        code = {"model": self.model.fingerprint()} if self.model.stands_in else {}
        return fingerprint_of(self.options, self.backend) | code

    def cost(self, n_particles: int) -> Cost:
        if n_particles not in self._costs:
            self.options.alpha_at(n_particles)
            cost = self._compiled.cost(n_particles) if self._compiled else self.numpy_cost(n_particles)
            self._costs[n_particles] = cost._replace(is_firm=cost.is_firm and not self.options.threshold)
        return self._costs[n_particles]

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        if self._compiled:
            return self._compiled.run(record, n_particles, replications, seed)
        space = self.model.on(record)
        return replicate(
            lambda rng: self.reports(space, n_particles, rng), self, record, n_particles, replications, seed
        )
