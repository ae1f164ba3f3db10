"""What a report opens with: the answer to the study's question, a table of targets, and what to do next."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import goal_of, has_reference, is_against_truth, study_of
from pfcore.inputs.durations import format_budget
from pfcore.report import phrases, selection
from pfcore.report.phrases import capital, fixed, listed, number, particle_count, whole, with_interval
from pfcore.report.selection import Point, Table, table_of
from pfcore.variables.questions import SERVED_SHARE, SMALL_GAIN
from pfcore.variables.summary import Basis, Reason, Verdict

MAX_ROWS = 6  # of the table on the first screen
TIE = 1.2  # timings vary this much with a machine's load
LIKELIHOOD = "particles_for_likelihood"
_ESTIMATES = (Basis.MEASURED, Basis.EXTRAPOLATED, Basis.ROUGH)
_BECAUSE = {
    Reason.WITHIN_BAND: "",
    Reason.BEYOND_BAND: "the slope lies outside the band around the theory's",
    Reason.BIAS: "there is a bias that more particles do not remove",
    Reason.SLOW_BIAS: "there is a bias that falls more slowly than the noise",
    Reason.WIDE_INTERVAL: "the slope's interval is still too wide",
    Reason.CURVED: "the slope has not yet settled",
    Reason.LOST_TRACKS: "tracks are still being lost",
    Reason.RARE_LOSSES: "rare lost tracks still carry the moment",
    Reason.HEAVY_TAIL: "single replications carry the moment",
    Reason.COLLAPSED: "runs collapsed",
    Reason.UNRELIABLE_REFERENCE: "the reference is unreliable",
    Reason.REFERENCE_ERROR: "the reference is too coarse",
    Reason.FEW_REPLICATIONS: "there are too few replications",
    Reason.FEW_PARTICLE_COUNTS: "a slope needs three particle counts",
    Reason.NO_ERROR: "there is no error to measure",
    Reason.NOT_FINITE: "the moment is not finite",
    Reason.INFINITE_MOMENT: "the moment is infinite at every N",
    Reason.HEAVY_WEIGHTS: "the weights' tails are too heavy",
    Reason.TOO_RARE: "the event is too rare for this ladder",
}


def because(code: str) -> str:
    """What decided a verdict, as a clause."""
    return _BECAUSE.get(code, "")  # type: ignore[call-overload, no-any-return]


def needs(point: Any, name: str) -> str:
    """What a particle count says, to follow its target in a sentence. Empty if it says nothing."""
    basis, text = np.asarray(point[f"{name}_basis"]).item(), count_cell(point, name)
    if basis in (*_ESTIMATES, Basis.AT_MOST):
        caveat = ", not counting rare runs far below the rest" * name.endswith(LIKELIHOOD)
        start, count = (
            {Basis.ROUGH: "roughly ", Basis.AT_MOST: "at most "}.get(basis, ""),
            _count(point, name),
        )
        return f"needs {start}N = {count}{', by extrapolation' * (basis == Basis.EXTRAPOLATED)}{caveat}"
    return {
        Basis.MORE_THAN: f"needs {text.replace('than', 'than N =')}",
        Basis.OUT_OF_REACH: "is out of reach at any N",
        Basis.ANY: "is met without particles",
        Basis.BIASED: "has no N, since the filter's likelihood estimate is biased",
    }.get(basis, "")


def count_cell(point: Any, name: str) -> str:
    """The same for a table's cell."""
    return {
        Basis.MEASURED: _count(point, name),
        Basis.EXTRAPOLATED: f"{_count(point, name)}, extrapolated",
        Basis.ROUGH: f"roughly {_count(point, name)}",
        Basis.AT_MOST: f"at most {_count(point, name)}",
        Basis.MORE_THAN: f"more than {whole(float(point[f'{name}_low']))}",
        Basis.OUT_OF_REACH: "out of reach",
        Basis.ANY: "any",
        Basis.BIASED: "none: biased",
    }.get(np.asarray(point[f"{name}_basis"]).item(), phrases.ABSENT)


def _count(point: Any, name: str) -> str:
    if point[f"{name}_basis"] == Basis.AT_MOST:
        return whole(float(point[name]))
    if np.isinf(point[f"{name}_high"]):
        return f"{particle_count(float(point[name]))} (at least {whole(float(point[f'{name}_low']))})"
    return with_interval(point, name, particle_count)


class Target(NamedTuple):
    """Something to reach, for one filter: the variable that holds its N, and the place in that variable."""

    variable: str
    point: Point

    def at(self, **places: int) -> "Target":
        return Target(self.variable, self.point.at(**places))

    @property
    def basis(self) -> str:
        return str(self.point[f"{self.variable}_basis"])

    @property
    def particles(self) -> float:
        """The N, or NaN if none is named."""
        is_named = self.basis in (*_ESTIMATES, Basis.AT_MOST, Basis.ANY)
        return float(self.point[self.variable]) if is_named else np.nan

    @property
    def seconds(self) -> float:
        """The CPU time of one run at that N."""
        return seconds_at(self.particles, self.point["n_particles"], self.point["cpu_seconds"])

    @property
    def text(self) -> str:
        """The target as the subject of a sentence."""
        point, kind = self.point, self.variable.removeprefix("serving_")
        if kind == LIKELIHOOD:
            return f"a log-likelihood variance of {number(point['target_likelihood_variance'], 4)}"
        if kind == "sufficient_particles":
            return f"an error in {point.estimand} within {SMALL_GAIN:.0%} of its limit"
        if kind == "particles_for_loss":
            risk = number(study_of(point.summary)["target_loss_probability"])
            return f"a risk of {risk} that the error in {point.estimand} passes {number(point['exceedance'])}"
        measure = "an RMS error" if has_reference(point.summary) else "a standard deviation"
        # A default target follows the posterior, which differs between the points of `at`.
        levels = np.unique(point["target_error"])
        error = f"{measure} of {number(levels[0])}" if len(levels) == 1 else "each point's target error"
        return f"{error} in {point.estimand}" + " at the worst time" * kind.endswith("worst_time")

    def row(self) -> dict[str, str]:
        time = f"{'at most ' * (self.basis == Basis.AT_MOST)}{phrases.duration(self.seconds)}"
        return {
            "target": self.text.removeprefix("an ").removeprefix("a "),
            "filter": self.point["filter"] if self.point.summary.sizes["filter"] > 1 else "",
            "N (95% interval)": count_cell(self.point, self.variable),
            "CPU time per run": time if np.isfinite(self.seconds) else phrases.ABSENT,
        }


def seconds_at(count: float, ladder: np.ndarray, seconds: np.ndarray) -> float:
    """The mean CPU time of a run: interpolated on the ladder, and in proportion to N above it."""
    seconds = seconds.reshape(-1, len(ladder))
    if not (known := (seconds > 0).any(axis=0)).any():
        return np.nan
    ladder, seconds = ladder[known], np.nanmean(seconds[:, known], axis=0)
    within = np.exp(np.interp(np.log(count), np.log(ladder), np.log(seconds)))
    return float(within * max(count / ladder[-1], 1))


def targets(summary: xr.Dataset) -> list[Target]:
    """What the study asks for, the main target first. The filter, and any swept value, are left open."""
    summary = selection.with_common_norm(summary)
    point, goal, study = selection.leading(summary), goal_of(summary), study_of(summary)
    errors = [Target("particles_needed", each) for each in point.each("target")]
    if is_against_truth(summary):
        return [*errors, Target("sufficient_particles", point)]
    variances = [Target(LIKELIHOOD, each) for each in point.each("target_likelihood_variance")]
    if goal == "likelihood":
        return variances
    if not study.get("target_errors"):  # begin with the first default target that has an estimate
        errors.sort(key=lambda each: not np.isin(each.point["particles_needed_basis"], _ESTIMATES).any())
    losses = [Target("particles_for_loss", each) for each in point.each("exceedance")]
    others = selection.shown_functionals(summary)[1 : len(selection.leading_functionals(summary))]
    return [
        errors[0],
        *(losses if study.get("target_loss_probability") else ()),
        *(errors[0].at(functional=place) for place in others),
        *errors[1:],
        Target("particles_needed_worst_time", errors[0].point),
        *(variances[:1] if goal == "rate" else ()),
    ]


def ranking(target: Target) -> list[Target]:
    """The filters by the CPU time in which they reach a target. Empty if the quickest is not known."""
    everyone = [Target(target.variable, each) for each in target.point.each("filter")]
    alike = [each for each in everyone if each.point.theory.target == everyone[0].point.theory.target]
    ranked = sorted((each for each in alike if np.isfinite(each.seconds)), key=lambda each: each.seconds)
    # A filter whose N is only bounded might be quicker than the first.
    if not ranked or any(each.basis == Basis.AT_MOST for each in ranked[1:]):
        return []
    beyond = [each.point["cpu_seconds"][..., -1].max() for each in alike if each.basis == Basis.MORE_THAN]
    return [] if min(beyond, default=np.inf) < ranked[0].seconds else ranked


def main_target(summary: xr.Dataset) -> Target:
    """The first target, for the filter that reaches it soonest, or else for the first that has an N."""
    target = targets(summary)[0]
    if "point_repeats" in summary:
        target = target._replace(variable=f"serving_{target.variable}")
    everyone = [Target(target.variable, each) for each in target.point.each("filter")]
    everyone.sort(key=lambda each: each.point.theory.baseline)
    if _is_a_sweep(summary):
        return everyone[0]
    ranked = ranking(target)
    tying = [each for each in ranked if each.seconds <= TIE * ranked[0].seconds]
    named = [each for each in everyone if np.isfinite(each.particles) and not each.point.theory.baseline]
    return (sorted(tying, key=lambda each: each.point.places["filter"]) or named or everyone)[0]


def loss_targets(summary: xr.Dataset) -> list[Target]:
    """The targets of `target_loss_probability`, for the main target's filter."""
    if "point_repeats" in summary:
        return []
    place = main_target(summary).point.places["filter"]
    return [each.at(filter=place) for each in targets(summary) if each.variable == "particles_for_loss"]


def _is_a_sweep(summary: xr.Dataset) -> bool:
    return "sweep" in summary.dims and "point_repeats" not in summary


def along_sweep(target: Target) -> list[Target]:
    """The target at each swept value, or at each point of `at`."""
    variable = target.variable.removeprefix("serving_")
    return [Target(variable, each) for each in target.point.each("sweep") if each["replications"].any()]


def _difficulty(target: Target) -> float:
    if target.basis in (Basis.MORE_THAN, Basis.OUT_OF_REACH):
        return np.inf
    return float(np.nan_to_num(target.particles))


def _count_sentence(target: Target) -> str:
    summary, scope = target.point.summary, []
    if _is_a_sweep(summary):
        target = max(along_sweep(target), key=_difficulty)
        value = selection.sweep_label(target.point["sweep"])
        scope.append(f"at {selection.sweep_key(summary)} = {value}, the hardest value")
    if summary.sizes["record"] > 1:
        scope.append("on the first record")
    if summary.sizes["filter"] > 1:
        ranked = ranking(target)
        is_first = len(ranked) > 1 and ranked[1].seconds > TIE * ranked[0].seconds
        is_first = is_first and ranked[0].point.name == target.point.name
        scope.append(f"with {target.point.name}{', the quickest filter' * is_first}")
    rows = f" at {SERVED_SHARE:.0%} of the table's rows" * ("point_repeats" in summary)
    if not (text := needs(target.point, target.variable)):
        return ""
    return capital(", ".join([*scope, f"{target.text}{rows} {text}."]))


class Case(NamedTuple):
    """One verdict: of a swept value, a record, a filter, a functional and a moment."""

    verdict: str
    reason_code: str
    remedy: str
    advised_replications: float
    advised_particles: tuple[float, ...]
    is_expected: bool
    moment: str


def cases(summary: xr.Dataset) -> list[Case]:
    """The verdicts of the filters for which theory gives a rate."""
    found = []
    for runs in Point(summary).each("filter"):
        theory = runs.theory
        expected = (Verdict.CONFIRMED, Verdict.FASTER) if theory.faster else (Verdict.CONFIRMED,)
        for rate in selection.rates_of(summary) if selection.has_a_rate(theory) else ():
            point = runs.at(**rate.places)
            columns = [point[rate.prefix + field].ravel() for field in Case._fields[:4]]
            ladders = point[f"{rate.prefix}advised_particles"].reshape(len(columns[0]), -1)
            found += [
                Case(verdict, code, remedy, count, tuple(ladder), verdict in expected, rate.name)
                for verdict, code, remedy, count, ladder in zip(*columns, ladders, strict=True)
                if verdict and not (theory.baseline and code == Reason.BIAS)
            ]
    return found


def rate_sentence(summary: xr.Dataset) -> str:
    """The verdicts of every swept value, record, filter, functional and moment, in one sentence."""
    if not (found := cases(summary)):
        return "Theory gives no filter of this study a rate of convergence to the exact filter."
    series = [each for each in Point(summary).each("filter") if selection.has_a_rate(each.theory)]
    series = [each for each in series if not each.theory.baseline] or series
    whose = f" for {listed((each.name for each in series), 3)}" * (summary.sizes["filter"] > 1)
    if unexpected := [case for case in found if not case.is_expected]:
        (verdict, code), count = Counter(case[:2] for case in unexpected).most_common(1)[0]
        if count == len(found):
            start = "is still open" if verdict == Verdict.INCONCLUSIVE else f"is {verdict} than the theory's"
            return f"The rate of convergence{whose} {start}: {because(code)}."
        open_moments = dict.fromkeys(case.moment for case in unexpected)
        settled = dict.fromkeys(case.moment for case in found if case.is_expected)
        if count == len(unexpected) and not settled.keys() & open_moments.keys():
            return (
                f"The theory's rate is confirmed for {listed(settled)}; for {listed(open_moments)}, "
                f"{because(code)}."
            )
        rest = "the rest" if count == len(unexpected) else f"{count} of the rest"
        count_text = f"{len(found) - len(unexpected) or 'none'} of {len(found)}"
        return f"The theory's rate is confirmed in {count_text} cases; in {rest}, {because(code)}."
    if all(case.verdict == Verdict.FASTER for case in found):
        return "The error falls faster than the Monte Carlo rate, as theory expects."
    if any(case.verdict == Verdict.FASTER for case in found):
        return f"The rates that theory expects are confirmed{whose}."
    what = "RMS error" if has_reference(summary) else "spread of the estimates"
    where = " at every value" * ("sweep" in summary.dims)
    return f"The theory's rate is confirmed{whose}{where}: the {what} falls as 1/√N."


def slope_rows(point: Point) -> list[dict[str, str]]:
    """A row for each moment of one filter and functional."""
    rows, theory = [], point.theory
    for rate in selection.rates_of(point.summary):
        one, prefix = point.at(**rate.places), rate.prefix
        expected = (
            f"{'below ' * theory.faster}{-rate.order / 2:g}" if selection.has_a_rate(theory) else "none"
        )
        verdict = one[f"{prefix}verdict"]
        if verdict == Verdict.CONFIRMED and expected == "none":
            verdict = "no bias seen yet"
        rows.append(
            {
                "moment": rate.name,
                "slope (95% interval)": with_interval(one, f"{prefix}slope", fixed),
                "theory": expected,
                "verdict": verdict,
                "from N": whole(one[f"{prefix}window_start"]),
                "because": because(one[f"{prefix}reason_code"]),
            }
        )
    return rows


def _without_a_count(summary: xr.Dataset) -> str:
    """What was measured at the largest N, for a study that names no N."""
    target = main_target(summary)
    if "sweep" in summary.dims:
        return "This study names no N for its target; the report of each value says why."
    top = target.point.at(n_particles=-1)
    name = "log_likelihood_variance" if target.variable == LIKELIHOOD else "rms_error"
    if not np.isfinite(top[name]):
        return f"This study names no N for {target.text}."
    what = "a log-likelihood variance" if target.variable == LIKELIHOOD else f"an RMS error in {top.estimand}"
    return f"At N = {top['n_particles']}, {top.name} has {what} of {phrases.with_se(top, name)}."


@np.errstate(all="ignore")
def answer(summary: xr.Dataset) -> str:
    """The answer to the study's question, in one or two sentences."""
    summary = selection.prepared(summary)
    if (summary["reference_reliable"] == 0).all():
        return "This study gives no verdict and no N, because its reference cannot be trusted."
    count, loss = (
        _count_sentence(main_target(summary)),
        "".join(map(_count_sentence, loss_targets(summary)[:1])),
    )
    if selection.wants_verdicts(summary):
        sentences = [rate_sentence(summary), loss or count]
        return " ".join(sentences[:: -1 if "point_repeats" in summary else 1]).strip()
    if not count and (Point(summary, record=0)["reference_reliable"] == 0).any():
        return "No N is named, because the reference of the first record cannot be trusted."
    if not count:
        return f"{_without_a_count(summary)} {loss}".strip()
    if is_against_truth(summary) and "sweep" not in summary.dims:
        top = main_target(summary).point.at(n_particles=-1)
        error = phrases.with_se(top, "rms_error")
        return f"{count} At N = {top['n_particles']} the RMS error from the true state is {error}."
    return f"{count} {loss}".strip()


def target_table(summary: xr.Dataset) -> Table | None:
    """The few most important targets, each with its N and the time of a run."""
    main = main_target(summary)
    if _is_a_sweep(summary):
        values = along_sweep(main)
        spread = np.unique(np.linspace(0, len(values) - 1, MAX_ROWS).round().astype(int))
        return table_of([sweep_row(values[place]) for place in spread if values[place].basis])
    rivals = [Target(main.variable, each) for each in main.point.each("filter")]
    chosen = [main, *[each for each in rivals if each.point.name != main.point.name][: MAX_ROWS // 2]]
    is_default = not study_of(summary).get("target_errors")
    for target in targets(summary)[1:]:
        variable = "serving_" * ("point_repeats" in summary) + target.variable
        other = Target(variable, target.point.at(filter=main.point.places["filter"]))
        # A target that the user did not set needs no row to say that it is far off.
        skipped = (Basis.MORE_THAN, Basis.OUT_OF_REACH) if is_default and "needed" in variable else ()
        if variable in summary and other.basis not in skipped:
            chosen.append(other)
    return table_of([each.row() for each in chosen if each.basis][:MAX_ROWS])


def sweep_row(target: Target) -> dict[str, str]:
    return selection.sweep_cell(target.point) | target.row()


class Advice(NamedTuple):
    """A sentence on what to do next, and the keys of the study file that do it."""

    sentence: str = ""
    keys: str = ""


def advice(summary: xr.Dataset) -> Advice:
    """What would settle the study's own question, if that is still open."""
    if (summary["reference_reliable"] == 0).all():
        return Advice()  # the warning has the remedy
    if selection.wants_verdicts(summary):
        return _for_the_rate(summary, [case for case in cases(summary) if not case.is_expected])
    target = main_target(summary)
    if _is_a_sweep(summary):
        target = max(along_sweep(target), key=_difficulty)
    return Advice(
        {
            Basis.MORE_THAN: "To find that N, add larger particle counts, or give the pilot a larger budget.",
            Basis.AT_MOST: "To find the smallest N that will do, add smaller particle counts.",
            Basis.ROUGH: f"More {'records' if is_against_truth(summary) else 'replications'} would make that "
            "N firm.",
        }.get(target.basis, "")  # type: ignore[call-overload]
    )


def _for_the_rate(summary: xr.Dataset, unexpected: Sequence[Case]) -> Advice:
    """One design that should settle every open verdict, or else the first remedy."""
    if not (advised := [case for case in unexpected if np.isfinite(case.advised_replications)]):
        remedies = (case.remedy for case in unexpected if case.reason_code != Reason.UNRELIABLE_REFERENCE)
        return Advice(next(filter(None, remedies), ""))
    ladder = max(case.advised_particles for case in advised)
    replications = max(case.advised_replications for case in advised)
    which = "the rate" if len(advised) == len(unexpected) else f"{len(advised)} of the open cases"
    timings = summary["cpu_seconds"].values
    each_run = sum(seconds_at(count, summary["n_particles"].values, timings) for count in ladder)
    seconds = replications * each_run * (timings > 0).any(axis=-1).sum()
    cost = f", which need a budget of roughly {format_budget(seconds)} of CPU time" if seconds > 0 else ""
    keys = f"particles: [{', '.join(map(whole, ladder))}]\nreplications: {whole(replications)}\n"
    return Advice(f"To settle {which}, run the study with these keys{cost}.", keys)
