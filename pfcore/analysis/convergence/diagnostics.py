"""The inputs of a verdict, and the diagnostics that can overrule a slope's interval."""

from typing import NamedTuple

import numpy as np

from pfcore.analysis.convergence.asymptotic import MIN_POINTS, MIN_REPLICATIONS, compare_slope
from pfcore.analysis.convergence.fitting import LOST_SHARE, Advice, Curve, Fit, advise
from pfcore.analysis.statistics.errors import UNREACHED_SHARE, Bias
from pfcore.theory import Theory
from pfcore.variables.summary import BAND, Reason, Verdict

LOST_SHARE_BEYOND_BAND = 0.05  # this much, dying out along a short window, can tilt it out of the band
LARGEST_SHARE = 0.5  # a point is one replication's if that carries more than this share of it
TAIL_MARGIN = 1.25  # the tail index that the runs suggest must be this many times the order


class Tail(NamedTuple):
    order: float  # the least order of an infinite moment; NaN if unknown
    time: float


class Setting(NamedTuple):
    """The facts about one record, filter and functional that are the same for every order of moment."""

    theory: Theory
    bias: Bias
    exact: bool  # at the largest N the error is zero, or rounding
    has_reference: bool
    pooled: bool  # the reference is a pool of particle filters
    doubt: str  # why that pool cannot be trusted; empty if it can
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
    """The verdict from the slope's interval alone, before any diagnostic."""
    return compare_slope(fit.slope_low, fit.slope_high, curve.expected_slope)


def state_slope(fit: Fit) -> str:
    return (
        f"From N = {fit.window_start} up the slope is {fit.slope:z.2f} "
        f"(95% interval {fit.slope_low:z.2f} to {fit.slope_high:z.2f})"
    )


def count_collapsed(curve: Curve) -> str:
    total, highest = curve.collapsed.sum(), curve.ladder[curve.collapsed > 0][-1]
    return f"{total} of the runs collapsed, at N up to {highest}; the moments leave them out"


def first_objection(curve: Curve, fit: Fit, setting: Setting) -> Judgement | None:
    """Return the first reason not to trust the slope's interval. Causes are checked before their symptoms."""
    return (
        _few_replications(curve, fit)
        or _coarse_reference(curve, setting)
        or _biased(curve, fit, setting)
        or _collapsed(curve, fit)
        or _rare_in_window(curve, fit)
        or (None if _is_faster_on_track(curve, fit, setting) else _lost_tracks(curve, fit))
        or _heavy_tail(curve, fit)
        or (None if _is_faster_on_track(curve, fit, setting) else _power_law_tail(curve, fit))
    )


def _is_faster_on_track(curve: Curve, fit: Fit, setting: Setting) -> bool:
    """Whether a filter that is expected to converge faster still does so without its lost tracks."""
    on_track = np.log1p(-np.minimum(np.nan_to_num(curve.lost_share[fit.window]), 0.999))
    centred = np.log(curve.ladder[fit.window]) - np.log(curve.ladder[fit.window]).mean()
    tilt = max(centred @ on_track / (centred @ centred), 0)
    return bool(setting.theory.faster and fit.slope_high + tilt < curve.expected_slope * (1 + BAND))


def _few_replications(curve: Curve, fit: Fit) -> Judgement | None:
    count = int(curve.completed[-1] + curve.collapsed[-1])
    if count >= MIN_REPLICATIONS:
        return None
    reason = f"{state_slope(fit)}, but {count} replications are too few: they miss the rare large errors."
    return Judgement(Reason.FEW_REPLICATIONS, reason, advice=advise(curve, fit))


def _coarse_reference(curve: Curve, setting: Setting) -> Judgement | None:
    if not setting.reference_matters:
        return None
    reason = (
        f"At N = {curve.ladder[-1]} the reference's own error bound is {setting.reference_ratio:.0%} of the "
        "measured RMS error, so the error may be the reference's and not the filter's."
    )
    # A pool's variance falls as 1 / (particles x runs). Aim at a ratio of a fifth.
    factor = np.ceil((5 * setting.reference_ratio) ** 2)
    if setting.pooled and np.isfinite(factor):
        remedy = f"Give the reference {factor:.0f} times the particles, with reference: {{particles: ...}}"
        return Judgement(Reason.REFERENCE_ERROR, reason, f"{remedy}, or end the ladder lower.")
    return Judgement(Reason.REFERENCE_ERROR, reason, "End the ladder lower, where the errors are larger.")


def likely_causes(theory: Theory) -> str:
    """Say in a sentence what is known to bias this filter, or return "" if nothing is."""
    causes = [cause for cause, _ in theory.biases]
    if not causes:
        return "The filter is an approximation, so that is to be expected." if theory.baseline else ""
    return f"The likely {'cause is' if len(causes) == 1 else 'causes are'} {' and '.join(causes)}."


def name_bias(curve: Curve, setting: Setting) -> tuple[str, str]:
    """Describe a bias that more particles do not remove, and its remedy. Both are empty if there is none."""
    bias, theory = setting.bias, setting.theory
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
    if theory.slow_bias:
        found = f"The {theory.slow_bias} leaves a bias that falls more slowly than the noise: {size}."
        return found, f"Use less {theory.slow_bias}."
    found = f"There is a bias that does not fall with N: {size}. {likely_causes(theory)}".strip()
    if theory.biases:
        cures = ", and ".join(cure for _, cure in theory.biases)
        return found, f"{cures[0].upper()}{cures[1:]}."
    if theory.baseline:
        return found, ""
    if setting.has_threshold:
        return found, "Check that the threshold satisfies H0, and that the ladder is high enough."
    if theory.weights:
        return found, "Theory says that this filter is consistent, so its ladder is too low."
    return found, "Check the filter's weights and resampling. If they are right, its ladder is too low."


def _biased(curve: Curve, fit: Fit, setting: Setting) -> Judgement | None:
    if not (setting.wrong_parameters or setting.bias.persists):
        return None
    reason, remedy = name_bias(curve, setting)
    slower = setting.bias.rules and position(curve, fit) == Verdict.SLOWER
    theory = setting.theory
    is_too_low = theory.weights and not (theory.biases or theory.slow_bias or setting.has_threshold)
    advice = advise(curve, fit) if is_too_low else None
    verdict = Verdict.SLOWER if slower else Verdict.INCONCLUSIVE
    return Judgement(
        Reason.SLOW_BIAS if theory.slow_bias else Reason.BIAS,
        f"{state_slope(fit)}. {reason}",
        remedy,
        advice,
        verdict,
    )


def _collapsed(curve: Curve, fit: Fit) -> Judgement | None:
    if not curve.collapsed[fit.window].any():
        return None
    reason = f"{state_slope(fit)}, but only among the survivors. {count_collapsed(curve)}."
    return Judgement(Reason.COLLAPSED, reason, advice=advise(curve, fit))


def too_rare(n_particles: int) -> Judgement:
    reason = (
        f"The functional depends on an event that is too rare for this ladder: at N = {n_particles}, most "
        "runs have no particle in it."
    )
    remedy = "Choose a less extreme functional, or a proposal that sends particles there."
    return Judgement(Reason.TOO_RARE, reason, remedy)


def _rare_in_window(curve: Curve, fit: Fit) -> Judgement | None:
    rare = curve.unreached_share[fit.window] > UNREACHED_SHARE
    if not rare.any() or position(curve, fit) == Verdict.CONFIRMED:
        return None
    return too_rare(curve.ladder[fit.window][rare][-1])._replace(remedy="", advice=advise(curve, fit))


def _lost_tracks(curve: Curve, fit: Fit) -> Judgement | None:
    verdict = position(curve, fit)
    beyond = verdict in (Verdict.SLOWER, Verdict.FASTER)
    ruled = curve.lost_share[fit.window] > (LOST_SHARE_BEYOND_BAND if beyond else LOST_SHARE)
    # A stray lost track does not undo a rate that three other points confirm, but it may explain any other.
    is_stray = (~ruled).sum() >= MIN_POINTS and not (curve.rare_share[fit.window] > LOST_SHARE).any()
    if not ruled.any() or (verdict == Verdict.CONFIRMED and is_stray):
        return None
    last = fit.window.start + np.flatnonzero(ruled)[-1]
    if 2 * curve.rare_share[last] > curve.lost_share[last]:
        reason = (
            f"At N = {curve.ladder[last]}, lost tracks that are too rare for the replications seem to carry "
            f"{curve.rare_share[last]:.0%} of the moment. The slope shows how they die out, and says nothing "
            "yet about the asymptotic rate."
        )
        return Judgement(Reason.RARE_LOSSES, reason, advice=advise(curve, fit))
    reason = (
        f"Tracks are still being lost: at N = {curve.ladder[last]}, "
        f"{100 * curve.lost_tracks[last]:.3g}% of runs lose the track, "
        f"and those steps carry {curve.lost_share[last]:.0%} of the moment. "
        "The slope shows how lost tracks die out, and says nothing yet about the asymptotic rate."
    )
    return Judgement(Reason.LOST_TRACKS, reason, advice=advise(curve, fit))


def _heavy_tail(curve: Curve, fit: Fit) -> Judgement | None:
    shares = curve.largest_share[fit.window]
    if (shares <= LARGEST_SHARE).sum() >= MIN_POINTS:
        return None
    reason = (
        f"{state_slope(fit)}, but one replication carries {shares.max():.0%} of the moment at "
        f"N = {curve.ladder[fit.window][shares.argmax()]}, so the interval cannot be trusted."
    )
    return Judgement(Reason.HEAVY_TAIL, reason, advice=advise(curve, fit))


def _power_law_tail(curve: Curve, fit: Fit) -> Judgement | None:
    """Object if the largest errors suggest an infinite moment. The reference cannot examine every tail."""
    inverses = 1 / curve.sample_tail_index[fit.window]
    if position(curve, fit) == Verdict.INCONCLUSIVE or np.isnan(inverses).all():
        return None
    # The median too, so that lost tracks at one count do not pass for a tail that every count has.
    index = 1 / min(np.nanmean(inverses), 1.2 * np.nanmedian(inverses))
    if not index < -2 * curve.expected_slope * TAIL_MARGIN:
        return None
    reason = (
        f"{state_slope(fit)}, but the largest errors fall off like those of a law with no moments from order "
        f"{index:.2g} up, so this moment may be infinite."
    )
    remedy = "If a higher ladder shows the same, use a lower order."
    return Judgement(Reason.HEAVY_TAIL, reason, remedy, advise(curve, fit))
