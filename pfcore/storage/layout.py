"""Work out where each replication is stored in replications.zarr.

A *cell* is a (record, filter, N), and a *block* is `rows` consecutive replications of a cell: one chunk
of each variable. `rows` depends on the size of one replication and on nothing else, so a study that
grows or shrinks never cuts a block anew. Blocks only change places. A replication's *path* is its part of
the variables that have a time dimension.

A study with `reference: truth` has many records and few replications, so it is laid out *by record*: the two
trade places. A cell is then a (replication, filter, N), and a block is `rows` consecutive records. In such a
`Layout` and its cells, read "replication" for "record" and the reverse.

Chunks that the current study does not show lie in shelf/, under names that say what they hold. A chunk has
one home at every instant: that folder, or its place under the layout in the store's root. To change the
layout, the writer puts away what moves, writes the new root, and then restores. Each move is a rename, so a
kill at any point loses nothing.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfcore.storage.files import exists, read_attributes, read_json
from pfcore.study.plan import replication_bytes
from pfcore.variables import OPTIONAL, REPLICATIONS, RUN, Variable
from pfcore.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    from pfcore.study.study import Study

STORE = "replications.zarr"
UNUSED = "shelf"
SPARE_LAYOUT = f"{UNUSED}/layout.json"
RECORD_DIGESTS = f"{UNUSED}/records.json"
REFUTED = f"{UNUSED}/refuted"  # marks a folder whose replications the model no longer gives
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

_ARRAY_OF = {Path(array).name: array for array in KNOWN_ARRAYS}
_UNUSED_NAME = re.compile(rf"(\d+)\.([\w-]+)\.(\d+)\.(\d+)\.({'|'.join(_ARRAY_OF)})\.(\d+)")

_USUAL_BLOCK_BYTES = 8 * 2**20
_LARGEST_CHUNK_BYTES = 32 * 2**20


class Cell(NamedTuple):
    record: int
    filter: str  # the filter's key, not its name
    n_particles: int

    def __str__(self) -> str:
        return ".".join(map(str, self))


class Chunk(NamedTuple):
    """A chunk, identified by its content.

    Only a very long replication is split into several pieces of time.
    """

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
    by_record: bool = False
    #: By the present name of the study or of a filter, the name that an earlier release gave it. That name
    #: stays in use, since it is part of every stored checksum.
    aliases: dict[str, str] = field(default_factory=dict)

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
        """Yield the cells of one record, or of all records."""
        records = range(self.records) if record is None else [record]
        return (Cell(*each) for each in product(records, self.filter_keys, self.particles))

    def wanted(self, block: int) -> int:
        """Count the rows of a block that the study uses. Any others are left over from a larger study."""
        return min(self.rows, self.replications - block * self.rows)

    def replications_of(self, block: int) -> slice:
        return slice(block * self.rows, block * self.rows + self.wanted(block))

    def filter_name(self, cell: Cell) -> str:
        return self.filter_names[self._positions[cell.filter]]

    def kept(self, block: int) -> int:
        """Count the rows at the start of a block whose paths must be stored."""
        if self.keep_paths is None:
            return self.rows
        return min(max(self.keep_paths - block * self.rows, 0), self.rows)

    def pieces(self, array: str) -> int:
        return -(-self.times // self.span) if array in PATHS else 1

    def chunks(self, cell: Cell, block: int) -> list[Chunk]:
        arrays = self.arrays_of(cell.filter)
        return [Chunk(cell, block, array, piece) for array in arrays for piece in range(self.pieces(array))]

    def chunk_shape(self, array: str) -> tuple[int, ...]:
        along = "record" if self.by_record else "replication"
        sizes = {along: self.rows, "time": self.span, "functional": len(self.functionals)}
        return tuple(sizes.get(dim, 1) for dim in KNOWN_ARRAYS[array].dims)

    def block_shape(self, array: str) -> tuple[int, ...]:
        """A chunk's shape without the axes of the cell."""
        return (self.rows, *self.chunk_shape(array)[4:])

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of records and of replications, as the store shows them."""
        return (self.replications, self.records) if self.by_record else (self.records, self.replications)

    @cached_property
    def _positions(self) -> dict[object, int]:
        return {label: i for labels in (self.filter_keys, self.particles) for i, label in enumerate(labels)}

    def place(self, chunk: Chunk) -> str | None:
        """Return the path of a chunk's file within the store, or None if this study does not use
        the chunk.
        """
        record, key, n_particles = chunk.cell
        index = (record, self._positions.get(key), self._positions.get(n_particles), chunk.block)
        if None in index or record >= self.records or chunk.block not in self.blocks:
            return None
        if self.by_record:
            index = (index[3], *index[1:3], index[0])
        full_index = (*index, chunk.piece, 0)[: len(KNOWN_ARRAYS[chunk.array].dims)]
        return f"{chunk.array}/c.{'.'.join(map(str, full_index))}"

    def files(self, store: Path, cell: Cell, block: int) -> dict[Chunk, Path]:
        return {chunk: store / str(self.place(chunk)) for chunk in self.chunks(cell, block)}

    def as_json(self) -> dict[str, Any]:
        """Return the layout as JSON. Unset fields are left out, so that a study that uses no new feature
        keeps its old layout.
        """
        return {name: value for name, value in asdict(self).items() if not _is_unset(value)}

    @classmethod
    def from_json(cls, fields: Any) -> Layout | None:
        try:
            return cls(**fields)
        except TypeError:
            return None


def _is_unset(value: Any) -> bool:
    return value is None or value is False or value == {}


def report_times(study: Study) -> np.ndarray:
    return study.records.sample.report_times


def checksum_of(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def _filter_keys(fingerprints: Iterable[dict[str, Any]]) -> list[str]:
    """Identify each filter by its options and code, so that renaming it costs nothing and a change is
    noticed.
    """
    keys, seen = [], Counter[str]()
    for digest in map(checksum_of, fingerprints):
        keys.append(f"{digest}-{seen[digest]}")
        seen[digest] += 1
    return keys


def _as_released(value: Any) -> Any:
    """A filter's fingerprint as releases up to 0.2.0 had it."""
    if isinstance(value, dict):
        return {name: _as_released(each) for name, each in value.items() if name != "model_code"}
    return list(map(_as_released, value)) if isinstance(value, list) else getattr(value, "former", value)


def identities_of(study: Study) -> tuple[str, str]:
    """The name of a study's results, and the name that releases up to 0.2.0 gave them."""
    times = report_times(study)
    facts = [list(study.functionals), len(times), float(times[-1]), *["by record"] * study.against_truth]
    return checksum_of(study.identity, *facts), checksum_of(study.former_identity, *facts)


def continues(study: Study, stored: Layout | None) -> bool:
    """Whether the replications that follow this layout are those of the study."""
    return (
        stored is not None and _adopted(*identities_of(study), [stored.identity], stored) == stored.identity
    )


def _adopted(present: str, former: str, names: list[str], stored: Layout) -> str:
    """Return the name under which `stored` knows a study or a filter. A former name is adopted only once."""
    is_free = former in names and present not in names and former not in stored.aliases.values()
    return stored.aliases.get(present, former if is_free else present)


def _block_rows(row_bytes: int) -> int:
    """Choose the number of rows in a block.

    It is a power of two, and at least 512 if memory allows, so that 10^5 replications make few files.
    """
    rows = max(_USUAL_BLOCK_BYTES // row_bytes, min(512, _LARGEST_CHUNK_BYTES // row_bytes), 1)
    return 1 << (min(rows, 4096).bit_length() - 1)


def layout_of(study: Study, stored: Layout | None = None) -> Layout:
    """Return the layout that a study needs.

    If it extends `stored`, keep the names and chunk sizes of that.
    """
    times, fingerprints = report_times(study), [each.fingerprint() for each in study.algorithms.values()]
    identity, keys, aliases = identities_of(study)[0], _filter_keys(fingerprints), {}
    pieces = -(-8 * len(times) * len(study.functionals) // _LARGEST_CHUNK_BYTES)
    rows, span = _block_rows(replication_bytes(study)), -(-len(times) // pieces)
    if stored and continues(study, stored):
        pairs = zip(keys, _filter_keys(map(_as_released, fingerprints)), strict=True)
        names = {key: _adopted(key, former, stored.filter_keys, stored) for key, former in pairs}
        renamed = {name: old for name, old in (names | {identity: stored.identity}).items() if name != old}
        identity, keys, aliases = stored.identity, list(names.values()), stored.aliases | renamed
        rows, span = stored.rows, stored.span
    optional = ([name for name in OPTIONAL if name in each.outputs] for each in study.algorithms.values())
    sizes = study.n_records, study.replications
    records, replications = reversed(sizes) if study.against_truth else sizes
    return Layout(
        identity=identity,
        records=records,
        filter_names=list(study.filters),
        filter_keys=keys,
        particles=list(study.particles),
        replications=replications,
        times=len(times),
        functionals=list(study.functionals),
        rows=rows,
        span=span,
        keep_paths=study.keep_paths,
        optional={key: names for key, names in zip(keys, optional, strict=True) if names},
        by_record=study.against_truth,
        aliases=aliases,
    )


def common_attributes(study: Study) -> dict[str, Any]:
    """The attributes that all of a study's Zarr stores carry."""
    return {"format_version": FORMAT_VERSION, "pfcore_version": __version__, "study": study.resolved()}


def layout_attributes(layout: Layout) -> dict[str, Any]:
    return {"layout": layout.as_json(), "layout_checksum": checksum_of(layout.as_json())}


def layout_in(attributes: dict[str, Any]) -> Layout | None:
    """Read the layout from a store's attributes, or return None if it is damaged.

    The first release wrote no checksum.
    """
    fields = attributes.get("layout")
    return (
        Layout.from_json(fields) if attributes.get("layout_checksum") in (None, checksum_of(fields)) else None
    )


def stored_layout(folder: Path) -> Layout | None:
    """Read the layout of the chunks in `folder`, from the store or else from the spare copy of the layout."""
    return layout_in(read_attributes(folder / STORE)) or Layout.from_json(read_json(folder / SPARE_LAYOUT))


def unused_path(folder: Path, chunk: Chunk) -> Path:
    return folder / UNUSED / f"{chunk.cell}.{chunk.block}.{Path(chunk.array).name}.{chunk.piece}"


def held_path(folder: Path, cell: Cell, block: int) -> Path:
    """Return the file that holds the paths which the study does not keep, until their block is
    accumulated.
    """
    return folder / UNUSED / f"{cell}.{block}.held"


def unused_chunks(folder: Path) -> Iterator[Chunk]:
    for path in (folder / UNUSED).glob("*"):
        if match := _UNUSED_NAME.fullmatch(path.name):
            record, key, n_particles, block, name, piece = match.groups()
            yield Chunk(Cell(int(record), key, int(n_particles)), int(block), _ARRAY_OF[name], int(piece))


def locate(folder: Path, layout: Layout, chunk: Chunk) -> Path:
    """Return the path at which a chunk would be found while the store follows `layout`."""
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
