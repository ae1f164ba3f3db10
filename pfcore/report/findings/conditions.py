"""Sentences on conditions H0, H1 and H2 of Hu, Schön and Ljung, over every record."""

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import theory_of
from pfcore.report.phrases import instant, listed, number, quoted
from pfcore.report.selection import each
from pfcore.variables.summary import NORM


def conditions(summary: xr.Dataset) -> list[str]:
    if "h0_holds" not in summary:
        return []
    paragraphs = [_h0(summary)]
    by_weights: dict[str, list[str]] = {}
    for name in summary["filter"].values:
        if (theory := theory_of(summary, name)).has_conditions and theory.weights:
            by_weights.setdefault(theory.weights, []).append(name)
    for names in by_weights.values():
        own = summary[[name for name in summary if str(name).startswith("filter_h")]].sel(filter=names[0])
        own = own.rename({name: str(name).removeprefix("filter_") for name in own})
        whose = "" if len(names) == summary.sizes["filter"] else f"For {listed(map(quoted, names))}: "
        paragraphs.append(f"{whose}{_h1(own)} {_h2(own)}")
    if not by_weights:
        paragraphs.append(f"For the bootstrap filter's weights: {_h1(summary)} {_h2(summary)}")
    if any((summary[name] == 0).any() for name in ("filter_h1_holds", "filter_h2_holds")):
        paragraphs.append("The conditions are sufficient, not necessary: the rate may hold without them.")
    return list(filter(None, paragraphs))


def where(data: xr.Dataset, time: str, among: np.ndarray) -> str:
    """The time, on the first of these records."""
    first = int(np.argmax(among))
    text = f"t = {instant(data[time].values[first])}"
    if len(among) == 1:
        return text
    more = f" (and on {among.sum() - 1} more)" if among.sum() > 1 else ""
    return f"{text} of record {data['record'].values[first]}{more}"


def _h0(summary: xr.Dataset) -> str:
    limits = summary["largest_threshold"].values
    if not np.isfinite(limits).any():
        return ""
    lowest = np.arange(len(limits)) == np.nanargmin(limits)
    how = "approximately, on a particle reference" if (summary["reference_pooled"] == 1).any() else "exactly"
    text = (
        f"H0, checked {how}, holds for any threshold γ below {number(limits[lowest][0])}: that is the "
        f"smallest predictive density, at {where(summary, 'largest_threshold_time', lowest)}."
    )
    holding = summary["filter"].values[(summary["h0_holds"] == 1).all("record").values]
    return f"{text} It holds for {listed(map(quoted, holding))}." if len(holding) else text


def failures_of_h0(summary: xr.Dataset) -> list[str]:
    if "h0_holds" not in summary:
        return []
    return [
        f"H0 fails for {quoted(name)}, first at {where(runs, 'h0_time', fails)}: its threshold is not "
        "below the predictive density there, so its interventions will not vanish as N grows."
        for name, runs in each(summary, "filter")
        if (fails := runs["h0_holds"].values == 0).any()
    ]


def _h1(summary: xr.Dataset) -> str:
    holds = summary["h1_holds"].values
    if (holds == 0).any():
        place = where(summary, "h1_time", holds == 0)
        return f"H1, checked numerically, fails at {place}: a density is unbounded, or a law has none."
    if (holds < 0).any():
        return "H1 (bounded densities) could not be checked."
    return "H1, checked numerically, holds: the densities are bounded."


def _h2(summary: xr.Dataset) -> str:
    holding: list[str] = []
    unchecked: list[str] = []
    failing = []
    for functional, series in each(summary, "functional"):
        holds = series["h2_holds"].values
        if functional == NORM:
            continue
        if (holds == 0).any():
            failing.append(f"{functional} at {where(series, 'h2_time', holds == 0)}")
        else:
            (unchecked if (holds < 0).any() else holding).append(functional)
    clauses = [
        f"{verb} for {listed(names)}"
        for verb, names in (("holds", holding), ("fails", failing), ("is undecided", unchecked))
        if names
    ]
    outcome = (
        f", checked numerically, {'; it '.join(clauses)}" if holding or failing else " could not be checked"
    )
    return f"H2 (|φ(x)|⁴ times the weight of x is bounded){outcome}."
