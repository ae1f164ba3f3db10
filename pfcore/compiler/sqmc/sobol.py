"""The Sobol sequence before scrambling. A coordinate has its first binary digit in its lowest bit."""

import functools

import numpy as np

from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.sqmc.scrambling import reversed_bits


def sequence_bits(n_points: int) -> int:
    """The points are chosen from the first 2^bits of the sequence, which fill at least a vector."""
    return (max(n_points, LANES) - 1).bit_length()


@functools.lru_cache(maxsize=64)
def direction_numbers(dimension: int, bits: int) -> np.ndarray:
    """(coordinate, bit): the points numbered 1, 2, 4 and so on, by Joe and Kuo's table in SciPy."""
    if dimension <= 1:  # Van der Corput's sequence, which is not worth the second that the import takes.
        return np.tile(1 << np.arange(bits, dtype=np.uint32), (dimension, 1))
    from scipy.stats import qmc

    sequence, points = qmc.Sobol(dimension, scramble=False), []
    for bit in range(bits):
        # SciPy goes in the order of the Gray code.
        sequence.fast_forward((2 << bit) - 1 - sequence.num_generated)
        points.append(sequence.random(1)[0])
    return reversed_bits(np.ascontiguousarray(np.transpose(points) * 2.0**32).astype(np.uint32))


def spanned(directions: np.ndarray) -> np.ndarray:
    """(coordinate, point): point i is the exclusive or of the directions at the set bits of i."""
    points = np.zeros((len(directions), 1), np.uint32)
    for direction in directions.T:
        points = np.hstack([points, points ^ direction[:, None]])
    return points
