"""The tables of the report: the CSV tables' main columns, rounded for reading."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from pfcore.report import phrases, selection
from pfcore.report.findings.sizes import WITHOUT_RARE_RUNS, needs
from pfcore.report.phrases import fixed, number, percent, whole

MAX_ROWS = 200

Row = Mapping[str, Any]
Column = Callable[[Row], str]


class Listing(NamedTuple):
    title: str
    file: str
    headings: list[str]
    rows: list[list[str]]
    total: int


def _plain(name: str, shown: Callable[[Any], str] = number) -> Column:
    return lambda row: shown(row.get(name, math.nan))


def _interval(name: str, shown: Callable[[Any], str] = number) -> Column:
    return lambda row: phrases.with_interval(row, name, shown)


def _se(name: str) -> Column:
    return lambda row: phrases.with_se(row, name)


def _count(name: str) -> Column:
    def shown(row: Any) -> str:
        text = needs(row, name).removeprefix("needs ").removesuffix(WITHOUT_RARE_RUNS)
        return text.replace("N = ", "") or phrases.ABSENT

    return shown


def _flag(name: str) -> Column:
    return lambda row: {1: "yes", 0: "no"}.get(row[name], phrases.ABSENT)


def _rate(prefix: str) -> dict[str, Column]:
    return {
        "verdict": _plain(f"{prefix}verdict", str),
        "decided by": lambda row: row[f"{prefix}reason_code"].replace("_", " "),
        "slope": _interval(f"{prefix}slope", fixed),
        "from N": _plain(f"{prefix}window_start", whole),
        "constant": _interval(f"{prefix}constant"),
    }


_LISTINGS: dict[str, tuple[str, dict[str, Column]]] = {
    "rates": ("Rates", _rate("") | {"predicted": _plain("predicted_constant")}),
    "sup_rates": ("Rates of E sup|error|", _rate("sup_") | {"lasting bias": _plain("bias_floor")}),
    "moments": (
        "Error moments",
        {
            "moment": _se("error_moment"),
            "largest run's share": _plain("largest_share", percent),
            "lost tracks' share": _plain("lost_share", percent),
        },
    ),
    "errors": (
        "Errors and diagnostics",
        {
            "RMS error": _se("rms_error"),
            "E sup|error|": _se("sup_error"),
            "runs that lose the track": _plain("lost_tracks", percent),
            "bias share": _plain("bias_share", percent),
            "reference matters": _flag("reference_matters"),
        },
    ),
    "interventions": (
        "Interventions, likelihood and cost, per run",
        {
            **{name: _se(name) for name in ("interventions", "redraws", "exhausted")},
            "log-likelihood variance": _se("log_likelihood_variance"),
            "pseudo-marginal acceptance": _se("pseudo_marginal_acceptance"),
            "smallest ESS": _plain("smallest_ess"),
            "CPU seconds": _plain("cpu_seconds"),
        },
    ),
    "particles_needed": (
        "Particles needed",
        {
            "RMS error": _plain("target_error"),
            "N, over all times": _count("particles_needed"),
            "N, at the worst time": _count("particles_needed_worst_time"),
        },
    ),
    "particles_for_likelihood": ("Particles for the likelihood", {"N": _count("particles_for_likelihood")}),
    "comparisons": (
        "Paired comparisons with the first filter",
        {"ratio of moments": _interval("moment_ratio")},
    ),
    "exceedances": ("Large errors", {"probability": _interval("exceedance_probability")}),
}
_LABELS = (
    "sweep",
    "record",
    "filter",
    "baseline",
    "functional",
    "order",
    "exceedance",
    "n_particles",
    "target_likelihood_variance",
)


def listings(summary: xr.Dataset, frames: Mapping[str, pd.DataFrame]) -> list[Listing]:
    headings = {
        "n_particles": "N",
        "target_likelihood_variance": "variance",
        "sweep": summary.attrs.get("sweep_key", "").rpartition(".")[2],
    }
    found = []
    for table, (title, columns) in _LISTINGS.items():
        if table.endswith("rates") and not selection.wants_verdicts(summary):
            continue
        frame = frames[table]
        if table == "comparisons":
            frame = frame[frame["baseline"] == summary["filter"].values[0]]
        labels = [dim for dim in _LABELS if dim in frame and (dim != "record" or summary.sizes[dim] > 1)]
        columns = {headings.get(dim, dim): _plain(dim, _label) for dim in labels} | columns
        if selection.collapse_note(summary):
            columns["collapsed runs"] = _plain("collapsed", whole)
        rows = [[cell(row) for cell in columns.values()] for row in frame.head(MAX_ROWS).to_dict("records")]
        if rows:
            found.append(Listing(title, f"{table}.csv", list(columns), rows, len(frame)))
    return found


def _label(value: Any) -> str:
    return phrases.one_line(value, 200) if isinstance(value, str) else f"{value:.10g}"
