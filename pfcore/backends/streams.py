"""NumPy generators, keyed as the compiled streams are: by the seed, the record, N and the replication."""

from enum import IntEnum

import numpy as np


class Use(IntEnum):
    FILTER = 0
    SIMULATION = 1
    RESAMPLING = 2
    PROBE = 3
    PLAIN_SEED = 4
    SMOOTHING = 5
    TRAJECTORY = 6


def generator(
    use: Use, seed: int, record: int = 0, n_particles: int = 0, replication: int = 0
) -> np.random.Generator:
    key = int(use), int(record), int(n_particles), int(replication)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(int(seed), spawn_key=key)))


def plain_seeds(seed: int, record: int, n_particles: int, replications: np.ndarray) -> list[int]:
    """Integers below 2^32, for code with a generator of its own. No two replications of a cell share one."""
    offset = int(generator(Use.PLAIN_SEED, seed, record, n_particles).integers(2**32))
    return [(offset + 0x9E3779B1 * int(index)) % 2**32 for index in replications]
