"""The memory of a running filter, and how a large cloud is cut into blocks."""

import math
from typing import NamedTuple

import numpy as np

from pfcore.compiler.kernels.program import Program
from pfcore.compiler.llvm.memory import aligned_zeros, padded

LARGEST_IN_ONE_PIECE = 2**15
_SMALLEST_BLOCK, _LARGEST_BLOCK, _USUAL_BLOCKS = 2**12, 2**15, 128
"""These four decide the random streams. Changing one means a new STREAM_VERSION."""

_BARRIER_COUNTERS = 48

_USUAL_GROWTH, _MOST_GROWTH = 64, 2**28
"""The rows that a growing array is expected to touch, and the numbers for which it reserves addresses."""

Arrays = dict[str, np.ndarray | int | float]


def capacity(scheme: str, n_particles: int) -> int:
    """The length of a row. A branching population passes N + 10 sqrt(N) + 64 with probability below 1e-21."""
    return padded(n_particles + (10 * math.isqrt(n_particles) + 74 if scheme == "branching" else 0))


def particle_arrays(program: Program, room: int, mixes: bool) -> Arrays:
    arrays: Arrays = {
        name: aligned_zeros(count, room, dtype=kind)
        for name, (count, kind) in _rows(program, mixes, max(_USUAL_GROWTH, _MOST_GROWTH // room)).items()
    }
    for part in program.parts:
        arrays |= {name: np.zeros(size, kind) for name, (size, kind) in part.arrays.items()} | dict(
            part.numbers
        )
    return arrays


def bytes_per_particle(program: Program, mixes: bool) -> int:
    return sum(
        count * np.dtype(kind).itemsize for count, kind in _rows(program, mixes, _USUAL_GROWTH).values()
    )


def _rows(program: Program, mixes: bool, growth: int) -> dict[str, tuple[int, str]]:
    rows = {"clouds": (2 * program.n_rows, "f8"), "weights": (1, "f8"), "parents": (1, "i4")}
    rows["mixed"] = int(mixes), "i4"
    for part in program.parts:
        rows |= part.rows
        rows |= {name: (min(rows[name][0], growth), rows[name][1]) for name in part.grows}
    return rows


class Blocks(NamedTuple):
    size: int
    number: int

    @classmethod
    def of(cls, scheme: str, n_particles: int) -> "Blocks":
        room = capacity(scheme, n_particles)
        if n_particles <= LARGEST_IN_ONE_PIECE:
            return cls(room, 1)
        size = 1 << ((n_particles - 1) // _USUAL_BLOCKS).bit_length()
        size = min(max(size, _SMALLEST_BLOCK), _LARGEST_BLOCK)
        return cls(size, math.ceil((room if scheme == "branching" else n_particles) / size))

    def shared_arrays(self, n_sums: int, n_threads: int) -> Arrays:
        """What the threads tell each other."""
        if self.number == 1:
            return {"n_blocks": 1}
        return {
            "n_blocks": self.number,
            "block_size": self.size,
            "n_threads": n_threads,
            "counters": aligned_zeros(_BARRIER_COUNTERS, dtype=np.int64),
            "result": np.zeros(1),
            "block_sums": np.zeros((self.number, n_sums)),
            "block_starts": np.zeros(self.number + 1, np.int64),
            **{f"block_{name}": np.zeros(self.number) for name in ("maxima", "totals", "offsets")},
        }

    def own_arrays(self) -> Arrays:
        """Where one thread resamples a block."""
        if self.number == 1:
            return {}
        return {
            "own_weights": aligned_zeros(padded(self.size)),
            "own_points": aligned_zeros(padded(2 * self.size)),
            "own_parents": aligned_zeros(padded(2 * self.size), dtype=np.int32),
        }

    @property
    def bytes_per_thread(self) -> int:
        return 0 if self.number == 1 else 32 * self.size
