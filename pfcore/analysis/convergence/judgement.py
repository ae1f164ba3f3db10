"""What a verdict is made from, and the sentences that several verdicts share."""

import math
from typing import Any, NamedTuple

import numpy as np

from pfcore.analysis.convergence.fitting import Curve, Fit
from pfcore.analysis.statistics.bias import Bias
from pfcore.variables.summary import BAND, Reason, Verdict

MIN_REPLICATIONS = 20  # with fewer, resampling cannot see the tails
AVOID_COLLAPSE = "Use larger N, until three counts have no collapse, or set a threshold to redraw."


class Setting(NamedTuple):
    """What is known of one record, filter and functional, whatever the order."""

    bias: Bias
    exact: bool  # at the largest N the error is zero, or rounding
    reference_ratio: float
    reference_matters: bool
    lost_tracks: np.ndarray
    wrong_parameters: list[str]
    options: dict[str, Any]
    continuous: bool


class Judgement(NamedTuple):
    reason_code: Reason
    reason: str
    remedy: str = ""
    replications_needed: float = math.nan
    verdict: Verdict = Verdict.INCONCLUSIVE


def band_of(curve: Curve) -> tuple[float, float]:
    return curve.expected_slope * (1 + BAND), curve.expected_slope * (1 - BAND)


def position(curve: Curve, fit: Fit) -> Verdict:
    """What the interval alone says."""
    steepest, flattest = band_of(curve)
    if steepest <= fit.slope_low and fit.slope_high <= flattest:
        return Verdict.CONFIRMED
    if fit.slope_low > flattest:
        return Verdict.SLOWER
    return Verdict.FASTER if fit.slope_high < steepest else Verdict.INCONCLUSIVE


def state_slope(fit: Fit) -> str:
    return (
        f"From N = {fit.window_start} up the slope is {fit.slope:z.2f} "
        f"(95% interval {fit.slope_low:z.2f} to {fit.slope_high:z.2f})"
    )


def longer_ladder(curve: Curve) -> str:
    return f"Extend the ladder with larger N, to about {16 * int(curve.ladder[-1])}."


def count_collapsed(curve: Curve) -> str:
    total, highest = curve.collapsed.sum(), curve.ladder[curve.collapsed > 0][-1]
    return f"{total} of the runs collapsed, at N up to {highest}; the moments leave them out"


def replications_needed(curve: Curve, fit: Fit) -> int:
    """The interval narrows as 1/sqrt(replications). It must clear the band's edge with room for chance."""
    count, room = int(curve.completed[-1] + curve.collapsed[-1]), -BAND * curve.expected_slope
    if not fit.slope_low <= curve.expected_slope <= fit.slope_high:
        room = max(min(abs(fit.slope - edge) for edge in band_of(curve)), room / 3)
    factor = np.clip(np.nan_to_num(((fit.slope_high - fit.slope_low) / room) ** 2, nan=100), 2, 1e4)
    needed = max(count * factor, MIN_REPLICATIONS)
    unit = 10 ** (int(math.log10(needed)) - 1)
    return math.ceil(needed / unit) * unit
