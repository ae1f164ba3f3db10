"""Error moments against N, alone and relative to the theory or to another filter."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pfcore.report import phrases, selection
from pfcore.report.figures import marks
from pfcore.report.figures.marks import GUIDE, PARTICLES
from pfcore.report.figures.sheet import Sheet
from pfcore.report.selection import Rate

MAX_SLOPES_SHOWN = 4


def _grid(record: xr.Dataset, caption: str) -> tuple[Sheet, Iterator[tuple[Axes, str, Rate]]]:
    """A log-log panel for each leading functional and rate."""
    functionals = selection.leading_functionals(record)
    rates = [(text, rate) for text in functionals for rate in selection.rates_of(record.sel(functional=text))]
    each = len(rates) // len(functionals)
    sheet = Sheet(caption, len(rates), columns={1: 3, 4: 2}.get(each, min(each, 3)))
    for panel in sheet.panels:
        panel.set(xscale="log", yscale="log")
    return sheet, ((panel, *rate) for panel, rate in zip(sheet.panels, rates, strict=True))


def rates(record: xr.Dataset) -> Sheet:
    sheet, panels = _grid(
        record,
        "Error moments against the number of particles, with 95% intervals. Filled points form the "
        "asymptotic window, on which the line is fitted; hollow points lie outside it.",
    )
    ladder = record["n_particles"].values.astype(float)
    for panel, functional, rate in panels:
        slopes = []
        for series, style in marks.by_filter(sheet, rate.data):
            values, inside = marks.estimate(series, "error_moment"), ladder >= series["window_start"].item()
            if series["filter"].item() not in selection.with_particles(record):
                panel.plot(ladder, marks.drawable(values[0]), markevery=[0, -1], **style)  # a level
                continue
            marks.points(panel, ladder, values, style, linestyle="", markerfacecolor="white")
            panel.plot(ladder[inside], marks.drawable(values[0])[inside], linestyle="", **style)
            fitted = np.exp(series["intercept"].item() + series["slope"].item() * np.log(ladder[inside]))
            panel.plot(ladder[inside], marks.drawable(fitted), color=style["color"])
            if inside.any() and selection.wants_verdicts(record):
                text = f"{phrases.with_interval(series, 'slope', phrases.fixed)} {series['verdict'].item()}"
                slopes.append((Line2D([], [], linestyle="", **style), text.replace("-", "−")))
        _theory(sheet, panel, rate, ladder)
        if 0 < len(slopes) <= MAX_SLOPES_SHOWN:
            _show_slopes(panel, slopes)
        title = f"{rate.name} of {functional}, theory −{rate.order / 2:g}"
        sheet.label(panel, PARTICLES, rate.name, title)
    sheet.key("outside the window", color="0.35", marker="o", markerfacecolor="white", linestyle="")
    return sheet


def _show_slopes(panel: Axes, slopes: list[tuple[Line2D, str]]) -> None:
    """In the lower left corner, with room made so that they cover no point."""
    if (drawn := panel.dataLim).y0 < drawn.y1:
        low, high = np.log(panel.get_ylim())
        panel.set_ylim(bottom=max(np.exp(low - 0.07 * len(slopes) * (high - low)), 1e-290))
    handles, texts = zip(*slopes, strict=True)
    panel.legend(handles, texts, loc="lower left", fontsize=7, handletextpad=0, borderaxespad=0.1)


def _theory(sheet: Sheet, panel: Axes, rate: Rate, ladder: np.ndarray) -> None:
    """The predicted line, or where there is none, the theory's slope through the lowest point at the top."""
    power = -rate.order / 2
    if not marks.predicted_lines(sheet, panel, rate.data, "predicted_constant", ladder, ladder**power):
        top = rate.data["error_moment"].isel(n_particles=-1).sel(filter=selection.with_particles(rate.data))
        if len(ladder) < 2 or not top.size:
            return
        lowest = np.fmin.reduce(marks.drawable(top))
        sheet.key("theory's slope", **GUIDE)
        panel.plot(ladder, marks.drawable(lowest * (ladder / ladder[-1]) ** power), **GUIDE)


def constants(record: xr.Dataset) -> Sheet | None:
    if record.sizes["n_particles"] < 2:
        return None
    sheet, panels = _grid(
        record,
        "The same moments times the theory's power of N, with 95% intervals. Where the rate holds the "
        "curve is level, and its height is the constant.",
    )
    ladder = record["n_particles"].values.astype(float)
    for panel, functional, rate in panels:
        for series, style in marks.by_filter(sheet, rate.data, only=selection.with_particles(record)):
            marks.points(
                panel, ladder, marks.estimate(series, "error_moment", ladder ** (rate.order / 2)), style
            )
        marks.predicted_lines(sheet, panel, rate.data, "predicted_constant", ladder[[0, -1]], np.ones(2))
        name = f"√N {rate.name}" if rate.order == 1 else phrases.constant_name(rate.order)
        sheet.label(panel, PARTICLES, name, f"{name} of {functional}")
    return sheet


def comparisons(record: xr.Dataset) -> Sheet | None:
    baseline, *others = record["filter"].values.tolist()
    if not others:
        return None
    sheet, panels = _grid(
        record.sel(baseline=baseline),
        f"Each filter's error moment over that of {phrases.quoted(baseline)}, with 95% intervals that pair "
        "the runs by their common random numbers. Below 1, the filter has the smaller error.",
    )
    ladder = record["n_particles"].values
    for panel, functional, rate in panels:
        sheet.key(f"{baseline} (baseline)", **GUIDE)
        panel.plot(ladder[[0, -1]], [1, 1], **GUIDE)
        for series, style in marks.by_filter(sheet, rate.data, only=others):
            marks.points(panel, ladder, marks.estimate(series, "moment_ratio"), style)
        sheet.label(panel, PARTICLES, "ratio to the baseline", f"{rate.name} of {functional}")
    return sheet


def records(summary: xr.Dataset) -> Sheet | None:
    """The only figure that takes every record."""
    if summary.sizes["record"] < 2 or summary["slope"].isnull().all():
        return None
    sheet, panels = _grid(summary, "The slope on each record, with its 95% interval.")
    for panel, functional, rate in panels:
        panel.set(xscale="linear", yscale="linear")
        numbers = summary["record"].values
        for place, (series, style) in enumerate(marks.by_filter(sheet, rate.data)):
            shift = 0.5 * ((place + 0.5) / summary.sizes["filter"] - 0.5)
            marks.points(panel, numbers + shift, marks.estimate(series, "slope"), style, linestyle="")
        marks.band(sheet, panel, rate.order)
        panel.set_xticks(numbers[:: len(numbers) // 8 + 1])
        sheet.label(panel, "record", "slope", f"{rate.name} of {functional}")
    return sheet
