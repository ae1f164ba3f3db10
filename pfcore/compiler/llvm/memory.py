"""Allocate arrays that are aligned and padded, so that vector loops can run over them safely."""

import math

import numpy as np
from numpy.typing import DTypeLike

LANES = 16
"""Numbers in a vector, on every CPU. LLVM splits it over as many registers as that takes."""

_CACHE_LINE = 64


def padded(size: int) -> int:
    """Return a length that holds `size` numbers and the whole vectors that loops touch beyond them."""
    return (size // LANES + 3) * LANES


def aligned_zeros(*shape: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    block = np.zeros(n_bytes + _CACHE_LINE, np.uint8)
    start = -block.ctypes.data % _CACHE_LINE
    return block[start : start + n_bytes].view(dtype).reshape(shape)
