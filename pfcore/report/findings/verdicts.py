"""Sentences on the rates and their constants."""

from collections import Counter

import numpy as np
import xarray as xr

from pfcore.report import phrases, selection
from pfcore.report.phrases import fixed, listed, number, quoted, with_interval
from pfcore.report.selection import each
from pfcore.variables.verdicts import Reason, Verdict

_BECAUSE = {
    Reason.BEYOND_BAND: "the slope on this ladder lies beyond the band around the theory's",
    Reason.BIAS: "there is a bias that more particles do not remove",
    Reason.WIDE_INTERVAL: "the slope's interval is still too wide",
    Reason.CURVED: "the slope has not yet settled",
    Reason.LOST_TRACKS: "tracks are still being lost",
    Reason.HEAVY_TAIL: "single replications carry the moment",
    Reason.COLLAPSED: "runs collapsed",
    Reason.REFERENCE_ERROR: "the reference is too coarse",
    Reason.FEW_REPLICATIONS: "there are too few replications",
    Reason.FEW_PARTICLE_COUNTS: "a slope needs three particle counts",
    Reason.NO_ERROR: "there is no error to measure",
    Reason.NOT_FINITE: "the moment is not finite",
}


def headline(summary: xr.Dataset) -> str:
    """The verdicts of every record, filter, functional and swept value, in a sentence or two."""
    rates = selection.rates_of(summary)
    tally = Counter(
        pair
        for rate in rates
        for pair in zip(rate.data["verdict"].values.flat, rate.data["reason_code"].values.flat, strict=True)
        if pair[0]
    )
    total, confirmed = tally.total(), tally.pop((Verdict.CONFIRMED, Reason.WITHIN_BAND), 0)
    if confirmed == total:
        names = listed(rate.name for rate in rates if (rate.data["verdict"] != "").any())
        filters = summary["filter"].values
        whose = "every filter" if len(filters) > 3 else listed(map(quoted, filters))
        return f"The theory's rate of convergence is confirmed for {names}, with {whose}."
    sentences = [
        f"The theory's rate is confirmed in {confirmed or 'none'} of {phrases.counted(total, 'case')}."
    ]
    for (verdict, reason), count in tally.most_common():
        because = _BECAUSE.get(reason, "see the table of rates")
        sentences.append(f"{count} {'is' if count == 1 else 'are'} {verdict}: {because}.")
    return " ".join(sentences)


def rates(record: xr.Dataset) -> list[str]:
    paragraphs = []
    for name, runs in each(record, "filter"):
        for functional, series in each(runs, "functional"):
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
            subject = f"{quoted(name)}, for {functional}"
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
            predicted = np.fmax.reduce(moments["predicted_constant"].values)
            measured = [
                f"{with_interval(rate, 'constant')} for {quoted(name)}{_caveat(rate)}"
                for name, rate in each(moments, "filter")
                if np.isfinite(rate["predicted_constant"]) and np.isfinite(rate["constant"])
            ]
            if predicted > 0:
                text = f"For {functional}, {phrases.constant_name(order)} should tend to {number(predicted)}."
                paragraphs.append(f"{text} On the window it is {listed(measured)}." if measured else text)
    return paragraphs


def _caveat(rate: xr.Dataset) -> str:
    return "" if rate["verdict"].item() == Verdict.CONFIRMED else " (whose rate is not confirmed)"


def across_records(summary: xr.Dataset) -> list[str]:
    if (count := summary.sizes["record"]) < 2:
        return []
    functional, paragraphs = selection.leading_functionals(summary)[0], []
    for name, runs in each(summary.sel(functional=functional), "filter"):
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
