"""The diagnostics that overrule a slope's interval."""

import re
from typing import Any

import numpy as np

from pfcore.analysis.convergence.fitting import LOST_SHARE, Curve, Fit
from pfcore.analysis.convergence.judgement import (
    AVOID_COLLAPSE,
    MIN_REPLICATIONS,
    Judgement,
    Setting,
    count_collapsed,
    longer_ladder,
    position,
    replications_needed,
    state_slope,
)
from pfcore.analysis.convergence.window import MIN_POINTS
from pfcore.variables.summary import BAND, Reason, Verdict

LOST_SHARE_BEYOND_BAND = 0.05  # this much, dying out along a short window, can tilt it out of the band
LARGEST_SHARE = 0.5  # a point is one replication's if that carries more than this share of it


def first_objection(curve: Curve, fit: Fit, setting: Setting) -> Judgement | None:
    """Why the interval cannot be believed, if it cannot. An earlier cause would explain a later symptom."""
    return (
        _few_replications(curve, fit)
        or _coarse_reference(curve, setting)
        or _biased(curve, fit, setting)
        or _collapsed(curve, fit)
        or _lost_tracks(curve, fit, setting)
        or _heavy_tail(curve, fit)
    )


def _few_replications(curve: Curve, fit: Fit) -> Judgement | None:
    count = int(curve.completed[-1] + curve.collapsed[-1])
    if count >= MIN_REPLICATIONS:
        return None
    needed = max(replications_needed(curve, fit), 100)
    reason = f"{state_slope(fit)}, but {count} replications are too few: they miss the rare large errors."
    return Judgement(Reason.FEW_REPLICATIONS, reason, f"Run about {needed} replications in all.", needed)


def _coarse_reference(curve: Curve, setting: Setting) -> Judgement | None:
    if not setting.reference_matters:
        return None
    reason = (
        f"At N = {curve.ladder[-1]} the reference's own error bound is {setting.reference_ratio:.0%} of the "
        "measured RMS error, so the error may be the reference's and not the filter's."
    )
    return Judgement(Reason.REFERENCE_ERROR, reason, "Use a more exact reference, or end the ladder lower.")


def name_bias(curve: Curve, setting: Setting) -> tuple[str, str]:
    """Sentences on a bias that particles do not remove, and on its cure; empty if there is none."""
    bias, options = setting.bias, setting.options
    size = f"{bias.rms:.3g} RMS, {bias.share:.0%} of the mean square error at N = {curve.ladder[-1]}"
    if setting.wrong_parameters:
        cause = (
            f"The filter's parameters differ from the model's ({', '.join(setting.wrong_parameters)}), so it "
            "converges to another filter, with a bias that no number of particles removes"
        )
        seen = f": {size}." if bias.significant else "; on this ladder the bias does not yet stand out."
        return cause + seen, "Give the filter the model's own parameters."
    if setting.reference_matters:
        return "", ""
    if not bias.persists:
        alone = len(curve.ladder) == 1 and bias.significant and bias.share > BAND
        return f"There is a bias of {size}; one particle count cannot show if it falls." if alone else "", ""
    found = f"There is a bias that does not fall with N: {size}."
    if setting.continuous and _has_fixed_alpha(options):
        cause = "It comes from the fixed alpha, which keeps the Gaussians wide, and from the time step."
        return f"{found} {cause}", "Let alpha fall as 1/sqrt(n) or lower beta, and take more steps."
    if setting.continuous:
        return f"{found} It is the time step's bias, not Monte Carlo error.", "Take more steps."
    if options.get("threshold"):
        return found, "Check that the threshold satisfies H0, and that the ladder is high enough."
    return found, f"If the filter is meant to be consistent, its ladder is too low. {longer_ladder(curve)}"


def _has_fixed_alpha(options: dict[str, Any]) -> bool:
    alpha = options.get("alpha", 0)
    return not re.search(r"\bn\b", alpha) if isinstance(alpha, str) else alpha > 0


def _biased(curve: Curve, fit: Fit, setting: Setting) -> Judgement | None:
    if not (setting.wrong_parameters or setting.bias.rules):
        return None
    reason, remedy = name_bias(curve, setting)
    slower = setting.bias.rules and position(curve, fit) == Verdict.SLOWER
    verdict = Verdict.SLOWER if slower else Verdict.INCONCLUSIVE
    return Judgement(Reason.BIAS, f"{state_slope(fit)}. {reason}", remedy, verdict=verdict)


def _collapsed(curve: Curve, fit: Fit) -> Judgement | None:
    if not curve.collapsed[fit.window].any():
        return None
    reason = f"{state_slope(fit)}, but only among the survivors. {count_collapsed(curve)}."
    return Judgement(Reason.COLLAPSED, reason, AVOID_COLLAPSE)


def _lost_tracks(curve: Curve, fit: Fit, setting: Setting) -> Judgement | None:
    verdict = position(curve, fit)
    beyond = verdict in (Verdict.SLOWER, Verdict.FASTER)
    ruled = curve.lost_share[fit.window] > (LOST_SHARE_BEYOND_BAND if beyond else LOST_SHARE)
    # A stray lost track does not undo a rate that three other points confirm, but it may explain any other.
    if not ruled.any() or (verdict == Verdict.CONFIRMED and (~ruled).sum() >= MIN_POINTS):
        return None
    last = fit.window.start + np.flatnonzero(ruled)[-1]
    reason = (
        f"Tracks are still being lost: at N = {curve.ladder[last]}, "
        f"{100 * setting.lost_tracks[last]:.3g}% of runs lose the track, "
        f"and those steps carry {curve.lost_share[last]:.0%} of the moment. "
        "The slope shows how lost tracks die out, and says nothing yet about the asymptotic rate."
    )
    return Judgement(Reason.LOST_TRACKS, reason, longer_ladder(curve))


def _heavy_tail(curve: Curve, fit: Fit) -> Judgement | None:
    shares = curve.largest_share[fit.window]
    if (shares <= LARGEST_SHARE).sum() >= MIN_POINTS:
        return None
    needed = replications_needed(curve, fit)
    reason = (
        f"{state_slope(fit)}, but one replication carries {shares.max():.0%} of the moment at "
        f"N = {curve.ladder[fit.window][shares.argmax()]}, so the interval cannot be trusted."
    )
    return Judgement(
        Reason.HEAVY_TAIL, reason, f"Run about {needed} replications in all, or larger N.", needed
    )
