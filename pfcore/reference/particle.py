"""The `particle` reference: independent runs far above the ladder, pooled, with their standard error."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import load_model
from pfcore.errors import ModelError, PfcoreError
from pfcore.limits import MAX_REPLICATIONS
from pfcore.models import Diffusion, Model
from pfcore.models.clock import Clock
from pfcore.models.record import Record
from pfcore.reference.quadrature import log_sum
from pfcore.reference.result import Exact, rounding
from pfcore.variables import Status

_RUNS = 32
_ABOVE_THE_LADDER = 16
_PARTICLES = 2**14, 2**21  # the least and the most in one run
_CONFIDENCE = 0.999
_FINER_STEPS, _MIN_STEPS = 8, 512


class Pool(NamedTuple):
    n_particles: int
    runs: int
    steps: int | None  # Euler steps, for a diffusion


def pool_for(largest: int, clock: Clock | None, finest_steps: int = 0) -> Pool:
    """A pool fit to judge filters of up to `largest` particles and `finest_steps` Euler steps."""
    wanted = _ABOVE_THE_LADDER * largest
    n_particles = max(min(max(wanted, _PARTICLES[0]), _PARTICLES[1]), largest)
    steps = None
    if clock is not None:
        enough = min(max(_FINER_STEPS * finest_steps, _MIN_STEPS), clock.steps)
        steps = min(count for count in _step_counts(clock) if count >= enough)
    return Pool(n_particles, _RUNS * math.ceil(wanted / n_particles), steps)


def _step_counts(clock: Clock) -> list[int]:
    """The numbers of steps that divide the record and land on every report."""
    per_report = clock.steps // clock.n_reports
    small = [count for count in range(1, math.isqrt(per_report) + 1) if per_report % count == 0]
    return sorted({clock.n_reports * count for count in (*small, *(per_report // count for count in small))})


class PooledFilter(NamedTuple):
    model: Model | Diffusion
    functionals: Sequence[str]
    clock: Clock | None
    pool: Pool
    seed: int
    threads: int

    def run(self, observations: np.ndarray, record: int) -> Exact:
        fine, clock = self.pool.steps, self.clock
        if clock is None or fine is None:
            return self._pooled(observations, record, None, None, 0)
        # Euler's bias is proportional to the step, so a second pool on other steps measures it.
        coarser = [count for count in _step_counts(clock) if 3 * count <= fine]
        if coarser:
            coarse = coarser[-1]
        else:
            coarse, fine = fine, 4 * clock.steps
            observations, clock = (
                np.repeat(observations / 4, 4, axis=0),
                clock.model_copy(update={"steps": fine}),
            )
        result = self._pooled(observations, record, clock, fine, 0)
        other = self._pooled(observations, record, clock, coarse, self.pool.runs)
        bias = np.abs(result.expectation - other.expectation) / (fine / coarse - 1)
        # The gap between two Euler schemes on one path is itself random, and may be small by chance.
        return result._replace(error_bound=result.error_bound + 2 * np.maximum(bias, bias.mean(axis=0)))

    def _pooled(
        self, observations: np.ndarray, record: int, clock: Clock | None, steps: int | None, first: int
    ) -> Exact:
        from scipy.special import stdtrit

        squares = [f"({text}\n)**2" for text in self.functionals]
        options = read_options(
            {"resampling": "systematic"} if clock is None else {"resampling": "tree", "steps": steps}
        )
        data = Record(observations, clock=clock, number=record)
        algorithm = make_algorithm(load_model(self.model, data), data, [*self.functionals, *squares], options)

        def one_run(index: int) -> tuple[np.ndarray, np.ndarray, bool]:
            # No study has these replications, so the reference shares no stream with what it judges.
            replication = MAX_REPLICATIONS + first + index
            runs = algorithm.run(data, self.pool.n_particles, np.array([replication]), self.seed).values
            return runs["estimate"][0], runs["log_predictive"][0], runs["status"][0] == Status.OK

        executor = ThreadPoolExecutor(self.threads)
        try:
            estimates, log_predictive, survived = map(
                np.array, zip(*executor.map(one_run, range(self.pool.runs)), strict=True)
            )
        except ModelError as error:
            raise ModelError(f"reference: {error}") from None
        finally:
            executor.shutdown(cancel_futures=True)
        if (count := survived.sum()) < self.pool.runs / 2:
            raise PfcoreError(
                f"reference: {self.pool.runs - count} of its {self.pool.runs} runs collapsed, each with "
                f"{self.pool.n_particles} particles; check that the model can explain the record"
            )
        values, squared = np.split(estimates[survived], 2, axis=2)
        mean = values.mean(axis=0)
        if not (finite := np.isfinite(mean).all(axis=0)).all():
            text = self.functionals[finite.argmin()]
            raise PfcoreError(f'functionals: "{text:.80}" is not finite where the filter has mass')
        sd = np.sqrt(np.maximum(squared.mean(axis=0) - mean * mean, 0.0))
        bound = stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * values.std(axis=0, ddof=1) / np.sqrt(count)
        return Exact(
            mean, sd, bound + rounding(mean, sd), log_sum(log_predictive[survived], axis=0) - np.log(count)
        )
