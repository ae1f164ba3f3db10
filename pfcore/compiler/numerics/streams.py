"""Seed the random streams. A stream consists of LANES generators of the SFC64 kind that run side by side.

A key becomes the three free words of each generator by a one-to-one map. SFC64's step is one-to-one too,
and its fourth word counts the steps. So two keys, or two lanes, never reach the same state. The blocks of a
large filter start their counts 2^48 apart, so they never do either.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from pfcore.compiler.llvm.memory import LANES

STREAM_WORDS = 4 * LANES


class Purpose(IntEnum):
    FILTER = 0
    SIMULATION = 1
    RESAMPLING = 2
    SMOOTHING = 3


def _scrambled(word: Any) -> Any:
    """SplitMix64's output function."""
    word = word + 0x9E3779B97F4A7C15
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9
    word = (word ^ (word >> 27)) * 0x94D049BB133111EB
    return word ^ (word >> 31)


def first_words(seed: Any, record_and_n: Any, replication_and_use: Any, block: Any, lanes: Any) -> list[Any]:
    """The four words that each lane starts with, for arrays of uint64 and registers of 64 bits alike."""
    a, b, c = seed + block * 0xD1B54A32D192ED03, record_and_n, replication_and_use | lanes
    for _ in range(3):
        a = _scrambled(a + c)
        b = _scrambled(b + a)
        c = _scrambled(c + b)
    return [a, b, c, (block << 48) + 1]


def start_streams(
    purpose: Purpose,
    seed: int,
    record: int = 0,
    n_particles: int = 0,
    replications: Sequence[int] | np.ndarray = (0,),
    n_blocks: int = 1,
) -> np.ndarray:
    """States (replication and block, word, lane).

    `record` and `n_particles` fit 32 bits, a replication 48, and a block 16.
    """
    block = np.tile(np.arange(n_blocks, dtype=np.uint64), len(replications))[:, None]
    runs = np.asarray(replications, np.uint64).repeat(n_blocks)[:, None] << 16 | purpose.value << 8
    key = np.uint64(seed), np.uint64(int(record) << 32 | int(n_particles))
    return np.stack(
        np.broadcast_arrays(*first_words(*key, runs, block, np.arange(LANES, dtype=np.uint64))), axis=1
    )
