"""Summarise the pilot's runs of one filter on one record, and derive what they require of the design."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pfcore.analysis.convergence.asymptotic import EFFECTIVE_PARTICLES, why_not_asymptotic
from pfcore.analysis.crossing import Extrapolation, Measured, log_crossings
from pfcore.analysis.sizing import REACH
from pfcore.analysis.statistics.accumulator import (
    Accumulator,
    likelihood_results,
    replication_count,
    run_results,
)
from pfcore.analysis.statistics.errors import error_results
from pfcore.analysis.statistics.truth import ROUNDING, Truth
from pfcore.study.study import Study
from pfcore.theory import Theory
from pfcore.variables.summary import BAND

#: The pilot always measures these orders, which show whether the errors are normal yet.
ORDERS = (2, 4)
_FLOOR_SHARE = 0.5
# A sample from a heavy-tailed distribution usually underestimates its standard deviation.
_UNSEEN_SPREAD = 1.2


class Rung(NamedTuple):
    """The pilot's runs at one N. The last axis of an array is the functional. NaN means unknown."""

    runs: int
    collapsed: int
    square_error: np.ndarray
    effective_particles: np.ndarray
    smallest_ess: float
    #: E error^4 over that of normal errors with the same variance at each time.
    kurtosis_ratio: np.ndarray
    #: By order: the share of the moment that lost tracks carry, and one run's sd over the moment.
    lost_share: np.ndarray
    variation: np.ndarray
    unreached_share: np.ndarray
    #: The share of the mean square error that is surely bias.
    bias_share: np.ndarray
    likelihood_variance: float
    #: The same as `variation`, for the variance of the log-likelihood.
    likelihood_variation: float


@np.errstate(all="ignore")
def rung_of(sums: Accumulator, truth: Truth) -> Rung:
    runs = replication_count(sums)
    found = run_results(sums) | error_results(sums, truth, runs, (0,))
    if "likelihood" in sums:
        found |= likelihood_results(sums, runs, truth.log_likelihood)
    unknown = np.full(truth.size.shape[1], np.nan)
    # An estimate that is exact has no error to study.
    is_exact = found["rms_error"] <= ROUNDING * np.sqrt((truth.size**2).mean(axis=0))
    blank = np.where(is_exact, np.nan, 0.0)
    second, fourth = (found["error_moment_by_time"][list(truth.orders).index(order)] for order in ORDERS)
    variance = float(found.get("log_likelihood_variance", np.nan))
    return Rung(
        runs=runs,
        collapsed=int(found["collapsed"]),
        square_error=found["rms_error"] ** 2 + blank,
        effective_particles=found["effective_particles"] + blank,
        smallest_ess=float(found.get("smallest_ess", np.nan)),
        kurtosis_ratio=fourth.sum(axis=0) / (3 * (second**2).sum(axis=0)) + blank,
        lost_share=found["lost_share"] + blank,
        variation=found["error_moment_se"] / found["error_moment"] * math.sqrt(runs) + blank,
        unreached_share=found.get("unreached_share", unknown),
        bias_share=found.get("bias_share", unknown) - 2 * found.get("bias_share_se", unknown) + blank,
        likelihood_variance=variance,
        likelihood_variation=found.get("log_likelihood_variance_se", np.float64("nan"))
        / variance
        * runs**0.5,
    )


@dataclass
class Series:
    """The pilot's findings for one filter on one record."""

    record: int
    name: str
    theory: Theory
    orders: np.ndarray = field(default_factory=lambda: np.zeros(0))
    #: (order, functional): whether the study asks for this moment, and theory lets it fall at the usual rate.
    has_rate: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))
    #: (target, functional): the RMS errors for which the N is wanted.
    target_errors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    rungs: dict[int, Rung] = field(default_factory=dict)

    @property
    def ladder(self) -> list[int]:
        return sorted(self.rungs)


def obstacle(series: Series, n_particles: int) -> str:
    """Why the moments do not yet fall at their final rate at this N, as a clause; empty if they do."""
    rung, asked = series.rungs[n_particles], series.has_rate.any(axis=0)
    if rung.collapsed:
        return "runs still collapse"
    if not asked.any() or has_floor(series, n_particles):
        return ""
    return why_not_asymptotic(
        effective_particles=rung.effective_particles[asked],
        smallest_ess=rung.smallest_ess,
        lost_share=rung.lost_share[series.has_rate],
        unreached_share=rung.unreached_share[asked],
        kurtosis_ratio=rung.kurtosis_ratio[series.has_rate[series.orders > 2].any(axis=0)],
    )


def has_floor(series: Series, n_particles: int) -> bool:
    """Whether a filter that may be biased has stopped improving, so that more particles show nothing new."""
    if series.theory.likelihood == "unbiased" and not series.theory.biases:
        return False
    lower = [n for n in series.ladder if 4 * n <= n_particles]
    if not lower:
        return False
    rung, before = series.rungs[n_particles], series.rungs[lower[-1]]
    is_level = (rung.bias_share > _FLOOR_SHARE) & (2 * rung.square_error > before.square_error)
    is_done = is_level | ~(rung.effective_particles < EFFECTIVE_PARTICLES) | ~series.has_rate.any(axis=0)
    # Runs that lose the track also agree on a wrong answer, but their likelihoods differ wildly.
    return bool(
        is_level.any()
        and is_done.all()
        and not 2 * rung.likelihood_variance > max(before.likelihood_variance, 8)
    )


def likelihood_goals(study: Study, series: Series) -> list[float]:
    """The variances for which the design must find an N. A biased likelihood gets none."""
    has_one = series.theory.likelihood in ("unbiased", "unknown") and any(
        rung.collapsed or np.isfinite(rung.likelihood_variance) for rung in series.rungs.values()
    )
    return study.target_likelihood_variances if has_one and study.goal != "error" else []


def required_errors(study: Study, series: Series) -> np.ndarray:
    """The target errors that the ladder must reach: all of the user's, or the first of the defaults."""
    return series.target_errors if study.target_errors else series.target_errors[:1]


def is_high_enough(study: Study, series: Series, n_particles: int) -> bool:
    """Whether the runs at this N answer the study's question, so that the pilot can stop raising N."""
    rung, is_asymptotic = series.rungs[n_particles], not obstacle(series, n_particles)
    if study.verdicts:
        return is_asymptotic
    meets_errors = not rung.collapsed and not (rung.square_error > required_errors(study, series) ** 2).any()
    goals = likelihood_goals(study, series)
    return (meets_errors or is_asymptotic) and all(rung.likelihood_variance <= goal for goal in goals)


class Needs(NamedTuple):
    record: int
    name: str
    #: The N from which the moments fall at their final rate. It is a guess if there is an `obstacle`.
    start: int
    #: The pilot's largest N, and why that is not high enough; empty if it is.
    reached: int
    obstacle: str
    has_floor: bool
    #: The relative standard deviation of a moment in one run, divided by the half-width of the band about its
    #: slope. It is the largest over all moments, and sets the number of replications.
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
    why_not, is_level = obstacle(series, ladder[-1]), has_floor(series, ladder[-1])
    shortfall = EFFECTIVE_PARTICLES / np.fmin.reduce(top.effective_particles)
    start = ladder[-1] * (
        2 ** math.ceil(math.log2(np.clip(np.nan_to_num(shortfall), 2, 64))) if why_not else 1
    )

    slope = -1.5 if theory.faster else -1.0
    squares = np.array([rung.square_error + (np.inf if rung.collapsed else 0) for rung in rungs])
    counts = np.array(
        [
            [_crossing(ladder, curve, target**2, slope) for curve, target in zip(squares.T, row, strict=True)]
            for row in series.target_errors
        ]
    )
    counts[is_level & (counts > ladder[-1])] = np.nan
    required = counts[: len(required_errors(study, series))]

    goals = likelihood_goals(study, series)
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
        obstacle=why_not,
        has_floor=is_level,
        noise=_noise(series),
        error_counts=counts[np.isfinite(counts)].tolist(),
        required_count=required[np.isfinite(required)].max(initial=0),
        reach=math.inf if theory.keeps_its_rate else REACH,
        likelihood_counts=likelihood_counts,
        likelihood_variation=np.fmax.reduce([0.0, *(rung.likelihood_variation for rung in above[:2])]),
    )


def _crossing(ladder: list[int], values: np.ndarray, goal: float, slope: float) -> float:
    """Guess the N at which `values` reach the goal. It only places the ladder, so it extrapolates freely."""
    if np.isnan(values[-1] + goal):
        return math.nan
    curve = Measured(np.array(ladder), values[None], np.zeros(len(ladder)))
    (log_count,), (last_miss,) = log_crossings(curve, goal, Extrapolation(slope))
    return float(ladder[0] * values[0] / goal if last_miss < 0 else np.exp(log_count))


def _noise(series: Series) -> float:
    """See `Needs.noise`. At a large N, a moment varies at most as a power of one normal error does."""
    normal = [
        math.sqrt(math.expm1(math.lgamma(p + 0.5) + math.lgamma(0.5) - 2 * math.lgamma((p + 1) / 2)))
        for p in series.orders
    ]
    variation = np.minimum(_UNSEEN_SPREAD * series.rungs[series.ladder[-1]].variation, np.c_[normal])
    return float(np.fmax.reduce((variation / (BAND * np.c_[series.orders] / 2))[series.has_rate], initial=0))
