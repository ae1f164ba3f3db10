"""Points with their intervals, in colours and shapes that survive colour blindness and a grey print."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import date2num

from pfcore.report.answer import Target
from pfcore.report.selection import each
from pfcore.report.sheet import Sheet, place_dates
from pfcore.variables.summary import BAND, Basis

# Okabe and Ito's palette. Seven colours and eight markers give 56 different pairs.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "os^Dv<P>"
THEORY: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.9}
GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": ":", "linewidth": 1.1}
_NAMED: dict[str, Any] = {"color": "black", "marker": "*", "markersize": 9, "linestyle": ""}
PARTICLES = "number of particles N"
MAX_POINTS = 500  # of a series in time
_Z = 1.96
_EXTREME = 1e140  # beyond it and its inverse, an axis's margins overflow

Style = dict[str, Any]
Estimate = tuple[np.ndarray, np.ndarray, np.ndarray]  # value, low, high


def style_of(place: int) -> Style:
    """The first marker is larger, to show behind the others where filters agree."""
    colour, marker = COLOURS[place % len(COLOURS)], MARKERS[place % len(MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 3.8 if place else 6.2}


def by_filter(
    sheet: Sheet, data: xr.Dataset, only: list[str] | None = None
) -> Iterator[tuple[xr.Dataset, Style]]:
    """Each filter's selection and style, which is the same in every figure. Enters them in the legend."""
    for place, (name, series) in enumerate(each(data, "filter")):
        if only is None or name in only:
            sheet.key(name, **style_of(place))
            yield series, style_of(place)


def drawable(values: Any, log: bool = True) -> np.ndarray:
    """The values, with NaN for those that the axis has no place for."""
    values = np.asarray(values, float)
    return np.where((np.abs(values) < _EXTREME) & ((values > 1 / _EXTREME) | (not log)), values, np.nan)


def estimate(data: xr.Dataset, name: str, scale: Any = 1.0) -> Estimate:
    """A variable and its 95% interval. From a standard error, the interval is symmetric in the logarithm."""
    value = data[name].values
    if f"{name}_low" in data:
        low, high = data[f"{name}_low"].values, data[f"{name}_high"].values
    else:
        spread = np.exp(_Z * data[f"{name}_se"].values / value)
        low, high = value / spread, value * spread
    return value * scale, low * scale, high * scale


def points(panel: Axes, x: Any, values: Estimate, style: Style, **changes: Any) -> None:
    """Set the panel's scales first."""
    log = panel.get_yscale() == "log"
    x = drawable(x, panel.get_xscale() == "log")
    value, low, high = (drawable(part, log) for part in values)
    panel.plot(x, value, **style | changes)
    # All the bars as one broken line, which is drawn many times faster than `errorbar`.
    ends = np.column_stack([np.where(np.isnan(low), value, low), high, np.full_like(high, np.nan)])
    ends[np.isnan(value)] = np.nan
    panel.plot(np.repeat(x, 3), ends.ravel(), color=style["color"], linewidth=0.9, zorder=1.9)


def through_time(
    panel: Axes, record: xr.Dataset, values: np.ndarray, style: Style, joined: bool = True
) -> None:
    """A series against the record's own times, if it has them; a long one as means of equal stretches."""
    times = _times(panel, record)
    if len(times) > MAX_POINTS:
        starts = np.linspace(0, len(times), MAX_POINTS // 2, endpoint=False).astype(int)
        lengths = np.diff(starts, append=len(times))
        times, values = (np.add.reduceat(part, starts) / lengths for part in (times, values))
    if len(times) > 25 and "marker" in style:
        style = style | (
            {"marker": ""} if joined else {"markersize": style["markersize"] / 2, "linestyle": ""}
        )
    panel.plot(times, drawable(values, panel.get_yscale() == "log"), **style)


def spikes(panel: Axes, record: xr.Dataset, values: np.ndarray, style: Style) -> None:
    """A bar for each time, so that a single costly observation stays visible in a long record."""
    times = _times(panel, record)
    if len(times) > MAX_POINTS:  # the highest of each stretch
        stretches = np.array_split(np.arange(len(times)), MAX_POINTS)
        kept = [places[np.nan_to_num(values[places]).argmax()] for places in stretches]
        times, values = times[kept], values[kept]
    ends = np.column_stack([np.zeros(len(times)), drawable(values, log=False), np.full(len(times), np.nan)])
    width = float(np.clip(120 / len(times), 0.8, 4))
    panel.plot(
        np.repeat(times, 3), ends.ravel(), color=style["color"], linewidth=width, solid_capstyle="butt"
    )


def _times(panel: Axes, record: xr.Dataset) -> np.ndarray:
    """The record's own times, if it has them, as places on the panel's horizontal axis."""
    times = record.coords.get("record_time", record["time"]).values
    if times.dtype.kind != "M":
        return times
    place_dates(panel.xaxis, times[0], times[-1])
    return np.asarray(date2num(times))


def target(sheet: Sheet, panel: Axes, goal: Target, level: float) -> None:
    """A target as a level, and on it the N that reaches it, with its interval."""
    if not 0 < level < np.inf:
        return
    sheet.key("target", **GUIDE)
    panel.axhline(level, **GUIDE)
    if goal.basis in (Basis.MEASURED, Basis.EXTRAPOLATED, Basis.ROUGH):
        ends = [goal.point[f"{goal.variable}_{end}"] for end in ("low", "high")]
        sheet.key("N for the target", **_NAMED)
        panel.plot(drawable(ends), [level, level], color="black", linewidth=1.6)
        panel.plot([goal.particles], [level], **_NAMED)


def distinct(data: xr.Dataset, name: str) -> list[tuple[np.ndarray, str | None]]:
    """The filters' different predictions. If there are several, each has the colour of its first filter."""
    found: dict[bytes, tuple[np.ndarray, str]] = {}
    for place, values in enumerate(drawable(data[name].transpose("filter", ...), log=False)):
        if np.any(values > 0):
            found.setdefault(values.tobytes(), (values, style_of(place)["color"]))
    return [(values, colour if len(found) > 1 else None) for values, colour in found.values()]


def predicted_lines(
    sheet: Sheet, panel: Axes, data: xr.Dataset, name: str, x: Any, scale: np.ndarray
) -> bool:
    """Each predicted constant times `scale`. False if there is none."""
    constants = distinct(data, name)
    for constant, colour in constants:
        sheet.key("predicted", **THEORY)
        style: Style = THEORY | {"color": colour or THEORY["color"]}
        panel.plot(x, drawable(constant * scale), **style)
    return bool(constants)


def thinning(data: xr.Dataset) -> str:
    """What a caption must add about `through_time`."""
    steps = data.sizes["time"]
    return f" Each point is a mean over about {2 * steps / MAX_POINTS:.0f} times." * (steps > MAX_POINTS)


def band(sheet: Sheet, panel: Axes, order: float) -> None:
    """The theory's slope, and the band in which an interval confirms it."""
    panel.axhspan(-order / 2 * (1 + BAND), -order / 2 * (1 - BAND), color="0.93", zorder=0)
    panel.axhline(-order / 2, **THEORY)
    sheet.key(f"theory, ± {BAND:.0%}", **THEORY)
