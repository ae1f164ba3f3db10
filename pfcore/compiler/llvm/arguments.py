"""Many named arrays and numbers, passed to a routine as one argument."""

import struct
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np

from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.registers import BYTE, FLOAT, INDEX, INT

Arguments = Mapping[str, np.ndarray | int | float]
Layout = tuple[tuple[str, str], ...]
"""The name and the type of each."""

_ELEMENTS = {"f8": FLOAT, "i8": INT, "u8": INT, "i4": INDEX, "i1": BYTE, "u1": BYTE}


def layout_of(arguments: Arguments) -> Layout:
    return tuple(
        (name, value.dtype.str[1:] if isinstance(value, np.ndarray) else type(value).__name__)
        for name, value in arguments.items()
    )


def pack(arguments: Arguments) -> np.ndarray:
    """Two words for each. The arrays are contiguous, and the caller keeps them alive."""
    words: list[int] = []
    for value in arguments.values():
        if isinstance(value, np.ndarray):
            words += value.ctypes.data, value.size
        else:
            words += value if isinstance(value, int) else struct.unpack("q", struct.pack("d", value))[0], 0
    return np.array(words, np.int64)


def unpack(code: Code, packed: Buffer, layout: Layout) -> SimpleNamespace:
    """A Buffer for each array, and a Register for each number."""
    arguments = SimpleNamespace()
    for position, (name, kind) in enumerate(layout):
        word = packed[2 * position]
        if kind in _ELEMENTS:
            setattr(arguments, name, code.array_at(word, packed[2 * position + 1], _ELEMENTS[kind]))
        else:
            setattr(arguments, name, word if kind == "int" else word.bits_as(FLOAT))
    return arguments
