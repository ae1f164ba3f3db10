"""Count what a results folder holds, from its chunks and their checksums. This module never writes."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfcore.storage.accumulators import AccumulatorFiles, Fingerprints, Span
from pfcore.storage.archive import find_archived
from pfcore.storage.blocks import check_block, decode_held
from pfcore.storage.files import read_attributes, read_file
from pfcore.storage.layout import STORE, Cell, Layout, continues, held_path, layout_of, locate, stored_layout
from pfcore.storage.stores import is_whole
from pfcore.version import STREAM_VERSION

if TYPE_CHECKING:
    from pfcore.study.study import Study


class Progress(NamedTuple):
    done: int
    total: int


class PendingBlock(NamedTuple):
    """The work that is left in a block. Rows are counted from the start of the block."""

    rows: range | np.ndarray  # to compute
    accumulate_from: int | None  # the first row that lacks an accumulator, if any does
    is_empty: bool  # nothing of it is stored


@dataclass
class Inventory:
    pending: dict[Cell, dict[int, PendingBlock]] = field(default_factory=dict)
    missing: Counter[Cell] = field(default_factory=Counter)  # replications still to compute
    repeated: int = 0  # those of them that were finished, but whose paths are needed and were not kept
    replaced: int = 0  # those of these that had other random streams, and so will get other numbers
    streams: Counter[int] = field(default_factory=Counter)  # the other replications, by stream version
    damaged: list[tuple[Cell, int]] = field(default_factory=list)  # blocks
    stale: list[Span] = field(default_factory=list)  # accumulators of runs that cannot be had again


def take_inventory(
    folder: Path, stored: Layout, wanted: Layout, fingerprints: Fingerprints | None = None
) -> Inventory:
    """Look for the replications of `wanted`, in a store that follows `stored` and among the unused chunks.

    With `fingerprints`, also look for their accumulators.
    """
    inventory = Inventory()
    files = AccumulatorFiles(folder, wanted, fingerprints) if fingerprints else None
    for cell in wanted.cells():
        sound, has_path, done = np.zeros((3, wanted.replications), bool)
        streams, empty = np.zeros(wanted.replications, np.int16), set()
        for block in wanted.blocks:
            count, here = wanted.wanted(block), wanted.replications_of(block)
            chunks = wanted.chunks(cell, block)
            rows = check_block(wanted, {chunk: locate(folder, stored, chunk) for chunk in chunks})
            for whole, part in zip((sound, has_path, done, streams), rows[:4], strict=True):
                whole[here] = part[:count]
            if rows.damaged:
                inventory.damaged.append((cell, block))
            if held := decode_held(wanted, cell, block, read_file(held_path(folder, cell, block))):
                has_path[here][held["rows"][held["rows"] < count]] = True
            elif not rows.sound.any():
                empty.add(block)

        accumulated = np.full(wanted.replications, files is None)
        if files:
            # A replication that is made again with other random streams is not the one that was accumulated.
            spans = files.sound(cell)
            stale = [s for s in spans if s.streams != STREAM_VERSION and not done[s.first : s.stop].all()]
            inventory.stale += stale
            for span in files.cover(set(spans) - set(stale)):
                if not _is_better_redone(wanted, span, done, has_path):
                    accumulated[span.first : span.stop] = True
        to_compute = ~done | ~(accumulated | has_path)
        inventory.repeated += int((to_compute & sound).sum())
        inventory.replaced += int((to_compute & sound & (streams != STREAM_VERSION)).sum())
        versions, counts = np.unique(streams[~to_compute], return_counts=True)
        inventory.streams.update(dict(zip(versions.tolist(), counts.tolist(), strict=True)))
        for block in wanted.blocks:
            here = wanted.replications_of(block)
            rows_left = (
                range(wanted.wanted(block)) if to_compute[here].all() else to_compute[here].nonzero()[0]
            )
            first = None if accumulated[here].all() else int(accumulated[here].argmin())
            if len(rows_left) or first is not None:
                inventory.pending.setdefault(cell, {})[block] = PendingBlock(rows_left, first, block in empty)
        if to_compute.any():
            inventory.missing[cell] = int(to_compute.sum())
    return inventory


def _is_better_redone(layout: Layout, span: Span, done: np.ndarray, has_path: np.ndarray) -> bool:
    """Whether to accumulate a block again in one piece.

    That is done if all its paths are stored, so that the result equals that of a study which was never
    extended.
    """
    here = layout.replications_of(span.first // layout.rows)
    if span.stop > here.stop or not (has_path[here] | ~done[here]).all():
        return False
    return (span.first, span.stop) != (here.start, here.stop) or not done[here].all()


def progress(study: Study, folder: Path, fingerprints: Fingerprints | None = None) -> Progress:
    """Count the study's replications that are already computed, including those that are now unused."""
    folder, wanted = Path(folder), layout_of(study)
    stored = stored_layout(folder)
    if not (stored and continues(study, stored)):
        earlier = find_archived(folder.resolve(), study)
        if not (earlier and (stored := stored_layout(earlier))):
            return Progress(0, wanted.total)
        folder = earlier
    inventory = take_inventory(folder, stored, layout_of(study, stored), fingerprints)
    return Progress(inventory.streams.total(), wanted.total)


def shows_study(study: Study, folder: Path) -> bool:
    """Whether replications.zarr is whole and shows just this study."""
    store, stored = Path(folder) / STORE, stored_layout(Path(folder))
    return (
        stored == layout_of(study, stored)
        and read_attributes(store).get("study") == study.resolved()
        and is_whole(store)
    )
