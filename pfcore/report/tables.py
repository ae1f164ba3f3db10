"""The summary as tidy CSV tables: a row for each combination of labels, a column for each variable."""

import re
from typing import Any

import pandas as pd
import xarray as xr

from pfcore.variables import summary as variables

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
    names = [name for name, entry in variables.SUMMARY.items() if entry.dims == dims and name in summary]
    data = summary[_BROADCAST.get(table, []) + names].assign(collapsed=_collapsed(summary, dims))
    # In a sweep, rows would otherwise appear for labels that only other values have.
    ran = summary["replications"] > 0
    exists = (ran if "n_particles" in dims else ran.any("n_particles")).drop_attrs()
    if "functional" in dims:
        judged = summary["reason_code"] != ""
        exists = exists & (judged if "order" in dims else judged.any("order")).drop_attrs()
    if "baseline" in dims:
        exists = exists & ran.rename(filter="baseline") & (summary["filter"] != summary["baseline"])
    leading = ("sweep",) if "sweep" in summary.dims else ()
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
