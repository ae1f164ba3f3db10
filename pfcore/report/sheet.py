"""A grid of panels with a legend above and a note below, saved as PNG and PDF.

The page shows each panel as an image of its own, so that the panels can wrap on a narrow screen.
Margins are fixed in inches and no text is mathtext: both keep drawing quick, and the second keeps
users' names as they typed them.
"""

import io
import math
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from pfcore.report import phrases

DPI = 150
_STYLE = {
    "text.parse_math": False,
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # spares the search for a free place
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.91",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,  # many journals refuse the default, Type 3
}
# Inches
_PANEL_HEIGHT, _LEFT, _RIGHT, _BELOW, _ABOVE, _LINE, _LETTER = 2.3, 0.78, 0.17, 0.5, 0.3, 0.18, 0.068
_LINES = {"-": "solid", "--": "dashed", ":": "dotted"}
_MARKERS = dict(zip("os^Dv<P>x*", "●■▲◆▼◀✚▶×★", strict=True))
_HOLLOW = dict(zip("ov^", "○▽△", strict=True))
_STYLE_LOCK = threading.Lock()


class Key(NamedTuple):
    """An entry of the legend, as the page draws it."""

    label: str
    colour: str
    line: str  # a CSS border style
    marker: str  # a character


class Tile(NamedTuple):
    """One panel, cut out of the PNG, with the entries of the legend that it uses."""

    title: str
    png: bytes
    keys: list[Key]


class Picture(NamedTuple):
    caption: str
    png: bytes
    pdf: bytes
    tiles: list[Tile]


@contextmanager
def house_style() -> Iterator[None]:
    """Draw the same whatever the user's matplotlibrc says. The settings are global, hence the lock."""
    with _STYLE_LOCK, mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


class Sheet:
    def __init__(self, caption: str, panels: int, columns: int) -> None:
        self.caption, self.note = caption, ""
        self.columns = max(min(columns, panels), 1)
        self.figure = Figure(dpi=DPI)
        self.panels = [self.figure.add_axes((0, 0, 1, 1)) for _ in range(panels)]
        self._keys: dict[str, Line2D] = {}
        self._keys_of: dict[Axes, list[str]] = {}
        self._latest: list[str] = []  # entered since a panel was last labelled

    def key(self, label: str, **style: Any) -> None:
        """Add an entry to the legend, once."""
        self._keys.setdefault(label, Line2D([], [], **style))
        self._latest.append(label)

    def label(self, panel: Axes, x: str, y: str, title: str = "") -> None:
        """End a panel. The keys entered since the last one are its own, and any left over are everyone's."""
        self._keys_of[panel], self._latest = self._latest, []
        room = int(self._panel_width / _LETTER)
        panel.set_xlabel(phrases.one_line(x, room))
        panel.set_ylabel(phrases.one_line(y, 36))
        panel.set_title(phrases.one_line(title, room))

    def stamp(self, text: str) -> None:
        """Write a warning across every panel, so that no copy of the figure is without it."""
        style: dict[str, Any] = {
            "color": "#b3261e",
            "alpha": 0.6,
            "size": 15,
            "weight": "bold",
            "rotation": 25,
        }
        for panel in self.panels:
            panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes, **style)

    def finish(self) -> Figure:
        """Place the ticks, panels, legend and note. Call it once, when all is drawn."""
        for panel in self.panels:
            place_ticks(panel)
        self._arrange()
        return self.figure

    def render(self) -> Picture:
        self.finish()
        canvas, pdf = FigureCanvasAgg(self.figure), io.BytesIO()
        canvas.draw()
        image = np.array(canvas.buffer_rgba())
        tiles = [self._tile(panel, image) for panel in self.panels]
        # Without a date, equal results give equal files.
        self.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return Picture(f"{self.caption} {self.note}".strip(), _as_png(image), pdf.getvalue(), tiles)

    def _tile(self, panel: Axes, image: np.ndarray) -> Tile:
        edges = panel.bbox.extents + DPI * np.array([-_LEFT, -_BELOW, _RIGHT, _ABOVE])
        left, low, right, high = edges.round().clip(0).astype(int)
        cut = image[::-1][low:high, left:right][::-1]  # an image's rows run downwards
        keys = []
        for label in dict.fromkeys([*self._keys_of.get(panel, ()), *self._latest]):
            line = self._keys[label]
            markers = _HOLLOW if line.get_markerfacecolor() in ("white", "none") else _MARKERS
            style, marker = (
                _LINES.get(str(line.get_linestyle()), "none"),
                markers.get(str(line.get_marker()), ""),
            )
            keys.append(Key(label, to_hex(line.get_color()), style, marker))
        axes = f"{panel.get_ylabel()} against {panel.get_xlabel()}"
        return Tile(": ".join(filter(None, [panel.get_title(), axes])), _as_png(cut), keys)

    @property
    def _panel_width(self) -> float:
        return 3.4 if self.columns == 1 else 2.75

    def _arrange(self) -> None:
        across, down = _LEFT + self._panel_width + _RIGHT, _ABOVE + _PANEL_HEIGHT + _BELOW
        width, rows = self.columns * across, math.ceil(len(self.panels) / self.columns)
        labels = [phrases.one_line(label, 56) for label in self._keys]
        per_row = _entries_per_row(labels, width)
        notes = phrases.wrapped(self.note, int((width - 0.2) / 0.06))
        top, bottom = _LINE * math.ceil(len(labels) / per_row) + 0.05, 0.14 * len(notes) + 0.04
        height = top + rows * down + bottom
        self.figure.set_size_inches(width, height)
        for place, panel in enumerate(self.panels):
            row, column = divmod(place, self.columns)
            x, y = column * across + _LEFT, bottom + (rows - 1 - row) * down + _BELOW
            panel.set_position((x / width, y / height, self._panel_width / width, _PANEL_HEIGHT / height))
            # Left to itself, Matplotlib measures every tick label to place these.
            panel.xaxis.set_label_coords(0.5, -0.28 / _PANEL_HEIGHT)
            panel.yaxis.set_label_coords(-0.56 / self._panel_width, 0.5)
        if labels:
            self.figure.legend(self._keys.values(), labels, loc="upper center", ncols=per_row)
        if notes:
            self.figure.text(0.1 / width, 0.05 / height, "\n".join(notes), fontsize=7, va="bottom")


def _entries_per_row(labels: Sequence[str], width: float) -> int:
    """The most columns with which the legend, which fills them downwards, fits."""
    for rows in range(1, len(labels)):
        columns = [labels[start : start + rows] for start in range(0, len(labels), rows)]
        if sum(0.55 + _LETTER * max(map(len, column)) for column in columns) <= width:
            return len(columns)
    return 1


def _as_png(image: np.ndarray) -> bytes:
    file = io.BytesIO()
    options: dict[str, Any] = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}
    imsave(file, np.ascontiguousarray(image), format="png", dpi=DPI, **options)
    return file.getvalue()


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
