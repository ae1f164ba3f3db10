"""CPU time by cell. It lies beside replications.zarr, so that equal studies give identical stores."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.storage.files import read_file, replace_file
from pfcore.storage.layout import COSTS, Cell, Layout, stored_layout
from pfcore.variables import RUN, Variable, make_dataset

if TYPE_CHECKING:
    import xarray as xr

_REGISTRY = {"cpu_seconds": Variable(RUN[:3], "mean CPU seconds of one replication")}

_Timings = dict[str, tuple[float, int]]  # by cell: CPU seconds, and the number of replications timed


class Costs:
    """A log that only grows. It is cheap to save before each block, so every stored block has its timing."""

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
    """`cpu_seconds(record, filter, n_particles)`, the mean of one replication; NaN where none was timed."""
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
