"""Reading replications a block at a time, and averaging over blocks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from pfcore.errors import PfcoreError
from pfcore.variables import Status
from pfcore.variables.summary import CELL

# Blocks depend on the shape alone, never on the store's chunks, so sums round the same way everywhere.
BLOCK_VALUES = 2**17
BLOCK_REPLICATIONS = 4096
READ_VALUES = 2**22  # a chunk up to this size is read once, whole, and then cut into blocks


class Block(NamedTuple):
    start: int
    ok: np.ndarray  # by replication: finished without collapse
    values: dict[str, np.ndarray]


def cells(runs: xr.Dataset) -> Iterator[tuple[tuple[int, ...], xr.Dataset]]:
    """The replications of each record, filter and particle count, with their index."""
    for index in np.ndindex(*(runs.sizes[dim] for dim in CELL)):
        yield index, runs.isel(dict(zip(CELL, index, strict=True)))


def describe(cell: xr.Dataset) -> str:
    record, name, n_particles = (cell[dim].item() for dim in CELL)
    return f'record {record}, filter "{name}", N = {n_particles}'


def blocks(cell: xr.Dataset, names: list[str]) -> Iterator[Block]:
    """These variables of one cell, for a bounded number of replications at a time."""
    width = max(cell[name].size for name in names) // cell.sizes["replication"]
    # A power of two, as the store's chunks are, so that no block lies across two of them.
    length = 1 << (min(max(BLOCK_VALUES // width, 1), BLOCK_REPLICATIONS).bit_length() - 1)
    chunk = cell[names[0]].encoding.get("preferred_chunks", {}).get("replication", 1)
    at_once = length * max(min(chunk, READ_VALUES // width) // length, 1)
    wanted = cell[[*names, "status"]]
    for first in range(0, cell.sizes["replication"], at_once):
        # Read here, not on whatever Dask cluster is open: its workers may not see the files.
        read = wanted.isel(replication=slice(first, first + at_once)).compute(scheduler="synchronous")
        status = read["status"].values
        if not np.isin(status, (Status.OK, Status.COLLAPSED)).all():
            raise PfcoreError(
                f"the study is unfinished: replications are pending for {describe(cell)}. "
                "Run it again to finish it, or select the finished part"
            )
        for start in range(0, len(status), length):
            rows = slice(start, start + length)
            values = {name: read[name].values[rows].copy(order="C") for name in names}
            yield Block(first + start, status[rows] == Status.OK, values)
        del read


class Mean:
    """The mean over the first axis of all blocks added, and its standard error."""

    def __init__(self, *shape: int) -> None:
        self.count = 0
        self._mean = np.zeros(shape)
        self._squares = np.zeros(shape)

    def add(self, values: np.ndarray) -> None:
        if not len(values):
            return
        # Squares are taken about each block's own mean, so that a large bias costs no digits.
        mean = values.mean(axis=0)
        step = mean - self._mean
        weight = len(values) / (self.count + len(values))
        self._squares += ((values - mean) ** 2).sum(axis=0) + step**2 * self.count * weight
        self._mean += step * weight
        self.count += len(values)

    @property
    def value(self) -> np.ndarray:
        return self._mean if self.count else np.full_like(self._mean, np.nan)

    @property
    def se(self) -> np.ndarray:
        if self.count < 2:
            return np.full_like(self._mean, np.nan)
        return np.sqrt(self._squares / (self.count * (self.count - 1)))

    def named(self, name: str) -> dict[str, np.ndarray]:
        return {name: self.value, f"{name}_se": self.se}


class Groups:
    """Sums over fixed groups of replications, dealt round like cards. They are independent units too."""

    def __init__(self, n_groups: int, *shape: int) -> None:
        self.counts = np.zeros(n_groups)
        self.sums = np.zeros((n_groups, *shape))

    def add(self, positions: np.ndarray, values: np.ndarray) -> None:
        groups = positions % len(self.counts)
        np.add.at(self.counts, groups, 1)
        np.add.at(self.sums, groups, values)
