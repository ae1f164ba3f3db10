"""Reading stored replications a block at a time."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from pfcore.analysis.statistics.accumulator import Accumulator, accumulate, merge
from pfcore.analysis.statistics.truth import Truth
from pfcore.errors import PfcoreError
from pfcore.variables import Status
from pfcore.variables.summary import CELL

# Blocks depend on the shape alone, never on the store's chunks, so sums round the same way everywhere.
BLOCK_VALUES = 2**17
BLOCK_REPLICATIONS = 4096
READ_VALUES = 2**22  # a chunk up to this size is read once, whole, and then cut into blocks


def accumulate_cell(cell: xr.Dataset, names: Iterable[str], truth: Truth | None) -> Accumulator:
    """Reduce those of these variables that one record, filter and particle count has."""
    present = [name for name in names if name in cell and name != "status"]
    return merge(accumulate(values, positions, truth) for positions, values in _blocks(cell, present))


def _blocks(cell: xr.Dataset, names: list[str]) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    width = cell.sizes["time"] * cell.sizes["functional"]
    # A power of two, as the store's chunks are, so that no block lies across two of them.
    length = 1 << (min(max(BLOCK_VALUES // width, 8), BLOCK_REPLICATIONS).bit_length() - 1)
    chunk = cell[names[0]].encoding.get("preferred_chunks", {}).get("replication", 1)
    at_once = length * max(min(chunk, READ_VALUES // width) // length, 1)
    wanted = cell[[*names, "status"]]
    for first in range(0, cell.sizes["replication"], at_once):
        # Read here, not on whatever Dask cluster is open: its workers may not see the files.
        read = wanted.isel(replication=slice(first, first + at_once)).compute(scheduler="synchronous")
        if not np.isin(read["status"].values, (Status.OK, Status.COLLAPSED)).all():
            record, name, n_particles = (cell[dim].item() for dim in CELL)
            raise PfcoreError(
                f'the study is unfinished: replications are pending for record {record}, filter "{name}", '
                f"N = {n_particles}. Run it again to finish it, or select the finished part"
            )
        positions = first + np.arange(read.sizes["replication"])
        for start in range(0, len(positions), length):
            rows = slice(start, start + length)
            yield (
                positions[rows],
                {name: read[name].values[rows].copy(order="C") for name in [*names, "status"]},
            )
        del read
