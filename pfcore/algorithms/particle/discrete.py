"""The particle filter in discrete time, as an Algorithm."""

from collections.abc import Iterator

import numpy as np

from pfcore.algorithms.particle import genealogy, smoothers
from pfcore.algorithms.particle.estimators import Estimator, FilterMean
from pfcore.algorithms.particle.family import ParticleFamily
from pfcore.algorithms.particle.refusals import refuse_misfits
from pfcore.algorithms.particle.steps import Recursion
from pfcore.algorithms.protocol import Cost
from pfcore.algorithms.replicating import Report, finite_estimate
from pfcore.backends.loading import LoadedModel
from pfcore.backends.state_space import DensityStateSpace
from pfcore.models.record import Record
from pfcore.resampling import SCHEMES
from pfcore.theory import Theory, particle_theory


class ParticleFilter(ParticleFamily):
    @staticmethod
    def serves(model: LoadedModel) -> bool:
        return not model.is_diffusion

    def refuse_misfits(self, sample: Record) -> None:
        refuse_misfits(self.options, self.model, len(sample))
        self._steps = len(sample)

    def theory(self) -> Theory:
        unbiased = SCHEMES[self.options.resampling].unbiased
        return particle_theory(self.options.changed(), self.wrong_parameters, unbiased_resampling=unbiased)

    def numpy_cost(self, n_particles: int) -> Cost:
        options = self.options
        draws = 1 + options.move + (options.proposal != "bootstrap") + 2 * (options.smoother == "paris")
        lag = options.smoother["lag"] if isinstance(options.smoother, dict) else options.variance
        kept = min(self._steps, lag if isinstance(lag, int) else 20 * (lag == "adaptive")) * len(
            self.functionals
        )
        seconds, size = self.model.numpy_cost(n_particles)
        return Cost(
            self._steps * (draws * seconds + kept * (3e-6 + 4e-9 * n_particles)),
            size + 16 * kept * n_particles,
            self.model.traced is not None,
        )

    def reports(
        self, space: DensityStateSpace, n_particles: int, rng: np.random.Generator
    ) -> Iterator[Report]:
        guided = self.options.proposal != "bootstrap" and self.model.provides("proposal")
        estimator = self._estimator(space, n_particles, rng)
        for step in Recursion(space, self.options, guided, n_particles, rng).steps():
            report: Report = {"redraws": step.redraws, "exhausted": step.exhausted}
            if step.log_predictive > -np.inf:
                report |= estimator(step) | {"ess": step.weighted.ess, "log_predictive": step.log_predictive}
                finite_estimate(report["estimate"], self.functionals, space.rows.t[step.row])
            yield report

    def _estimator(self, space: DensityStateSpace, n_particles: int, rng: np.random.Generator) -> Estimator:
        functionals = self.functionals
        match self.options.smoother, self.options.variance:
            case "path", _:
                return smoothers.PathSmoother(functionals)
            case "paris", _:
                # A stream of its own leaves the particles those of the filter without a smoother.
                return smoothers.Paris(functionals, space, self.model.provides("x_previous"), rng.spawn(1)[0])
            case {"lag": lag}, _:
                return smoothers.FixedLagSmoother(functionals, lag)
            case _, "adaptive":
                return genealogy.AdaptiveLag(functionals)
            case _, "chan_lai":
                return genealogy.ChanLai(functionals, n_particles)
            case _, int(lag):
                return genealogy.FixedLag(functionals, lag)
        return FilterMean(functionals, resampled=self.options.estimate == "resampled")
