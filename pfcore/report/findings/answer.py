"""The opening sentences: how many particles, at what rate, whether to believe it, and what to do next."""

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import has_reference, study_of, theory_of
from pfcore.inputs.durations import format_budget
from pfcore.report import selection
from pfcore.report.findings import sizes, verdicts
from pfcore.report.findings.doubts import unreliable_reference
from pfcore.report.phrases import fixed, listed, number, quoted, whole
from pfcore.report.selection import each
from pfcore.variables.verdicts import Basis, Verdict

_NUMBERS = (Basis.MEASURED, Basis.EXTRAPOLATED, Basis.ROUGH)


@np.errstate(all="ignore")
def answer(summary: xr.Dataset) -> str:
    """In plain characters, for the report and the terminal alike."""
    _, counts = _counts(_leading(summary))
    if counts and summary.sizes["record"] > 1:
        counts = f"On the first of {summary.sizes['record']} records, {counts}"
    return " ".join(
        filter(None, [counts[:1].upper() + counts[1:], rate(summary), *unreliable_reference(summary)])
    )


@np.errstate(all="ignore")
def rate(summary: xr.Dataset) -> str:
    """The answer without its particle counts."""
    if not selection.wants_verdicts(summary):
        return ""
    record = _leading(summary)
    return " ".join(filter(None, _rate(summary, record.sel(filter=_counts(record)[0]))))


def _leading(summary: xr.Dataset) -> xr.Dataset:
    return summary.isel(record=0).sel(functional=selection.leading_functionals(summary)[0])


def _counts(record: xr.Dataset) -> tuple[str, str]:
    """The filter that is spoken of, and the sentence on its N."""
    names = record["filter"].values.tolist()
    name = next((name for name in names if not theory_of(record, name).baseline), names[0])
    targets = [target for _, target in each(record, "target")]
    if not study_of(record).get("target_errors"):
        # Of the default targets, the first for which the study has a number.
        targets.sort(key=lambda target: not np.isin(target["particles_needed_basis"], _NUMBERS).any())
    ranked = sizes.cheapest(targets[0]) if len(names) > 1 else []
    fastest = sizes.tying(ranked)
    if fastest and name not in fastest:
        name = fastest[0]
    target, clauses = targets[0].sel(filter=name), []
    if average := sizes.needs(target, "particles_needed"):
        worst = sizes.needs(target, "particles_needed_worst_time")
        kind = "an RMS error" if has_reference(record) else "a standard deviation"
        text = f"{kind} of {number(target['target_error'])} in {selection.estimand(record, name)} {average}"
        clauses.append(f"{text}; at the worst time it {worst}" if worst not in ("", average) else text)
    for variance, point in each(target.isel(target_likelihood_variance=[0]), "target_likelihood_variance"):
        if text := sizes.needs(point, "particles_for_likelihood"):
            clauses.append(f"a log-likelihood variance of {number(variance, 4)} {text}")
    if not clauses:
        return name, ""
    whose = f"with {quoted(name)}, " * (len(names) > 1)
    unequal = sizes.across_backends(record, names)
    if ties := [quoted(other) for other in fastest if other != name]:
        whose += f"which ties with {listed(ties)} for the least CPU time{unequal}, "
    elif fastest:
        whose += f"which gets there in the least CPU time{unequal}, "
    return name, f"{whose}{'; '.join(clauses)}."


def _rate(summary: xr.Dataset, series: xr.Dataset) -> list[str]:
    rates = [rate for rate in selection.rates_of(series) if np.isfinite(rate.data["slope"])]
    slopes = listed(f"{fixed(rate.data['slope'].item())} for {rate.plain_name}" for rate in rates)
    theory = listed(f"{-rate.order / 2:g}" for rate in rates)
    if not (cases := verdicts.cases(summary)):
        return []
    unexpected = [case for case in cases if not case.is_expected]
    if unexpected:
        return [verdicts.tally(cases, "; "), _next_step(summary, unexpected)]
    if series["verdict"].values[0] == Verdict.FASTER:
        outcome = "The error falls faster than the Monte Carlo rate, as expected of this filter"
    else:
        baselines = [theory_of(summary, name).baseline for name in summary["filter"].values]
        others = f" for every filter{' but the baselines' * any(baselines)}" * (
            baselines.count(False) > 1 and len({case.verdict for case in cases}) == 1
        )
        outcome = (
            f"The theory's rate is confirmed{others}"
            if rates
            else "The particle filters have their expected rates"
        )
    if rates:
        outcome += f": the slope against N is {slopes} (Monte Carlo theory: {theory})"
    rarest = whole(1 / summary["rarest_visible_loss"].isel(n_particles=-1).max().item())
    unseen = f"a lost track rarer than 1 run in {rarest}"
    if not has_reference(summary):
        return [
            f"{outcome}.",
            f"With no reference this is the spread alone: it cannot show a bias, or {unseen}.",
        ]
    return [f"{outcome}.", f"No more runs are needed, unless {unseen} would matter."]


def _next_step(summary: xr.Dataset, unexpected: list[verdicts.Case]) -> str:
    """One design that should settle every open verdict, or else the first remedy."""
    advised = [case for case in unexpected if np.isfinite(case.advised_replications)]
    if not advised:
        return next((case.remedy for case in unexpected if case.remedy), "")
    ladder = max(case.advised_particles for case in advised)
    replications = max(case.advised_replications for case in advised)
    which = "that" if len(advised) == len(unexpected) else f"{len(advised)} of those"
    counts = ", ".join(map(whole, ladder))
    keys = f"particles: [{counts}] and replications: {whole(replications)}"
    seconds = replications * sizes.replication_seconds(summary, ladder)
    if np.isfinite(seconds):
        keys += f" (those runs need a budget of roughly {format_budget(seconds)} of CPU time)"
    return f"To settle {which}, run it with {keys}."


def design(summary: xr.Dataset) -> tuple[str, dict]:
    """For a study that chose its own design: its note, and the explicit keys that repeat it."""
    chosen = study_of(summary).get("design") or {}
    note = chosen.get("note") or ""
    return note if isinstance(note, str) else " ".join(note), dict(chosen.get("keys") or {})
