"""Owen's scramble by hashing. Each function takes arrays of uint32 and registers of 32 bits alike."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from pfcore.compiler.numerics.streams import Purpose, start_streams

Word: TypeAlias = Any

WORDS_PER_COORDINATE = 5
"""Four key the coordinate's scramble, and the last its digits beyond those that the scramble gives."""

WORDS_PER_RUN = 3


def run_keys(seed: int, record: int, n_particles: int, replications: np.ndarray) -> np.ndarray:
    """(replication, word): all the randomness of each run."""
    streams = start_streams(Purpose.FILTER, seed, record, n_particles, replications)
    return streams[:, :WORDS_PER_RUN, 0].astype(np.uint32)


def mixed(x: Word) -> Word:
    """A one-to-one hash, with the constants of Wellons's lowbias32."""
    x = (x ^ (x >> 16)) * 0x7FEB352D
    x = (x ^ (x >> 15)) * 0x846CA68B
    return x ^ (x >> 16)


def random_words(key: Sequence[Word], step: Word, places: Word) -> Word:
    """The words at these places among those that scramble a step's points."""
    return mixed(mixed((mixed(places + key[0]) + step) ^ key[1]) + key[2])


def reversed_bits(x: Word) -> Word:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def scrambled(digits: Word, words: Sequence[Word]) -> Word:
    """Flip each binary digit, or not, by a hash of the digits before it.

    `digits` has the first digit in its lowest bit, and the result has it in its highest. Sums and products
    carry upwards only, which is all that nesting needs (Laine and Karras). A random odd factor and a random
    term give any two points the joint law that they have under Owen's scramble, and so any mean its variance.
    The rest breaks up the linear structure, which would leave the error with heavy tails.
    """
    for factor, term, even in ((words[0], words[1], 0x9E3779B6), (words[2], words[3], 0x85EBCA6A)):
        digits = digits * (factor | 1) + term
        digits = digits ^ (digits * even)
    return reversed_bits(digits)


def shuffled(places: Word, bits: Word, words: Sequence[Word]) -> Word:
    """A nested permutation of the numbers below 2^bits: it maps each aligned block onto another."""
    return scrambled(reversed_bits(places << (32 - bits)), words) >> (32 - bits)


def place_in_stratum(strata: Word, word: Word) -> Word:
    """31 random bits for each stratum."""
    return mixed(strata + word) >> 1
