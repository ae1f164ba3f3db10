"""The chunks that the current study does not show. They lie in shelf/, under names that say what they are.

A chunk has one home at every instant: that folder, or its place under the layout in the store's root. To
change the layout, put away what moves, write the new root, then restore. Each move is a rename, so a kill
at any point loses nothing, and whichever study comes next can carry on.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from pfcore.storage.files import exists
from pfcore.storage.layout import KNOWN_ARRAYS, STORE, UNUSED, Cell, Chunk, Layout

_ARRAY_OF = {Path(array).name: array for array in KNOWN_ARRAYS}
_NAME = re.compile(rf"(\d+)\.([\w-]+)\.(\d+)\.(\d+)\.({'|'.join(_ARRAY_OF)})\.(\d+)")


def unused_path(folder: Path, chunk: Chunk) -> Path:
    return folder / UNUSED / f"{chunk.cell}.{chunk.block}.{Path(chunk.array).name}.{chunk.piece}"


def held_path(folder: Path, cell: Cell, block: int) -> Path:
    """The file of the paths that the study does not keep, until their block has been accumulated."""
    return folder / UNUSED / f"{cell}.{block}.held"


def unused_chunks(folder: Path) -> Iterator[Chunk]:
    for path in (folder / UNUSED).glob("*"):
        if match := _NAME.fullmatch(path.name):
            record, key, n_particles, block, name, piece = match.groups()
            yield Chunk(Cell(int(record), key, int(n_particles)), int(block), _ARRAY_OF[name], int(piece))


def locate(folder: Path, layout: Layout, chunk: Chunk) -> Path:
    """Where a chunk is, if anywhere, while the store follows `layout`."""
    place = layout.place(chunk)
    if place and exists(path := folder / STORE / place):
        return path
    return unused_path(folder, chunk)


def put_away_unused(folder: Path, old: Layout, new: Layout) -> None:
    """Take out of the store each chunk that has another place under `new`, or none."""
    (folder / UNUSED).mkdir(exist_ok=True)
    for cell in old.cells():
        for block in old.blocks:
            for chunk in reversed(old.chunks(cell, block)):  # `status` leaves first
                place = old.place(chunk)
                if place and place != new.place(chunk) and (path := folder / STORE / place).exists():
                    path.replace(unused_path(folder, chunk))


def restore_unused(folder: Path, layout: Layout) -> None:
    """Put into the store each unused chunk that has a place there."""
    for chunk in sorted(unused_chunks(folder), key=lambda chunk: chunk.array == "status"):
        # Only a copy laid over the folder leaves a chunk in both homes, and then the store's is the later.
        if (place := layout.place(chunk)) and not (path := folder / STORE / place).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            unused_path(folder, chunk).replace(path)
