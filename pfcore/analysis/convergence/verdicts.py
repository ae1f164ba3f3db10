"""From a slope's interval and the diagnostics to a verdict, its reason, and what would settle it."""

from pfcore.analysis.convergence.diagnostics import first_objection, name_bias
from pfcore.analysis.convergence.fitting import Curve, Fit
from pfcore.analysis.convergence.judgement import (
    AVOID_COLLAPSE,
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


def judge(curve: Curve, fit: Fit | None, setting: Setting) -> Judgement:
    """The interval decides, unless a diagnostic shows that it cannot be believed."""
    if fit is None:
        judgement = _no_slope(curve, setting)
    else:
        judgement = first_objection(curve, fit, setting) or _by_interval(curve, fit)
    # A bias and collapsed runs are named whatever decided the verdict.
    sentences = [judgement.reason]
    if judgement.reason_code not in (Reason.BIAS, Reason.NO_ERROR):
        sentences.append(name_bias(curve, setting)[0])
    if judgement.reason_code != Reason.COLLAPSED and curve.collapsed.any():
        sentences.append(f"{count_collapsed(curve)}.")
    return judgement._replace(reason=" ".join(filter(None, sentences)))


def _by_interval(curve: Curve, fit: Fit) -> Judgement:
    verdict, band = position(curve, fit), f"{BAND:.0%} of the theory's {curve.expected_slope:g}"
    if verdict == Verdict.CONFIRMED:
        return Judgement(Reason.WITHIN_BAND, f"{state_slope(fit)}, within {band}.", verdict=verdict)
    if verdict != Verdict.INCONCLUSIVE:
        reason = f"{state_slope(fit)}: on this ladder the error falls {verdict} than any slope within {band}."
        remedy = f"The theory speaks of large N, and this ladder may be too low. {longer_ladder(curve)}"
        return Judgement(Reason.BEYOND_BAND, reason, remedy, verdict=verdict)
    if not fit.straight:
        reason = (
            f"{state_slope(fit)}, but even the top three points are not on a line: the rate has not settled."
        )
        return Judgement(Reason.CURVED, reason, longer_ladder(curve))
    needed = replications_needed(curve, fit)
    reason = f"{state_slope(fit)}: the interval is partly within {band} and partly not."
    remedy = (
        f"About {needed} replications in all should settle it, or fewer on a ladder that reaches larger N."
    )
    return Judgement(Reason.WIDE_INTERVAL, reason, remedy, needed)


def _no_slope(curve: Curve, setting: Setting) -> Judgement:
    top = slice(-MIN_POINTS, None)
    if len(curve.ladder) < MIN_POINTS:
        reason = f"There is no slope: it needs {MIN_POINTS} particle counts, not {len(curve.ladder)}."
        remedy = "Add particle counts, each two to four times the last."
        return Judgement(Reason.FEW_PARTICLE_COUNTS, reason, remedy)
    if ((curve.completed[top] < 2) & (curve.collapsed[top] > 0)).any():
        return Judgement(Reason.COLLAPSED, f"There is no slope. {count_collapsed(curve)}.", AVOID_COLLAPSE)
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
