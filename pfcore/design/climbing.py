"""Which runs the pilot makes next. It doubles N until a few runs look right, and checks with many more."""

from collections.abc import Sequence

import numpy as np

from pfcore.analysis.convergence.advice import SMALLEST_ESS
from pfcore.analysis.statistics.bias import UNREACHED_SHARE
from pfcore.design.pilot import Pilot, Request
from pfcore.design.rungs import Series
from pfcore.study.budget import SCREEN_RUNS
from pfcore.study.study import Study

CHECK_RUNS = 400
#: From here the error is that of so many draws from the exact filter, and its moments have all but no bend.
EFFECTIVE_PARTICLES = 50
_LOST_SHARE = 0.02
_KURTOSIS_RATIO = 1.5
_FLOOR_SHARE = 0.5
# No run of an automatic study needs more memory, so that its design can be the same on every machine.
MOST_BYTES = 2**28


def obstacle(series: Series, n_particles: int) -> str:
    """Why the moments do not yet fall at their final rate at this N, as a clause; empty if they do."""
    rung, asked = series.rungs[n_particles], series.has_rate.any(axis=0)
    if rung.collapsed:
        return "runs still collapse"
    if not asked.any() or has_floor(series, n_particles):
        return ""
    if (rung.unreached_share[asked] > UNREACHED_SHARE).any():
        return "a functional depends on an event that the particles do not reach"
    if (rung.lost_share[series.has_rate] > _LOST_SHARE).any():
        return "runs still lose the track"
    if (rung.effective_particles[asked] < EFFECTIVE_PARTICLES).any():
        return "the error is still a large part of the posterior's spread"
    if rung.smallest_ess < SMALLEST_ESS:
        return "some step still leaves few particles with any weight"
    if (rung.kurtosis_ratio[series.has_rate[series.orders > 2].any(axis=0)] > _KURTOSIS_RATIO).any():
        return "rare large errors still rule the higher moments"
    return ""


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
    """A biased likelihood gets no N."""
    has_one = series.theory.likelihood in ("unbiased", "unknown") and any(
        rung.collapsed or np.isfinite(rung.likelihood_variance) for rung in series.rungs.values()
    )
    return study.target_likelihood_variances if has_one else []


def required_errors(study: Study, series: Series) -> np.ndarray:
    """Of the default targets, only the first is worth a higher ladder."""
    return series.target_errors if study.target_errors else series.target_errors[:1]


def is_high_enough(study: Study, series: Series, n_particles: int) -> bool:
    """Whether the pilot need look no higher."""
    rung, is_asymptotic = series.rungs[n_particles], not obstacle(series, n_particles)
    if study.verdicts:
        return is_asymptotic
    meets_errors = not rung.collapsed and not (rung.square_error > required_errors(study, series) ** 2).any()
    goals = likelihood_goals(study, series)
    return (meets_errors or is_asymptotic) and all(rung.likelihood_variance <= goal for goal in goals)


def next_request(study: Study, series: Series, counts: Sequence[int]) -> Request | None:
    """The runs that the series needs next, at one of these ascending particle counts."""

    def request(n_particles: int, runs: range) -> Request:
        return Request(series.record, series.name, n_particles, runs)

    # The check is made of other runs than those that passed the first look.
    screen, check = range(SCREEN_RUNS), range(SCREEN_RUNS, SCREEN_RUNS + CHECK_RUNS)
    ladder = series.ladder
    if not ladder or not is_high_enough(study, series, ladder[-1]):
        if len(ladder) < len(counts):
            return request(counts[len(ladder)], screen)
    elif series.rungs[ladder[-1]].runs < CHECK_RUNS:
        return request(ladder[-1], check)
    # A few runs miss the tail of the log-likelihood, so the count that seems to meet its target is checked.
    if goals := likelihood_goals(study, series):
        missing = [n for n in ladder if not series.rungs[n].likelihood_variance <= min(goals)]
        meeting = [n for n in ladder if n > max(missing, default=0)]
        for n_particles in [*meeting[:1], *missing[-1:]] if meeting else ():
            if series.rungs[n_particles].runs < CHECK_RUNS:
                return request(n_particles, check)
    return None


def climb(study: Study, pilot: Pilot, counts: Sequence[int]) -> list[Request]:
    """Run the pilot. Returns what it still wanted when its budget ran out."""
    while True:
        wanted = [each for series in pilot.series.values() if (each := next_request(study, series, counts))]
        if not (requests := pilot.affordable(wanted)):
            return wanted
        pilot.measure(requests)
