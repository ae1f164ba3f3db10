"""Resampling outside a filter."""

import numpy as np

from pfcore.compiler.kernels.resampling import scheme_routine
from pfcore.compiler.kernels.workspace import capacity
from pfcore.compiler.llvm.memory import aligned_zeros
from pfcore.compiler.numerics.streams import Purpose, start_streams


def draw_parents(weights: np.ndarray, scheme: str, seed: int) -> np.ndarray:
    """For finite weights, none negative and not all zero."""
    n = len(weights)
    room = capacity(scheme, n)
    relative, scratch, parents = aligned_zeros(room), aligned_zeros(room), aligned_zeros(room, dtype=np.int32)
    relative[:n] = weights / weights.max()
    stream = start_streams(Purpose.RESAMPLING, seed, n_particles=n)
    count = scheme_routine(scheme)(n, n, relative, relative.sum(), stream, scratch, parents)
    return parents[: int(count)].astype(np.intp)
