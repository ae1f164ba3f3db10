"""From a slope's interval and the diagnostics to a verdict, its reason, and what would settle it."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from pfcore.analysis.bias import Bias
from pfcore.analysis.fitting import LOST_SHARE, Curve, Fit
from pfcore.analysis.variables import BAND, Reason, Verdict
from pfcore.analysis.window import MIN_POINTS

MIN_REPLICATIONS = 20  # with fewer, resampling cannot see the tails
LARGEST_SHARE = 0.5  # a point is one replication's if that carries more than this share of it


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


def judge(curve: Curve, fit: Fit | None, setting: Setting) -> Judgement:
    """The interval decides, unless a diagnostic shows that it cannot be believed. The first such is given."""
    if fit is None:
        judgement = _no_slope(curve, setting)
    else:
        judgement = (
            _few_replications(curve, fit)
            or _coarse_reference(curve, setting)
            or _biased(curve, fit, setting)
            or _collapsed(curve, fit)
            or _lost_tracks(curve, fit, setting)
            or _heavy_tail(curve, fit)
            or _by_interval(curve, fit)
        )
    sentences = [judgement.reason]
    if judgement.reason_code not in (Reason.BIAS, Reason.REFERENCE_ERROR, Reason.NO_ERROR):
        sentences.append(_name_bias(curve, setting)[0])
    if judgement.reason_code != Reason.COLLAPSED and curve.collapsed.any():
        sentences.append(f"{_count_collapsed(curve)}.")
    return judgement._replace(reason=" ".join(filter(None, sentences)))


def _band(curve: Curve) -> tuple[float, float]:
    return curve.expected_slope * (1 + BAND), curve.expected_slope * (1 - BAND)


def _position(curve: Curve, fit: Fit) -> Verdict:
    """What the interval alone says."""
    steepest, flattest = _band(curve)
    if steepest <= fit.slope_low and fit.slope_high <= flattest:
        return Verdict.CONFIRMED
    if fit.slope_low > flattest:
        return Verdict.SLOWER
    return Verdict.FASTER if fit.slope_high < steepest else Verdict.INCONCLUSIVE


def _slope(fit: Fit) -> str:
    return (
        f"From N = {fit.window_start} up the slope is {fit.slope:.2f} "
        f"(95% interval {fit.slope_low:.2f} to {fit.slope_high:.2f})"
    )


def _longer_ladder(curve: Curve) -> str:
    return f"Extend the ladder with larger N, to about {16 * int(curve.ladder[-1])}."


def _by_interval(curve: Curve, fit: Fit) -> Judgement:
    verdict, band = _position(curve, fit), f"{BAND:.0%} of the theory's {curve.expected_slope:g}"
    if verdict == Verdict.CONFIRMED:
        return Judgement(Reason.WITHIN_BAND, f"{_slope(fit)}, within {band}.", verdict=verdict)
    if verdict != Verdict.INCONCLUSIVE:
        reason = (
            f"{_slope(fit)}: on this ladder the error falls {verdict} than the theory, by more than {band}."
        )
        remedy = f"The theory speaks of large N, and this ladder may be too low. {_longer_ladder(curve)}"
        return Judgement(Reason.BEYOND_BAND, reason, remedy, verdict=verdict)
    if not fit.straight:
        reason = f"{_slope(fit)}, but even the top three points are not on a line: the rate has not settled."
        return Judgement(Reason.CURVED, reason, _longer_ladder(curve))
    needed = _replications_needed(curve, fit)
    reason = f"{_slope(fit)}: the interval is partly within {band} and partly not."
    remedy = (
        f"About {needed} replications in all should settle it, or fewer on a ladder that reaches larger N."
    )
    return Judgement(Reason.WIDE_INTERVAL, reason, remedy, needed)


def _replications_needed(curve: Curve, fit: Fit) -> int:
    """The interval narrows as 1/sqrt(replications). It must clear the band's edge with room for chance."""
    count, room = int(curve.completed[-1] + curve.collapsed[-1]), -BAND * curve.expected_slope
    if not fit.slope_low <= curve.expected_slope <= fit.slope_high:
        room = max(min(abs(fit.slope - edge) for edge in _band(curve)), room / 3)
    factor = np.clip(np.nan_to_num(((fit.slope_high - fit.slope_low) / room) ** 2, nan=100), 2, 1e4)
    needed = max(count * factor, MIN_REPLICATIONS)
    unit = 10 ** (int(math.log10(needed)) - 1)
    return math.ceil(needed / unit) * unit


def _no_slope(curve: Curve, setting: Setting) -> Judgement:
    top = slice(-MIN_POINTS, None)
    if len(curve.ladder) < MIN_POINTS:
        reason = f"There is no slope: it needs {MIN_POINTS} particle counts, not {len(curve.ladder)}."
        remedy = "Add particle counts, each two to four times the last."
        return Judgement(Reason.FEW_PARTICLE_COUNTS, reason, remedy)
    if ((curve.completed[top] < 2) & (curve.collapsed[top] > 0)).any():
        return Judgement(Reason.COLLAPSED, f"There is no slope. {_count_collapsed(curve)}.", _AVOID_COLLAPSE)
    if setting.exact:
        reason = f"There is no slope: at N = {curve.ladder[-1]} the estimate is exact, up to rounding."
        return Judgement(Reason.NO_ERROR, reason)
    if (curve.completed[top] < 2).any():
        reason = "There is no slope: one replication gives no Monte Carlo error to judge a line by."
        return Judgement(Reason.FEW_REPLICATIONS, reason, "Run 100 replications or more.", 100)
    if (curve.moment[top] == 0).any():
        reason = "There is no slope: the moment is zero at one of the top three particle counts."
        return Judgement(Reason.NO_ERROR, reason, "If errors are rare, run more replications.")
    reason = "There is no slope: the moment or its standard error is not a finite number."
    remedy = "Use a lower order, or a functional that is finite and smaller wherever the particles go."
    return Judgement(Reason.NOT_FINITE, reason, remedy)


def _few_replications(curve: Curve, fit: Fit) -> Judgement | None:
    count = int(curve.completed[-1] + curve.collapsed[-1])
    if count >= MIN_REPLICATIONS:
        return None
    needed = max(_replications_needed(curve, fit), 100)
    reason = (
        f"{_slope(fit)}, but {count} replications are too few to trust it: they miss the rare large errors."
    )
    return Judgement(Reason.FEW_REPLICATIONS, reason, f"Run about {needed} replications in all.", needed)


def _coarse_reference(curve: Curve, setting: Setting) -> Judgement | None:
    if not setting.reference_matters:
        return None
    reason = (
        f"At N = {curve.ladder[-1]} the reference's own error bound is {setting.reference_ratio:.0%} of the "
        "measured RMS error, so the error may be the reference's and not the filter's."
    )
    return Judgement(Reason.REFERENCE_ERROR, reason, "Use a more exact reference, or end the ladder lower.")


def _name_bias(curve: Curve, setting: Setting) -> tuple[str, str]:
    """Sentences on a bias that particles do not remove, and on its cure; empty if there is none."""
    bias, options = setting.bias, setting.options
    size = f"{bias.rms:.3g} RMS, {bias.share:.0%} of the mean square error at N = {curve.ladder[-1]}"
    if setting.wrong_parameters:
        cause = (
            f"The filter's parameters differ from the model's ({', '.join(setting.wrong_parameters)}), so it "
            "converges to another filter, with a bias that no number of particles removes"
        )
        seen = f": {size}." if bias.persists else "; on this ladder the bias does not yet stand out."
        return cause + seen, "Give the filter the model's own parameters."
    if not bias.persists or setting.reference_matters:
        return "", ""
    found = f"There is a bias that does not fall with N: {size}."
    if setting.continuous and _has_fixed_alpha(options):
        cause = "It comes from the fixed alpha, which keeps the Gaussians wide, and from the time step."
        return f"{found} {cause}", "Let alpha fall as 1/sqrt(n) or lower beta, and take more steps."
    if setting.continuous:
        return f"{found} It is the time step's bias, not Monte Carlo error.", "Take more steps."
    if options.get("threshold"):
        return found, "Check that the threshold satisfies H0, and that the ladder is high enough."
    return found, f"If the filter is meant to be consistent, its ladder is too low. {_longer_ladder(curve)}"


def _has_fixed_alpha(options: dict[str, Any]) -> bool:
    alpha = options.get("alpha", 0)
    return not re.search(r"\bn\b", alpha) if isinstance(alpha, str) else alpha > 0


def _biased(curve: Curve, fit: Fit, setting: Setting) -> Judgement | None:
    if not (setting.wrong_parameters or setting.bias.rules):
        return None
    reason, remedy = _name_bias(curve, setting)
    slower = setting.bias.rules and _position(curve, fit) == Verdict.SLOWER
    verdict = Verdict.SLOWER if slower else Verdict.INCONCLUSIVE
    return Judgement(Reason.BIAS, f"{_slope(fit)}. {reason}", remedy, verdict=verdict)


_AVOID_COLLAPSE = "Use larger N, until three counts have no collapse, or set a threshold to redraw."


def _count_collapsed(curve: Curve) -> str:
    total, highest = curve.collapsed.sum(), curve.ladder[curve.collapsed > 0][-1]
    return f"{total} of the runs collapsed, at N up to {highest}; the moments leave them out"


def _collapsed(curve: Curve, fit: Fit) -> Judgement | None:
    if not curve.collapsed[fit.window].any():
        return None
    reason = f"{_slope(fit)}, but only among the survivors. {_count_collapsed(curve)}."
    return Judgement(Reason.COLLAPSED, reason, _AVOID_COLLAPSE)


def _lost_tracks(curve: Curve, fit: Fit, setting: Setting) -> Judgement | None:
    ruled = curve.lost_share[fit.window] > LOST_SHARE
    # A stray lost track does not undo a rate that three other points confirm, but it may explain any other.
    if not ruled.any() or (_position(curve, fit) == Verdict.CONFIRMED and (~ruled).sum() >= MIN_POINTS):
        return None
    last = fit.window.start + np.flatnonzero(ruled)[-1]
    reason = (
        f"Tracks are still being lost: at N = {curve.ladder[last]}, "
        f"{100 * setting.lost_tracks[last]:.3g}% of runs lose the track, "
        f"and those steps carry {curve.lost_share[last]:.0%} of the moment. "
        "The slope shows how lost tracks die out, and says nothing yet about the asymptotic rate."
    )
    return Judgement(Reason.LOST_TRACKS, reason, _longer_ladder(curve))


def _heavy_tail(curve: Curve, fit: Fit) -> Judgement | None:
    shares = curve.largest_share[fit.window]
    if (shares <= LARGEST_SHARE).sum() >= MIN_POINTS:
        return None
    needed = _replications_needed(curve, fit)
    reason = (
        f"{_slope(fit)}, but one replication carries {shares.max():.0%} of the moment at "
        f"N = {curve.ladder[fit.window][shares.argmax()]}, so the interval cannot be trusted."
    )
    return Judgement(
        Reason.HEAVY_TAIL, reason, f"Run about {needed} replications in all, or larger N.", needed
    )
