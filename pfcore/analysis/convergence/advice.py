"""The particle counts and the number of replications that should settle an open verdict."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pfcore.analysis.convergence.asymptotic import SMALLEST_ESS
from pfcore.analysis.convergence.fitting import LOST_SHARE, Curve, Fit
from pfcore.limits import MAX_PARTICLES, MAX_REPLICATIONS
from pfcore.variables.summary import ADVISED_RUNGS
from pfcore.variables.verdicts import BAND

STEP = 4  # between the advised particle counts
FEWEST_REPLICATIONS = 200
# The advised ladder starts where the error is at most that of this many draws from the exact filter.
EFFECTIVE_PARTICLES = 40
# The band's half-width must hold this many standard errors of the slope: for its interval, and for chance.
STANDARD_ERRORS = 6.5


class Advice(NamedTuple):
    ladder: tuple[int, ...]
    replications: int
    #: The replications that would do on the present ladder; NaN if none can be promised to.
    on_same_ladder: float = math.nan

    def sentence(self) -> str:
        text = f"Run it with particles: {list(self.ladder)} and replications: {self.replications}."
        if math.isnan(self.on_same_ladder):
            return text
        return f"{text} On the present ladder it takes about {self.on_same_ladder:.0f} replications."


def advise(curve: Curve, fit: Fit | None, *, noise_only: bool = False, higher: bool = False) -> Advice:
    """A ladder that starts above what is not yet asymptotic, and enough replications for it.

    `noise_only` says that no diagnostic objects to the present ladder, and `higher` that it is too low.
    """
    start = min(
        max(_start(curve), higher * int(curve.ladder[-1])), MAX_PARTICLES // STEP ** (ADVISED_RUNGS - 1)
    )
    ladder = tuple(int(start) * STEP**rung for rung in range(ADVISED_RUNGS))
    log_n = np.log(ladder)
    slope_se_of_one = _variation(curve) / np.sqrt(((log_n - log_n.mean()) ** 2).sum())
    replications = (STANDARD_ERRORS * slope_se_of_one / _room(curve, fit if noise_only else None)) ** 2
    advice = Advice(ladder, _rounded_up(max(replications, FEWEST_REPLICATIONS)))
    return advice._replace(on_same_ladder=_on_same_ladder(curve, fit)) if fit and noise_only else advice


def _start(curve: Curve) -> int:
    """The smallest N to advise. It is the present largest N times a power of two."""
    top = float(curve.ladder[-1])
    start = max(top / STEP**2, 16)
    if (effective := curve.effective_particles[-1]) > 0:
        start = max(start, top * EFFECTIVE_PARTICLES / max(effective, EFFECTIVE_PARTICLES / 64))
    else:
        start = max(start, top / STEP)
    if (ess := curve.smallest_ess[-1]) > 0:
        start = max(start, top * SMALLEST_ESS / ess)
    adrift = (curve.lost_share > LOST_SHARE) | (curve.collapsed > 0)
    if adrift.any():
        start = max(start, STEP * curve.ladder[adrift][-1])
    return max(round(top * 2.0 ** math.ceil(math.log2(start / top) - 1e-9)), 1)


def _variation(curve: Curve) -> float:
    """One replication's coefficient of variation at large N. It is at most that of a normal error's power."""
    order = -2 * curve.expected_slope
    normal = np.sqrt(np.expm1(gammaln(order + 0.5) + gammaln(0.5) - 2 * gammaln((order + 1) / 2)))
    seen = np.fmax.reduce((curve.se / curve.moment * np.sqrt(curve.completed))[-2:])
    return float(np.fmin(normal, 1.5 * seen if curve.completed[-1] >= 50 else np.nan))


def _room(curve: Curve, fit: Fit | None) -> float:
    """How far the true slope is taken to be from the band's nearest edge."""
    room = -BAND * curve.expected_slope
    if fit is None or fit.slope_low <= curve.expected_slope <= fit.slope_high:
        return room
    return max(abs(abs(fit.slope - curve.expected_slope) - room), room / 3)


def _on_same_ladder(curve: Curve, fit: Fit) -> float:
    """The replications that would settle it on this ladder. They cannot if the log moments still curve."""
    top_three = slice(-3, None)
    is_high = (
        curve.effective_particles[-3] >= 2 * EFFECTIVE_PARTICLES and not curve.smallest_ess[-3] < SMALLEST_ESS
    )
    if not is_high or (curve.lost_share[top_three] > 0).any():
        return math.nan
    log_n = np.log(curve.ladder[top_three])
    slope_se_of_one = _variation(curve) / np.sqrt(((log_n - log_n.mean()) ** 2).sum())
    needed = max((STANDARD_ERRORS * slope_se_of_one / _room(curve, fit)) ** 2, 2 * curve.completed[-1])
    return _rounded_up(needed) if needed < MAX_REPLICATIONS else math.nan


def _rounded_up(count: float) -> int:
    """To two digits."""
    count = min(count, MAX_REPLICATIONS)
    unit = 10 ** max(int(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit
