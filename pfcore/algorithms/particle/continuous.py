"""Crisan and Li's generalised particle filter (their eq. 3.3), by Euler steps.

A particle is a Gaussian with a weight, a mean and a variance. With alpha = 0 it is a point.
"""

import math
from collections.abc import Iterator

import numpy as np

from pfcore.algorithms.particle.cloud import Cloud
from pfcore.algorithms.particle.family import ParticleFamily
from pfcore.algorithms.particle.options import CONTINUOUS_ONLY, IN_BOTH
from pfcore.algorithms.protocol import Cost
from pfcore.algorithms.replicating import Report, finite_estimate, weighted_mean
from pfcore.backends.faults import Fault, shown, usable_logs
from pfcore.backends.loading import LoadedModel
from pfcore.backends.state_space import DiffusionSpace
from pfcore.compiler.formulas.gaussian_means import gaussian_mean
from pfcore.compiler.tracing.graph import evaluate, symbol
from pfcore.errors import PfcoreError
from pfcore.models.euler_steps import euler_steps
from pfcore.models.record import Record
from pfcore.resampling import SCHEMES
from pfcore.theory import Theory, particle_theory

_MEAN, _VARIANCE = symbol("mean"), symbol("variance")


class GeneralisedParticleFilter(ParticleFamily):
    @staticmethod
    def serves(model: LoadedModel) -> bool:
        return model.is_diffusion

    def refuse_misfits(self, sample: Record) -> None:
        for name in self.options.changed():
            if name not in (*IN_BOTH, *CONTINUOUS_ONLY):
                raise PfcoreError(
                    f"{name}: applies in discrete time only, and {self.model.name} is a Diffusion"
                )
        if (scheme := self.options.resampling) not in ("tree", "multinomial"):
            raise PfcoreError(
                f'resampling: a diffusion is corrected by "tree" or "multinomial", not "{scheme}"'
            )
        assert sample.clock is not None
        self._steps = euler_steps(sample.clock, self.options.steps, self.options.correction_interval)

    def theory(self) -> Theory:
        return particle_theory(self.options.changed(), self.wrong_parameters, continuous=True)

    def numpy_cost(self, n_particles: int) -> Cost:
        seconds, size = self.model.numpy_cost(n_particles)
        return Cost(self._steps.count * seconds, size, self.model.traced is not None)

    def reports(self, space: DiffusionSpace, n_particles: int, rng: np.random.Generator) -> Iterator[Report]:
        n, clock, alpha = n_particles, space.record.clock, self.options.alpha_at(n_particles)
        assert clock is not None
        steps, dt = self._steps, self._steps.dt
        means = [
            gaussian_mean(item.expr, item.x[0], _MEAN, _VARIANCE if alpha else 0.0)
            for item in self.functionals
        ]
        newborn = np.full(n, alpha * (self.options.beta or 0.0))
        mean, variance, log_weights, log_mass = space.initial(n, rng)[0], newborn, np.zeros(n), 0.0
        for k, (dy, observed) in enumerate(steps.observed(space.record.observations, clock)):
            f, sigma, h = space.coefficients(mean, k * dt)
            # The exact solution of da = a h dY while h stands still; Euler's could turn negative.
            gain = usable_logs(
                h * (dy - 0.5 * observed * h), "a log-weight", f"{self.model.name}.sensor", k * dt
            )
            log_weights = log_weights + gain
            mean = self._finite(
                mean + f * dt + math.sqrt((1 - alpha) * dt) * sigma * rng.standard_normal(n), k * dt
            )
            variance = variance + alpha * dt * sigma * sigma
            reports, corrects = (k + 1) % steps.report_every == 0, (k + 1) % steps.correct_every == 0
            if not (reports or corrects):
                continue
            cloud = Cloud(mean[None], log_weights)
            if cloud.log_total == -math.inf:
                return
            log_mass += cloud.log_total - math.log(n)
            log_weights = log_weights - (cloud.log_total - math.log(n))
            if reports:
                values = np.array(
                    [np.broadcast_to(v, n) for v in evaluate(means, {_MEAN: mean, _VARIANCE: variance})]
                )
                estimate = finite_estimate(
                    weighted_mean(values, cloud.weights), self.functionals, (k + 1) * dt
                )
                yield {"estimate": estimate, "ess": cloud.ess, "log_predictive": log_mass}
                log_mass = 0.0
            if corrects:  # offspring start at one point of their parent's Gaussian
                points = mean + np.sqrt(variance) * rng.standard_normal(n) if alpha else mean
                mean = points[SCHEMES[self.options.resampling].draw(cloud.weights, n, rng)]
                variance, log_weights = newborn, np.zeros(n)

    def _finite(self, mean: np.ndarray, time: float) -> np.ndarray:
        if not np.isfinite(mean).all():
            problem = f"an Euler step gave {shown(mean[~np.isfinite(mean)][0])}; use more steps"
            raise Fault(f"{self.model.name}.drift", time, problem)
        return mean
