"""Set aside results that no longer belong to a study.

They are renamed, and are never deleted or mixed with new results.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from pfcore.storage.files import files_in, packed, read_json, remove, unpack, update_file, writing
from pfcore.storage.layout import (
    ACCUMULATORS,
    COSTS,
    KNOWN_ARRAYS,
    RECORD_DIGESTS,
    REFUTED,
    STORE,
    UNUSED,
    Layout,
    checksum_of,
    continues,
    layout_of,
    locate,
    stored_layout,
    unused_chunks,
)
from pfcore.storage.stores import mark_unfinished

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.study.study import Study


def archive_if_changed(study: Study, folder: Path) -> list[str]:
    """Make `folder` fit to hold this study, and return what the user should be told."""
    link = Path(folder)
    if not link.is_symlink():
        return _archive(study, link)
    news = _archive(study, target := link.resolve())
    with writing(link):
        target.mkdir(exist_ok=True)  # or the link would lead nowhere
    return news


def _archive(study: Study, folder: Path) -> list[str]:
    stored = stored_layout(folder)
    if stored and continues(study, stored):
        # A pilot may yet choose what a filter stores, which is part of its key.
        return [] if study.automatic else _copy_if_a_filter_changed(folder, stored, layout_of(study, stored))
    news = []
    with writing(folder):
        if stored or _has_chunks(folder):
            cause = (
                "the model, its parameters, the records, the seed or the functionals have changed"
                if stored
                else "the metadata that describes its replications is missing"
            )
            archive = folder.rename(next_name(folder, "aside"))
            news.append(f"{folder}: {cause}; the old results are set aside in {archive}")
        if earlier := find_archived(folder, study):
            if folder.exists():  # it holds no replications, but perhaps the user's own files
                news.append(f"{folder}: set aside in {folder.rename(next_name(folder, 'aside'))}")
            earlier.rename(folder)
            news.append(f"{folder}: resuming from this study's earlier results, which were in {earlier}")
            return news + _archive(study, folder)
    return news


def archive_if_records_differ(study: Study, records: xr.Dataset, folder: Path) -> list[str]:
    """Remember each record's values, and set aside replications that were computed on other values.

    The identity knows a simulated record only by its seed. Another type of CPU, or other random streams,
    can make another record of it. The folder's other stores already show the new one, so they stay.
    """
    identity, observations = layout_of(study, stored_layout(folder)).identity, records["observation"].values
    digests = [hashlib.sha256(record.tobytes()).hexdigest()[:16] for record in observations]
    stored = read_json(folder / RECORD_DIGESTS)
    known = stored.get(identity, [])
    if stored.get("checksum") not in (None, checksum_of(known)):  # damage is no reason to set anything aside
        known = []
    differing = [index for index, (new, old) in enumerate(zip(digests, known, strict=False)) if new != old]
    news = []
    with writing(folder):
        if differing:
            (kept := next_name(folder.resolve(), "before")).mkdir()
            for name in (STORE, COSTS, ACCUMULATORS, UNUSED):  # the digests leave last, in case of a kill
                if (folder / name).exists():
                    (folder / name).rename(kept / name)
            known = []
            news.append(
                f"{folder}: record {differing[0]} is not the one that the stored replications were computed "
                "on, most likely because another type of CPU or another pfcore has simulated it again; "
                f"they are set aside in {kept}"
            )
        digests += known[len(digests) :]
        content = json.dumps({identity: digests, "checksum": checksum_of(digests)})
        update_file(folder / RECORD_DIGESTS, content.encode(), durable=True)
    return news


def find_archived(folder: Path, study: Study) -> Path | None:
    """Find the latest folder that was set aside and from which this study can resume."""
    for _, path in sorted(numbered(folder, "aside").items(), reverse=True):
        if continues(study, stored_layout(path)) and not (path / REFUTED).exists():
            return path
    return None


def _has_chunks(folder: Path) -> bool:
    """Whether any replication is stored. A kill while the store is being made leaves only its coordinates."""
    is_stored = any(any((folder / STORE / name).glob("c*")) for name in KNOWN_ARRAYS)
    return is_stored or packed(folder / STORE).exists() or any(unused_chunks(folder))


def numbered(folder: Path, word: str) -> dict[int, Path]:
    pattern = re.compile(rf"{re.escape(folder.name)}\.{word}-(\d+)")
    return {
        int(match[1]): path for path in folder.parent.glob("*") if (match := pattern.fullmatch(path.name))
    }


def next_name(folder: Path, word: str) -> Path:
    return folder.with_name(f"{folder.name}.{word}-{max(numbered(folder, word), default=0) + 1}")


def _copy_if_a_filter_changed(folder: Path, stored: Layout, wanted: Layout) -> list[str]:
    """Copy the old results if a filter has changed.

    They are not moved, since the other filters' replications stay in use.
    """
    changed = [
        name
        for name, key in zip(stored.filter_names, stored.filter_keys, strict=True)
        if name in wanted.filter_names and key not in wanted.filter_keys
    ]
    if not changed or any(
        stored_layout(path) == stored and _same_chunks(folder, path) for path in _copies(folder)
    ):
        return []
    copy = keep_copy(folder, leaving_out=[UNUSED])
    return [f"{folder}: the options or code of {', '.join(changed)} changed; the old results are in {copy}"]


def drop_filters(folder: Path, keys: list[str]) -> Path:
    """Take the replications of these filters out of a folder, and return the copy that still has them."""
    copy, layout = keep_copy(folder.resolve()), stored_layout(folder)
    assert layout is not None
    with writing(folder):
        unpack(folder / STORE)
        mark_unfinished(folder / STORE)
        for path in [path for key in keys for path in folder.glob(f"{ACCUMULATORS}/*.{key}.*")]:
            remove(path)
        for path in [path for key in keys for path in folder.glob(f"{UNUSED}/*.{key}.*.held")]:
            remove(path)
        placed = (
            each for cell in layout.cells() for block in layout.blocks for each in layout.chunks(cell, block)
        )
        chunks = [chunk for chunk in (*placed, *unused_chunks(folder)) if chunk.cell.filter in keys]
        # The first block leaves last: after a kill, it is the evidence that the others must leave too.
        for chunk in sorted(chunks, key=lambda each: (each.block, each.cell), reverse=True):
            remove(locate(folder, layout, chunk))
    return copy


def keep_copy(folder: Path, leaving_out: Sequence[str] = ()) -> Path:
    """Copy a folder to <name>.before-<number>."""
    partial = folder.with_name(f".{folder.name}.partial")
    remove(partial)
    with writing(folder):
        shutil.copytree(folder, partial, True, shutil.ignore_patterns(*leaving_out), _share_or_copy)
        return partial.rename(next_name(folder, "before"))


def superseded_name(path: Path) -> Path:
    """Return the path at which to keep a reference or a design that is being replaced."""
    (folder := path.parent / "superseded").mkdir(exist_ok=True)
    names = (folder / f"{path.stem}-{number}{path.suffix}" for number in count(1))
    return next(name for name in names if not name.exists() and not packed(name).exists())


def _copies(folder: Path) -> list[Path]:
    return list(numbered(folder, "before").values())


def _same_chunks(folder: Path, copy: Path) -> bool:
    """Whether `copy` has all that `folder` has finished."""
    return files_in(folder / STORE / "status").items() <= files_in(copy / STORE / "status").items()


def _share_or_copy(source: str, target: str) -> None:
    # A chunk is replaced, never changed in place, so two stores can share it at no cost in disk.
    if Path(source).name.startswith("c."):
        try:
            return os.link(source, target)
        except OSError:  # a file system without hard links
            pass
    shutil.copy2(source, target)
    return None
