"""Where each replication lies in replications.zarr.

A *cell* is a (record, filter, N), and a *block* is `rows` consecutive replications of a cell: one chunk
of each variable. `rows` depends on the size of one replication and on nothing else, so a study that
grows or shrinks never cuts a block anew. Blocks only change places. A replication's *path* is its part of
the variables that have a time dimension.
"""

from __future__ import annotations

import hashlib
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfcore.storage.attributes import read_attributes
from pfcore.storage.files import read_json
from pfcore.study.plan import replication_bytes
from pfcore.variables import OPTIONAL, REPLICATIONS, RUN, Variable

if TYPE_CHECKING:
    from pfcore.study.study import Study

STORE = "replications.zarr"
UNUSED = "shelf"
SPARE_LAYOUT = f"{UNUSED}/layout.json"
RECORD_DIGESTS = f"{UNUSED}/records.json"
COSTS = "costs.jsonl"
ACCUMULATORS = "accumulators"
PROVENANCE = "provenance"
STREAMS = f"{PROVENANCE}/stream_version"
ROW_CHECKSUMS = f"{PROVENANCE}/seal"

# `status` comes last: a block is written in this order, so no row is marked done before its data.
ARRAYS = {
    **{name: variable for name, variable in REPLICATIONS.items() if name != "status"},
    STREAMS: Variable(RUN, "version of the random streams that made the replication (0 pending)", "int16"),
    ROW_CHECKSUMS: Variable(
        RUN, "checksum of the replication's values and of its place (0 pending)", "uint64"
    ),
    "status": REPLICATIONS["status"],
}
KNOWN_ARRAYS = OPTIONAL | ARRAYS
PATHS = frozenset(name for name, variable in KNOWN_ARRAYS.items() if "time" in variable.dims)

_USUAL_BLOCK_BYTES = 8 * 2**20
_LARGEST_CHUNK_BYTES = 32 * 2**20


class Cell(NamedTuple):
    record: int
    filter: str  # the filter's key, not its name
    n_particles: int

    def __str__(self) -> str:
        return ".".join(map(str, self))


class Chunk(NamedTuple):
    """A chunk by what it holds. Only a very long replication has more than one `piece` of time."""

    cell: Cell
    block: int
    array: str
    piece: int


@dataclass(frozen=True)
class Layout:
    identity: str  # results of different identities have nothing in common
    records: int
    filter_names: list[str]
    filter_keys: list[str]
    particles: list[int]
    replications: int
    times: int
    functionals: list[str]
    rows: int
    span: int  # times in a chunk
    keep_paths: int | None = None
    #: By filter key, the optional variables that the filter gives. Other filters have no chunks of them.
    optional: dict[str, list[str]] = field(default_factory=dict)

    @property
    def arrays(self) -> list[str]:
        return [name for name in KNOWN_ARRAYS if any(name in self.arrays_of(key) for key in self.filter_keys)]

    def arrays_of(self, filter_key: str) -> list[str]:
        return [*self.optional.get(filter_key, ()), *ARRAYS]

    @property
    def total(self) -> int:
        return self.records * len(self.filter_keys) * len(self.particles) * self.replications

    @property
    def blocks(self) -> range:
        return range(-(-self.replications // self.rows))

    def cells(self, record: int | None = None) -> Iterator[Cell]:
        """Those of one record, or of all."""
        records = range(self.records) if record is None else [record]
        return (Cell(*each) for each in product(records, self.filter_keys, self.particles))

    def wanted(self, block: int) -> int:
        """How many of a block's rows the study shows. Any others are left over from a larger study."""
        return min(self.rows, self.replications - block * self.rows)

    def replications_of(self, block: int) -> slice:
        return slice(block * self.rows, block * self.rows + self.wanted(block))

    def filter_name(self, cell: Cell) -> str:
        return self.filter_names[self._positions[cell.filter]]

    def kept(self, block: int) -> int:
        """How many of a block's first rows must have their paths."""
        if self.keep_paths is None:
            return self.rows
        return min(max(self.keep_paths - block * self.rows, 0), self.rows)

    def pieces(self, array: str) -> int:
        return -(-self.times // self.span) if array in PATHS else 1

    def chunks(self, cell: Cell, block: int) -> list[Chunk]:
        arrays = self.arrays_of(cell.filter)
        return [Chunk(cell, block, array, piece) for array in arrays for piece in range(self.pieces(array))]

    def chunk_shape(self, array: str) -> tuple[int, ...]:
        sizes = {"replication": self.rows, "time": self.span, "functional": len(self.functionals)}
        return tuple(sizes.get(dim, 1) for dim in KNOWN_ARRAYS[array].dims)

    @cached_property
    def _positions(self) -> dict[object, int]:
        return {label: i for labels in (self.filter_keys, self.particles) for i, label in enumerate(labels)}

    def place(self, chunk: Chunk) -> str | None:
        """The chunk's file within the store, or None if this study has no use for it."""
        record, key, n_particles = chunk.cell
        index = (record, self._positions.get(key), self._positions.get(n_particles), chunk.block)
        if None in index or record >= self.records or chunk.block not in self.blocks:
            return None
        full_index = (*index, chunk.piece, 0)[: len(KNOWN_ARRAYS[chunk.array].dims)]
        return f"{chunk.array}/c.{'.'.join(map(str, full_index))}"

    def files(self, store: Path, cell: Cell, block: int) -> dict[Chunk, Path]:
        return {chunk: store / str(self.place(chunk)) for chunk in self.chunks(cell, block)}

    def as_json(self) -> dict[str, Any]:
        """Without what is unset, so that a study that uses nothing new is stored as it always was."""
        return {name: value for name, value in asdict(self).items() if value not in (None, {})}

    @classmethod
    def from_json(cls, fields: Any) -> Layout | None:
        try:
            return cls(**fields)
        except TypeError:
            return None


def report_times(study: Study) -> np.ndarray:
    return study.records.sample.report_times


def checksum_of(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def _filter_keys(study: Study) -> list[str]:
    """A filter is known by its options, so renaming it is free and changing it is noticed."""
    keys, seen = [], Counter[str]()
    for algorithm in study.algorithms.values():
        digest = checksum_of(algorithm.fingerprint())
        keys.append(f"{digest}-{seen[digest]}")
        seen[digest] += 1
    return keys


def _block_rows(row_bytes: int) -> int:
    """A power of two; at least 512 while memory allows, so that 10^5 replications make few files."""
    rows = max(_USUAL_BLOCK_BYTES // row_bytes, min(512, _LARGEST_CHUNK_BYTES // row_bytes), 1)
    return 1 << (min(rows, 4096).bit_length() - 1)


def layout_of(study: Study, stored: Layout | None = None) -> Layout:
    """The layout that a study asks for, with the chunk sizes of `stored` if it can go on from that."""
    times = report_times(study)
    pieces = -(-8 * len(times) * len(study.functionals) // _LARGEST_CHUNK_BYTES)
    keys = _filter_keys(study)
    optional = ([name for name in OPTIONAL if name in each.outputs] for each in study.algorithms.values())
    layout = Layout(
        identity=checksum_of(study.identity, list(study.functionals), len(times), float(times[-1])),
        records=study.n_records,
        filter_names=list(study.filters),
        filter_keys=keys,
        particles=list(study.particles),
        replications=study.replications,
        times=len(times),
        functionals=list(study.functionals),
        rows=_block_rows(replication_bytes(study)),
        span=-(-len(times) // pieces),
        keep_paths=study.keep_paths,
        optional={key: names for key, names in zip(keys, optional, strict=True) if names},
    )
    if stored and stored.identity == layout.identity:
        return replace(layout, rows=stored.rows, span=stored.span)
    return layout


def layout_attributes(layout: Layout) -> dict[str, Any]:
    return {"layout": layout.as_json(), "layout_checksum": checksum_of(layout.as_json())}


def layout_in(attributes: dict[str, Any]) -> Layout | None:
    """The layout in a store's attributes, unless it is damaged. The first release wrote no checksum."""
    fields = attributes.get("layout")
    return (
        Layout.from_json(fields) if attributes.get("layout_checksum") in (None, checksum_of(fields)) else None
    )


def stored_layout(folder: Path) -> Layout | None:
    """The layout that the chunks in `folder` follow, from the store or else from its spare copy."""
    return layout_in(read_attributes(folder / STORE)) or Layout.from_json(read_json(folder / SPARE_LAYOUT))
