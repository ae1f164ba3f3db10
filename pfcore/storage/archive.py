"""Results that no longer belong to a study are put under another name: never mixed in, never deleted."""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from pfcore.storage.files import read_json, remove, update_file, writing
from pfcore.storage.layout import (
    ACCUMULATORS,
    COSTS,
    KNOWN_ARRAYS,
    RECORD_DIGESTS,
    STORE,
    UNUSED,
    Layout,
    checksum_of,
    layout_of,
    stored_layout,
)
from pfcore.storage.unused_chunks import unused_chunks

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
    wanted, stored = layout_of(study), stored_layout(folder)
    if stored and stored.identity == wanted.identity:
        return _copy_if_a_filter_changed(folder, stored, wanted)
    news = []
    with writing(folder):
        if stored or _has_chunks(folder):
            cause = (
                "the model, its parameters, the records, the seed or the functionals have changed"
                if stored
                else "the metadata that says what its replications are is lost"
            )
            archive = folder.rename(next_name(folder, "aside"))
            news.append(f"{folder}: {cause}; the old results are set aside in {archive}")
        if earlier := find_archived(folder, wanted):
            if folder.exists():  # it holds no replications, but perhaps the user's own files
                news.append(f"{folder}: set aside in {folder.rename(next_name(folder, 'aside'))}")
            earlier.rename(folder)
            news.append(f"{folder}: going on from this study's earlier results, which were in {earlier}")
            return news + _archive(study, folder)
    return news


def archive_if_records_differ(study: Study, records: xr.Dataset, folder: Path) -> list[str]:
    """Remember each record's values, and part with replications that were computed on other ones.

    The identity knows a simulated record only by its seed. Another type of CPU, or other random streams,
    can make another record of it. The folder's other stores already show the new one, so they stay.
    """
    identity, observations = layout_of(study).identity, records["observation"].values
    digests = [hashlib.sha256(record.tobytes()).hexdigest()[:16] for record in observations]
    stored = read_json(folder / RECORD_DIGESTS)
    known = stored.get(identity, [])
    if stored.get("checksum") not in (None, checksum_of(known)):  # damage is no reason to part with anything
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


def find_archived(folder: Path, wanted: Layout) -> Path | None:
    """The latest set-aside folder from which this study can go on."""
    for _, path in sorted(numbered(folder, "aside").items(), reverse=True):
        if (layout := stored_layout(path)) and layout.identity == wanted.identity:
            return path
    return None


def _has_chunks(folder: Path) -> bool:
    """Of replications. A kill while the store is first laid out leaves only those of its coordinates."""
    return any(any((folder / STORE / name).glob("c*")) for name in KNOWN_ARRAYS) or any(unused_chunks(folder))


def numbered(folder: Path, word: str) -> dict[int, Path]:
    pattern = re.compile(rf"{re.escape(folder.name)}\.{word}-(\d+)")
    return {
        int(match[1]): path for path in folder.parent.glob("*") if (match := pattern.fullmatch(path.name))
    }


def next_name(folder: Path, word: str) -> Path:
    return folder.with_name(f"{folder.name}.{word}-{max(numbered(folder, word), default=0) + 1}")


def _copy_if_a_filter_changed(folder: Path, stored: Layout, wanted: Layout) -> list[str]:
    """The other filters' replications stay in use, so the old results are copied rather than moved."""
    changed = [
        name
        for name, key in zip(stored.filter_names, stored.filter_keys, strict=True)
        if name in wanted.filter_names and key not in wanted.filter_keys
    ]
    if not changed or any(
        stored_layout(path) == stored and _same_chunks(folder, path) for path in _copies(folder)
    ):
        return []
    partial = folder.with_name(f".{folder.name}.partial")
    remove(partial)
    with writing(folder):
        shutil.copytree(folder, partial, True, shutil.ignore_patterns(UNUSED), _share_or_copy)
        copy = partial.rename(next_name(folder, "before"))
    return [f"{folder}: the options of {', '.join(changed)} have changed; the old results are kept in {copy}"]


def _copies(folder: Path) -> list[Path]:
    return list(numbered(folder, "before").values())


def _same_chunks(folder: Path, copy: Path) -> bool:
    """Whether `copy` has all that `folder` has finished."""
    return all(
        (twin := copy / path.relative_to(folder)).exists() and twin.read_bytes() == path.read_bytes()
        for path in (folder / STORE / "status").glob("c.*")
    )


def _share_or_copy(source: str, target: str) -> None:
    # A chunk is replaced, never changed in place, so two stores can share it at no cost in disk.
    if Path(source).name.startswith("c."):
        try:
            return os.link(source, target)
        except OSError:  # a file system without hard links
            pass
    shutil.copy2(source, target)
    return None
