"""Cut the missing replications into tasks, the costliest first."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfcore.storage.layout import Cell, layout_of

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.storage.writer import Writer
    from pfcore.study.study import Study

# Long enough to make Dask's few milliseconds a task negligible, short enough to lose little to a kill.
LONGEST_TASK_SECONDS = 1.0
SHORTEST_TASK_SECONDS = 0.1
# Redraws can make a filter many times slower than its estimate, so tasks are small until it is timed.
_REDRAW_CAUTION = 8


class Part(NamedTuple):
    """A study, or one sub-study of a sweep, with its records and its open store."""

    study: Study
    records: xr.Dataset
    writer: Writer


class PendingCell(NamedTuple):
    """A cell that lacks replications."""

    part: Part
    cell: Cell
    filter_name: str
    seconds: float  # estimated, for one replication

    @property
    def work(self) -> float:
        return self.seconds * self.part.writer.missing[self.cell]

    def __str__(self) -> str:
        return (
            f"{self.part.study.folder}: filter {self.filter_name}, N = {self.cell.n_particles}, "
            f"record {self.cell.record}"
        )


class Batch(NamedTuple):
    """One task's replications. They lie in one block."""

    shortfall: PendingCell
    replications: np.ndarray


def shortfalls(parts: Sequence[Part]) -> list[PendingCell]:
    """Costly replications come first, so that the run does not end with one worker on a long task."""
    found = []
    for part in parts:
        names = dict(zip(part.writer.layout.filter_keys, part.writer.layout.filter_names, strict=True))
        for cell in part.writer.missing:
            seconds = part.study.algorithms[names[cell.filter]].cost(cell.n_particles).seconds
            found.append(PendingCell(part, cell, names[cell.filter], seconds))
    return sorted(found, key=lambda each: -each.seconds)


def batches(wanted: Sequence[PendingCell], threads: Callable[[], int]) -> Iterator[Batch]:
    """Each task is sized as it is asked for: by the cell's measured cost, and smaller towards the end."""
    work_left = sum(each.work for each in wanted)
    for shortfall in wanted:
        (study, _, writer), cell = shortfall.part, shortfall.cell
        caution = (
            1 if study.algorithms[shortfall.filter_name].cost(cell.n_particles).is_firm else _REDRAW_CAUTION
        )
        for block in writer.layout.blocks:
            pending = writer.pending(cell, block)
            while pending.size:
                duration = min(max(work_left / (4 * threads()), SHORTEST_TASK_SECONDS), LONGEST_TASK_SECONDS)
                each = writer.costs.mean(cell) or caution * shortfall.seconds
                size = -(-pending.size // _task_count(pending.size, each, duration))
                yield Batch(shortfall, pending[:size])
                pending, work_left = pending[size:], work_left - size * shortfall.seconds


def _task_count(replications: int, seconds_each: float, duration: float) -> int:
    return min(max(round(replications * seconds_each / duration), 1), replications)


def count_tasks(study: Study) -> int:
    """About how many tasks a fresh run of the study takes."""
    total = 0
    for part in study.substudies():
        full_blocks, rest = divmod(part.replications, rows := layout_of(part).rows)
        for algorithm in part.algorithms.values():
            for seconds in (algorithm.cost(n).seconds for n in part.particles):
                per_block, last = (_task_count(n, seconds, LONGEST_TASK_SECONDS) for n in (rows, rest))
                total += part.n_records * (full_blocks * per_block + last)
    return total
