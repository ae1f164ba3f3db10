"""The sentences and tables of a study with `reference: truth`, and the opening of one with `at`."""

import numpy as np
import pandas as pd
import xarray as xr

from pfcore.analysis.inputs import study_of
from pfcore.report import selection
from pfcore.report.findings.sizes import needs
from pfcore.report.phrases import number, percent, quoted, with_se
from pfcore.report.selection import each
from pfcore.report.tables import TABLES
from pfcore.variables import questions

_TRUTH_TABLES = {
    "errors": questions.POOLED,
    "exceedances": questions.TRUE_EXCEEDING,
    "comparisons": questions.TRUE_PAIR,
    "particles_needed": questions.TRUE_NEEDED,
    "sup_rates": questions.LIMIT,
}


def opening(summary: xr.Dataset) -> list[str]:
    """The N that serves the points of `at`, and the study's notices."""
    sentences = []
    if "point_repeats" in summary:
        first = summary.isel({dim: 0 for dim in summary.dims if summary.sizes[dim] and dim != "functional"})
        first = first.sel(functional=selection.leading_functionals(summary)[0])
        name, target = "sufficient_particles", "a gain under 5%"
        if study_of(summary)["goal"] == "likelihood":
            name = "particles_for_likelihood"
            target = f"a log-likelihood variance of {number(first['target_likelihood_variance'], 4)}"
        elif "particles_needed" in first:
            name, target = "particles_needed", f"the target error in {first['functional'].item()}"
        count = needs(first, questions.SERVING[name]) or "has no N"
        sentences.append(
            f"To serve 90% of the {summary['point_repeats'].sum().item()} rows, {target} {count}."
        )
    return [*sentences, *study_of(summary).get("notices", ())]


def true_errors(summary: xr.Dataset) -> list[str]:
    """A paragraph for each filter, on the leading functional."""
    if "sweep" in summary.dims:
        return [
            f"{summary.attrs['sweep_key']} = {value}: {text}"
            for value, part in each(summary, "sweep")
            for text in true_errors(
                part.isel(n_particles=(part["replications"] > 0).any(["record", "filter"]))
            )
        ]
    functional = selection.leading_functionals(summary)[0]
    paragraphs = []
    for name, series in each(summary.sel(functional=functional), "filter"):
        top = series.isel(n_particles=-1)
        sentences = [
            f"With {quoted(name)} at N = {top['n_particles'].item()}, the RMS error of {functional} from the "
            f"true state is {with_se(top, 'true_rms_error')}, and {percent(top['diverged_share'].item())} of "
            "the runs diverge."
        ]
        if text := needs(series, "sufficient_particles"):
            sentences.append(f"A gain under 5% from more particles {text}.")
        for _, target in each(series, "target"):
            if text := needs(target, "true_particles_needed"):
                sentences.append(f"An RMS error of {number(target['true_target_error'])} {text}.")
        paragraphs.append(" ".join(sentences))
    bound = float(np.sqrt((summary["cramer_rao_bound"].sel(functional=functional).values ** 2).mean()))
    level = f" No filter has an RMS error below {number(bound)}." * bool(np.isfinite(bound))
    paragraphs += [summary.attrs["reference_method_reason"] + level, selection.collapse_note(summary)]
    return list(filter(None, paragraphs))


def truth_tables(summary: xr.Dataset) -> dict[str, pd.DataFrame]:
    """A frame for each of the report's tables. Those on rates and on the likelihood have no rows."""
    frames = {name: pd.DataFrame(columns=list(dims)) for name, dims in TABLES.items()}
    for table, dims in _TRUTH_TABLES.items():
        names = [name for name, entry in questions.TRUTH.items() if entry.dims == dims]
        order = ["sweep"] * ("sweep" in summary.dims) + list(dims)
        frames[table] = summary[names].to_dataframe(order).reset_index()
    return frames
