"""What a results folder holds, counted from its chunks and their checksums. Nothing here writes."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from pfcore.storage.archive import find_aside
from pfcore.storage.attributes import read_attributes
from pfcore.storage.blocks import check_block
from pfcore.storage.layout import STORE, Cell, Layout, layout_of, stored_layout
from pfcore.storage.stores import is_whole
from pfcore.storage.unused_chunks import locate

if TYPE_CHECKING:
    from pfcore.study.study import Study


class Progress(NamedTuple):
    done: int
    total: int


@dataclass
class Inventory:
    missing: Counter[Cell] = field(default_factory=Counter)  # replications still to compute
    streams: Counter[int] = field(default_factory=Counter)  # finished replications, by stream version
    damaged: list[tuple[Cell, int]] = field(default_factory=list)  # blocks


def take_inventory(folder: Path, stored: Layout, wanted: Layout) -> Inventory:
    """Look for the replications of `wanted`, in a store that follows `stored` and on its shelf."""
    inventory = Inventory()
    for cell in wanted.cells():
        for block in wanted.blocks:
            count = wanted.wanted(block)
            files = {chunk: locate(folder, stored, chunk) for chunk in wanted.chunks(cell, block)}
            rows = check_block(wanted, files)
            if rows.damaged:
                inventory.damaged.append((cell, block))
            versions = rows.streams[:count][rows.done[:count]]
            inventory.streams.update(versions.tolist())
            if len(versions) < count:
                inventory.missing[cell] += count - len(versions)
    return inventory


def progress(study: Study, folder: Path) -> Progress:
    """How many of the study's replications would not have to be computed, shelved ones included."""
    folder, wanted = Path(folder), layout_of(study)
    stored = stored_layout(folder)
    if not (stored and stored.identity == wanted.identity):
        earlier = find_aside(folder.resolve(), wanted)
        if not (earlier and (stored := stored_layout(earlier))):
            return Progress(0, wanted.total)
        folder = earlier
    return Progress(take_inventory(folder, stored, layout_of(study, stored)).streams.total(), wanted.total)


def shows_study(study: Study, folder: Path) -> bool:
    """Whether replications.zarr is whole and shows just this study, so that `replicate` has nothing to do."""
    store, stored = Path(folder) / STORE, stored_layout(Path(folder))
    return (
        stored == layout_of(study, stored)
        and read_attributes(store).get("study") == study.resolved()
        and is_whole(store)
    )
