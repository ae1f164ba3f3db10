"""What a verdict is made from, and the sentences that several verdicts share."""

from typing import NamedTuple

from pfcore.analysis.convergence.advice import Advice
from pfcore.analysis.convergence.fitting import Curve, Fit
from pfcore.analysis.statistics.bias import Bias
from pfcore.theory import Theory
from pfcore.variables.verdicts import BAND, Reason, Verdict

MIN_REPLICATIONS = 20  # with fewer, resampling cannot see the tails


class Tail(NamedTuple):
    order: float  # the least order of an infinite moment; NaN if unknown
    time: float


class Setting(NamedTuple):
    """What is known of one record, filter and functional, whatever the order."""

    theory: Theory
    bias: Bias
    exact: bool  # at the largest N the error is zero, or rounding
    has_reference: bool
    pooled: bool  # the reference is a pool of particle filters
    reference_ratio: float
    reference_matters: bool
    wrong_parameters: list[str]
    has_threshold: bool
    posterior_tail: Tail
    error_tail: Tail
    weight_tail: Tail


class Judgement(NamedTuple):
    reason_code: Reason
    reason: str
    remedy: str = ""
    advice: Advice | None = None
    verdict: Verdict = Verdict.INCONCLUSIVE


def position(curve: Curve, fit: Fit) -> Verdict:
    """What the interval alone says."""
    steepest, flattest = curve.expected_slope * (1 + BAND), curve.expected_slope * (1 - BAND)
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


def count_collapsed(curve: Curve) -> str:
    total, highest = curve.collapsed.sum(), curve.ladder[curve.collapsed > 0][-1]
    return f"{total} of the runs collapsed, at N up to {highest}; the moments leave them out"
