"""Sentences on conditions H0, H1 and H2 of Hu, Schön and Ljung, over every record."""

import numpy as np
import xarray as xr

from pfcore.report.phrases import instant, listed, number, quoted
from pfcore.report.selection import each
from pfcore.variables.summary import NORM


def conditions(summary: xr.Dataset) -> list[str]:
    if "h0_holds" not in summary:
        return []
    paragraphs = [_h0(summary), *failures_of_h0(summary), _h1(summary), _h2(summary)]
    if (summary["h1_holds"] == 0).any() or (summary["h2_holds"] == 0).any():
        paragraphs.append("The conditions are sufficient, not necessary: the rate may hold without them.")
    return list(filter(None, paragraphs))


def _where(data: xr.Dataset, time: str, among: np.ndarray) -> str:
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
    text = (
        f"H0, checked exactly, holds for any threshold γ below {number(limits[lowest][0])}: that is the "
        f"smallest predictive density, at {_where(summary, 'largest_threshold_time', lowest)}."
    )
    holding = summary["filter"].values[(summary["h0_holds"] == 1).all("record").values]
    return f"{text} It holds for {listed(map(quoted, holding))}." if len(holding) else text


def failures_of_h0(summary: xr.Dataset) -> list[str]:
    if "h0_holds" not in summary:
        return []
    return [
        f"H0 fails for {quoted(name)}, first at {_where(runs, 'h0_time', fails)}: its threshold is not "
        "below the predictive density there, so its interventions will not vanish as N grows."
        for name, runs in each(summary, "filter")
        if (fails := runs["h0_holds"].values == 0).any()
    ]


def _h1(summary: xr.Dataset) -> str:
    holds = summary["h1_holds"].values
    if (holds == 0).any():
        where = _where(summary, "h1_time", holds == 0)
        return f"H1, checked numerically, fails at {where}: a density is unbounded, or a law has none."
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
            failing.append(f"{functional} at {_where(series, 'h2_time', holds == 0)}")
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
    return f"H2 (|φ(x)|⁴ p(y | x) is bounded in x){outcome}."
