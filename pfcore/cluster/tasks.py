"""Cut the missing replications into tasks, the costliest first."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfcore.algorithms.variants import AcrossRecords, ManyRecords
from pfcore.storage.layout import Cell, layout_of
from pfcore.study.plan import replication_bytes, seconds_each

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.analysis.statistics.truth import Truth
    from pfcore.storage.writer import Writer
    from pfcore.study.study import Study

POLL_SECONDS = 0.2
# A second is long enough to make Dask's few milliseconds a task negligible, and short enough to lose little
# when a worker is killed. Beyond 32 threads tasks lengthen, so that the driver handles no more in a second.
LONGEST_TASK_SECONDS, _LONGEST_UP_TO_THREADS = 1.0, 32
SHORTEST_TASK_SECONDS, _SHORTEST_UP_TO_THREADS = 0.1, 12
_MOST_LENGTHENING = 300
_GOLDEN_RATIO = 1.618033988749895  # the fractional parts of its multiples are evenly spread
# Redraws can make a filter many times slower than its estimate, so tasks are small until it is timed.
_REDRAW_CAUTION = 8
_RESULT_BYTES = 32 * 2**20
_MOST_PIECES = 256
# Accumulating and encoding, which take longer than the filter at a small N.
_SECONDS_A_BYTE, _SECONDS_A_PIECE = 5e-9, 0.005


def task_seconds(work_left: float, threads: int) -> float:
    """How long a task should be. Tasks shrink towards the end, so that the threads finish together."""
    longest = LONGEST_TASK_SECONDS * min(max(threads / _LONGEST_UP_TO_THREADS, 1), _MOST_LENGTHENING)
    shortest = SHORTEST_TASK_SECONDS * max(threads / _SHORTEST_UP_TO_THREADS, 1)
    return min(max(work_left / (1.5 * threads), shortest), longest)


def filter_of(study: Study, name: str) -> Any:
    """The filter that runs a block's rows. In a study against the truth, each row is another record."""
    return AcrossRecords(study.algorithms[name]) if study.against_truth else study.algorithms[name]


def record_of(study: Study, records: xr.Dataset, number: int) -> Any:
    """The data on which the result of `filter_of` runs, for the cell with this record number."""
    if not study.against_truth:
        return study.records.at(records, number)
    observations = records["observation"].transpose("record", "time", "channel").values
    return ManyRecords(study.records.sample, observations, number)


class Part(NamedTuple):
    """A study, or one sub-study of a sweep, with its records and its open store."""

    study: Study
    records: xr.Dataset
    writer: Writer
    #: By record and filter name: what the estimates are measured against. Empty if nothing is accumulated.
    truths: Mapping[tuple[int, str], Truth] = {}


@dataclass(eq=False)
class Pace:
    """How long a replication of one filter takes at one N, on any record."""

    modelled: float
    guess: float  # until it is timed; infinite if nothing is known, so that one replication is tried
    larger: Pace | None = None  # the same filter at the next N, which takes no less
    _seconds: float = 0.0
    _count: float = 0.0

    def note(self, seconds: float, replications: int) -> None:
        """Add a timing. Earlier ones count for less, since the first may include compiling."""
        self._seconds, self._count = self._seconds / 2 + seconds, self._count / 2 + replications

    @property
    def is_known(self) -> bool:
        return self.seconds < np.inf

    @property
    def seconds(self) -> float:
        if self._count:
            return max(self._seconds / self._count, 1e-9)
        return min(self.guess, self.larger.seconds) if self.larger else self.guess


class PendingCell(NamedTuple):
    """A cell (one record, filter and N) that lacks replications or their accumulators."""

    part: Part
    cell: Cell
    filter_name: str
    pace: Pace

    @property
    def missing(self) -> int:
        return self.part.writer.missing[self.cell]

    def __str__(self) -> str:
        unit = "replication" if self.part.writer.layout.by_record else "record"
        return (
            f"{self.part.study.folder}: filter {self.filter_name}, N = {self.cell.n_particles}, "
            f"{unit} {self.cell.record}"
        )


class Piece(NamedTuple):
    """Replications of one block. A task has one piece, or several that are short."""

    pending: PendingCell
    block: int
    replications: np.ndarray
    is_whole: bool  # they are all that the block will hold, so a worker can encode it


def pending_cells(parts: Sequence[Part]) -> list[PendingCell]:
    """The cells with work left, the costliest first, so that the run does not end on one long task."""
    found = []
    for part in parts:
        paces = {name: _paces(part.study, name) for name in part.study.algorithms}
        for cell in part.writer.pending:
            name = part.writer.layout.filter_name(cell)
            found.append(PendingCell(part, cell, name, paces[name][cell.n_particles]))
    return sorted(found, key=lambda each: (-each.pace.modelled, -each.cell.n_particles))


def _paces(study: Study, name: str) -> dict[int, Pace]:
    algorithm, paces, larger = study.algorithms[name], {}, None
    for n_particles in reversed(study.particles):
        modelled = seconds_each(study, algorithm, n_particles)
        caution = np.inf if algorithm.holds_gil else _REDRAW_CAUTION
        guess = modelled if algorithm.cost(n_particles).is_firm else caution * max(modelled, 1e-9)
        paces[n_particles] = larger = Pace(modelled, guess, larger)
    return paces


def batches(wanted: Sequence[PendingCell], threads: Callable[[], int]) -> Iterator[list[Piece]]:
    """Yield the pieces of each task. It is sized when asked for, by the latest timings and thread count."""
    left = Counter[Pace]()
    for each in wanted:
        left[each.pace] += each.missing

    def duration() -> float:
        work_left = sum(count * pace.seconds for pace, count in left.items() if count)
        return task_seconds(work_left, threads()) * _stagger(timed_tasks, threads())

    pieces: list[Piece] = []
    timed_tasks = 0
    seconds, size = 0.0, 0
    for pending in wanted:
        (study, _, writer, _), pace = pending.part, pending.pace
        row_bytes, layout = replication_bytes(study), writer.layout
        divisible = filter_of(study, pending.filter_name).theory().uses_particles
        for block, (rows, _, is_empty) in writer.pending[pending.cell].items():
            indices = block * layout.rows + np.asarray(rows, np.int64)
            while indices.size:
                limit, cost = duration(), pace.seconds + _SECONDS_A_BYTE * row_bytes
                count = -(-indices.size // (_task_count(indices.size, cost, limit) if divisible else 1))
                is_whole = is_empty and count == layout.wanted(block)
                returned = row_bytes * (min(count, layout.kept(block) + 32) if is_whole else count)
                is_full = size + returned > _RESULT_BYTES or len(pieces) == _MOST_PIECES
                if not pieces or (seconds + count * cost <= limit and not is_full):
                    pieces.append(Piece(pending, block, indices[:count], is_whole))
                    seconds, size = seconds + count * cost + _SECONDS_A_PIECE, size + returned
                    indices, left[pace] = indices[count:], left[pace] - count
                else:
                    timed_tasks += pace.is_known
                    yield pieces
                    pieces, seconds, size = [], 0.0, 0
    if pieces:
        yield pieces


def _stagger(earlier_tasks: int, threads: int) -> float:
    """The first tasks of a large cluster differ in length, or all would end at once and swamp the driver."""
    if threads <= _LONGEST_UP_TO_THREADS or earlier_tasks >= threads:
        return 1.0
    return 1 - 0.85 * (earlier_tasks * _GOLDEN_RATIO % 1)


def _task_count(replications: int, seconds_each: float, duration: float) -> int:
    return max(round(min(replications * seconds_each / duration, replications)), 1)


def count_tasks(study: Study, threads: int = 1) -> int:
    """About how many tasks the replications of a fresh run take."""
    total, duration = 0.0, task_seconds(np.inf, threads)
    for part in study.substudies():
        full_blocks, rest = divmod((layout := layout_of(part)).replications, rows := layout.rows)
        for algorithm in part.algorithms.values():
            for seconds in (seconds_each(part, algorithm, n) for n in part.particles):
                per_block, last = (
                    _task_count(n, seconds, duration) if n * seconds > duration else n * seconds / duration
                    for n in (rows, rest)
                )
                total += layout.records * (full_blocks * per_block + last)
    return max(round(total), 1)
