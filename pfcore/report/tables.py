"""The summary as tidy CSV tables, and their main columns rounded for the report's appendix.

A table has a row for each combination of labels, and a column for each variable.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from pfcore.analysis.inputs import goal_of, is_against_truth
from pfcore.report import phrases, selection
from pfcore.report.answer import count_cell
from pfcore.report.phrases import fixed, number, percent, whole
from pfcore.variables import questions
from pfcore.variables import summary as variables

MAX_ROWS = 200  # of a listing

#: Each table holds every variable of the summary that has exactly these dimensions.
TABLES = {
    "rates": variables.RATE,
    "interventions": variables.CELL,
    "moments": variables.MOMENT,
    "errors": variables.ERROR,
    "sup_rates": variables.SERIES,
    "exceedances": (*variables.CELL, "exceedance", "functional"),
    "comparisons": (*variables.PAIR, "order", "functional"),
    "particles_needed": variables.NEEDED,
    "particles_for_likelihood": variables.FOR_LIKELIHOOD,
}
#: The same with `reference: truth`. The other tables then have no rows.
_TRUTH_TABLES = {
    "errors": questions.POOLED,
    "exceedances": questions.TRUE_EXCEEDING,
    "comparisons": questions.TRUE_PAIR,
    "particles_needed": questions.TRUE_NEEDED,
    "sup_rates": questions.LIMIT,
}
_BROADCAST = {
    "rates": ["expected_slope"],
    "particles_needed": ["target_error"],
    "particles_for_likelihood": ["predicted_likelihood_constant"],
}
_COUNTS = re.compile(r"(sup_)?(window_start|replications_needed|advised_replications)")
# A spreadsheet evaluates a cell that starts so, even in quotes. Apostrophes count, to keep names distinct.
_FORMULA = re.compile(r"['\s]*[=+\-@]")


def tidy_table(summary: xr.Dataset, table: str) -> pd.DataFrame:
    """One of TABLES, with the number of collapsed runs that each row leaves out."""
    dims, summary = TABLES[table], summary.drop_vars("record_time", errors="ignore")
    leading = ("sweep",) if "sweep" in summary.dims else ()
    if is_against_truth(summary):
        if table not in _TRUTH_TABLES:
            return pd.DataFrame(columns=list(dims))
        names = [name for name, entry in questions.TRUTH.items() if entry.dims == _TRUTH_TABLES[table]]
        names += ["true_target_error"] * (table == "particles_needed")
        return summary[names].to_dataframe([*leading, *_TRUTH_TABLES[table]]).reset_index()
    summary = selection.prepared(summary)
    names = [name for name, entry in variables.SUMMARY.items() if entry.dims == dims]
    names += ["reference_reliable"] * bool((summary["reference_reliable"] == 0).any())
    data = summary[_BROADCAST.get(table, []) + names].assign(collapsed=_collapsed(summary, dims))
    # In a sweep, rows would otherwise appear for labels that only other values have.
    ran = summary["replications"] > 0
    exists = (ran if "n_particles" in dims else ran.any("n_particles")).drop_attrs()
    if "functional" in dims:
        judged = summary["reason_code"] != ""
        exists = exists & (judged if "order" in dims else judged.any("order")).drop_attrs()
    if "baseline" in dims:
        exists = exists & ran.rename(filter="baseline") & (summary["filter"] != summary["baseline"])
    frame = data.assign(exists=exists).to_dataframe(dim_order=[*leading, *dims])
    return frame[frame.pop("exists").astype(bool)].reset_index()


def _collapsed(summary: xr.Dataset, dims: tuple[str, ...]) -> xr.DataArray:
    collapsed = summary["collapsed"]
    if "baseline" in dims:
        return collapsed + collapsed.rename(filter="baseline")
    return collapsed if "n_particles" in dims else collapsed.sum("n_particles")


def as_csv(frame: pd.DataFrame) -> bytes:
    """UTF-8, with an apostrophe before any text that a spreadsheet would take for a formula."""
    frame = frame.copy()
    for column in frame:
        if _COUNTS.fullmatch(column):
            frame[column] = frame[column].astype("Int64")
        elif frame[column].dtype.kind not in "iuf":
            frame[column] = frame[column].map(_inert)
    return str(frame.to_csv(index=False, lineterminator="\n")).encode(errors="backslashreplace")


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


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
    return lambda row: count_cell(row, name)


def _flag(name: str) -> Column:
    return lambda row: {1: "yes", 0: "no"}.get(row[name], phrases.ABSENT)


def _rate(prefix: str) -> dict[str, Column]:
    return {
        "verdict": _plain(f"{prefix}verdict", str),
        "slope": _interval(f"{prefix}slope", fixed),
        "from N": _plain(f"{prefix}window_start", whole),
        "constant": _interval(f"{prefix}constant"),
        "reason": lambda row: f"{row[f'{prefix}reason']} {row[f'{prefix}remedy']}".strip(),
    }


_LISTINGS: dict[str, tuple[str, dict[str, Column]]] = {
    "rates": ("Rates", {"predicted constant": _plain("predicted_constant")} | _rate("")),
    "sup_rates": ("Rates of E sup|error|", {"lasting bias": _plain("bias_floor")} | _rate("sup_")),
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
_TRUTH_LISTINGS: dict[str, tuple[str, dict[str, Column]]] = {
    "errors": (
        "Errors from the true state",
        {"RMS error": _se("true_rms_error"), "runs that diverge": _interval("diverged_share", percent)},
    ),
    "particles_needed": (
        "Particles needed",
        {"RMS error": _plain("true_target_error"), "N": _count("true_particles_needed")},
    ),
    "comparisons": ("Paired comparisons with the first filter", {"ratio": _interval("true_rms_ratio")}),
    "exceedances": ("Large last errors", {"probability": _interval("true_exceedance_probability")}),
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
    """The first rows of each table that bears on the study's question."""
    headings = {
        "n_particles": "N",
        "target_likelihood_variance": "variance",
        "sweep": summary.attrs.get("sweep_key", "").rpartition(".")[2],
    }
    found = []
    for table, (title, columns) in (_TRUTH_LISTINGS if is_against_truth(summary) else _LISTINGS).items():
        if table.endswith("rates") and not selection.wants_verdicts(summary):
            continue
        if goal_of(summary) == "likelihood" and table not in ("interventions", "particles_for_likelihood"):
            continue
        frame = frames[table]
        if table == "comparisons":
            frame = frame[frame["baseline"] == summary["filter"].values[0]]
        labels = [dim for dim in _LABELS if dim in frame and (dim != "record" or summary.sizes[dim] > 1)]
        columns = {headings.get(dim, dim): _plain(dim, _label) for dim in labels} | columns
        if "reference_reliable" in frame:
            columns = {"reference": lambda row: "unreliable" * (row["reference_reliable"] == 0)} | columns
        if "collapsed" in frame and frame["collapsed"].any():
            columns["collapsed runs"] = _plain("collapsed", whole)
        rows = [[cell(row) for cell in columns.values()] for row in frame.head(MAX_ROWS).to_dict("records")]
        if rows:
            found.append(Listing(title, f"{table}.csv", list(columns), rows, len(frame)))
    return found


def _label(value: Any) -> str:
    return phrases.one_line(value, 200) if isinstance(value, str) else f"{value:.10g}"
