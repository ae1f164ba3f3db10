"""A grid of panels with a legend above and a note below, saved as PNG and PDF.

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
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pfcore.report import phrases
from pfcore.report.figures.ticks import place_ticks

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
_STYLE_LOCK = threading.Lock()


class Picture(NamedTuple):
    caption: str
    png: bytes
    pdf: bytes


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
        self.figure = Figure()
        self.panels = [self.figure.add_axes((0, 0, 1, 1)) for _ in range(panels)]
        self._keys: dict[str, Line2D] = {}

    def key(self, label: str, **style: Any) -> None:
        """Add an entry to the legend, once."""
        self._keys.setdefault(label, Line2D([], [], **style))

    def label(self, panel: Axes, x: str, y: str, title: str = "") -> None:
        room = int(self._panel_width / _LETTER)
        panel.set_xlabel(phrases.one_line(x, room))
        panel.set_ylabel(phrases.one_line(y, 36))
        panel.set_title(phrases.one_line(title, room))

    def finish(self) -> Figure:
        """Place the ticks, panels, legend and note. Call it once, when all is drawn."""
        for panel in self.panels:
            place_ticks(panel)
        self._arrange()
        return self.figure

    def render(self) -> Picture:
        self.finish()
        png, pdf = io.BytesIO(), io.BytesIO()
        # Without dates, equal results give equal files.
        self.figure.savefig(
            png, format="png", dpi=DPI, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
        )
        self.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return Picture(f"{self.caption} {self.note}".strip(), png.getvalue(), pdf.getvalue())

    @property
    def _panel_width(self) -> float:
        return 4.4 if self.columns == 1 else 2.75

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
