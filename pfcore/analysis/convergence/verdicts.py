"""Turn a slope's interval and the diagnostics into a verdict, with its reason and a remedy."""

from math import nan

import numpy as np

from pfcore.analysis.convergence.asymptotic import MIN_POINTS
from pfcore.analysis.convergence.diagnostics import (
    Judgement,
    Setting,
    count_collapsed,
    first_objection,
    name_bias,
    position,
    state_slope,
    too_rare,
)
from pfcore.analysis.convergence.fitting import LOST_SHARE, Curve, Fit, advise, fit_rate
from pfcore.analysis.statistics.errors import UNREACHED_SHARE
from pfcore.analysis.statistics.sums import rarest_seen
from pfcore.analysis.theory import weights_spoil
from pfcore.variables.summary import BAND, Reason, Verdict


def judge(curve: Curve, setting: Setting) -> tuple[Fit | None, Judgement]:
    """Give a verdict from the slope's interval, unless a diagnostic shows that the interval is unreliable."""
    if obstacle := nothing_to_fit(curve, setting):
        return None, obstacle
    fit = None if setting.exact else fit_rate(curve)
    if judgement := heavy_weights(curve, setting):
        if fit and position(curve, fit) == Verdict.SLOWER:
            judgement = judgement._replace(verdict=Verdict.SLOWER)
        fit = fit and fit._replace(constant=nan, constant_low=nan, constant_high=nan)  # there is no limit
    elif fit is None:
        judgement = _no_slope(curve, setting)
    else:
        judgement = first_objection(curve, fit, setting) or _by_interval(curve, fit, setting)
    # A bias and collapsed runs are named whatever decided the verdict.
    sentences = [judgement.reason]
    if judgement.reason_code not in (Reason.BIAS, Reason.SLOW_BIAS, Reason.NO_ERROR):
        sentences.append(name_bias(curve, setting)[0])
    if judgement.reason_code != Reason.COLLAPSED and curve.collapsed.any():
        sentences.append(f"{count_collapsed(curve)}.")
    if fit and not setting.has_reference:
        sentences.append("With no reference this is the rate of the spread alone: a bias would not be seen.")
    remedy = f"{judgement.remedy} {judgement.advice.sentence() if judgement.advice else ''}".strip()
    return fit, judgement._replace(reason=" ".join(filter(None, sentences)), remedy=remedy)


def _by_interval(curve: Curve, fit: Fit, setting: Setting) -> Judgement:
    verdict, band = position(curve, fit), f"{BAND:.0%} of the theory's {curve.expected_slope:g}"
    if verdict == Verdict.CONFIRMED:
        reason = f"{state_slope(fit)}, within {band}. {_unseen_losses(curve, fit)}"
        return Judgement(Reason.WITHIN_BAND, reason, verdict=verdict)
    if verdict != Verdict.INCONCLUSIVE:
        reason = f"{state_slope(fit)}: on this ladder the error falls {verdict} than any slope within {band}."
        if verdict == Verdict.FASTER and setting.theory.faster:
            return Judgement(
                Reason.BEYOND_BAND, f"{reason} That is expected of this filter.", verdict=verdict
            )
        remedy = "The theory holds for large N, and these particle counts may be too small."
        return Judgement(Reason.BEYOND_BAND, reason, remedy, advise(curve, fit, higher=True), verdict)
    if not fit.straight:
        reason = (
            f"{state_slope(fit)}, but even the top three points are not on a line: the rate has not settled."
        )
        return Judgement(Reason.CURVED, reason, advice=advise(curve, fit, higher=True))
    reason = f"{state_slope(fit)}: the interval is partly within {band} and partly not."
    return Judgement(Reason.WIDE_INTERVAL, reason, advice=advise(curve, fit, noise_only=True))


def _unseen_losses(curve: Curve, fit: Fit) -> str:
    """Describe the lost tracks that would be too rare to show in the replications behind a confirmed rate."""
    count, shares = curve.completed[-1], curve.rare_share[fit.window]
    if np.isnan(shares).any():
        rarest = f"1 run in {1 / rarest_seen(count):.0f}"
        return f"A lost track rarer than {rarest} could have escaped these {count} replications."
    most = "under 1%" if shares.max() < 0.01 else f"up to {shares.max():.0%}"
    text = (
        f"A search for lost tracks too rare for these {count} replications puts them at {most} of the moment."
    )
    if (below := fit.window.start - 1) >= 0 and curve.rare_share[below] > LOST_SHARE:
        text += f" At N = {curve.ladder[below]} they seem to carry {curve.rare_share[below]:.0%} of it."
    return text


def _no_slope(curve: Curve, setting: Setting) -> Judgement:
    top = slice(-MIN_POINTS, None)
    if len(curve.ladder) < MIN_POINTS:
        reason = f"There is no slope: it needs {MIN_POINTS} particle counts, not {len(curve.ladder)}."
        return Judgement(Reason.FEW_PARTICLE_COUNTS, reason, advice=advise(curve, None))
    if ((curve.completed[top] < 2) & (curve.collapsed[top] > 0)).any():
        reason = f"There is no slope. {count_collapsed(curve)}."
        return Judgement(Reason.COLLAPSED, reason, advice=advise(curve, None))
    if setting.exact:
        reason = (
            f"There is no slope: at N = {curve.ladder[-1]} the error is zero, up to rounding. Either the "
            "estimate is exact, or the functional depends on an event too rare for the reference too."
        )
        return Judgement(Reason.NO_ERROR, reason)
    if (curve.completed[top] < 2).any():
        reason = "There is no slope: one replication gives no Monte Carlo error with which to test a fit."
        return Judgement(Reason.FEW_REPLICATIONS, reason, advice=advise(curve, None))
    if (curve.moment[top] == 0).any():
        reason = "There is no slope: the moment is zero at one of the top three particle counts."
        return Judgement(Reason.NO_ERROR, reason, "If errors are rare, run more replications.")
    reason = "There is no slope: the moment or its standard error is not a finite number."
    remedy = "Use a lower order, or a functional that is finite and smaller wherever the particles go."
    return Judgement(Reason.NOT_FINITE, reason, remedy)


def nothing_to_fit(curve: Curve, setting: Setting) -> Judgement | None:
    """The reason why no slope can be fitted to the moments, or None if one can."""
    if not setting.theory.uses_particles:
        return Judgement(Reason.NO_PARTICLES, "There is no slope: this filter uses no particles.")
    if setting.posterior_tail.order <= 1:
        reason = (
            f"There is no error to measure: at t = {setting.posterior_tail.time:g} the functional has no "
            "conditional mean, because its tails are too heavy."
        )
        return Judgement(
            Reason.INFINITE_MOMENT, reason, "More particles cannot fix this. Use a bounded functional."
        )
    if (index := setting.error_tail.order) <= -2 * curve.expected_slope:
        reason = (
            f"The moment is infinite at every N: at t = {setting.error_tail.time:g} the error's tails are "
            f"so heavy that it has moments only below order {index:.3g}. The runs' mean estimates nothing."
        )
        remedy = f"More particles cannot fix this. Use an order below {index:.3g}, or a bounded functional."
        return Judgement(Reason.INFINITE_MOMENT, reason, remedy)
    if setting.doubt:
        return Judgement(Reason.UNRELIABLE_REFERENCE, setting.doubt)
    if curve.unreached_share[-1] > UNREACHED_SHARE:
        return too_rare(curve.ladder[-1])
    return None


def heavy_weights(curve: Curve, setting: Setting) -> Judgement | None:
    index, time = setting.weight_tail
    if not weights_spoil(index, -2 * curve.expected_slope):
        return None
    fault = "have infinite variance" if index <= 2 else f"have moments only below order {index:.3g}"
    reason = (
        f"At t = {time:g} the importance weights {fault}, so the theory's rate does not hold for this "
        "moment, whatever the slope on this ladder."
    )
    remedy = "More particles cannot fix this. Use a proposal, and any lookahead, with heavier tails."
    return Judgement(Reason.HEAVY_WEIGHTS, reason, remedy)
