"""The particle filter in discrete time."""

from typing import Any

import numpy as np

from pfcore.algorithms.particle.options import CONTINUOUS_ONLY, FilterOptions
from pfcore.algorithms.protocol import Cost, Problem, Runs
from pfcore.backends.loading import LoadedModel
from pfcore.errors import ModelError, PfcoreError
from pfcore.models import Diffusion
from pfcore.models.record import Record
from pfcore.theory import Theory, particle_theory
from pfcore.variables import REPLICATIONS


class ParticleFilter:
    name = "particle"
    options_type = FilterOptions
    backend, outputs, holds_gil = "compiled", tuple(REPLICATIONS), False

    @staticmethod
    def serves(model: LoadedModel) -> bool:
        return not isinstance(model.model, Diffusion)

    def __init__(self, problem: Problem, options: FilterOptions) -> None:
        self.laws, self.options, self.functionals = problem.model.traced, options, problem.functionals
        self._wrong = problem.wrong_parameters
        self._check()
        self._sized = self._prepare(problem.sample)

    def _check(self) -> None:
        name = self.laws.name
        for option in CONTINUOUS_ONLY:
            if option in self.options.changed():
                raise PfcoreError(f"{option}: applies in continuous time only, and {name} is no Diffusion")
        needed = {"guided": "proposal", "auxiliary": "lookahead"}.get(self.options.proposal)
        if needed and getattr(self.laws, needed) is None:
            raise ModelError(
                f'proposal: "{self.options.proposal}" needs {name} to have `def {needed}(self, x, y, t)`'
            )

    def _prepare(self, record: Record) -> Any:
        from pfcore.compiler.kernels.prepared import prepare_filter

        return prepare_filter(self.laws, record, self.functionals, self.options)

    def fingerprint(self) -> dict[str, Any]:
        return self.options.changed()

    def cost(self, n_particles: int) -> Cost:
        self.options.alpha_at(n_particles)
        sized = self._sized
        return Cost(
            sized.estimated_seconds(n_particles),
            sized.bytes_needed(n_particles),
            self.options.threshold is None,
        )

    def theory(self) -> Theory:
        return particle_theory(self.options.changed(), self._wrong, continuous=False)

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        values = (
            self._prepare(record).run(n_particles, replications, seed=seed, record=record.number)._asdict()
        )
        return Runs(values, values.pop("cpu_seconds"))
