"""The freshly scrambled points that take the place of a step's random numbers."""

import numpy as np

from pfcore.compiler.sqmc.scrambling import (
    WORDS_PER_COORDINATE,
    place_in_stratum,
    random_words,
    scrambled,
    shuffled,
)
from pfcore.compiler.sqmc.sobol import direction_numbers, sequence_bits, spanned


class PointSets:
    """Sets of n points in 1 + k dimensions, each in the order of its first coordinate.

    Point i has its first coordinate between i / n and (i + 1) / n, and a point of the Sobol sequence as its
    other k. Scrambling that first coordinate and then sorting by it is the same as shuffling the sequence,
    which needs no sort and serves any n. When n is a power of two, the set is a scrambled net.
    """

    def __init__(self, n: int, most_uniforms: int) -> None:
        self.n, self._bits = n, sequence_bits(n)
        self._sobol = spanned(direction_numbers(most_uniforms, self._bits))

    def draw(self, key: np.ndarray, step: int, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The first coordinate, and the others as (coordinate, point). Those are never 0 or 1."""
        places = np.arange((1 + k) * WORDS_PER_COORDINATE, dtype=np.uint32)
        words = random_words(list(key), step, places).reshape(1 + k, -1).T
        own, others = words[:, :1], words[:, 1:, None]
        strata = np.arange(self.n, dtype=np.uint32)
        first = (strata + (place_in_stratum(strata, own[-1]) + 0.5) * 2.0**-31) / self.n
        digits = scrambled(self._sobol[:k].take(shuffled(strata, self._bits, own), axis=1), others)
        return first, digits * 2.0**-32 + ((others[-1] >> 12) + 0.5) * 2.0**-52
