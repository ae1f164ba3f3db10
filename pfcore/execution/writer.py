"""The one writer of a replications.zarr: it lays the store out for a study, then fills it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.execution.aside import set_aside_if_changed
from pfcore.execution.chunks import read_chunk, write_chunk
from pfcore.execution.costs import Costs
from pfcore.execution.files import update_file, writing
from pfcore.execution.inventory import take_inventory
from pfcore.execution.layout import (
    ARRAYS,
    SPARE_LAYOUT,
    STORE,
    STREAMS,
    Cell,
    Chunk,
    layout_of,
    stored_layout,
)
from pfcore.execution.metadata import Metadata, fill_value, mark_unfinished
from pfcore.execution.shelf import shelve, unshelve
from pfcore.variables import REPLICATIONS, Status
from pfcore.version import STREAM_VERSION

if TYPE_CHECKING:
    from pfcore.study.study import Study

Block = dict[str, np.ndarray]  # each array's rows, with time padded to whole pieces


class Writer:
    """The caller holds the folder's lock. `news` is what the user should be told about the store."""

    def __init__(self, study: Study, folder: Path) -> None:
        self.folder = Path(folder)
        self.store = self.folder / STORE
        self.news = set_aside_if_changed(study, self.folder)
        stored = stored_layout(self.folder)
        self.layout = layout_of(study, stored)
        self.costs = Costs(self.folder, self.layout)
        self._metadata = Metadata(study, self.layout)
        self._open: dict[tuple[Cell, int], Block] = {}
        self._costs_changed = False
        with writing(self.store):
            if stored != self.layout:
                if stored:
                    mark_unfinished(self.store)
                    shelve(self.folder, stored, self.layout)
                (self.folder / SPARE_LAYOUT).unlink(missing_ok=True)  # better none than a wrong one
                self._metadata.write(self.store, complete=False, stream_versions=set())
            update_file(self.folder / SPARE_LAYOUT, json.dumps(self.layout.as_json()).encode(), durable=True)
            unshelve(self.folder, self.layout)
            self._take_stock()
        if older := {version: n for version, n in self._streams.items() if version != STREAM_VERSION}:
            made = ", ".join(f"{n:,} with version {version}" for version, n in sorted(older.items()))
            self.news.append(
                f"{self.store}: holds replications made with other random streams ({made}); new ones use "
                f"version {STREAM_VERSION}. All follow the same law, but only equal versions replay bit for "
                f"bit or share random numbers between filters. {STREAMS} says which is which."
            )

    def _take_stock(self) -> None:
        inventory = take_inventory(self.folder, self.layout, self.layout)
        self.missing, self._streams = inventory.missing, inventory.streams
        versions = set(self._streams) | ({STREAM_VERSION} if self.missing else set())
        self._metadata.write(self.store, complete=not self.missing, stream_versions=versions)
        for cell, block in inventory.damaged:
            self._discard(cell, block)
        if count := len(inventory.damaged):
            self.news.append(
                f"{self.store}: blocks with a missing or damaged chunk, to compute again: {count}"
            )

    def pending(self, cell: Cell, block: int) -> np.ndarray:
        """The block's replications that the study wants and the disk lacks."""
        rows = np.arange(self.layout.wanted(block))
        status = read_chunk(self._path(Chunk(cell, block, "status", 0)), ARRAYS["status"].dtype)
        return block * self.layout.rows + (rows if status is None else rows[status[rows] == Status.PENDING])

    def add(
        self, cell: Cell, replications: np.ndarray, values: Mapping[str, np.ndarray], seconds: float
    ) -> None:
        """Take in replications of one block. A full block is written at once, any other by `flush`."""
        block = int(replications[0]) // self.layout.rows
        if (cell, block) not in self._open:
            self._open[cell, block] = self._load(cell, block)
        arrays, rows = self._open[cell, block], replications % self.layout.rows
        for name, array in arrays.items():  # `status` last, in case of an interrupt
            index = (rows, slice(self.layout.times)) if array.ndim > 1 else rows
            array[index] = values[name] if name in REPLICATIONS else STREAM_VERSION
        self.costs.add(cell, seconds, len(rows))
        self._costs_changed = True
        if (arrays["status"][: self.layout.wanted(block)] != Status.PENDING).all():
            self._save(cell, block)

    @property
    def unwritten_bytes(self) -> int:
        return sum(array.nbytes for arrays in self._open.values() for array in arrays.values())

    def flush(self) -> None:
        """Write all that has been added, and free its memory."""
        if self._costs_changed:
            with writing(self.store):
                self.costs.save()
            self._costs_changed = False
        for cell, block in list(self._open):
            self._save(cell, block)

    def finish(self) -> None:
        """Mark the store complete, once the disk confirms it."""
        self.flush()
        with writing(self.store):
            self._take_stock()
        if self.missing:
            raise PfcoreError(
                f"{self.store}: {self.missing.total():,} replications were deleted or damaged during the "
                "run; run the same command again to compute them"
            )

    def _path(self, chunk: Chunk) -> Path:
        return self.store / str(self.layout.place(chunk))

    def _piece(self, arrays: Block, chunk: Chunk) -> np.ndarray:
        array, span = arrays[chunk.array], self.layout.span
        return array[:, chunk.piece * span : (chunk.piece + 1) * span] if array.ndim > 1 else array

    def _blank(self) -> Block:
        arrays = {}
        for name, variable in ARRAYS.items():
            shape = list(self.layout.chunk_shape(name)[3:])
            if "time" in variable.dims:
                shape[1] *= self.layout.pieces(name)
            arrays[name] = np.full(shape, fill_value(variable.dtype), variable.dtype)
        return arrays

    def _load(self, cell: Cell, block: int) -> Block:
        arrays, chunks = self._blank(), self.layout.chunks(cell, block)
        if not self._path(chunks[-1]).exists():
            return arrays
        for chunk in chunks:
            values, piece = (
                read_chunk(self._path(chunk), ARRAYS[chunk.array].dtype),
                self._piece(arrays, chunk),
            )
            if values is None:
                with writing(self.store):
                    self._discard(cell, block)
                return self._blank()
            piece[...] = values.reshape(piece.shape)
        return arrays

    def _save(self, cell: Cell, block: int) -> None:
        # Each chunk keeps the rows that it had, so the old `status` stays true until it is replaced.
        with writing(self.store):
            for chunk in self.layout.chunks(cell, block):
                write_chunk(self._path(chunk), self._piece(self._open[cell, block], chunk))
        del self._open[cell, block]

    def _discard(self, cell: Cell, block: int) -> None:
        for chunk in reversed(self.layout.chunks(cell, block)):
            self._path(chunk).unlink(missing_ok=True)
