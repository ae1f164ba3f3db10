"""From the pilot's runs to what each filter and record needs of the study."""

import math
from typing import NamedTuple

import numpy as np

from pfcore.analysis.sizing.crossing import Law, Measured, log_crossings
from pfcore.analysis.sizing.errors import REACH
from pfcore.design import climbing
from pfcore.design.rungs import Series
from pfcore.study.study import Study
from pfcore.variables.verdicts import BAND

# A sample of a heavy-tailed score usually shows less than its true spread.
_UNSEEN_SPREAD = 1.2


class Needs(NamedTuple):
    record: int
    name: str
    #: The N from which the moments fall at their final rate. It is a guess if there is an `obstacle`.
    start: int
    #: The pilot's largest N, and why that is not high enough; empty if it is.
    reached: int
    obstacle: str
    has_floor: bool
    #: One run's sd of a log moment, over the half-width of its slope's band: the largest of any moment.
    noise: float
    #: About where the error meets each target, and the largest of these that the study has to answer.
    error_counts: list[float]
    required_count: float
    #: How many times the ladder's top the analysis will extrapolate to, once it has confirmed the rate.
    reach: float
    likelihood_counts: list[float]
    likelihood_variation: float


@np.errstate(all="ignore")
def needs_of(study: Study, series: Series) -> Needs:
    ladder, theory = series.ladder, series.theory
    rungs, top = [series.rungs[n] for n in ladder], series.rungs[ladder[-1]]
    obstacle, has_floor = climbing.obstacle(series, ladder[-1]), climbing.has_floor(series, ladder[-1])
    shortfall = climbing.EFFECTIVE_PARTICLES / np.fmin.reduce(top.effective_particles)
    start = ladder[-1] * (
        2 ** math.ceil(math.log2(np.clip(np.nan_to_num(shortfall), 2, 64))) if obstacle else 1
    )

    slope = -1.5 if theory.faster else -1.0
    squares = np.array([rung.square_error + (np.inf if rung.collapsed else 0) for rung in rungs])
    counts = np.array(
        [
            [_crossing(ladder, curve, target**2, slope) for curve, target in zip(squares.T, row, strict=True)]
            for row in series.target_errors
        ]
    )
    counts[has_floor & (counts > ladder[-1])] = np.nan
    required = counts[: len(climbing.required_errors(study, series))]

    goals = climbing.likelihood_goals(study, series)
    variances = np.array([np.inf if rung.collapsed else rung.likelihood_variance for rung in rungs])
    likelihood_counts = [_crossing(ladder, variances, goal, slope) for goal in goals]
    likelihood_counts = [count for count in likelihood_counts if math.isfinite(count)]
    above = [
        rung for n, rung in zip(ladder, rungs, strict=True) if 2 * n >= max(likelihood_counts, default=np.inf)
    ]
    return Needs(
        record=series.record,
        name=series.name,
        start=start,
        reached=ladder[-1],
        obstacle=obstacle,
        has_floor=has_floor,
        noise=_noise(series),
        error_counts=counts[np.isfinite(counts)].tolist(),
        required_count=required[np.isfinite(required)].max(initial=0),
        reach=math.inf if theory.keeps_its_rate else REACH,
        likelihood_counts=likelihood_counts,
        likelihood_variation=np.fmax.reduce([0.0, *(rung.likelihood_variation for rung in above[:2])]),
    )


def _crossing(ladder: list[int], values: np.ndarray, goal: float, slope: float) -> float:
    """It extrapolates freely: this only places the ladder, on which the study then measures the answer."""
    if np.isnan(values[-1] + goal):
        return math.nan
    curve = Measured(np.array(ladder), values[None], np.zeros(len(ladder)))
    (log_count,), (last_miss,) = log_crossings(curve, goal, Law(slope))
    return float(ladder[0] * values[0] / goal if last_miss < 0 else np.exp(log_count))


def _noise(series: Series) -> float:
    """Far up the ladder a moment varies no more than the power of one normal error does."""
    normal = [
        math.sqrt(math.expm1(math.lgamma(p + 0.5) + math.lgamma(0.5) - 2 * math.lgamma((p + 1) / 2)))
        for p in series.orders
    ]
    variation = np.minimum(_UNSEEN_SPREAD * series.rungs[series.ladder[-1]].variation, np.c_[normal])
    return float(np.fmax.reduce((variation / (BAND * np.c_[series.orders] / 2))[series.has_rate], initial=0))
