"""The error itself: through time, its distribution and its tails, relative to the truth, and its price."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pfcore.report import phrases, selection
from pfcore.report.figures import marks
from pfcore.report.figures.marks import PARTICLES, THEORY
from pfcore.report.figures.sheet import Sheet
from pfcore.variables.summary import NORM

MAX_LEVELS = 6


def _by_functional(record: xr.Dataset, caption: str) -> tuple[Sheet, Iterator[tuple[Axes, str, xr.Dataset]]]:
    """A log-log panel for each leading functional."""
    functionals = selection.leading_functionals(record)
    sheet = Sheet(caption, len(functionals), columns=3)
    for panel in sheet.panels:
        panel.set(xscale="log", yscale="log")
    pairs = zip(sheet.panels, functionals, strict=True)
    return sheet, ((panel, text, record.sel(functional=text)) for panel, text in pairs)


def interventions(record: xr.Dataset) -> Sheet | None:
    if not (names := selection.with_threshold(record)):
        return None
    caption = (
        "How often the modification acts, as in Figure 1 of Hu, Schön and Ljung: the steps of a run with at "
        "least one redraw (left) and its redraws in all (right). Means with 95% intervals."
    )
    sheet, ladder = Sheet(caption, 2, columns=2), record["n_particles"].values
    for panel, name in zip(sheet.panels, ("interventions", "redraws"), strict=True):
        # The paper's linear axis has a place for zero, which a count of redraws can do without.
        log = name == "redraws" and bool((record[name] > 0).any())
        panel.set(xscale="log", yscale="log" if log else "linear")
        for series, style in marks.by_filter(sheet, record, only=names):
            marks.points(panel, ladder, marks.estimate(series, name), style, clip_on=log)
        if not log:
            panel.set_ylim(0, None if (record[name] > 0).any() else 1)
        sheet.label(panel, PARTICLES, f"{name} per run")
    sheet.panels[1].set_xlim(sheet.panels[0].get_xlim())
    return sheet


def error_by_time(record: xr.Dataset) -> Sheet | None:
    if record.sizes["time"] < 2:
        return None
    order, top = selection.leading_order(record), int(record["n_particles"][-1])
    name = phrases.constant_name(order)
    sheet, panels = _by_functional(
        record.sel(order=order, n_particles=top),
        f"{name} at each time, at N = {top}. It stays bounded if the filter forgets its past errors."
        + marks.thinning(record),
    )
    for panel, functional, data in panels:
        panel.set_xscale("linear")
        predicted = marks.distinct(data, "filter_predicted_constant_by_time")
        for series, style in marks.by_filter(sheet, data):
            scaled = series["error_moment_by_time"].values * np.float64(top) ** (order / 2)
            marks.through_time(panel, data, scaled, style, joined=not predicted)
        for values, colour in predicted:
            line = {"color": "0.3", "linewidth": 0.6, "zorder": 1}  # dashes would blur a jagged line
            sheet.key("predicted", **line)
            marks.through_time(panel, data, values, line | {"color": colour or "0.3"})
        sheet.label(panel, "time", name, f"{functional}, N = {top}")
    return sheet


def error_distribution(record: xr.Dataset) -> Sheet:
    # A length has no sign, so the norm is not normal.
    functional = next(text for text in record["functional"].values if text != NORM)
    data, scaled = record.sel(functional=functional), record["scaled_error"].values
    ladder = np.unique(record["n_particles"].values[[0, -1]])
    predicted = record["filter"].values[record["has_prediction"].values == 1]
    scale = "its measured RMS at that time"
    if len(predicted):
        scale = "the standard deviation that the central limit theorem predicts for that time"
    if 0 < len(predicted) < record.sizes["filter"]:
        scale += f" ({phrases.listed(map(phrases.quoted, predicted))}), or else its measured RMS"
    caption = f"The density of the error over {scale}, all times pooled, against the standard normal."
    sheet = Sheet(caption, len(ladder), columns=2)
    for panel, n_particles in zip(sheet.panels, ladder, strict=True):
        panel.set_yscale("log")
        density = data["scaled_error_density"].sel(n_particles=n_particles)
        for series, style in marks.by_filter(sheet, density.to_dataset()):
            values = marks.drawable(series["scaled_error_density"])
            panel.plot(scaled, values, linewidth=0.7, **style | {"markersize": 0.6 * style["markersize"]})
        normal = np.exp(-(scaled**2) / 2) / np.sqrt(2 * np.pi)
        floor = np.fmin.reduce(marks.drawable(density), axis=None) / 2
        sheet.key("standard normal", **THEORY)
        panel.plot(scaled, np.where(normal > min(floor, 0.01), normal, np.nan), **THEORY)
        sheet.label(panel, "scaled error", "density", f"{functional}, N = {n_particles}")
    return sheet


def exceedances(record: xr.Dataset) -> Sheet | None:
    levels = record["exceedance"].values[:MAX_LEVELS]
    if not len(levels):
        return None
    functional, ladder = selection.leading_functionals(record)[0], record["n_particles"].values
    caption = (
        "The probability of a large error, with 95% intervals. On these axes an exponential fall in N is a "
        "straight line. Where no run had such an error, a hollow triangle marks the interval's upper end."
    )
    sheet = Sheet(caption, len(levels), columns=3)
    for panel, level in zip(sheet.panels, levels, strict=True):
        panel.set_yscale("log")
        for series, style in marks.by_filter(sheet, record.sel(functional=functional, exceedance=level)):
            value, _, high = values = marks.estimate(series, "exceedance_probability")
            marks.points(panel, ladder, values, style)
            bounds = marks.drawable(np.where(value == 0, high, np.nan))
            panel.plot(ladder, bounds, "v", color=style["color"], markerfacecolor="none")
        if (record["exceedance_probability"].sel(functional=functional, exceedance=level) == 0).any():
            sheet.key(
                "none seen: upper bound", color="0.35", marker="v", markerfacecolor="none", linestyle=""
            )
        sheet.label(panel, PARTICLES, f"P(|error| > {level:g})", functional)
    return sheet


def relative_error(record: xr.Dataset) -> Sheet | None:
    if not selection.bounds_supremum(record):
        return None
    sheet, panels = _by_functional(
        record,
        "The mean of |error| / |exact value| at the final time, with 95% intervals. A curve that levels off "
        "has met a bias, such as the time step's, which more particles do not remove.",
    )
    for panel, functional, data in panels:
        for series, style in marks.by_filter(sheet, data):
            marks.points(panel, data["n_particles"], marks.estimate(series, "final_relative_error"), style)
        sheet.label(panel, PARTICLES, "relative error at the final time", functional)
    return sheet


def cost(record: xr.Dataset) -> Sheet | None:
    if "cpu_seconds" not in record or not (record["cpu_seconds"] > 0).any():
        return None
    sheet, panels = _by_functional(
        record,
        "RMS error against the CPU time of one run, a point for each N, with 95% intervals. For a given "
        "budget the lowest curve is the best filter. Times are those of the machines that ran the study.",
    )
    for panel, functional, data in panels:
        for series, style in marks.by_filter(sheet, data):
            marks.points(panel, series["cpu_seconds"], marks.estimate(series, "rms_error"), style)
        sheet.label(panel, "CPU seconds per run", "RMS error", functional)
    return sheet
