"""Figures along the values of a sweep, from the joint summary's first record."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pfcore.report import answer, marks, phrases, selection
from pfcore.report.marks import GUIDE, PARTICLES, Style
from pfcore.report.selection import sweep_key
from pfcore.report.sheet import Sheet
from pfcore.variables.questions import SERVED_SHARE
from pfcore.variables.summary import Basis

MAX_CURVES = 8  # swept values that get a curve of their own
MAX_PANELS = 6  # filters that get a panel of their own


def _along(panel: Axes, joint: xr.Dataset) -> tuple[xr.Dataset, np.ndarray]:
    """Set up the axis of swept values. Returns the summary in the axis's order, and each value's place."""
    if joint["sweep"].dtype.kind in "iuf":
        joint = joint.sortby("sweep")
        places = joint["sweep"].values.astype(float)
        is_wide = places[0] > 0 and places[-1] >= 8 * places[0]
        panel.set_xscale("log" if is_wide and "point_repeats" not in joint else "linear")
        if len(places) <= 6:
            panel.set_xticks(places, [phrases.number(place, 4) for place in places])
        return joint, places
    places = np.arange(joint.sizes["sweep"])
    shown = places[:: len(places) // MAX_CURVES + 1]
    labels = [phrases.one_line(text, max(40 // len(shown), 6)) for text in joint["sweep"].values[shown]]
    panel.set_xticks(shown, labels, fontsize=7)
    panel.set_xlim(-0.5, len(places) - 0.5)
    return joint, places


def _at_top(joint: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Each value's selection at its own largest N, and that N in words."""
    top = joint["n_particles"].where((joint["replications"] > 0).any("filter")).max("n_particles").astype(int)
    counts = np.unique(top)
    return joint.sel(n_particles=top), f"N = {counts[0]}" if len(counts) == 1 else "each value's largest N"


def _top_error(joint: xr.Dataset, name: str, meaning: str) -> Sheet:
    functionals, (top, where) = selection.leading_functionals(joint), _at_top(joint)
    sheet = Sheet(f"The {meaning} along the sweep, at {where}, with 95% intervals.", len(functionals), 3)
    for panel, functional in zip(sheet.panels, functionals, strict=True):
        panel.set_yscale("log")
        data, places = _along(panel, top.sel(functional=functional))
        for series, style in marks.by_filter(sheet, data):
            marks.points(panel, places, marks.estimate(series, name), style)
        sheet.label(panel, sweep_key(joint), meaning, f"{functional}, {where}")
    return sheet


def error(joint: xr.Dataset) -> Sheet:
    return _top_error(joint, "rms_error", "RMS error")


def particles(joint: xr.Dataset) -> Sheet | None:
    goal = answer.main_target(joint)
    name, what = goal.variable.removeprefix("serving_"), "point" if "point_repeats" in joint else "value"
    data = joint.isel(
        {dim: place for dim, place in goal.point.places.items() if dim not in ("record", "filter")}
    )
    data = data.assign({name: data[name].where(data[f"{name}_basis"] != "")})
    if not np.isfinite(data[name]).any():
        return None
    sheet = Sheet(f"The N that each {what} needs for the target, with 95% intervals.", 1, 1)
    (panel,), line = sheet.panels, {"linestyle": ""} if what == "point" else {}
    panel.set_yscale("log")
    data, places = _along(panel, data)
    for series, style in marks.by_filter(sheet, data, only=selection.with_particles(joint)):
        marks.points(panel, places, marks.estimate(series, name), style, **line)
        if (
            (bounds := series[f"{name}_low"].where(series[f"{name}_basis"] == Basis.MORE_THAN))
            .notnull()
            .any()
        ):
            hollow: Style = {"marker": "^", "markerfacecolor": "none", "linestyle": ""}
            sheet.key("needs more than this", color="0.35", **hollow)
            panel.plot(places, bounds, color=style["color"], **hollow)
    if what == "point" and np.isfinite(goal.particles):
        sheet.key(f"serves {SERVED_SHARE:.0%} of the rows", **GUIDE)
        panel.axhline(goal.particles, **GUIDE)
    sheet.label(panel, sweep_key(joint), "particles needed")
    return sheet


def relative_error(joint: xr.Dataset) -> Sheet | None:
    if not selection.bounds_supremum(joint):
        return None
    return _top_error(joint, "final_relative_error", "relative error at the final time")


def slopes(joint: xr.Dataset) -> Sheet | None:
    if joint["slope"].isnull().all():
        return None
    functional = selection.leading_functionals(joint)[0]
    rates = selection.rates_of(joint)
    sheet = Sheet("The slope along the sweep, with 95% intervals.", len(rates), columns=3)
    for panel, rate in zip(sheet.panels, rates, strict=True):
        data, places = _along(panel, rate.select(joint.sel(functional=functional)))
        for series, style in marks.by_filter(sheet, data):
            marks.points(panel, places, marks.estimate(series, "slope"), style)
        if selection.with_a_rate(joint):
            marks.band(sheet, panel, rate.order)
        sheet.label(panel, sweep_key(joint), "slope", f"{rate.name} of {functional}")
    return sheet


def _curves(sheet: Sheet, joint: xr.Dataset, names: list[str]) -> Iterator[tuple[Axes, xr.Dataset, Style]]:
    """For a panel per filter, a curve per swept value: the leading functional and order."""
    functional, order = selection.leading_functionals(joint)[0], selection.leading_order(joint)
    spread = joint.isel(sweep=slice(None, None, (joint.sizes["sweep"] - 1) // MAX_CURVES + 1))
    parts = selection.sweep_parts(spread.expand_dims("record"))
    for panel, name in zip(sheet.panels, names, strict=True):
        panel.set_yscale("log")
        if panel is not sheet.panels[0]:
            panel.sharey(sheet.panels[0])
        for place, (value, part) in enumerate(parts):
            labels = {"filter": name, "functional": functional, "order": order}
            if all(label in part.indexes[dim] for dim, label in labels.items()):
                sheet.key(f"{sweep_key(joint)} = {value}", **marks.style_of(place))
                yield panel, part.isel(record=0).sel(labels), marks.style_of(place)


def _label(sheet: Sheet, joint: xr.Dataset, names: list[str], x: str, y: str) -> Sheet:
    for panel, name in zip(sheet.panels, names, strict=True):
        sheet.label(panel, x, y, f"{name}: {selection.leading_functionals(joint)[0]}")
    return sheet


def rates(joint: xr.Dataset) -> Sheet | None:
    if joint.sizes["n_particles"] < 2:
        return None
    names, order = joint["filter"].values.tolist()[:MAX_PANELS], selection.leading_order(joint)
    moment = phrases.moment_name(order)
    sheet = Sheet(f"{moment} against N for the swept values, with 95% intervals.", len(names), columns=3)
    for panel, series, style in _curves(sheet, joint, names):
        panel.set_xscale("log")
        marks.points(panel, series["n_particles"], marks.estimate(series, "error_moment"), style)
    ladder = joint["n_particles"].values[[0, -1]]
    for panel, name in zip(sheet.panels, names, strict=True):
        if name in selection.with_a_rate(joint):
            guide = panel.dataLim.minposy * (ladder / ladder[1]) ** (-order / 2)
            sheet.key("theory's slope", **GUIDE)
            panel.plot(ladder, marks.drawable(guide), **GUIDE)
    return _label(sheet, joint, names, PARTICLES, moment)


def error_by_time(joint: xr.Dataset) -> Sheet | None:
    if joint.sizes["time"] < 2:
        return None
    names, order = joint["filter"].values.tolist()[:MAX_PANELS], selection.leading_order(joint)
    constant = phrases.constant_name(order)
    sheet = Sheet(
        f"{constant} at each time for the swept values, at {_at_top(joint)[1]}.{marks.thinning(joint)}",
        len(names),
        3,
    )
    for panel, series, style in _curves(sheet, joint, names):
        scaled = series["error_moment_by_time"] * series["n_particles"].astype(float) ** (order / 2)
        marks.through_time(panel, series, scaled.isel(n_particles=-1).values, style)
    return _label(sheet, joint, names, "time", constant)


def comparisons(joint: xr.Dataset) -> Sheet | None:
    baseline, *names = joint["filter"].values.tolist()[: MAX_PANELS + 1]
    if not names or joint.sizes["n_particles"] < 2:
        return None
    moment = phrases.moment_name(selection.leading_order(joint))
    caption = f"Each filter's {moment} over that of {phrases.quoted(baseline)}, with paired 95% intervals."
    sheet = Sheet(caption, len(names), columns=3)
    for panel, series, style in _curves(sheet, joint, names):
        panel.set_xscale("log")
        if baseline in series.indexes["baseline"]:
            ratio = marks.estimate(series.sel(baseline=baseline), "moment_ratio")
            marks.points(panel, series["n_particles"], ratio, style)
    for panel in sheet.panels:
        panel.plot(joint["n_particles"].values[[0, -1]], [1, 1], **GUIDE)
    sheet.key(f"{baseline} (baseline)", **GUIDE)
    return _label(sheet, joint, names, PARTICLES, f"{moment} over the baseline's")
