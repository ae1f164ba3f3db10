"""The results of a step's tasks, kept one by one, so that a kill costs only those that were running."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pfcore.storage.chunks import decode_arrays, encode_arrays
from pfcore.storage.files import read_file, remove, replace_file
from pfcore.storage.layout import UNUSED


class TaskResults:
    """Flat mappings of arrays, each under a text that says all that it depends on."""

    def __init__(self, folder: Path, step: str) -> None:
        self._folder = folder / UNUSED / step

    def get(self, key: str) -> dict[str, np.ndarray] | None:
        return decode_arrays(_name(key), read_file(self._folder / _name(key)))

    def put(self, key: str, result: Mapping[str, np.ndarray]) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        replace_file(self._folder / _name(key), encode_arrays(_name(key), result))

    def clear(self) -> None:
        remove(self._folder)


def _name(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:32]
