"""The driver: it finds what is missing, keeps the workers fed, and is the only one to write."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pfcore.cluster.clusters import Connection, connect
from pfcore.cluster.progress import ProgressBar, say
from pfcore.cluster.settings import ClusterSettings
from pfcore.cluster.signals import orderly_stop
from pfcore.cluster.tasks import Part, PendingCell, batches, shortfalls
from pfcore.errors import PfcoreError
from pfcore.storage.writer import Writer
from pfcore.study.plan import check_memory, plan_study

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from pfcore.study.study import Study

_FLUSH_SECONDS = 1.0
_UNWRITTEN_BYTES = 64 * 2**20
_POLL_SECONDS = 0.2


def replicate(
    jobs: Sequence[tuple[Study, xr.Dataset, Path]],
    where: ClusterSettings | Client | None = None,
    cores: int | None = None,
) -> int:
    """Fill each folder's replications.zarr, on one cluster, and return how many replications were computed.

    The caller holds the folders' lock. No cluster is started if nothing is missing.
    """
    parts = [Part(study, records, Writer(study, records, folder)) for study, records, folder in jobs]
    for part in parts:
        for line in part.writer.news:
            say(line)
    total = sum(part.writer.layout.total for part in parts)
    parts = [part for part in parts if part.writer.missing]
    missing = sum(part.writer.missing.total() for part in parts)
    if not missing:
        return 0
    where = ClusterSettings() if where is None else where
    if isinstance(where, ClusterSettings) and where.worker_bytes:  # before any job has queued
        for part in parts:
            check_memory(part.study, where.worker_bytes)
    task_bytes = max(plan_study(part.study).task_bytes for part in parts)
    wanted = shortfalls(parts)
    say(f"replications: {missing:,} to compute, {total - missing:,} already done")
    with orderly_stop() as cleaning_up, connect(where, cores, task_bytes) as connection:
        try:
            if link := _dashboard(connection):
                say(f"Dask dashboard: {link}")
            with ProgressBar(total - missing, total, sum(each.work for each in wanted)) as bar:
                _compute(parts, wanted, connection, bar)
        finally:
            cleaning_up()
            for part in parts:
                with suppress(PfcoreError):  # `finish` tries again, unless there is an earlier error to tell
                    part.writer.flush()
    for part in parts:
        part.writer.finish()
    return missing


def _dashboard(connection: Connection) -> str | None:
    try:
        return connection.client.dashboard_link
    except KeyError:  # a scheduler without one
        return None


def _compute(parts: list[Part], wanted: list[PendingCell], connection: Connection, bar: ProgressBar) -> None:
    from pfcore.cluster.dispatch import Dispatcher  # it imports Dask, which an idle run should not

    next_flush = 0.0
    with Dispatcher(connection, [part.study for part in parts]) as dispatcher:
        waiting = batches(wanted, dispatcher.threads)
        while True:
            while dispatcher.has_room() and (batch := next(waiting, None)):
                dispatcher.submit(batch)
            if not len(dispatcher):
                return
            for (shortfall, replications), result in dispatcher.finished(_POLL_SECONDS):
                shortfall.part.writer.add(shortfall.cell, replications, result, result["seconds"])
                bar.advance(len(replications), len(replications) * shortfall.seconds)
                if sum(part.writer.unwritten_bytes for part in parts) > _UNWRITTEN_BYTES:
                    next_flush = _flush(parts)
            if time.monotonic() >= next_flush:
                next_flush = _flush(parts)
            bar.show(dispatcher.watch.threads)


def _flush(parts: list[Part]) -> float:
    """Write the unfinished blocks. Returns when to do so next: a slow disk gets a tenth of the time."""
    started = time.monotonic()
    for part in parts:
        part.writer.flush()
    return started + max(_FLUSH_SECONDS, 10 * (time.monotonic() - started))
