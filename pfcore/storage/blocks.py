"""A block of replications in memory and on disk, and the seals that tie its chunks together.

A chunk's own checksum cannot tell that it is older than the `status` beside it, or that it belongs to
another N or another study. A power cut can do the first, and copying one results folder over another
does both. So each finished replication has a *seal*: a sum over all its values, weighted by what
each chunk is meant to hold. A replication counts only if its seal is right.
"""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfcore.storage.chunks import fill_value, read_chunk, write_chunk
from pfcore.storage.layout import ARRAYS, SEALS, STREAMS, Chunk, Layout
from pfcore.variables import Status

Block = dict[str, np.ndarray]  # each array's rows, with time padded to whole pieces
Files = Mapping[Chunk, Path]  # of one block, in the order of `Layout.chunks`


class Rows(NamedTuple):
    """What the files of a block hold."""

    done: np.ndarray  # for each row: marked as finished, and rightly sealed
    streams: np.ndarray  # for each row: the version of its random streams
    damaged: bool


def check_block(layout: Layout, files: Files, into: Block | None = None) -> Rows:
    """Read a block a chunk at a time, and keep its values only if given a place for them."""
    kept: Block = {}
    seals = np.zeros(layout.rows, np.uint64)
    for chunk, path in reversed(list(files.items())):  # `status` first, as a live writer writes it last
        shape = layout.chunk_shape(chunk.array)[3:]
        values = read_chunk(path, ARRAYS[chunk.array].dtype, shape)
        if values is None:
            nothing = np.zeros(layout.rows, bool)
            return Rows(nothing, nothing, damaged=any(each.exists() for each in files.values()))
        if chunk.array in ("status", STREAMS, SEALS):
            kept[chunk.array] = values
        if into is not None:
            _piece(layout, into, chunk)[...] = values
        seals += _share(layout, chunk, values, kept["status"])
    marked = kept["status"] != Status.PENDING
    done = marked & (seals == kept[SEALS])
    return Rows(done, kept[STREAMS], damaged=bool((done != marked).any()))


def load_block(layout: Layout, files: Files) -> tuple[Block, Rows]:
    """A block with its finished replications, and fill values everywhere else."""
    block = {}
    for name, variable in ARRAYS.items():
        shape = list(layout.chunk_shape(name)[3:])
        if "time" in variable.dims:
            shape[1] *= layout.pieces(name)
        block[name] = np.empty(shape, variable.dtype)
    rows = check_block(layout, files, into=block)
    for name, array in block.items():
        array[~rows.done] = fill_value(ARRAYS[name].dtype)
    return block, rows


def save_block(layout: Layout, files: Files, block: Block) -> None:
    """Each chunk keeps the rows that it had, so the old `status` stays true until it is replaced."""
    block[SEALS][:] = 0
    for chunk in files:
        block[SEALS] += _share(layout, chunk, _piece(layout, block, chunk), block["status"])
    for chunk, path in files.items():
        write_chunk(path, _piece(layout, block, chunk))


def _piece(layout: Layout, block: Block, chunk: Chunk) -> np.ndarray:
    array = block[chunk.array]
    return array[:, chunk.piece * layout.span : (chunk.piece + 1) * layout.span] if array.ndim > 1 else array


def _share(layout: Layout, chunk: Chunk, values: np.ndarray, status: np.ndarray) -> np.ndarray:
    """A chunk's part in the seal of each row, modulo 2^64. It is part of the stored format."""
    share = np.zeros(layout.rows, np.uint64)
    marked = np.flatnonzero(status != Status.PENDING)
    if chunk.array == SEALS or not marked.size:
        return share
    name = f"{layout.identity} {chunk.cell} {chunk.block} {chunk.array} {chunk.piece}"
    # Odd, so that no change in the sum is multiplied away.
    weight = np.uint64(int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little") | 1)
    bits = values[: marked[-1] + 1].view(f"u{values.itemsize}")
    sums = bits.sum(axis=tuple(range(1, bits.ndim)), dtype=np.uint64)
    share[marked] = weight * (sums[marked] + np.uint64(1))
    return share
