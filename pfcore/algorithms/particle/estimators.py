"""From the steps of one run to what it reports. An estimator sees every step, in order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from pfcore.algorithms.particle.steps import FilterStep
from pfcore.algorithms.replicating import Report, values_of, weighted_mean
from pfcore.compiler.formulas.functionals import Functional


class Estimator(Protocol):
    def __call__(self, step: FilterStep) -> Report: ...


@dataclass
class FilterMean:
    """The sum of W_i phi(x_i), before or after resampling."""

    functionals: Sequence[Functional]
    resampled: bool = False

    def __call__(self, step: FilterStep) -> Report:
        # A branching population that has just died out leaves only the weighted cloud to estimate from.
        cloud = step.resampled if self.resampled and len(step.resampled) else step.weighted
        return {"estimate": weighted_mean(values_of(self.functionals, cloud.x), cloud.weights)}
