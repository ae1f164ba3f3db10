"""Crisan and Li's generalised particle filter."""

from pfcore.algorithms.particle.discrete import ParticleFilter
from pfcore.algorithms.particle.options import DISCRETE_ONLY
from pfcore.backends.loading import LoadedModel
from pfcore.errors import PfcoreError
from pfcore.models import Diffusion
from pfcore.theory import Theory, particle_theory


class GeneralisedParticleFilter(ParticleFilter):
    @staticmethod
    def serves(model: LoadedModel) -> bool:
        return isinstance(model.model, Diffusion)

    def _check(self) -> None:
        for option in DISCRETE_ONLY:
            if option in self.options.changed():
                raise PfcoreError(
                    f"{option}: applies in discrete time only, and {self.laws.name} is a Diffusion"
                )

    def theory(self) -> Theory:
        return particle_theory(self.options.changed(), self._wrong, continuous=True)
