"""Every figure by its file name, in the report's order."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pfcore.report import selection
from pfcore.report.figures import errors, likelihood, rates, sweeps
from pfcore.report.figures.sheet import Picture, Sheet, house_style
from pfcore.study.tasks import PureTask, RunTasks

Drawing = Callable[[xr.Dataset], Sheet | None]

STUDY_FIGURES: dict[str, Drawing] = {
    "rates": rates.rates,
    "constants": rates.constants,
    "likelihood": likelihood.likelihood,
    "records": rates.records,
    "relative_error": errors.relative_error,
    "interventions": errors.interventions,
    "comparisons": rates.comparisons,
    "error_by_time": errors.error_by_time,
    "error_distribution": errors.error_distribution,
    "exceedances": errors.exceedances,
    "cost": errors.cost,
}
SWEEP_FIGURES: dict[str, Drawing] = {
    "sweep": sweeps.error,
    "sweep_relative_error": sweeps.relative_error,
    "sweep_slopes": sweeps.slopes,
    "sweep_rates": sweeps.rates,
    "sweep_comparisons": sweeps.comparisons,
    "sweep_error_by_time": sweeps.error_by_time,
}


def draw(summary: xr.Dataset, name: str) -> Sheet | None:
    """One figure, with its note on what it leaves out. Call it within `house_style`."""
    shown = summary if name == "records" else summary.isel(record=0)
    with np.errstate(all="ignore"):
        if name in SWEEP_FIGURES:
            sheet = SWEEP_FIGURES[name](selection.with_common_norm(shown))
        else:
            sheet = STUDY_FIGURES[name](shown)
    if sheet is not None:
        sheet.note = selection.collapse_note(shown)
        if shown is not summary and summary.sizes["record"] > 1:
            sheet.note = f"The first of {summary.sizes['record']} records. {sheet.note}"
    return sheet


def _picture(summary: xr.Dataset, name: str) -> Picture | None:
    """One figure's files, if the summary has something for it."""
    with house_style():
        sheet = draw(summary, name)
        return sheet.render() if sheet else None


def pictures(summary: xr.Dataset, run_tasks: RunTasks) -> dict[str, Picture]:
    """Each figure that the summary has something for."""
    names = SWEEP_FIGURES if "sweep" in summary.dims else STUDY_FIGURES
    drawn = run_tasks([PureTask(name, _picture, (name,), summary) for name in names])
    return {name: picture for name, picture in zip(names, drawn, strict=True) if picture}
