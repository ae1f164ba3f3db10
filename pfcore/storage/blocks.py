"""Encode and decode blocks of replications, with the checksums that tie a block's chunks together.

A chunk's own checksum cannot tell that it is older than the `status` beside it, or that it belongs to
another N or another study. A power cut can do the first, and copying one results folder over another
does both. So each finished replication has a *row checksum*: a sum over all its values, weighted by what
each chunk is meant to hold. A replication counts only if that is right. The checksum of one that is
stored without its path leaves the path's chunks out, and so tells the two kinds apart.
"""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfcore.storage.files import decode, decode_arrays, encode, encode_arrays, exists, fill_value, read_file
from pfcore.storage.layout import KNOWN_ARRAYS, PATHS, ROW_CHECKSUMS, STREAMS, Cell, Chunk, Layout
from pfcore.variables import Status

#: One block's chunks in the order of `Layout.chunks`, as files or as their content. None stands for no file.
Sources = Mapping[Chunk, Path | bytes | None]


class RowStates(NamedTuple):
    """What the chunks of a block hold. The arrays have an entry for each row."""

    sound: np.ndarray  # marked as finished, with the right checksum
    has_path: np.ndarray
    done: np.ndarray  # sound, and with its path if the study keeps that
    streams: np.ndarray  # the version of its random streams
    damaged: bool


def check_block(layout: Layout, sources: Sources, into: "Block | None" = None) -> RowStates:
    """Read a block a chunk at a time, and keep its values only if given a place for them."""
    scalars: dict[str, np.ndarray] = {}
    of_scalars, of_paths = np.zeros((2, layout.rows), np.uint64)
    paths_are_whole, any_path = True, False
    for chunk, source in reversed(list(sources.items())):  # `status` first, as a live writer writes it last
        content = read_file(source) if isinstance(source, Path) else source
        values = decode(content, KNOWN_ARRAYS[chunk.array].dtype, layout.block_shape(chunk.array))
        if chunk.array in PATHS:
            any_path |= content is not None
            paths_are_whole &= values is not None
            if values is None:
                continue
            of_paths += _share(layout, chunk, values, scalars["status"] != Status.PENDING)
        elif values is None:
            nothing = np.zeros(layout.rows, bool)
            found = (exists(each) if isinstance(each, Path) else each for each in sources.values())
            return RowStates(nothing, nothing, nothing, nothing, damaged=any(found))
        else:
            scalars[chunk.array] = values
            of_scalars += _share(layout, chunk, values, scalars["status"] != Status.PENDING)
        if into is not None:
            into.piece(chunk)[...] = values
    marked, stored = scalars["status"] != Status.PENDING, scalars[ROW_CHECKSUMS]
    has_path = marked & paths_are_whole & (of_scalars + of_paths == stored)
    sound = has_path | (marked & (of_scalars == stored))
    done = has_path | (sound & (np.arange(layout.rows) >= layout.kept(next(iter(sources)).block)))
    damaged = (sound != marked).any() or (any_path and not has_path.any())
    return RowStates(sound, has_path, done, scalars[STREAMS], bool(damaged))


class Block:
    """The finished replications of one block, with fill values everywhere else.

    A path that the study does not keep is *held*: it is not in the chunks, but in a file of its own, until
    the block's statistics have been accumulated.
    """

    def __init__(
        self,
        layout: Layout,
        cell: Cell,
        number: int,
        sources: Sources | None = None,
        held: bytes | None = None,
    ) -> None:
        self.layout, self.cell, self.number = layout, cell, number
        self.arrays: dict[str, np.ndarray] = {}  # with time padded to whole pieces
        for name in layout.arrays_of(cell.filter):
            shape = list(layout.block_shape(name))
            if name in PATHS:
                shape[1] *= layout.pieces(name)
            self.arrays[name] = np.empty(shape, KNOWN_ARRAYS[name].dtype)
        self.has_path, self.is_held, sound = np.zeros((3, layout.rows), bool)
        if sources:
            sound, has_path, *_ = check_block(layout, sources, into=self)
            self.has_path[:] = has_path
        for name, array in self.arrays.items():
            array[~(self.has_path if name in PATHS else sound)] = fill_value(array.dtype.name)
        if values := decode_held(layout, cell, number, held):
            self.put(values.pop("rows"), values)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def piece(self, chunk: Chunk) -> np.ndarray:
        array, span = self.arrays[chunk.array], self.layout.span
        return array[:, chunk.piece * span : (chunk.piece + 1) * span] if chunk.array in PATHS else array

    def put(self, rows: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
        """Take in whole replications. A variable that is left out has its fill value."""
        self.arrays["status"][rows] = Status.PENDING  # it is set last, in case of an interrupt
        self.has_path[rows] |= rows < self.layout.kept(self.number)
        self.is_held[rows] = ~self.has_path[rows]
        for name, array in self.arrays.items():
            index = (rows, slice(self.layout.times)) if name in PATHS else rows
            array[index] = values.get(name, fill_value(array.dtype.name))

    def take(self, rows: slice | np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: array[rows, : self.layout.times] if name in PATHS else array[rows]
            for name, array in self.arrays.items()
        }

    def chunks(self) -> dict[Chunk, bytes | None]:
        """Encode each chunk, in the order in which they must be written. None means that it has no file.

        Each keeps the rows that it had, so the old `status` stays true until it is replaced.
        """
        marked = self.arrays["status"] != Status.PENDING
        pieces: dict[Chunk, np.ndarray | None] = {}
        checksums = self.arrays[ROW_CHECKSUMS]
        checksums[:] = 0
        for chunk in self.layout.chunks(self.cell, self.number):
            values, rows = self.piece(chunk), marked & self.has_path if chunk.array in PATHS else marked
            if chunk.array in PATHS and rows.any() and self.is_held.any():
                values = values.copy()
                values[self.is_held] = fill_value(values.dtype.name)
            pieces[chunk] = values if rows.any() else None
            checksums += _share(self.layout, chunk, values, rows)
        return {chunk: None if values is None else encode(values) for chunk, values in pieces.items()}

    def held(self) -> bytes | None:
        """Encode the replications whose paths are held until they are accumulated, or return None if none
        are.
        """
        rows = np.flatnonzero(self.is_held & (self.arrays["status"] != Status.PENDING))
        name = _held_name(self.layout, self.cell, self.number)
        return encode_arrays(name, {"rows": rows, **self.take(rows)}) if rows.size else None


def decode_held(
    layout: Layout, cell: Cell, block: int, content: bytes | None
) -> dict[str, np.ndarray] | None:
    return decode_arrays(_held_name(layout, cell, block), content)


def _held_name(layout: Layout, cell: Cell, block: int) -> str:
    return f"{layout.identity} {cell} {block} of {layout.rows}"


def _share(layout: Layout, chunk: Chunk, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Compute a chunk's contribution to the checksum of these rows, modulo 2^64.

    This is part of the stored format.
    """
    share = np.zeros(layout.rows, np.uint64)
    marked = np.flatnonzero(rows)
    if chunk.array == ROW_CHECKSUMS or not marked.size:
        return share
    name = f"{layout.identity} {chunk.cell} {chunk.block} {chunk.array} {chunk.piece}"
    # Odd, so that no change in the sum is multiplied away.
    weight = np.uint64(int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little") | 1)
    bits = values[: marked[-1] + 1].view(f"u{values.itemsize}")
    sums = bits.sum(axis=tuple(range(1, bits.ndim)), dtype=np.uint64)
    share[marked] = weight * (sums[marked] + np.uint64(1))
    return share
