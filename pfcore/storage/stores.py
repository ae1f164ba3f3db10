"""Write, open and check the Zarr stores and their metadata."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.records.datasets import zarr_folder
from pfcore.storage.blocks import check_block
from pfcore.storage.files import (
    CODECS,
    PARTIAL,
    checked,
    files_in,
    fill_value,
    pack,
    packed,
    packed_files,
    read_attributes,
    read_file,
    read_json,
    remove,
    update_file,
    write_folder,
    writing,
)
from pfcore.storage.layout import (
    KNOWN_ARRAYS,
    PROVENANCE,
    Layout,
    common_attributes,
    layout_attributes,
    layout_in,
    report_times,
)
from pfcore.variables import COORDINATES, OPTIONAL, make_dataset

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.study.study import Study

# Write, open and check a store as a whole.


@contextmanager
def consolidating() -> Iterator[None]:
    """Silence Zarr's warning about consolidated metadata.

    Without that metadata, xarray warns every reader.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield


def write_store(dataset: xr.Dataset, path: Path, study: Study, is_packed: bool = False) -> None:
    """Write a dataset with checksums. `path` holds the old store, none, or the new one: never a part."""
    path = Path(path)
    dataset = dataset.drop_encoding().assign_attrs(common_attributes(study))
    # Fixed-width unicode has no Zarr specification, and warns.
    dataset = dataset.assign(
        {name: each.astype(object) for name, each in dataset.variables.items() if each.dtype.kind == "U"}
    )
    encoding = {
        name: {"compressors": CODECS, "chunk_key_encoding": {"name": "default", "separator": "."}}
        for name in dataset.variables
    }
    files: Any = {}  # on a disk, Zarr's many small writes and probes would take twice as long
    with consolidating():
        dataset.to_zarr(
            files, mode="w", zarr_format=3, consolidated=True, encoding=encoding, write_empty_chunks=True
        )
    store_files(path, {name: content.to_bytes() for name, content in files.items()}, is_packed)


def store_files(path: Path, files: Mapping[str, bytes], is_packed: bool) -> None:
    with writing(path):
        if is_packed:
            pack(path, files)
            return
        if not path.is_dir() or files_in(path) != files:  # an equal store is left as it is
            write_folder(path, files)
        packed(path).unlink(missing_ok=True)


def restate_study(path: Path, study: Study) -> None:
    """Update the `study` attribute of a store that did not have to be made again."""
    root = read_json(path / "zarr.json")
    if root["attributes"]["study"] != study.resolved():
        root["attributes"]["study"] = study.resolved()
        content = json.dumps(root, indent=2).encode()
        if files := packed_files(path):
            pack(path, {**files, "zarr.json": content})
        else:
            update_file(path / "zarr.json", content, durable=True)


def open_store(path: Path) -> xr.Dataset:
    """Open a store lazily. Zarr reads a missing chunk as fill values, so ask `is_whole` first."""
    import xarray as xr

    if "format_version" not in read_attributes(path):
        problem = "is damaged, or was not written by pfcore" if Path(path).exists() else "does not exist"
        raise PfcoreError(f"{path}: {problem}; run the study to make it")
    source = _in_memory(files) if (files := packed_files(Path(path))) else zarr_folder(path)
    return xr.open_zarr(source, chunks=None, zarr_format=3, consolidated=True)


def _in_memory(files: Mapping[str, bytes]) -> Any:
    from zarr.buffer import cpu
    from zarr.storage import MemoryStore

    return MemoryStore({name: cpu.Buffer.from_bytes(each) for name, each in files.items()}, read_only=True)


def is_whole(path: Path) -> bool:
    """Whether a store is finished, with every chunk in place and every checksum right."""
    path = Path(path)
    attributes = read_attributes(path)
    if "format_version" not in attributes or not attributes.get("complete", True):
        return False
    match read_json(path / "zarr.json"):
        case {
            "zarr_format": 3,
            "node_type": "group",
            "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": dict(nodes)},
        } if nodes and all(
            _agree(node, read_json(path / name / "zarr.json")) for name, node in nodes.items()
        ):
            pass
        case _:
            return False
    if "complete" in attributes and "status" in nodes:
        layout = layout_in(attributes)
        if layout is None or not _has_every_replication(path, layout):
            return False
        nodes = {name: node for name, node in nodes.items() if name not in KNOWN_ARRAYS}
    return all(_node_is_whole(path / name, node) for name, node in nodes.items())


def _agree(consolidated: dict[str, Any], own: dict[str, Any]) -> bool:
    """Whether the two copies of a node's metadata would have its chunks read in the same way."""
    keys = (consolidated.keys() | own.keys()) - {"attributes", "consolidated_metadata"}
    return bool(own) and all(consolidated.get(key) == own.get(key) for key in keys)


def _has_every_replication(store: Path, layout: Layout) -> bool:
    return all(
        check_block(layout, layout.files(store, cell, block)).done[: layout.wanted(block)].all()
        for cell in layout.cells()
        for block in layout.blocks
    )


def _node_is_whole(folder: Path, node: dict[str, Any]) -> bool:
    if node["node_type"] == "group":
        return True
    chunk_shape = node["chunk_grid"]["configuration"]["chunk_shape"]
    grid = (
        range(math.ceil(size / max(step, 1))) for size, step in zip(node["shape"], chunk_shape, strict=True)
    )
    separator = node["chunk_key_encoding"]["configuration"]["separator"]
    return all(
        checked(read_file(folder / separator.join(map(str, ("c", *index))))) is not None
        for index in product(*grid)
    )


# The metadata and coordinates of replications.zarr. They are written anew from the study if damaged.

_COORDINATE_CHUNK = 2**16


class Metadata:
    """The files of the store other than the variables' chunks, exactly as Zarr would write them."""

    def __init__(self, study: Study, layout: Layout) -> None:
        self._files = _render(layout, report_times(study))
        self._root = json.loads(self._files.pop("zarr.json"))
        self._attributes = {**common_attributes(study), **layout_attributes(layout)}

    def write(self, store: Path, *, complete: bool, stream_versions: set[int]) -> None:
        """Bring the files up to date. The root comes last: it names the layout that the chunks follow."""
        for name, content in self._files.items():
            update_file(store / name, content)
        for name in (*KNOWN_ARRAYS, PROVENANCE, *COORDINATES, "."):
            (store / name / PARTIAL).unlink(missing_ok=True)
        for name in OPTIONAL:
            if f"{name}/zarr.json" not in self._files:  # its chunks have been put away
                remove(store / name)
        for name in ("replication", "record"):  # the only ones that can shrink by a whole chunk
            for path in (store / name).glob("c.*"):
                if f"{name}/{path.name}" not in self._files:
                    path.unlink()
        attributes = {**self._attributes, "complete": complete, "stream_versions": sorted(stream_versions)}
        _write_root(store, {**self._root, "attributes": attributes})


def mark_unfinished(store: Path) -> None:
    if root := read_json(store / "zarr.json"):
        _write_root(store, {**root, "attributes": {**root.get("attributes", {}), "complete": False}})


def _write_root(store: Path, root: dict[str, Any]) -> None:
    update_file(store / "zarr.json", json.dumps(root, indent=1).encode(), durable=True)


def _render(layout: Layout, times: np.ndarray) -> dict[str, bytes]:
    import zarr

    coordinates: dict[str, Any] = {
        "record": range(layout.sizes[0]),
        "filter": layout.filter_names,
        "n_particles": layout.particles,
        "replication": range(layout.sizes[1]),
        "time": times,
        "functional": layout.functionals,
    }
    files: dict[str, Any] = {}
    root = zarr.create_group(files, zarr_format=3)
    root.create_group(PROVENANCE)

    def create(name: str, dims: tuple[str, ...], long_name: str, **options: Any) -> Any:
        return root.create_array(
            name,
            shape=tuple(len(coordinates[dim]) for dim in dims),
            dimension_names=dims,
            attributes={"long_name": long_name},
            compressors=CODECS,
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},
            **options,
        )

    for name, labels in coordinates.items():
        step = min(len(labels), _COORDINATE_CHUNK)
        dtype = str if isinstance(labels[0], str) else np.asarray(labels[0]).dtype
        array = create(name, (name,), COORDINATES[name], dtype=dtype, chunks=(step,))
        for start in range(0, len(labels), step):
            array[start : start + step] = np.asarray(labels[start : start + step])
    for name in layout.arrays:
        dims, long_name, kind = KNOWN_ARRAYS[name]
        create(
            name, dims, long_name, dtype=kind, chunks=layout.chunk_shape(name), fill_value=fill_value(kind)
        )
    with consolidating():
        zarr.consolidate_metadata(root.store)
    return {name: content.to_bytes() for name, content in files.items()}


def labels_of(study: Study, records: xr.Dataset) -> xr.Dataset:
    """The coordinates and attributes of the replications, with the records' own times."""
    coords = {
        "record": range(study.n_records),
        "filter": list(study.algorithms),
        "n_particles": study.particles,
        "time": report_times(study),
        "functional": study.functionals,
    }
    labels = make_dataset({}, {}, coords).assign_attrs(common_attributes(study))
    if "record_time" in records.coords:
        return labels.assign_coords(record_time=records["record_time"].variable.to_base_variable())
    return labels
