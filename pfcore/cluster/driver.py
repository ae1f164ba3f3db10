"""The driver of the replications. It finds those that are missing, sends them out, and writes the results."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pfcore.cluster import replications
from pfcore.cluster.dispatch import Call, Shared, TaskRunner
from pfcore.cluster.progress import ProgressBar, say
from pfcore.cluster.replications import BlockPlace, EncodedBlock
from pfcore.cluster.session import ClusterSession
from pfcore.cluster.tasks import (
    POLL_SECONDS,
    Pace,
    Part,
    PendingCell,
    Piece,
    batches,
    filter_of,
    pending_cells,
    record_of,
)
from pfcore.errors import PfcoreError
from pfcore.storage.files import writing
from pfcore.storage.writer import Writer
from pfcore.study.plan import replication_bytes

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.analysis.statistics.truth import Truth
    from pfcore.study.study import Study

_FLUSH_SECONDS = 1.0
# Unfinished blocks may take this much memory: the first size, plus the second for each thread.
_OPEN_BYTES, _OPEN_BYTES_A_THREAD = 64 * 2**20, 2**19
# Limits on the stored blocks that are sent out to be accumulated: in all, and in one task.
_SENT_BYTES, _TASK_BYTES = 128 * 2**20, 8 * 2**20
_BRIEF_BYTES = 200 * 10**6  # accumulating this much takes about a second
_SUBMITTED_AT_ONCE = 32  # before looking for results, whose timings size the next tasks
# A filter of unknown cost is tried one replication at a time. Many such tasks would swamp the scheduler.
_TRIALS_A_SECOND = 50


class Order(NamedTuple):
    """A study's folder to fill with replications.

    `truths` holds the reference values by record and filter name. If given, the errors are accumulated too.
    """

    study: Study
    records: xr.Dataset
    folder: Path
    truths: Mapping[tuple[int, str], Truth] = {}

    @property
    def fingerprints(self) -> dict[tuple[int, str], str]:
        return {key: replications.fingerprint_of(truth) for key, truth in self.truths.items()}


def replicate(orders: Sequence[Order], session: ClusterSession) -> int:
    """Fill each folder's replications.zarr, and return how many replications were computed.

    The caller holds the folders' lock. No cluster is started if nothing is missing.
    """
    parts = [
        Part(each.study, each.records, Writer(*each[:3], each.fingerprints), each.truths) for each in orders
    ]
    for part in parts:
        for line in part.writer.news:
            say(line)
    total = sum(part.writer.layout.total for part in parts)
    parts = [part for part in parts if part.writer.pending]
    missing = sum(part.writer.missing.total() for part in parts)
    if not parts:
        return 0
    if missing:
        say(f"replications: {missing:,} to compute, {total - missing:,} already done")
        used = {name: each.backend for part in parts for name, each in part.study.algorithms.items()}
        if slow := [f"{name} on {backend}" for name, backend in used.items() if backend != "compiled"]:
            say(f"filters that are not compiled: {', '.join(slow)}")
    wanted = pending_cells(parts)
    stored = sum(
        len(blocks) * part.writer.layout.wanted(0) * replication_bytes(part.study)
        for part in parts
        for blocks in part.writer.pending.values()
    )
    work = sum(each.missing * each.pace.modelled for each in wanted)
    try:
        with (
            session.runner([part.study for part in parts], not missing and stored < _BRIEF_BYTES) as runner,
            ProgressBar(total - missing, total, work, brief=not missing) as bar,
        ):
            _Driver(parts, wanted, runner, bar).run()
    finally:
        for part in parts:
            with suppress(PfcoreError):  # `finish` tries again, unless there is an earlier error to tell
                part.writer.flush()
    for part in parts:
        part.writer.finish()
    return missing


class _StoredBlock(NamedTuple):
    """A block that is on the disk, and lacks its accumulator."""

    pending: PendingCell
    block: int
    bytes: int = 0


class _Driver:
    def __init__(
        self, parts: list[Part], wanted: list[PendingCell], runner: TaskRunner, bar: ProgressBar
    ) -> None:
        self._writers, self._runner, self._bar = [part.writer for part in parts], runner, bar
        self._batches = batches(wanted, runner.threads)
        self._to_accumulate = deque(
            _StoredBlock(each, number)
            for each in wanted
            for number, block in each.part.writer.pending[each.cell].items()
            if not len(block.rows)
        )
        self._sent_bytes, self._next_flush = 0, 0.0
        self._trials: dict[Pace, tuple[float, int]] = {}  # when the first was sent, and how many
        self._latest: Pace | None = None

    def run(self) -> None:
        runner = self._runner
        while True:
            submitted = sum(1 for _ in islice(iter(self._submit, False), _SUBMITTED_AT_ONCE))
            if not len(runner):
                return
            for tag, result, seconds in runner.finished(
                0 if submitted == _SUBMITTED_AT_ONCE else POLL_SECONDS
            ):
                if isinstance(tag, Piece):
                    self._take_piece(tag, result, seconds)
                else:
                    self._sent_bytes -= tag.bytes
                    self._take_span(tag.pending, tag.block, result)
            if time.monotonic() >= self._next_flush:
                self._flush()
            self._bar.show(runner.live_threads)

    def _submit(self) -> bool:
        """Send one task, if there is one and room for it."""
        if not self._runner.has_room():
            return False
        if self._to_accumulate and self._sent_bytes < _SENT_BYTES:
            calls: list[Call] = []
            limit = self._sent_bytes + _TASK_BYTES
            while self._to_accumulate and self._sent_bytes < limit and len(calls) < 16:
                calls.append(_accumulating(self._to_accumulate.popleft()))
                self._sent_bytes += calls[-1].tag.bytes
            self._runner.submit("accumulate", calls, urgent=True)
        elif not self._awaits_timing() and (pieces := next(self._batches, None)):
            self._latest = pace = pieces[0].pending.pace
            if not pace.is_known:
                since, count = self._trials.get(pace, (time.monotonic(), 0))
                self._trials[pace] = since, count + 1
            self._runner.submit("replications", [_running(piece) for piece in pieces])
        else:
            return False
        return True

    def _awaits_timing(self) -> bool:
        if self._latest is None or self._latest.is_known:
            return False
        since, count = self._trials[self._latest]
        return count > _SUBMITTED_AT_ONCE + _TRIALS_A_SECOND * (time.monotonic() - since)

    def _take_piece(self, piece: Piece, result: Any, seconds: float) -> None:
        pending, block, indices, is_whole = piece
        study, writer, cell = pending.part.study, pending.part.writer, pending.cell
        # Python code may wait for a simulator, and use no CPU. Compiled code's wall time includes compiling.
        is_python = study.algorithms[pending.filter_name].holds_gil
        pending.pace.note(seconds if is_python else result.cpu_seconds, len(indices))
        if is_whole:
            self._take_span(pending, block, result)  # first, so that no stored row lacks its accumulator
            writer.add_encoded(cell, block, result.chunks, result.cpu_seconds)
        elif writer.add(cell, indices, result.values, result.cpu_seconds):
            if writer.pending[cell][block].accumulate_from is not None:
                self._to_accumulate.append(_StoredBlock(pending, block))
        elif sum(each.open_bytes for each in self._writers) > (
            _OPEN_BYTES + _OPEN_BYTES_A_THREAD * self._runner.threads()
        ):
            self._flush(free=True)
        self._bar.advance(len(indices), len(indices) * pending.pace.modelled)

    def _take_span(self, pending: PendingCell, block: int, result: EncodedBlock) -> None:
        writer = pending.part.writer
        if result.span:
            with writing(writer.store):
                writer.accumulators.write(*result.span, replications.merge_arrays)
                writer.drop_held(pending.cell, block)

    def _flush(self, free: bool = False) -> None:
        """Write the unfinished blocks, but so rarely that it takes at most a twentieth of the time."""
        started = time.monotonic()
        for writer in self._writers:
            writer.flush(free)
        self._next_flush = started + max(_FLUSH_SECONDS, 20 * (time.monotonic() - started))


def _running(piece: Piece) -> Call:
    pending, block, indices, is_whole = piece
    (study, records, writer, _), cell = pending.part, pending.cell
    algorithm = study.algorithms[pending.filter_name]
    shared = (
        Shared(("filter", id(algorithm)), lambda: filter_of(study, pending.filter_name)),
        Shared(("record", id(records), cell.record), lambda: record_of(study, records, cell.record)),
    )
    rows = len(indices) + (2 * writer.layout.rows if is_whole else 0)
    size = algorithm.cost(cell.n_particles).bytes + rows * replication_bytes(study)
    if is_whole:
        truth, place = _truth_and_place(pending, block)
        return Call(replications.run_block, (*shared, truth), (place, study.seed), str(pending), piece, size)
    arguments = (cell.n_particles, indices, study.seed)
    return Call(replications.run_rows, shared, arguments, str(pending), piece, size)


def _accumulating(stored: _StoredBlock) -> Call:
    pending, block, _ = stored
    chunks, held = pending.part.writer.read_encoded(pending.cell, block)
    size = sum(len(content or b"") for content in (*chunks.values(), held))
    truth, place = _truth_and_place(pending, block)
    memory = 3 * place.layout.rows * replication_bytes(pending.part.study)
    tag = stored._replace(bytes=size)
    return Call(replications.accumulate_stored, (truth,), (place, chunks, held), str(pending), tag, memory)


def _truth_and_place(pending: PendingCell, block: int) -> tuple[Shared, BlockPlace]:
    writer, cell = pending.part.writer, pending.cell
    truth = pending.part.truths.get((cell.record, pending.filter_name))
    place = BlockPlace(writer.layout, cell, block, writer.pending[cell][block].accumulate_from)
    return Shared(("truth", id(truth)), lambda: truth), place
