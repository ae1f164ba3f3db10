"""Test whether an error has reached the rate that theory predicts. Every test of a rate is made here.

Verdicts, the pilot and the extrapolation of a particle count all decide it here. There are two kinds of
evidence. `why_not_asymptotic` reads the diagnostics at one N, and `falls_as` reads the slope over several.
"""

import numpy as np
from numpy.typing import ArrayLike

from pfcore.analysis.statistics.errors import UNREACHED_SHARE
from pfcore.variables.summary import BAND, Verdict

MIN_POINTS = 3  # particle counts that a slope needs
MIN_REPLICATIONS = 20  # with fewer, the bootstrap cannot see the tails
#: From an error as small as that of so many draws from the exact filter, log moments are linear in log N.
EFFECTIVE_PARTICLES = 50
SMALLEST_ESS = 20  # below this effective sample size, a few particles carry a step's weight
_LOST_SHARE = 0.02
_KURTOSIS_RATIO = 1.5
_SPAN = 4  # the top of a ladder spans at least this factor in N


def why_not_asymptotic(
    *,
    effective_particles: ArrayLike,
    smallest_ess: ArrayLike,
    lost_share: ArrayLike,
    unreached_share: ArrayLike = 0,
    kurtosis_ratio: ArrayLike = 1,
) -> str:
    """Explain in a clause why the moments do not yet fall at their final rate at one N, or return "".

    Each argument holds a diagnostic for all the moments in question. NaN raises no objection.
    """
    objections = {
        "a functional depends on an event that the particles do not reach": np.greater(
            unreached_share, UNREACHED_SHARE
        ),
        "runs still lose the track": np.greater(lost_share, _LOST_SHARE),
        "the error is still a large part of the posterior's spread": np.less(
            effective_particles, EFFECTIVE_PARTICLES
        ),
        "some step still leaves few particles with any weight": np.less(smallest_ess, SMALLEST_ESS),
        "rare large errors still dominate the higher moments": np.greater(kurtosis_ratio, _KURTOSIS_RATIO),
    }
    return next((clause for clause, holds in objections.items() if holds.any()), "")


def compare_slope(low: float, high: float, expected: float) -> Verdict:
    """Compare a slope's interval with the tolerance band around the expected slope, which is negative."""
    steepest, flattest = expected * (1 + BAND), expected * (1 - BAND)
    if steepest <= low and high <= flattest:
        return Verdict.CONFIRMED
    if low > flattest:
        return Verdict.SLOWER
    return Verdict.FASTER if high < steepest else Verdict.INCONCLUSIVE


def falls_as(
    ladder: np.ndarray, values: np.ndarray, log_se: np.ndarray, slope: float, *, strict: bool = False
) -> bool:
    """Whether the values fall as N^slope at the largest counts. `log_se` is the standard error of their logs.

    By default it is enough that the data do not contradict the slope. With `strict` they must show it: three
    points give a slope within the band, with a standard error no larger than the band's half-width.
    """
    fewest = MIN_POINTS if strict else 2
    first = min(int(np.searchsorted(ladder, ladder[-1] / _SPAN, side="right")) - 1, len(ladder) - fewest)
    if len(ladder) < fewest or (strict and first < 0):
        return False
    top = slice(max(first, 0), None)
    log_n, weights = np.log(ladder[top]), np.maximum(log_se[top], 1e-9) ** -2.0
    centred = log_n - (weights * log_n).sum() / weights.sum()
    information = (weights * centred**2).sum()
    found, se = (weights * centred * np.log(values[top])).sum() / information, information**-0.5
    if not np.isfinite(found + se):
        return False
    if strict:
        return bool(se <= -BAND * slope) and compare_slope(found, found, slope) == Verdict.CONFIRMED
    return compare_slope(found - 2 * se, found + 2 * se, slope) not in (Verdict.SLOWER, Verdict.FASTER)
