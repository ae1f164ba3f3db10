"""The metadata and coordinates of replications.zarr. They are written anew from the study if damaged."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.storage.chunks import CODECS, fill_value
from pfcore.storage.files import PARTIAL, read_json, remove, update_file
from pfcore.storage.layout import (
    KNOWN_ARRAYS,
    PROVENANCE,
    Layout,
    common_attributes,
    layout_attributes,
    report_times,
)
from pfcore.storage.stores import consolidating
from pfcore.variables import COORDINATES, OPTIONAL, make_dataset

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.study.study import Study

_COORDINATE_CHUNK = 2**16


class Metadata:
    """Every file of the store but the variables' chunks, as Zarr itself would write it."""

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
