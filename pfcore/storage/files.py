"""Writing that a kill or a full disk cannot leave half done, and reading from stores that are packed.

A store `x.zarr` may be *packed* into the single file `x.zarr.zip`. Its files are then read under their usual
paths. If both forms are there, the folder counts.
"""

import errno
import io
import json
import os
import re
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

from pfcore.errors import PfcoreError
from pfcore.version import FORMAT_VERSION, __version__

PARTIAL = ".partial"


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn the file system's refusals into a message."""
    try:
        yield
    except OSError as error:
        remedy = "make room" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "mend that"
        cause = "the disk is full" if error.errno == errno.ENOSPC else error.strerror or str(error)
        raise PfcoreError(
            f"{place}: cannot write results: {cause}; {remedy} and run the same command again. "
            "Finished work is kept."
        ) from None


def refuse_url(path: object, key: str) -> None:
    """Refuse `s3://bucket/run` and its like, which would be taken for a local folder called `s3:`."""
    # A `Path` has already folded the two slashes into one.
    if re.match(r"(\w+::)*[A-Za-z][A-Za-z0-9+.-]+:/", str(path)):
        raise PfcoreError(
            f"{key}: {path} is a URL, and results are kept in a folder; name a local or mounted folder"
        )


def create(path: Path) -> BinaryIO:
    """Open a new, empty file. A link in its place is removed, and what it leads to is left alone."""
    try:
        return path.open("xb")
    except FileExistsError:
        path.unlink()
        return path.open("xb")


def remove(path: Path) -> None:
    """Remove a leftover file, folder or link, but never what a link leads to."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def replace_file(path: Path, *parts: bytes, durable: bool = False) -> None:
    """Give `path` new content in one step. A `durable` file also survives a power cut."""
    partial = path.with_name(PARTIAL)
    try:
        with create(partial) as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def update_file(path: Path, content: bytes, durable: bool = False) -> None:
    """Replace `path` unless it holds `content` already, so that a second run touches nothing."""
    if read_file(path) != content:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, content, durable=durable)


def read_file(path: Path) -> bytes | None:
    """The content, or None if there is no such file. A file that is only unreadable is not missing."""
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        store = next((each for each in path.parents[:4] if each.suffix == ".zarr"), None)
        return packed_files(store).get(path.relative_to(store).as_posix()) if store else None
    except OSError as error:
        raise PfcoreError(f"{path}: cannot be read: {error.strerror}") from None


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object; empty if the file is missing or damaged."""
    try:
        content = json.loads(read_file(path) or b"")
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}


def exists(path: Path) -> bool:
    """Whether a file is there, on its own or in a packed store."""
    return path.exists() or read_file(path) is not None


def packed(store: Path) -> Path:
    return store.with_name(f"{store.name}.zip")


def packed_files(store: Path) -> Mapping[str, bytes]:
    """The undamaged files of a packed store, by their names within it. Empty if it is not packed."""
    try:
        found = packed(store).stat()
    except OSError:
        return {}
    stamp = found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
    return {} if store.is_dir() else _unzipped(packed(store).absolute(), stamp)


@lru_cache(maxsize=4)
def _unzipped(path: Path, _stamp: tuple[int, ...]) -> Mapping[str, bytes]:
    files = {}
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # damage shows as many kinds of error
        for name in archive.namelist():
            with suppress(Exception):
                if not name.endswith("/") and not Path(name).is_absolute() and ".." not in Path(name).parts:
                    files[name] = archive.read(name)
    return files


def files_in(folder: Path) -> Mapping[str, bytes]:
    """The files of a folder, or of a store or a part of one in either form. Hidden files are left out."""
    if folder.is_dir():
        paths = [path for path in sorted(folder.rglob("[!.]*")) if path.is_file()]
        return {path.relative_to(folder).as_posix(): read_file(path) or b"" for path in paths}
    if folder.parent.suffix != ".zarr":
        return packed_files(folder)
    prefix, files = f"{folder.name}/", packed_files(folder.parent)
    return {name.removeprefix(prefix): files[name] for name in files if name.startswith(prefix)}


def write_zip(path: Path, files: Mapping[str, bytes]) -> None:
    """Chunks are compressed already, so the files are only stored. Equal files give an equal archive."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in sorted(files.items()):
            archive.writestr(zipfile.ZipInfo(name), content)
    update_file(path, buffer.getvalue(), durable=True)


def write_folder(path: Path, files: Mapping[str, bytes]) -> None:
    """`path` holds the old folder, none, or the new one: never a part of one."""
    partial, replaced = (path.with_name(f".{path.name}.{suffix}") for suffix in ("partial", "replaced"))
    remove(partial)
    try:
        for name, content in files.items():
            (partial / name).parent.mkdir(parents=True, exist_ok=True)
            (partial / name).write_bytes(content)
        _retire(path, replaced)
        partial.rename(path)
    finally:
        remove(partial)
        remove(replaced)


def pack(store: Path, files: Mapping[str, bytes]) -> None:
    """Give a store these files, in its packed form."""
    write_zip(packed(store), files)
    _retire(store, replaced := store.with_name(f".{store.name}.replaced"))
    remove(replaced)


def unpack(store: Path) -> None:
    """Make a packed store a folder again, so that it can be changed."""
    if files := packed_files(store):
        write_folder(store, files)
    packed(store).unlink(missing_ok=True)


def _retire(path: Path, replaced: Path) -> None:
    """Take a folder away in one step, since deleting it takes many."""
    remove(replaced)
    if path.exists():
        path.rename(replaced)


def read_attributes(path: Path) -> dict[str, Any]:
    """A store's attributes; empty if it is absent or damaged. Refuses the format of a later pfcore."""
    attributes = read_json(Path(path) / "zarr.json").get("attributes", {})
    if attributes.get("format_version", 0) > FORMAT_VERSION:
        raise PfcoreError(
            f"{path}: has format {attributes['format_version']}, written by pfcore "
            f"{attributes.get('pfcore_version')}; pfcore {__version__} reads formats up to {FORMAT_VERSION}. "
            "Upgrade pfcore."
        )
    return attributes
