"""The bytes of a Zarr chunk: little-endian values, LZ4, then a CRC-32C.

Replications are written with these functions rather than through Zarr's arrays, because resuming moves
chunk files about and must tell a missing chunk from one of fill values.
"""

import math
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from pfcore.storage.files import read_file, replace_file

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


def write_chunk(path: Path, values: np.ndarray) -> None:
    data = _blosc().encode(np.ascontiguousarray(values, values.dtype.newbyteorder("<")))
    replace_file(path, data, _checksum(data))


def checked_bytes(path: Path) -> memoryview | None:
    """The chunk without its checksum, or None if it is missing or damaged."""
    content = memoryview(read_file(path) or b"")
    # Four zero bytes are the checksum of nothing, and no chunk is empty.
    return content[:-4] if len(content) > 4 and _checksum(content[:-4]) == content[-4:] else None


def read_chunk(path: Path, dtype: str, shape: tuple[int, ...]) -> np.ndarray | None:
    """The chunk's values, or None if it is missing, damaged or of another size."""
    if (data := checked_bytes(path)) is None:
        return None
    values = np.frombuffer(_blosc().decode(data), np.dtype(dtype).newbyteorder("<"))
    return values.reshape(shape) if values.size == math.prod(shape) else None
