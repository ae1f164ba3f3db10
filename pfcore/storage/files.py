"""Read and write the files and chunks of a store safely."""

import errno
import io
import json
import math
import os
import re
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import google_crc32c
import numpy as np

from pfcore.errors import PfcoreError
from pfcore.version import FORMAT_VERSION, __version__

# Write files atomically, so that a kill or a full disk leaves none half written, and read packed stores.
#
# A store `x.zarr` may be *packed* into the single file `x.zarr.zip`. Its files are then read under their
# usual paths. If both forms are there, the folder counts.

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
    """Return a file's content, or None if it does not exist. An unreadable file does not count as missing."""
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        store = next((each for each in path.parents[:4] if each.suffix == ".zarr"), None)
        return packed_files(store).get(path.relative_to(store).as_posix()) if store else None
    except OSError as error:
        raise PfcoreError(f"{path}: cannot be read: {error.strerror}") from None


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object, or return an empty one if the file is missing or damaged."""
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
    """Return the undamaged files of a packed store by name.

    The result is empty if the store is not packed.
    """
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
    """Return the files of a folder, a store or a part of a store, packed or not, except for hidden files."""
    if folder.is_dir():
        paths = [path for path in sorted(folder.rglob("[!.]*")) if path.is_file()]
        return {path.relative_to(folder).as_posix(): read_file(path) or b"" for path in paths}
    if folder.parent.suffix != ".zarr":
        return packed_files(folder)
    prefix, files = f"{folder.name}/", packed_files(folder.parent)
    return {name.removeprefix(prefix): files[name] for name in files if name.startswith(prefix)}


def write_zip(path: Path, files: Mapping[str, bytes]) -> None:
    """Write a zip archive without compressing the chunks again. Equal files give an identical archive."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in sorted(files.items()):
            archive.writestr(zipfile.ZipInfo(name), content)
    update_file(path, buffer.getvalue(), durable=True)


def write_folder(path: Path, files: Mapping[str, bytes]) -> None:
    """Replace a folder.

    At any moment `path` holds the old folder, nothing or the new one, but never a part.
    """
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
    """Read a store's attributes, which are empty if it is absent or damaged.

    Refuse a later pfcore's format.
    """
    attributes = read_json(Path(path) / "zarr.json").get("attributes", {})
    if attributes.get("format_version", 0) > FORMAT_VERSION:
        raise PfcoreError(
            f"{path}: has format {attributes['format_version']}, written by pfcore "
            f"{attributes.get('pfcore_version')}; pfcore {__version__} reads formats up to {FORMAT_VERSION}. "
            "Upgrade pfcore."
        )
    return attributes


# A Zarr chunk holds little-endian values, compressed with LZ4 and followed by a CRC-32C checksum.
#
# Replications are written with these functions rather than through Zarr's arrays, because resuming moves
# chunk files about and must tell a missing chunk from one of fill values.

# Estimates do not compress, and LZ4 gives up on them at several GB/s. It is here for the unused rows.
CODECS: list[dict[str, Any]] = [
    {
        "name": "blosc",
        "configuration": {"cname": "lz4", "clevel": 1, "shuffle": "noshuffle", "typesize": 1, "blocksize": 0},
    },
    {"name": "crc32c"},
]


def fill_value(dtype: str) -> float:
    return np.nan if np.dtype(dtype).kind == "f" else 0


def _checksum(data: Any) -> bytes:
    return google_crc32c.value(np.frombuffer(data, np.uint8)).to_bytes(4, "little")


def _blosc() -> Any:
    from numcodecs import Blosc, blosc

    blosc.use_threads = False  # as Zarr sets it: the cores belong to the workers
    return Blosc("lz4", clevel=1, shuffle=Blosc.NOSHUFFLE)


def encode(values: np.ndarray) -> bytes:
    data = _blosc().encode(np.ascontiguousarray(values, values.dtype.newbyteorder("<")))
    return data + _checksum(data)


def checked(content: bytes | None) -> memoryview | None:
    """Verify a chunk and strip its checksum. Return None if the chunk is missing or damaged."""
    view = memoryview(content or b"")
    # Four zero bytes are the checksum of nothing, and no chunk is empty.
    return view[:-4] if len(view) > 4 and _checksum(view[:-4]) == view[-4:] else None


def decode(content: bytes | None, dtype: str, shape: tuple[int, ...]) -> np.ndarray | None:
    """Decode a chunk's values. Return None if the chunk is missing, damaged or of the wrong size."""
    if (data := checked(content)) is None:
        return None
    values = np.frombuffer(_blosc().decode(data), np.dtype(dtype).newbyteorder("<"))
    return values.reshape(shape) if values.size == math.prod(shape) else None


def encode_arrays(name: str, arrays: Mapping[str, Any]) -> bytes:
    """Encode several arrays as one file that records its own `name`. Unlike a pickle, it is safe to read."""
    plain = {key: np.asarray(array) for key, array in arrays.items()}
    if refused := [key for key, array in plain.items() if array.dtype.hasobject]:
        raise TypeError(f"{refused[0]} holds Python objects")
    header = json.dumps([name, [(key, array.dtype.str, array.shape) for key, array in plain.items()]])
    data = _blosc().encode(b"".join([header.encode(), b"\n", *(each.tobytes() for each in plain.values())]))
    return data + _checksum(data)


def decode_arrays(name: str, content: bytes | None) -> dict[str, np.ndarray] | None:
    """Reverse `encode_arrays`. Return None if the file is missing, is damaged or has another name."""
    if (data := checked(content)) is None:
        return None
    raw = _blosc().decode(data)
    offset = raw.find(b"\n") + 1
    try:
        stored_name, entries = json.loads(raw[:offset])
    except (ValueError, TypeError):
        return None
    arrays = {}
    for key, dtype, shape in entries:
        arrays[key] = np.frombuffer(raw, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[key].nbytes
    return arrays if stored_name == name else None
