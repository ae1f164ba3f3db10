"""Sequential quasi-Monte Carlo: the plain or guided filter, with quasi-random points for its noise."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pydantic import field_validator

from pfcore.algorithms.particle.algorithm import ParticleFamily
from pfcore.algorithms.particle.filters import ParticleFilter
from pfcore.algorithms.particle.options import (
    CONTINUOUS_ONLY,
    FilterOptions,
    OptionsWithReasons,
    refuse_misfits,
)
from pfcore.algorithms.protocol import Cost, Options
from pfcore.backends.loading import LoadedModel
from pfcore.compiler.sqmc import KEY_BITS, ModelMaps
from pfcore.engines.feynman_kac import Design, Policy
from pfcore.engines.protocol import Engine
from pfcore.engines.quasi import INVERTIBLE, QuasiRandom, SobolDraws
from pfcore.errors import ModelError, PfcoreError, suggest
from pfcore.models.base import ArrayModel
from pfcore.models.record import Record
from pfcore.theory import Theory, belief_biases

# Rough seconds beyond the bootstrap filter's, as (for a row, for each particle): in NumPy, and compiled.
_SORT, _HILBERT, _UNIFORM, _QUANTILE = (5e-4, 8e-8), (5e-4, 8e-8), (6e-5, 6e-8), (1e-4, 1e-6)
_COMPILED = (2e-7, 4e-9), (0.0, 8e-9), (0.0, 3e-9), (0.0, 0.0)

MAX_UNIFORMS = 256
"""The limit on the uniforms of one particle in one step.

Even far below this limit, no N that fits in memory spreads the points evenly.
"""

_MOST_COMPILED_UNIFORMS = 1024
"""The limit on the uniforms in all the kernels of a filter. Compilation takes time in proportion to them."""

_PROPOSALS = ("bootstrap", "guided")
_REASONS = {
    **dict.fromkeys(
        ("threshold", "threshold_on", "max_redraws"),
        "redraws have no theory when a step's particles come from one set of points",
    ),
    **dict.fromkeys(CONTINUOUS_ONLY, "that applies in continuous time only"),
    "resampling": "it chooses parents by the first coordinate of its points, and by no other scheme",
    "ess_threshold": "it resamples at every step, since that is what pairs particles with points",
    "mixing": "parents swapped at random have no theory, and undo the order of the particles",
    "move": "a Metropolis move has no theory here, and its independent draws undo the gain",
    "jitter": "jitter has no theory here, and its independent draws undo the gain",
    "variance": "the estimate from the family tree needs independent draws; use the spread of replications",
    "smoother": "the smoothers' theory is for independent draws",
    "estimate": "the resampled particles exist only as the parents of the next step",
    "marginalise": "the particles are put in order by their states, and a marginalised one is a law",
    "threads": "a run has one thread; replications still run side by side",
}


class SqmcOptions(OptionsWithReasons):
    proposal: str = "bootstrap"

    reasons: ClassVar[Mapping[str, str]] = _REASONS

    @field_validator("proposal")
    @classmethod
    def _is_a_choice(cls, value: str) -> str:
        if value == "auxiliary":
            raise ValueError("sqmc has no auxiliary form, and would ignore the lookahead; use guided")
        if value not in _PROPOSALS:
            raise ValueError(f'unknown value "{value}"; {suggest(value, _PROPOSALS)}')
        return value


class SequentialQuasiMonteCarlo(ParticleFamily):
    name: ClassVar[str] = "sqmc"
    options_type: ClassVar[type[Options]] = SqmcOptions

    def refuse_misfits(self) -> None:
        refuse_untraced(self.model)
        refuse_misfits(FilterOptions(proposal=self.options.proposal), self.model, len(self.sample))
        refuse_maps(self._maps, self.sample)

    def why_not_compiled(self) -> str | None:
        return why_not_compiled(self._maps, self.sample)

    def theory(self) -> Theory:
        return Theory(
            faster=True,
            weights=None if self.wrong_parameters else self.options.proposal,
            likelihood="biased" if self.wrong_parameters else "unbiased",
            biases=belief_biases(self.wrong_parameters),
        )

    def design(self, record: Record) -> Design:
        laws = [self._maps.of(*key) for key in self._maps.needed_for(record)]
        may_grow = self.is_open_ended and self.model.traced.max_dt
        points = QuasiRandom(
            self._maps, MAX_UNIFORMS if may_grow else max(len(law.is_normal) for law in laws)
        )
        fk = ParticleFilter(self.model.dimension, self.formulas, guided=self._maps.guided)
        return self.designed(fk, Policy("stratified"))._replace(points=points)

    def engine(self, record: Record, n_particles: int, with_lineage: bool = False) -> Engine:
        refuse_maps(self._maps, record)  # Its times may need more sub-steps than the sample's.
        return super().engine(record, n_particles, with_lineage)

    def design_key(self, record: Record) -> Any:
        return int(self._maps.substeps(record).max())

    def noise(self, design: Design, record: Record, n_particles: int) -> SobolDraws:
        return SobolDraws(self.model, design.points, record, n_particles)

    def numpy_cost(self, n_particles: int) -> Cost:
        seconds, size = self.model.numpy_cost(n_particles)
        uniforms = self.design(self.sample).points.most_uniforms
        return Cost(
            len(self.sample) * len(self._maps.movers) * seconds,
            size + 8 * n_particles * (6 + 4 * len(self._maps.components_that_matter()) + 6 * uniforms),
        )

    def cost(self, n_particles: int) -> Cost:
        cost, maps = super().cost(n_particles), self._maps
        counts, rows = np.unique(maps.substeps(self.sample), return_counts=True)
        laws = [maps.of(maps.movers[-1], count) for count in counts]
        draws = np.average([(len(law.variates), len(law.sampled)) for law in laws], axis=0, weights=rows)
        prices = _COMPILED if self.backend == "compiled" else (_SORT, _HILBERT, _UNIFORM, _QUANTILE)
        amounts = 1, len(maps.components_that_matter()) > 1, *draws
        more = sum(
            count * (fixed + each * n_particles) for (fixed, each), count in zip(prices, amounts, strict=True)
        )
        return cost._replace(seconds=cost.seconds + float(len(self.sample) * more))

    @cached_property
    def _maps(self) -> ModelMaps:
        return ModelMaps(self.model.traced, guided=self.options.proposal == "guided")


def _refusal(reason: str) -> PfcoreError:
    return PfcoreError(f"algorithm: sqmc {reason}")


def refuse_untraced(model: LoadedModel) -> None:
    if model.traced is None:
        cause = (
            f"an ArrayModel such as {model.name} makes its own draws; write it as a Model"
            if isinstance(model.model, ArrayModel)
            else f"{model.name} runs only as plain Python: {model.obstacle}"
        )
        raise _refusal(f"needs each draw as a map of a fixed number of uniforms, and {cause}")


def refuse_maps(maps: ModelMaps, record: Record) -> None:
    if (axes := len(maps.components_that_matter())) > KEY_BITS:
        raise _refusal(
            f"orders particles by at most {KEY_BITS} components, and the next state of {maps.traced.name} "
            f"depends on {axes}; in so many dimensions it gains nothing"
        )
    for method, substeps in maps.needed_for(record):
        label = maps.traced.labels[method]
        try:
            law = maps.of(method, substeps)
        except ModelError as error:
            raise _refusal(f"needs a small, fixed number of draws, unlike {label}: {error}") from None
        if rejected := sorted({expr.data for expr in law.sampled} - set(INVERTIBLE)):
            raise _refusal(
                f"draws by inverse distribution functions, and {label} makes a draw by rejection "
                f"({rejected[0].replace('_', ' ').title()})"
            )
        if len(law.variates) > MAX_UNIFORMS:
            raise _refusal(
                f"takes at most {MAX_UNIFORMS} draws for a particle and a row, and {label} makes "
                f"{len(law.variates)}{f' in {substeps} sub-steps' * (substeps > 1)}; "
                "in so many dimensions it gains nothing"
            )


def why_not_compiled(maps: ModelMaps, record: Record) -> str | None:
    laws = [maps.of(*key) for key in maps.needed_for(record)]
    if any(expr.data == "gamma" for law in laws for expr in law.sampled):
        return "sqmc with gamma draws"  # The compiled sampler rejects, and so is no quantile.
    if sum(len(law.variates) for law in laws) > _MOST_COMPILED_UNIFORMS:
        return "sqmc with so many different numbers of sub-steps"
    return None
