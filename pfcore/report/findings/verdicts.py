"""Sentences on the rates and their constants."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import theory_of
from pfcore.report import phrases, selection
from pfcore.report.phrases import fixed, listed, number, quoted, with_interval
from pfcore.report.selection import each
from pfcore.variables.verdicts import Reason, Verdict

_BECAUSE = {
    Reason.BEYOND_BAND: "the slope on this ladder lies beyond the band around the theory's",
    Reason.BIAS: "there is a bias that more particles do not remove",
    Reason.SLOW_BIAS: "there is a bias that falls more slowly than the noise",
    Reason.WIDE_INTERVAL: "the slope's interval is still too wide",
    Reason.CURVED: "the slope has not yet settled",
    Reason.LOST_TRACKS: "tracks are still being lost",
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


class Case(NamedTuple):
    """One verdict: of a record, a filter, a functional, a moment and a swept value."""

    verdict: str
    reason_code: str
    remedy: str
    advised_replications: float
    advised_particles: tuple[float, ...]
    is_expected: bool


def cases(summary: xr.Dataset) -> list[Case]:
    """The verdicts of the filters that have a rate. A baseline's bias is expected, and so is no case."""
    found = []
    for name, runs in each(summary, "filter"):
        theory = theory_of(summary, name)
        expected = (Verdict.CONFIRMED, Verdict.FASTER) if theory.faster else (Verdict.CONFIRMED,)
        for rate in selection.rates_of(runs, selection.bounds_supremum(summary)):
            columns = [rate.data[field].values.ravel() for field in Case._fields[:4]]
            ladders = rate.data["advised_particles"].values.reshape(len(columns[0]), -1)
            found += [
                Case(verdict, code, remedy, count, tuple(ladder), verdict in expected)
                for verdict, code, remedy, count, ladder in zip(*columns, ladders, strict=True)
                if verdict and theory.uses_particles and not (theory.baseline and code == Reason.BIAS)
            ]
    return found


def headline(summary: xr.Dataset) -> str:
    """The verdicts of every record, filter, functional and swept value, in a sentence or two."""
    if not selection.wants_verdicts(summary):
        return "This study asks for no verdict on the rate."
    if not (found := cases(summary)):
        return "No filter of this study converges as N grows, so there is no rate to judge."
    if all(case.verdict == Verdict.CONFIRMED for case in found):
        names = listed(
            rate.name for rate in selection.rates_of(summary) if (rate.data["verdict"] != "").any()
        )
        is_confirmed = summary["verdict"] == Verdict.CONFIRMED
        filters = summary["filter"].values[is_confirmed.any([d for d in is_confirmed.dims if d != "filter"])]
        whose = (
            "every filter" if len(filters) == summary.sizes["filter"] > 3 else listed(map(quoted, filters))
        )
        return f"The theory's rate of convergence is confirmed for {names}, with {whose}."
    return tally(found, ". ")


def tally(found: list[Case], separator: str) -> str:
    """How many verdicts are confirmed, and why the others are not."""
    others = Counter(
        (case.verdict, "that is expected" if case.is_expected else _BECAUSE[Reason(case.reason_code)])
        for case in found
        if case.verdict != Verdict.CONFIRMED
    )
    confirmed, total = len(found) - others.total(), phrases.counted(len(found), "case")
    clauses = [f"The theory's rate is confirmed in {confirmed or 'none'} of {total}"]
    for (verdict, because), count in others.most_common():
        clauses.append(f"{count} {'is' if count == 1 else 'are'} {verdict}: {because}")
    return f"{separator.join(clauses)}."


def rates(record: xr.Dataset) -> list[str]:
    paragraphs = []
    for name, runs in each(record.sel(filter=selection.with_particles(record)), "filter"):
        for _, series in each(runs, "functional"):
            confirmed: list[str] = []
            others: dict[tuple[str, str], list[str]] = {}
            for title, order, rate in selection.rates_of(series):
                if (verdict := rate["verdict"].item()) == Verdict.CONFIRMED:
                    confirmed.append(
                        f"{title} falls with slope {with_interval(rate, 'slope', fixed)} from "
                        f"N = {phrases.whole(rate['window_start'])} up, against the theory's {-order / 2:g}"
                    )
                else:
                    why = f"{rate['reason'].item()} {rate['remedy'].item()}".strip()
                    others.setdefault((verdict, why), []).append(title)
            subject = f"{quoted(name)}, for {selection.estimand(series, name)}"
            if confirmed:
                paragraphs.append(f"{subject}: confirmed. {'. '.join(confirmed)}.")
            paragraphs += [
                f"{subject}: {verdict} for {listed(titles)}. {why}"
                for (verdict, why), titles in others.items()
            ]
    return paragraphs


def constants(record: xr.Dataset) -> list[str]:
    paragraphs = []
    for functional, runs in each(record, "functional"):
        for order, moments in each(runs, "order"):
            by_limit: dict[float, list[tuple[str, xr.Dataset]]] = {}
            for name, rate in each(moments, "filter"):
                if 0 < (predicted := rate["predicted_constant"].item()) < np.inf:
                    by_limit.setdefault(predicted, []).append((name, rate))
            for predicted, sharing in by_limit.items():
                measured = [
                    f"{with_interval(rate, 'constant')} for {quoted(name)}{_caveat(rate)}"
                    for name, rate in sharing
                    if np.isfinite(rate["constant"])
                ]
                text = f"For {functional}, {phrases.constant_name(order)} should tend to {number(predicted)}"
                whose = listed(quoted(name) for name, _ in sharing)
                paragraphs.append(
                    f"{text}. On the window it is {listed(measured)}."
                    if measured
                    else f"{text} with {whose}."
                )
    return paragraphs


def _caveat(rate: xr.Dataset) -> str:
    return "" if rate["verdict"].item() == Verdict.CONFIRMED else " (whose rate is not confirmed)"


def across_records(summary: xr.Dataset) -> list[str]:
    if (count := summary.sizes["record"]) < 2:
        return []
    functional, paragraphs = selection.leading_functionals(summary)[0], []
    for name, runs in each(
        summary.sel(functional=functional, filter=selection.with_particles(summary)), "filter"
    ):
        for order, rate in each(runs, "order"):
            confirmed = int((rate["verdict"] == Verdict.CONFIRMED).sum())
            text = f"{quoted(name)}, {phrases.moment_name(order)} of {functional}: "
            text += f"confirmed on {confirmed} of {count} records."
            if np.isfinite(rate["slope_sd"]):
                text += (
                    f" The slope runs from {fixed(rate['slope_min'])} to {fixed(rate['slope_max'])} (mean "
                    f"{fixed(rate['slope_mean'])}, sd {number(rate['slope_sd'], 2)}), and the constant from "
                    f"{number(rate['constant_min'])} to {number(rate['constant_max'])}."
                )
            paragraphs.append(text)
    return paragraphs
