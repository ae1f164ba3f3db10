"""The bytes of a Zarr chunk: little-endian values, LZ4, then a CRC-32C.

Replications are written with these functions rather than through Zarr's arrays, because resuming moves
chunk files about and must tell a missing chunk from one of fill values.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import google_crc32c
import numpy as np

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
    """The chunk without its checksum, or None if it is missing or damaged."""
    view = memoryview(content or b"")
    # Four zero bytes are the checksum of nothing, and no chunk is empty.
    return view[:-4] if len(view) > 4 and _checksum(view[:-4]) == view[-4:] else None


def decode(content: bytes | None, dtype: str, shape: tuple[int, ...]) -> np.ndarray | None:
    """The chunk's values, or None if it is missing, damaged or of another size."""
    if (data := checked(content)) is None:
        return None
    values = np.frombuffer(_blosc().decode(data), np.dtype(dtype).newbyteorder("<"))
    return values.reshape(shape) if values.size == math.prod(shape) else None


def encode_arrays(name: str, arrays: Mapping[str, Any]) -> bytes:
    """Several arrays as one file, which says that it is `name`. Unlike a pickle, it is safe to read."""
    plain = {key: np.asarray(array) for key, array in arrays.items()}
    if refused := [key for key, array in plain.items() if array.dtype.hasobject]:
        raise TypeError(f"{refused[0]} holds Python objects")
    header = json.dumps([name, [(key, array.dtype.str, array.shape) for key, array in plain.items()]])
    data = _blosc().encode(b"".join([header.encode(), b"\n", *(each.tobytes() for each in plain.values())]))
    return data + _checksum(data)


def decode_arrays(name: str, content: bytes | None) -> dict[str, np.ndarray] | None:
    """What `encode_arrays` was given, or None if the file is missing, damaged or another one."""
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
