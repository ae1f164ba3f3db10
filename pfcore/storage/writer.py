"""Lay out replications.zarr for a study, and then fill it. No other module writes to that store."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.storage.accumulators import AccumulatorFiles, Costs, Fingerprints
from pfcore.storage.archive import archive_if_changed, archive_if_records_differ, keep_copy
from pfcore.storage.blocks import Block, check_block
from pfcore.storage.files import read_file, replace_file, unpack, update_file, writing
from pfcore.storage.inventory import take_inventory
from pfcore.storage.layout import (
    SPARE_LAYOUT,
    STORE,
    STREAMS,
    Cell,
    Chunk,
    held_path,
    layout_of,
    put_away_unused,
    restore_unused,
    stored_layout,
)
from pfcore.storage.stores import Metadata, mark_unfinished
from pfcore.version import STREAM_VERSION

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.study.study import Study


class Writer:
    """The writer of a store.

    The caller must hold the folder's lock. `news` lists what the user should be told about the store.

    With `fingerprints`, the work that is `pending` includes that of the accumulators.
    """

    def __init__(
        self, study: Study, records: xr.Dataset, folder: Path, fingerprints: Fingerprints | None = None
    ) -> None:
        self.folder = Path(folder)
        self.store = self.folder / STORE
        self.news = archive_if_changed(study, self.folder)
        with writing(self.store):
            unpack(self.store)
        self.news += archive_if_records_differ(study, records, self.folder)
        stored = stored_layout(self.folder)
        self.layout = layout_of(study, stored)
        self.costs = Costs(self.folder, self.layout)
        self.accumulators = AccumulatorFiles(self.folder, self.layout, fingerprints or {})
        self._metadata = Metadata(study, self.layout)
        self._open: dict[tuple[Cell, int], Block] = {}
        self._unwritten: set[tuple[Cell, int]] = set()
        self._received: dict[tuple[Cell, int], int] = {}
        with writing(self.store):
            if stored != self.layout:
                if stored:
                    mark_unfinished(self.store)
                    put_away_unused(self.folder, stored, self.layout)
                (self.folder / SPARE_LAYOUT).unlink(missing_ok=True)  # better none than a wrong one
                self._metadata.write(self.store, complete=False, stream_versions=set())
            update_file(self.folder / SPARE_LAYOUT, json.dumps(self.layout.as_json()).encode(), durable=True)
            restore_unused(self.folder, self.layout)
            self._take_stock(fingerprints)

    def _take_stock(self, fingerprints: Fingerprints | None) -> None:
        blocks = [(cell, block) for cell in self.layout.cells() for block in self.layout.blocks]
        self._stamps = {place: self._stamp(*place) for place in blocks}
        inventory = take_inventory(self.folder, self.layout, self.layout, fingerprints)
        if inventory.replaced:
            self.news.append(
                f"{self.store}: {inventory.replaced:,} replications of an earlier pfcore will get other "
                f"numbers; the old results are kept in {keep_copy(self.folder.resolve())}"
            )
        self.pending, self.missing = inventory.pending, inventory.missing
        self._versions = set(inventory.streams) | ({STREAM_VERSION} if self.missing else set())
        self._metadata.write(self.store, complete=not self.missing, stream_versions=self._versions)
        self.accumulators.discard(inventory.stale)
        for cell, block in inventory.damaged:
            # Leave only the replications that can be trusted, so that `status` tells the truth again.
            self._write(cell, block, self._load(cell, block).chunks())
        if count := len(inventory.damaged):
            self.news.append(
                f"{self.store}: blocks with a missing, damaged or foreign chunk are computed again: {count}"
            )
        if inventory.repeated:
            self.news.append(
                f"{self.store}: {inventory.repeated:,} finished replications are computed again, since "
                "their paths were not kept (keep_paths) and are needed now: to be stored, or for a summary "
                "with other moments, exceedances, reference or replications, or in place of a lost file"
            )
        if older := {version: n for version, n in inventory.streams.items() if version != STREAM_VERSION}:
            made = ", ".join(f"{n:,} with version {version}" for version, n in sorted(older.items()))
            self.news.append(
                f"{self.store}: holds replications made with other random streams ({made}); new ones use "
                f"version {STREAM_VERSION}. All follow the same law, but only equal versions replay bit for "
                f"bit or share random numbers between filters. {STREAMS} says which is which."
            )

    def add(
        self, cell: Cell, replications: np.ndarray, values: Mapping[str, np.ndarray], seconds: float
    ) -> bool:
        """Take in replications of one block. If they complete it, write it and return True."""
        place = cell, int(replications[0]) // self.layout.rows
        if place not in self._open:
            self._open[place] = self._load(*place)
        self.costs.add(cell, seconds, len(replications))
        self._unwritten.add(place)
        self._open[place].put(
            replications % self.layout.rows, {**values, STREAMS: np.asarray(STREAM_VERSION)}
        )
        self._received[place] = self._received.get(place, 0) + len(replications)
        if self._received[place] < len(self.pending[cell][place[1]].rows):
            return False
        self._save(*place)
        del self._open[place], self._received[place]
        return True

    def add_encoded(
        self, cell: Cell, block: int, chunks: Mapping[Chunk, bytes | None], seconds: float
    ) -> None:
        """Write a whole block, as a worker has encoded it."""
        self.costs.add(cell, seconds, len(self.pending[cell][block].rows))
        with writing(self.store):
            self.costs.save()
            self._write(cell, block, chunks)

    def read_encoded(self, cell: Cell, block: int) -> tuple[dict[Chunk, bytes | None], bytes | None]:
        """A block's chunks and its held paths, as they lie on the disk."""
        files = self.layout.files(self.store, cell, block)
        held = read_file(held_path(self.folder, cell, block))
        return {chunk: read_file(path) for chunk, path in files.items()}, held

    def drop_held(self, cell: Cell, block: int) -> None:
        held_path(self.folder, cell, block).unlink(missing_ok=True)

    @property
    def open_bytes(self) -> int:
        return sum(block.nbytes for block in self._open.values())

    def flush(self, free: bool = False) -> None:
        """Write all that has been added. Unfinished blocks stay in memory, unless it is to be freed."""
        for place in list(self._unwritten):
            self._save(*place)
        if free:
            self._open.clear()

    def finish(self) -> None:
        """Mark the store as complete. A block is read back only if something else has changed its files."""
        self.flush()
        lost = 0
        with writing(self.store):
            for (cell, block), stamp in self._stamps.items():
                self.drop_held(cell, block)
                if stamp != self._stamp(cell, block):
                    rows = check_block(self.layout, self.layout.files(self.store, cell, block))
                    lost += int((~rows.done[: self.layout.wanted(block)]).sum())
            self._metadata.write(self.store, complete=not lost, stream_versions=self._versions)
        if lost:
            raise PfcoreError(
                f"{self.store}: {lost:,} replications were deleted or damaged during the "
                "run; run the same command again to compute them"
            )

    def _load(self, cell: Cell, block: int) -> Block:
        held = read_file(held_path(self.folder, cell, block))
        return Block(self.layout, cell, block, self.layout.files(self.store, cell, block), held)

    def _save(self, cell: Cell, block: int) -> None:
        content = self._open[cell, block]
        with writing(self.store):
            self.costs.save()
            if held := content.held():
                replace_file(held_path(self.folder, cell, block), held)
            self._write(cell, block, content.chunks())
        self._unwritten.discard((cell, block))
        pending = self.pending[cell][block]
        finished = content.arrays["status"][: self.layout.wanted(block)].all()
        if self._received.get((cell, block)) == len(pending.rows) and not finished:
            self._stamps[cell, block] = 0  # rows that it had at the start have gone since

    def _write(self, cell: Cell, block: int, chunks: Mapping[Chunk, bytes | None]) -> None:
        files = self.layout.files(self.store, cell, block)
        for chunk, content in chunks.items():
            if content is not None:
                replace_file(files[chunk], content)
        for chunk, content in reversed(list(chunks.items())):
            if content is None:
                files[chunk].unlink(missing_ok=True)
        self._stamps[cell, block] = self._stamp(cell, block)

    def _stamp(self, cell: Cell, block: int) -> int:
        """A hash that changes whenever one of the block's files does."""
        facts = []
        for path in self.layout.files(self.store, cell, block).values():
            with suppress(FileNotFoundError, NotADirectoryError):
                found = path.stat()
                facts.append((found.st_ino, found.st_size, found.st_mtime_ns))
        return hash(tuple(facts))
