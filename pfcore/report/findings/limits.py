"""Sentences on what no ladder mends: infinite moments, heavy weights and events that are too rare."""

import numpy as np
import xarray as xr

from pfcore.analysis.statistics.bias import UNREACHED_SHARE
from pfcore.analysis.theory.tails import weights_spoil
from pfcore.report.findings.conditions import where
from pfcore.report.phrases import listed, moment_name, number, quoted
from pfcore.report.selection import each
from pfcore.variables.summary import NORM


def limits(summary: xr.Dataset) -> list[str]:
    """Over every record and functional."""
    paragraphs = [_weights(name, runs) for name, runs in each(summary, "filter")]
    for functional, series in each(summary, "functional"):
        if functional != NORM:
            paragraphs += [
                _posterior(functional, series),
                _error(functional, series),
                _rare(functional, series),
            ]
    return list(filter(None, paragraphs))


def _weights(name: str, runs: xr.Dataset) -> str:
    index, orders = runs["weight_tail_index"].values, runs["order"].values
    least = np.fmin.reduce(index)
    if not (spoilt := weights_spoil(least, orders)).any():
        return ""
    fault = "have infinite variance" if least <= 2 else f"have moments only below order {number(least)}"
    return (
        f"The importance weights of {quoted(name)} {fault} "
        f"at {where(runs, 'weight_tail_time', index == least)}, "
        f"by a numerical check. The theory's rate does not hold "
        f"for {listed(map(moment_name, orders[spoilt]))}, "
        "and no ladder helps. A proposal with heavier tails does."
    )


def _posterior(functional: str, series: xr.Dataset) -> str:
    index = series["posterior_tail_index"].values
    if not (least := np.fmin.reduce(index)) <= 2:
        return ""
    lacks = "neither a mean nor a standard deviation" if least <= 1 else "no standard deviation"
    place = where(series, "posterior_tail_time", index == least)
    return f"Under the exact filter {functional} has {lacks} at {place}."


def _error(functional: str, series: xr.Dataset) -> str:
    indices, orders = series["error_tail_index"], series["order"].values
    least = np.fmin.reduce(indices.values, axis=None)
    if not least <= max(orders.max(), 2):
        return ""
    names = series["filter"].values[(indices == least).any("record").values]
    first = series.sel(filter=names[0])
    return (
        f"With {listed(map(quoted, names))}, the error in {functional} has infinite moments from order "
        f"{number(least)} up, at every N: its tails are too heavy at "
        f"{where(first, 'error_tail_time', first['error_tail_index'].values == least)}. For those orders the "
        "tables and figures show means of the runs, which estimate nothing."
    )


def _rare(functional: str, series: xr.Dataset) -> str:
    top = series.isel(n_particles=-1)
    rare = (top["unreached_share"] > UNREACHED_SHARE).any("record").values
    if not rare.any():
        return ""
    return (
        f"{functional} depends on an event that is too rare for this ladder: "
        f"at N = {top['n_particles'].item()}, "
        f"most runs of {listed(map(quoted, top['filter'].values[rare]))} have no particle in it. The errors "
        "measured for it may be far below the true ones."
    )
