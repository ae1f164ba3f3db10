"""What rules out the theory's rate before any slope is looked at."""

from pfcore.analysis.convergence.fitting import Curve
from pfcore.analysis.convergence.judgement import Judgement, Setting
from pfcore.analysis.statistics.bias import UNREACHED_SHARE
from pfcore.analysis.theory.tails import weights_spoil
from pfcore.variables.verdicts import Reason


def nothing_to_fit(curve: Curve, setting: Setting) -> Judgement | None:
    """Why a line through the measured moments would mean nothing, if it would."""
    if not setting.theory.uses_particles:
        return Judgement(Reason.NO_PARTICLES, "There is no slope: this filter uses no particles.")
    if setting.posterior_tail.order <= 1:
        reason = (
            f"There is no error to measure: at t = {setting.posterior_tail.time:g} the functional has no "
            "conditional mean, because its tails are too heavy."
        )
        return Judgement(Reason.INFINITE_MOMENT, reason, "No ladder helps. Use a bounded functional.")
    if (index := setting.error_tail.order) <= -2 * curve.expected_slope:
        reason = (
            f"The moment is infinite at every N: at t = {setting.error_tail.time:g} the error's tails are "
            f"so heavy that it has moments only below order {index:.3g}. The runs' mean estimates nothing."
        )
        remedy = f"No ladder helps. Use an order below {index:.3g}, or a bounded functional."
        return Judgement(Reason.INFINITE_MOMENT, reason, remedy)
    if curve.unreached_share[-1] > UNREACHED_SHARE:
        return too_rare(curve.ladder[-1])
    return None


def too_rare(n_particles: int) -> Judgement:
    reason = (
        f"The functional depends on an event that is too rare for this ladder: at N = {n_particles}, most "
        "runs have no particle in it."
    )
    remedy = "Choose a less extreme functional, or a proposal that sends particles there."
    return Judgement(Reason.TOO_RARE, reason, remedy)


def heavy_weights(curve: Curve, setting: Setting) -> Judgement | None:
    index, time = setting.weight_tail
    if not weights_spoil(index, -2 * curve.expected_slope):
        return None
    fault = "have infinite variance" if index <= 2 else f"have moments only below order {index:.3g}"
    reason = (
        f"At t = {time:g} the importance weights {fault}, so the theory's rate does not hold for this "
        "moment, whatever the slope on this ladder."
    )
    remedy = "No ladder helps. Use a proposal, and any lookahead, with heavier tails."
    return Judgement(Reason.HEAVY_WEIGHTS, reason, remedy)
