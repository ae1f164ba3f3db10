"""An order of the particles in which neighbours are close: by value, or along the Hilbert curve."""

import sys

import numpy as np

from pfcore.compiler.sqmc.hilbert import KEY_BITS, coarse_sort, hilbert_key


def hilbert_order(x: np.ndarray) -> np.ndarray:
    """The indices that sort states (component, particle).

    Any order leaves the likelihood unbiased, and one that is right to within a few places has all the gain.
    So particles that share a small cell of the curve stay as they come, unless some cell is crowded.
    """
    keys = hilbert_key(list(_cells(x, KEY_BITS // len(x))))
    bits, crowd = coarse_sort(x.shape[1], len(x))
    leading = (keys >> (KEY_BITS - bits)).astype(np.min_scalar_type(2**bits - 1))
    return np.argsort(keys if np.bincount(leading).max() > crowd else leading, kind="stable")


def _cells(x: np.ndarray, bits: int) -> np.ndarray:
    """Standardise each component, squeeze it into (0, 1), and cut that into 2^bits cells."""
    # Measured from a particle, a constant component has no spread even by rounding.
    offset = x - (x[:, :1] + (x - x[:, :1]).mean(axis=1, keepdims=True))
    width = 2 * abs(offset).mean(axis=1, keepdims=True) + sys.float_info.min
    half = 2.0 ** (bits - 1)
    return np.fmin(np.fmax(offset / (abs(offset) + width) * half + half, 0), 2 * half - 1).astype(np.uint32)
