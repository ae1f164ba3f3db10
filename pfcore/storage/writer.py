"""The one writer of a replications.zarr: it lays the store out for a study, then fills it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.storage.archive import set_aside_if_changed, set_aside_if_records_differ
from pfcore.storage.blocks import Block, load_block, save_block
from pfcore.storage.chunks import read_chunk
from pfcore.storage.costs import Costs
from pfcore.storage.files import update_file, writing
from pfcore.storage.inventory import take_inventory
from pfcore.storage.layout import SPARE_LAYOUT, STORE, STREAMS, Cell, Chunk, layout_of, stored_layout
from pfcore.storage.metadata import Metadata, mark_unfinished
from pfcore.storage.unused_chunks import shelve, unshelve
from pfcore.variables import REPLICATIONS, Status
from pfcore.version import STREAM_VERSION

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.study.study import Study


class Writer:
    """The caller holds the folder's lock. `news` is what the user should be told about the store."""

    def __init__(self, study: Study, records: xr.Dataset, folder: Path) -> None:
        self.folder = Path(folder)
        self.store = self.folder / STORE
        self.news = set_aside_if_changed(study, self.folder)
        self.news += set_aside_if_records_differ(study, records, self.folder)
        stored = stored_layout(self.folder)
        self.layout = layout_of(study, stored)
        self.costs = Costs(self.folder, self.layout)
        self._metadata = Metadata(study, self.layout)
        self._open: dict[tuple[Cell, int], Block] = {}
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
            self._mend(cell, block)
        if count := len(inventory.damaged):
            self.news.append(
                f"{self.store}: blocks with a missing, damaged or foreign chunk, to compute again: {count}"
            )

    def pending(self, cell: Cell, block: int) -> np.ndarray:
        """The block's replications that the study wants and the disk lacks."""
        rows = np.arange(self.layout.wanted(block))
        path = self.store / str(self.layout.place(Chunk(cell, block, "status", 0)))
        status = read_chunk(path, REPLICATIONS["status"].dtype, (self.layout.rows,))
        return block * self.layout.rows + (rows if status is None else rows[status[rows] == Status.PENDING])

    def add(
        self, cell: Cell, replications: np.ndarray, values: Mapping[str, np.ndarray], seconds: float
    ) -> None:
        """Take in replications of one block. A full block is written at once, any other by `flush`."""
        block = int(replications[0]) // self.layout.rows
        if (cell, block) not in self._open:
            self._open[cell, block], _ = load_block(self.layout, self.layout.files(self.store, cell, block))
        arrays, rows = self._open[cell, block], replications % self.layout.rows
        self.costs.add(cell, seconds, len(rows))
        arrays[STREAMS][rows] = STREAM_VERSION
        for name in sorted(REPLICATIONS, key=lambda name: name == "status"):  # last, in case of an interrupt
            index = (rows, slice(self.layout.times)) if arrays[name].ndim > 1 else rows
            arrays[name][index] = values[name]
        if (arrays["status"][: self.layout.wanted(block)] != Status.PENDING).all():
            self._save(cell, block)

    @property
    def unwritten_bytes(self) -> int:
        return sum(array.nbytes for arrays in self._open.values() for array in arrays.values())

    def flush(self) -> None:
        """Write all that has been added, and free its memory."""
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

    def _save(self, cell: Cell, block: int) -> None:
        with writing(self.store):
            self.costs.save()
            save_block(self.layout, self.layout.files(self.store, cell, block), self._open[cell, block])
        del self._open[cell, block]

    def _mend(self, cell: Cell, block: int) -> None:
        """Leave only the replications that can be trusted, so that `status` tells the truth again."""
        files = self.layout.files(self.store, cell, block)
        arrays, rows = load_block(self.layout, files)
        if rows.done.any():
            save_block(self.layout, files, arrays)
        else:
            for path in reversed(files.values()):
                path.unlink(missing_ok=True)
