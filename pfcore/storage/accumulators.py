"""What is stored beside the replications of each cell: their accumulators and their CPU time."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.storage.files import decode_arrays, encode_arrays, read_file, replace_file
from pfcore.storage.layout import ACCUMULATORS, COSTS, Cell, Layout, stored_layout
from pfcore.variables import RUN, Variable, make_dataset

if TYPE_CHECKING:
    import xarray as xr

# An accumulator holds all that the summary needs to know about a span of one cell's replications.
#
# A span is a block, or the part of one that an earlier, smaller study filled. The spans are merged in a fixed
# order: those of a *group* of 16 blocks from left to right, and then the groups. A group that is whole and
# has no stored paths is kept as one file. The analysis decides what an accumulator holds.

Arrays = dict[str, np.ndarray]
Merge = Callable[[Iterable[Arrays]], Arrays]
#: By record and filter name: a hash of the reference and the settings that the accumulators depend on.
Fingerprints = Mapping[tuple[int, str], str]

_GROUP_BLOCKS = 16
_NAME = re.compile(r"(\w+)\.(\d+)-(\d+)\.(\d+)")


class Span(NamedTuple):
    """The accumulator of a cell's replications from `first` up to `stop`."""

    cell: Cell
    fingerprint: str
    first: int
    stop: int
    streams: int  # the oldest version of random streams among them

    def __str__(self) -> str:
        return f"{self.cell}/{self.fingerprint}.{self.first}-{self.stop}.{self.streams}"


def encode_span(layout: Layout, span: Span, arrays: Arrays) -> bytes:
    return encode_arrays(f"{layout.identity} {span}", arrays)


class AccumulatorFiles:
    def __init__(self, folder: Path, layout: Layout, fingerprints: Fingerprints) -> None:
        self._folder, self._layout, self._fingerprints = folder / ACCUMULATORS, layout, fingerprints
        self._group_rows = _GROUP_BLOCKS * layout.rows

    def fingerprint(self, cell: Cell) -> str:
        return self._fingerprints[cell.record, self._layout.filter_name(cell)]

    def sound(self, cell: Cell) -> list[Span]:
        """Return the cell's spans that are undamaged and that fit this study."""
        return [span for span in self._current(cell) if self._read(span) is not None]

    def cover(self, spans: Iterable[Span]) -> list[Span]:
        """Choose the longest spans that follow one another from the start of each block, in order."""
        rows, count = self._layout.rows, self._layout.replications
        longest = {span.first: span for span in sorted(spans) if span.stop <= count}
        chosen, position = [], 0
        while position < count:
            if span := longest.get(position):
                chosen.append(span)
            position = span.stop if span else (position // rows + 1) * rows
        return chosen

    def merged(self, cell: Cell, merge: Merge) -> Arrays:
        """The accumulator of the whole cell."""
        spans = self.cover(self.sound(cell))
        if not self._is_whole(spans):
            raise self._lost(cell)
        groups = groupby(spans, lambda span: span.first // self._group_rows)
        return merge(merge(map(self.arrays, group)) for _, group in groups)

    def covers(self, cell: Cell) -> bool:
        return self._is_whole(self.cover(self.sound(cell)))

    def write(self, span: Span, content: bytes, merge: Merge | None = None) -> None:
        """Store a span, replacing the spans inside it.

        With `merge`, also merge its group once that is complete.
        """
        (path := self._folder / str(span)).parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, content)
        others = [other for other in self._current(span.cell) if other != span]
        self.discard(other for other in others if span.first <= other.first and other.stop <= span.stop)
        first = span.first - span.first % self._group_rows
        if merge and self._layout.keep_paths is not None and first >= self._layout.keep_paths:
            self._join_group(span.cell, first, merge)

    def discard(self, spans: Iterable[Span]) -> None:
        for span in spans:
            (self._folder / str(span)).unlink(missing_ok=True)

    def drop_redundant(self) -> None:
        """Delete the accumulators that can be made again from stored paths. Call it on a finished store."""
        count, kept = self._layout.replications, self._layout.keep_paths
        if kept is not None and kept < count:
            return
        for cell in self._layout.cells():
            self.discard(span for span in self._listed(cell) if span.stop <= count)
            with suppress(OSError):
                (self._folder / str(cell)).rmdir()
        with suppress(OSError):
            self._folder.rmdir()

    def _join_group(self, cell: Cell, first: int, merge: Merge) -> None:
        stop = first + self._group_rows
        spans = self.cover(span for span in self._current(cell) if first <= span.first < stop)
        if len(spans) > 1 and sum(span.stop - span.first for span in spans) == self._group_rows:
            group = spans[0]._replace(stop=stop, streams=min(span.streams for span in spans))
            self.write(group, encode_span(self._layout, group, merge(map(self.arrays, spans))))

    def _is_whole(self, spans: list[Span]) -> bool:
        return sum(span.stop - span.first for span in spans) == self._layout.replications

    def _listed(self, cell: Cell) -> list[Span]:
        folder = self._folder / str(cell)
        matches = (_NAME.fullmatch(path.name) for path in folder.iterdir()) if folder.is_dir() else ()
        return [Span(cell, match[1], *map(int, match.groups()[1:])) for match in matches if match]

    def _current(self, cell: Cell) -> list[Span]:
        fingerprint = self.fingerprint(cell)
        return [span for span in self._listed(cell) if span.fingerprint == fingerprint]

    def _read(self, span: Span) -> Arrays | None:
        return decode_arrays(f"{self._layout.identity} {span}", read_file(self._folder / str(span)))

    def arrays(self, span: Span) -> Arrays:
        if (arrays := self._read(span)) is None:
            raise self._lost(span.cell)
        return arrays

    def _lost(self, cell: Cell) -> PfcoreError:
        return PfcoreError(
            f"{self._folder / str(cell)}: a file was deleted or damaged during the run; "
            "run the same command again to compute it"
        )


# The CPU time of each cell is kept outside replications.zarr, so that equal studies give identical stores.

_REGISTRY = {"cpu_seconds": Variable(RUN[:3], "mean CPU seconds of one replication")}

_Timings = dict[str, tuple[float, int]]  # by cell: CPU seconds, and the number of replications timed


class Costs:
    """An append-only log of CPU times.

    It is saved before each block, so every stored block has its timing.
    """

    def __init__(self, folder: Path, layout: Layout) -> None:
        self._path = folder / COSTS
        self._identity = layout.identity
        self._all: _Timings = {}
        self._unsaved: _Timings = {}
        for line in (read_file(self._path) or b"").splitlines():
            with suppress(ValueError, TypeError):  # cut short by a kill or a full disk
                identity, cell, seconds, count = json.loads(line)
                if identity == layout.identity and seconds >= 0 and count > 0:
                    _add(self._all, cell, seconds, count)

    def add(self, cell: Cell, seconds: float, replications: int) -> None:
        for timings in (self._all, self._unsaved):
            _add(timings, str(cell), float(seconds), replications)

    def mean(self, cell: Cell) -> float | None:
        seconds, count = self._all.get(str(cell), (0.0, 0))
        return seconds / count if count else None

    def save(self) -> None:
        if self._unsaved:
            if self._path.is_symlink():  # what it leads to is not ours to write
                replace_file(self._path, read_file(self._path) or b"")
            with self._path.open("a", encoding="ascii") as file:
                # The line break leads, to part this line from one that was cut short.
                file.writelines(f"\n{json.dumps([self._identity, c, *t])}" for c, t in self._unsaved.items())
            self._unsaved.clear()


def _add(timings: _Timings, cell: str, seconds: float, count: int) -> None:
    earlier_seconds, earlier_count = timings.get(cell, (0.0, 0))
    timings[cell] = (earlier_seconds + seconds, earlier_count + count)


def read_costs(folder: Path) -> xr.DataArray:
    """Read the mean CPU seconds of a replication by (record, filter, n_particles), or NaN if none
    was timed.
    """
    layout = stored_layout(Path(folder))
    if layout is None:
        raise PfcoreError(f"{folder}: holds no replications; run the study first")
    costs = Costs(Path(folder), layout)
    means = np.array([costs.mean(cell) for cell in layout.cells()], float)
    means = means.reshape(layout.records, len(layout.filter_keys), len(layout.particles))
    if layout.by_record:  # records are timed together, so each gets their mean
        timed = ~np.isnan(means)
        with np.errstate(invalid="ignore"):
            means = np.repeat([means.sum(axis=0, where=timed) / timed.sum(axis=0)], layout.sizes[0], axis=0)
    coords = {"record": range(len(means)), "filter": layout.filter_names, "n_particles": layout.particles}
    return make_dataset(_REGISTRY, {"cpu_seconds": means}, coords)["cpu_seconds"]
