"""Save the results of a step's tasks as they arrive, so that a kill loses only the running tasks."""

import hashlib
import mmap
import struct
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from pfcore.storage.files import decode_arrays, encode_arrays, read_file, remove, replace_file
from pfcore.storage.layout import UNUSED

# An entry is this mark, the hash of its key, the length of its content, and the content.
_MARK = b"\npfcore task\n"
_HEADER = struct.Struct(f"<{len(_MARK)}s32sQ")


class TaskResults:
    """The saved results of tasks. Each is a flat mapping of arrays, under a key that names all its inputs.

    They share one file, which only grows. Entries are found by their marks, so damage to one spares the rest.
    """

    def __init__(self, folder: Path, step: str) -> None:
        self._path = folder / UNUSED / f"{step}.tasks"

    def get(self, key: str) -> dict[str, np.ndarray] | None:
        if (name := _name(key)) not in self._places:
            return None
        with self._path.open("rb") as file:
            start, length = self._places[name]
            file.seek(start)
            return decode_arrays(name.decode(), file.read(length))

    def put(self, key: str, result: Mapping[str, np.ndarray]) -> None:
        name, places = _name(key), self._places
        content = encode_arrays(name.decode(), result)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._path.is_symlink():  # what it leads to is not ours to write
            replace_file(self._path, read_file(self._path) or b"")
        with self._path.open("ab") as file:
            file.write(_HEADER.pack(_MARK, name, len(content)) + content)
            places[name] = file.tell() - len(content), len(content)

    def clear(self) -> None:
        remove(self._path)
        vars(self).pop("_places", None)

    @cached_property
    def _places(self) -> dict[bytes, tuple[int, int]]:
        """The start and the length of the latest content under each name."""
        places: dict[bytes, tuple[int, int]] = {}
        if not self._path.is_file() or not self._path.stat().st_size:
            return places
        with self._path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            start = data.find(_MARK)
            while 0 <= start <= len(data) - _HEADER.size:
                _, name, length = _HEADER.unpack_from(data, start)
                places[name] = start + _HEADER.size, min(length, len(data))
                start = data.find(_MARK, start + 1)
        return places


def _name(key: str) -> bytes:
    return hashlib.sha256(key.encode()).hexdigest()[:32].encode()
