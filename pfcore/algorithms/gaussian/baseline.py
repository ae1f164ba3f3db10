"""What the extended, unscented and ensemble Kalman filters share as Algorithms."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from pfcore.algorithms.backend import choose_backend, fingerprint_of
from pfcore.algorithms.protocol import Options, Problem, Runs
from pfcore.backends.loading import LoadedModel
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.theory import Theory, belief_biases
from pfcore.validation import Number
from pfcore.variables import REPLICATIONS


class InflatedOptions(Options):
    inflation: Number = Field(1.0, gt=0, description="A factor on the predicted spread, before each update.")


class Baseline:
    name: ClassVar[str]
    uses_particles: ClassVar[bool]
    holds_gil, outputs = True, tuple(REPLICATIONS)

    @staticmethod
    def serves(model: LoadedModel) -> bool:
        return not model.is_diffusion

    def __init__(self, problem: Problem, options: Any) -> None:
        self.model, self.functionals, self.options = problem.model, problem.functionals, options
        self.inflation: float = getattr(options, "inflation", 1.0)
        self.steps, self._wrong = len(problem.sample), problem.wrong_parameters
        if self.model.provides("discrete_state"):
            raise self.refusal(
                f"moves the state continuously, and the state of {self.model.name} holds whole numbers"
            )
        if not self.model.provides("observe"):
            raise self.refusal(f"must predict the observation, so it needs {self.model.wanting('observe')}")
        self.backend = choose_backend(self.model, options, self.name)

    def refusal(self, reason: str) -> PfcoreError:
        return PfcoreError(f"algorithm: {self.name} {reason}")

    def fingerprint(self) -> dict[str, Any]:
        return fingerprint_of(self.options, self.backend)

    def theory(self) -> Theory:
        biases = [*belief_biases(self._wrong), ("its Gaussian approximation", "use a particle filter")]
        biases += [("the inflation", "set it to 1")] * (self.inflation != 1)
        return Theory(
            uses_particles=self.uses_particles, baseline=True, likelihood="biased", biases=tuple(biases)
        )

    def rehearse(self, record: Record, n_particles: int, seed: int) -> None:
        """Whether the model has a law wherever this filter looks shows only in a run."""
        self.run(record, n_particles, np.arange(1), seed)

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        raise NotImplementedError
