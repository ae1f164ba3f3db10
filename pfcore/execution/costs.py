"""CPU time by cell. It lies beside replications.zarr, so that equal studies give identical stores."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.execution.files import read_json, update_file
from pfcore.execution.layout import Cell, Layout, stored_layout
from pfcore.variables import RUN, Variable, make_dataset

if TYPE_CHECKING:
    import xarray as xr

_REGISTRY = {"cpu_seconds": Variable(RUN[:3], "mean CPU seconds of one replication")}


class Costs:
    """Total CPU seconds and the number of replications timed, for each cell."""

    def __init__(self, folder: Path, layout: Layout) -> None:
        self._path = folder / "costs.json"
        self._identity = layout.identity
        stored = read_json(self._path)
        self._cells = stored.get("cells", {}) if stored.get("identity") == layout.identity else {}

    def add(self, cell: Cell, seconds: float, replications: int) -> None:
        earlier_seconds, earlier_count = self._cells.get(str(cell), (0.0, 0))
        self._cells[str(cell)] = (earlier_seconds + seconds, earlier_count + replications)

    def mean(self, cell: Cell) -> float | None:
        seconds, count = self._cells.get(str(cell), (0.0, 0))
        return seconds / count if count else None

    def save(self) -> None:
        update_file(self._path, json.dumps({"identity": self._identity, "cells": self._cells}).encode())


def read_costs(folder: Path) -> xr.DataArray:
    """`cpu_seconds(record, filter, n_particles)`, the mean of one replication; NaN where none was timed."""
    layout = stored_layout(Path(folder))
    if layout is None:
        raise PfcoreError(f"{folder}: holds no replications; run the study first")
    costs = Costs(Path(folder), layout)
    means = np.array([costs.mean(cell) for cell in layout.cells()], float)
    means = means.reshape(layout.records, len(layout.filter_keys), len(layout.particles))
    coords = {"record": range(layout.records), "filter": layout.filter_names, "n_particles": layout.particles}
    return make_dataset(_REGISTRY, {"cpu_seconds": means}, coords)["cpu_seconds"]
