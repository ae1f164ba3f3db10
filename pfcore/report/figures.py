"""The figures of a single study. Each takes a prepared summary's first record, and may return None."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pfcore.analysis.inputs import has_reference, is_against_truth, study_of
from pfcore.analysis.moments import unseen_moment
from pfcore.report import answer, marks, phrases, selection
from pfcore.report.marks import GUIDE, PARTICLES, THEORY, Style
from pfcore.report.selection import Point, Rate
from pfcore.report.sheet import Sheet
from pfcore.variables.questions import SMALL_GAIN
from pfcore.variables.summary import LOST_SDS, NORM

MAX_SLOPES_SHOWN = 4
MAX_LEVELS = 6
VISIBLE_SHARE = 0.05  # of a moment


def _grid(record: xr.Dataset, caption: str) -> tuple[Sheet, Iterator[tuple[Axes, str, Rate, xr.Dataset]]]:
    """A log-log panel for each leading functional and rate."""
    functionals = selection.leading_functionals(record)
    rates = [
        (text, rate, rate.select(record.sel(functional=text)))
        for text in functionals
        for rate in selection.rates_of(record)
    ]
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
    for panel, functional, rate, data in panels:
        slopes = []
        for series, style in marks.by_filter(sheet, data):
            values, inside = marks.estimate(series, "error_moment"), ladder >= series["window_start"].item()
            if series["filter"].item() not in selection.with_particles(record):
                panel.plot(ladder, marks.drawable(values[0]), markevery=[0, -1], **style)  # a level
                continue
            marks.points(panel, ladder, values, style, linestyle="", markerfacecolor="white")
            panel.plot(ladder[inside], marks.drawable(values[0])[inside], linestyle="", **style)
            fitted = np.exp(series["intercept"].item() + series["slope"].item() * np.log(ladder[inside]))
            panel.plot(ladder[inside], marks.drawable(fitted), color=style["color"])
            _whole_moment(sheet, panel, series, style)
            if not inside.all():
                sheet.key(
                    "outside the window", color="0.35", marker="o", markerfacecolor="white", linestyle=""
                )
            if inside.any() and selection.wants_verdicts(record):
                verdict = (
                    series["verdict"].item()
                    if series["filter"].item() in selection.with_a_rate(record)
                    else ""
                )
                text = f"{phrases.with_interval(series, 'slope', phrases.fixed)} {verdict}"
                slopes.append((Line2D([], [], linestyle="", **style), text.replace("-", "−")))
        _theory(sheet, panel, rate, data, ladder)
        if 0 < len(slopes) <= MAX_SLOPES_SHOWN:
            _show_slopes(panel, slopes)
        title = f"{rate.name} of {functional}" + f", theory −{rate.order / 2:g}" * bool(
            selection.with_a_rate(record)
        )
        sheet.label(panel, PARTICLES, rate.name, title)
    return sheet


def _show_slopes(panel: Axes, slopes: list[tuple[Line2D, str]]) -> None:
    """In the lower left corner, with room made so that they cover no point."""
    if (drawn := panel.dataLim).y0 < drawn.y1:
        low, high = np.log(panel.get_ylim())
        panel.set_ylim(bottom=max(np.exp(low - 0.07 * len(slopes) * (high - low)), 1e-290))
    handles, texts = zip(*slopes, strict=True)
    panel.legend(handles, texts, loc="lower left", fontsize=7, handletextpad=0, borderaxespad=0.1)


def _theory(sheet: Sheet, panel: Axes, rate: Rate, data: xr.Dataset, ladder: np.ndarray) -> None:
    """The predicted line, or where there is none, the theory's slope through the lowest point at the top."""
    power = -rate.order / 2
    if not marks.predicted_lines(sheet, panel, data, "predicted_constant", ladder, ladder**power):
        top = data["error_moment"].isel(n_particles=-1).sel(filter=selection.with_a_rate(data))
        if len(ladder) < 2 or not top.size:
            return
        lowest = np.fmin.reduce(marks.drawable(top))
        sheet.key("theory's slope", **GUIDE)
        panel.plot(ladder, marks.drawable(lowest * (ladder / ladder[-1]) ** power), **GUIDE)


def _whole_moment(sheet: Sheet, panel: Axes, series: xr.Dataset, style: Style, scale: Any = 1.0) -> None:
    """Mark the moment with the losses that no replication shows, where those make a visible difference."""
    if "rare_moment" in series:
        seen, unseen = series["error_moment"].values, unseen_moment(series).values
        if (matters := unseen > VISIBLE_SHARE * seen).any():
            mark: Style = {"marker": "x", "markersize": 5.5, "linestyle": ""}
            sheet.key("with rare lost tracks", color="0.35", **mark)
            whole = np.where(matters, (seen + unseen) * scale, np.nan)
            panel.plot(series["n_particles"], marks.drawable(whole), color=style["color"], **mark)


def constants(record: xr.Dataset) -> Sheet | None:
    if record.sizes["n_particles"] < 2:
        return None
    sheet, panels = _grid(
        record,
        "The same moments times the theory's power of N, with 95% intervals. Where the rate holds the "
        "curve is level, and its height is the constant.",
    )
    ladder = record["n_particles"].values.astype(float)
    for panel, functional, rate, data in panels:
        for series, style in marks.by_filter(sheet, data, only=selection.with_particles(record)):
            scale = ladder ** (rate.order / 2)
            marks.points(panel, ladder, marks.estimate(series, "error_moment", scale), style)
            _whole_moment(sheet, panel, series, style, scale)
        marks.predicted_lines(sheet, panel, data, "predicted_constant", ladder[[0, -1]], np.ones(2))
        name = f"√N {rate.name}" if rate.order == 1 else phrases.constant_name(rate.order)
        sheet.label(panel, PARTICLES, name, f"{name} of {functional}")
    return sheet


def comparisons(record: xr.Dataset) -> Sheet | None:
    baseline, *others = record["filter"].values.tolist()
    if not others:
        return None
    caption = (
        f"Each filter's error over that of {phrases.quoted(baseline)}, with 95% intervals from paired runs. "
        "Below 1, the filter has the smaller error."
    )
    ladder, record = record["n_particles"].values, record.sel(baseline=baseline)
    if is_against_truth(record):
        sheet, pooled = _by_functional(record, caption)
        panels = [(panel, f"RMS error of {text}", data, "rms_ratio") for panel, text, data in pooled]
    else:
        sheet, grid = _grid(record, caption)
        panels = [(panel, f"{rate.name} of {text}", data, "moment_ratio") for panel, text, rate, data in grid]
    for panel, title, data, name in panels:
        sheet.key(f"{baseline} (baseline)", **GUIDE)
        panel.plot(ladder[[0, -1]], [1, 1], **GUIDE)
        for series, style in marks.by_filter(sheet, data, only=others):
            marks.points(panel, ladder, marks.estimate(series, name), style)
        sheet.label(panel, PARTICLES, "ratio to the baseline", title)
    return sheet


def records(summary: xr.Dataset) -> Sheet | None:
    """The only figure that takes every record."""
    if summary.sizes["record"] < 2 or summary["slope"].isnull().all():
        return None
    sheet, panels = _grid(summary, "The slope on each record, with its 95% interval.")
    for panel, functional, rate, data in panels:
        panel.set(xscale="linear", yscale="linear")
        numbers = summary["record"].values
        for place, (series, style) in enumerate(marks.by_filter(sheet, data)):
            shift = 0.5 * ((place + 0.5) / summary.sizes["filter"] - 0.5)
            marks.points(panel, numbers + shift, marks.estimate(series, "slope"), style, linestyle="")
        if selection.with_a_rate(summary):
            marks.band(sheet, panel, rate.order)
        panel.set_xticks(numbers[:: len(numbers) // 8 + 1])
        sheet.label(panel, "record", "slope", f"{rate.name} of {functional}")
    return sheet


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
        "least one redraw, and its redraws in all. Means with 95% intervals."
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
    if is_against_truth(record):
        return _true_error_by_time(record)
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


def _true_error_by_time(record: xr.Dataset) -> Sheet:
    top = int(record["n_particles"][-1])
    caption = f"The RMS error from the true state at each time, over the records.{marks.thinning(record)}"
    sheet, panels = _by_functional(record.sel(n_particles=top), caption)
    for panel, functional, data in panels:
        panel.set_xscale("linear")
        for series, style in marks.by_filter(sheet, data):
            marks.through_time(panel, data, series["rms_error_by_time"].values, style)
        if data["cramer_rao_bound"].notnull().any():
            sheet.key("Cramér-Rao bound", **THEORY)
            marks.through_time(panel, data, data["cramer_rao_bound"].values, THEORY)
        sheet.label(panel, "time", "RMS error", f"{functional}, N = {top}")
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
        "straight line."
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
    if not (record["cpu_seconds"] > 0).any():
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


def error(record: xr.Dataset) -> Sheet:
    """The main figure of a study that asks for an error."""
    is_truth, goal, ladder = (
        is_against_truth(record),
        answer.main_target(record),
        record["n_particles"].values,
    )
    measure = "RMS error" if has_reference(record) else "standard deviation"
    sheet = Sheet(f"The {measure}{' from the true state' * is_truth} against N, with 95% intervals.", 1, 1)
    (panel,), data = sheet.panels, record.isel(functional=goal.point.places["functional"])
    panel.set(xscale="log", yscale="log")
    for series, style in marks.by_filter(sheet, data):
        marks.points(panel, ladder, marks.estimate(series, "rms_error"), style)
    if is_truth and (bound := np.sqrt(np.mean(data["cramer_rao_bound"].values ** 2))) > 0:
        sheet.key("Cramér-Rao bound", **THEORY)
        panel.axhline(bound, **THEORY)
    if goal.variable == "sufficient_particles":
        marks.target(sheet, panel, goal, goal.point["limit_rms_error"] / (1 - SMALL_GAIN))
    else:
        marks.target(sheet, panel, goal, goal.point["target_error"])
    sheet.label(panel, PARTICLES, measure, data["functional"].item())
    return sheet


def divergence(record: xr.Dataset) -> Sheet:
    caption = "The share of runs that diverge, with 95% intervals."
    sheet, panels = _by_functional(record, caption)
    for panel, functional, data in panels:
        panel.set_yscale("linear")
        for series, style in marks.by_filter(sheet, data):
            marks.points(panel, data["n_particles"], marks.estimate(series, "diverged_share", 100), style)
        sheet.label(panel, PARTICLES, "runs that diverge (%)", functional)
    return sheet


def likelihood(record: xr.Dataset) -> Sheet | None:
    varies = (record["log_likelihood_variance"] > 1e-20).any("n_particles").values
    if not varies.any():
        return None
    sheet = Sheet("The variance of the log-likelihood estimate against N, with 95% intervals.", 1, 1)
    (panel,), ladder = sheet.panels, record["n_particles"].values
    panel.set(xscale="log", yscale="log")
    for series, style in marks.by_filter(sheet, record, only=record["filter"].values[varies].tolist()):
        marks.points(panel, ladder, marks.estimate(series, "log_likelihood_variance"), style)
    if record["reference_reliable"] != 0:
        marks.predicted_lines(sheet, panel, record, "predicted_likelihood_constant", ladder, 1 / ladder)
    point = answer.main_target(record).point.at(target_likelihood_variance=0)
    marks.target(sheet, panel, answer.Target(answer.LIKELIHOOD, point), point["target_likelihood_variance"])
    sheet.label(panel, PARTICLES, "variance of the log-likelihood")
    return sheet


def observations(record: xr.Dataset) -> Sheet | None:
    series = answer.main_target(record).point
    if (shares := selection.observation_costs(series)) is None:
        return None
    sheet = Sheet("Each observation's share of the variance of the log-likelihood.", 1, 1)
    marks.spikes(sheet.panels[0], record, 100 * shares, marks.style_of(series.places["filter"]))
    sheet.label(
        sheet.panels[0], "time", "share of the variance (%)", series["filter"] * (record.sizes["filter"] > 1)
    )
    return sheet


def surprise(record: xr.Dataset) -> Sheet | None:
    """The main figure of a study whose reference is unreliable."""
    if record["reference_reliable"] != 0 or record["surprise"].isnull().all():
        return None
    sheet = Sheet("How surprising the model finds each observation. Check the data at the tall bars.", 1, 1)
    marks.spikes(sheet.panels[0], record, record["surprise"].values, marks.style_of(1))
    sheet.label(sheet.panels[0], "time", "surprise")
    return sheet


def losses(record: xr.Dataset) -> Sheet | None:
    """The probability of a lost track against N and along the record, and that of a target's error."""
    main, point = answer.main_target(record).point, selection.riskiest(record)
    goals = [goal for goal in answer.loss_targets(record) if (goal.point["exceedance_risk"] > 0).any()][:1]
    is_lost = bool((np.fmax(point["loss_probability"], point["lost_tracks"]) > 0).any())
    if not goals and not is_lost:
        return None
    # Each kind of loss: its variable, its place, its name, and its target if it has one.
    kinds: list[tuple[str, Point, str, answer.Target | None]] = [
        ("exceedance_risk", goal.point, f"an error above {goal.point['exceedance']:g}", goal)
        for goal in goals
    ]
    kinds += [("loss_probability", point.at(filter=main.places["filter"]), "a lost track", None)] * is_lost
    timed = [np.flatnonzero((where[f"{name}_by_time"] > 0).any(axis=1)) for name, where, *_ in kinds]
    caption = "The probability for each run, with 95% intervals."
    caption += f" A track is lost if the error passes {LOST_SDS} posterior standard deviations." * is_lost
    sheet = Sheet(caption, len(kinds) + sum(len(known) > 0 for known in timed), columns=2)
    panels, ladder = iter(sheet.panels), record["n_particles"].values
    for (name, where, event, goal), known in zip(kinds, timed, strict=True):
        (panel := next(panels)).set(xscale="log", yscale="log")
        data = record.isel(
            {dim: at for dim, at in where.places.items() if dim in ("functional", "exceedance")}
        )
        for series, style in marks.by_filter(sheet, data, only=selection.with_particles(record)):
            marks.points(panel, ladder, marks.estimate(series, name), style)
            if goal is None and (counted := series["lost_tracks"].where(series[name].isnull()) > 0).any():
                hollow: Style = {"markerfacecolor": "white", "linestyle": ""}
                sheet.key("share of the replications", color="0.35", marker="o", **hollow)
                panel.plot(ladder, series["lost_tracks"].where(counted), **hollow | style)
        if goal:
            marks.target(sheet, panel, goal, study_of(record)["target_loss_probability"])
        sheet.label(panel, PARTICLES, "probability", f"{event} in {where['functional']}")
        if len(known):
            cell, panel = where.at(n_particles=int(known[-1])), next(panels)
            marks.spikes(panel, record, cell[f"{name}_by_time"], marks.style_of(main.places["filter"]))
            sheet.label(panel, "time", "probability", f"when it begins, at N = {cell['n_particles']}")
    return sheet
