"""Resampling schemes, as routines of one signature:

    scheme(n_from, n_to, weights, total, stream, scratch, parents) -> the number of offspring

A scheme writes each offspring's parent, and may overwrite `weights` and `scratch`. `total` is the sum of
the first `n_from` weights, and is positive. No particle of weight zero has offspring.
"""

import math
from importlib import import_module
from typing import Any

import numpy as np

from pfcore.compiler.llvm.memory import aligned_zeros, padded
from pfcore.compiler.numerics.streams import Purpose, start_streams

COMPILED_SCHEMES = (
    "multinomial", "stratified", "systematic", "residual", "tree", "deterministic", "branching", "ssp",
    "killing",
)  # fmt: skip
"""The schemes that have machine code. Any other scheme runs in NumPy."""


def scheme_routine(name: str) -> Any:
    """The schemes are imported only to run them, since LLVM is slow to load."""
    return getattr(import_module(f"{__name__}.schemes"), name)


def capacity(scheme: str, n_particles: int) -> int:
    """Return enough room for the offspring.

    Branching exceeds N + 10 sqrt(N) + 64 with probability below 1e-21.
    """
    return padded(n_particles + (10 * math.isqrt(n_particles) + 74 if scheme == "branching" else 0))


def draw_parents(weights: np.ndarray, scheme: str, seed: int) -> np.ndarray:
    """Resample outside a filter. The weights are finite, none is negative, and not all are zero."""
    n = len(weights)
    room = capacity(scheme, n)
    relative, scratch, parents = aligned_zeros(room), aligned_zeros(room), aligned_zeros(room, dtype=np.int32)
    relative[:n] = weights / weights.max()
    stream = start_streams(Purpose.RESAMPLING, seed, n_particles=n)
    count = scheme_routine(scheme)(n, n, relative, relative.sum(), stream, scratch, parents)
    return parents[: int(count)].astype(np.intp)
