"""Few, plainly written ticks."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from pfcore.report import phrases


def place_ticks(panel: Axes) -> None:
    if not any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in panel.lines):
        panel.set_axis_off()
        panel.text(0.5, 0.5, "every value is zero or undefined", ha="center", transform=panel.transAxes)
        return
    for axis, limits in ((panel.xaxis, panel.get_xlim()), (panel.yaxis, panel.get_ylim())):
        axis.set_minor_locator(NullLocator())
        if isinstance(axis.get_major_locator(), FixedLocator):
            continue
        if axis.get_scale() == "log":
            _log_ticks(axis, *limits)
        else:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(_plain))


def place_dates(axis: Axis, first: np.datetime64, last: np.datetime64) -> None:
    """Fixed ticks for dates that are drawn as Matplotlib's day numbers."""
    low, high = date2num([first, last])
    locator = AutoDateLocator(minticks=2, maxticks=5)
    ticks = [tick for tick in locator.tick_values(num2date(low), num2date(high)) if low <= tick <= high]
    ticks = ticks[:: len(ticks) // 5 + 1]  # more would overlap
    formats = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    formatter = ConciseDateFormatter(
        locator, formats=formats, zero_formats=["", "%b %Y", "%d %b", "%d %b", *formats[4:]]
    )
    axis.set_ticks(ticks, formatter.format_ticks(ticks))


def _plain(value: float, _position: int | None = None) -> str:
    return phrases.number(value, 5).replace("-", "−")


def _log_ticks(axis: Axis, low: float, high: float) -> None:
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    decades = math.log10(high) - math.log10(low)
    if decades > 2.2:
        stride = math.ceil(decades / 7)
        powers = [power for power in range(first + 1, last) if power % stride == 0]
        labels = ["1" if power == 0 else f"10{phrases.raised(power)}" for power in powers]
        axis.set_ticks([10.0**power for power in powers], labels)
        return
    if decades > 0.9:
        # Side by side, long labels need more room.
        digits = (1, 3) if isinstance(axis, XAxis) and decades > 1.4 else (1, 2, 5)
        ticks = [digit * 10.0**power for power in range(first, last) for digit in digits]
    else:
        ticks = list(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    ticks = [tick for tick in ticks if low <= tick <= high]
    axis.set_ticks(ticks, [_plain(tick) for tick in ticks])
