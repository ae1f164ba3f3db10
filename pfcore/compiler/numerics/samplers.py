"""The draws that are no formula in a few variates.

Each is a function of one uniform and its parameters, lane by lane. It gives NaN for invalid parameters,
and ends on any input: the lanes past the last particle hold anything.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import aligned_zeros, padded
from pfcore.compiler.llvm.registers import Register
from pfcore.compiler.llvm.routine import Count, Reals, Routine, outlined
from pfcore.compiler.numerics.counts import binomial, poisson
from pfcore.compiler.numerics.rejection import gamma, von_mises

_SAMPLERS = {sampler.__name__: outlined(sampler) for sampler in (binomial, poisson, gamma, von_mises)}


def sample(name: str, arguments: Sequence[Register]) -> Register:
    """The instructions for a draw, from its uniform and its parameters."""
    return _SAMPLERS[name](*arguments)


def draw(name: str, uniforms: ArrayLike, *parameters: ArrayLike) -> np.ndarray:
    """The same draws from Python, on numbers or arrays that broadcast."""
    arrays = np.broadcast_arrays(uniforms, *parameters)
    size = arrays[0].size
    rows = aligned_zeros(len(arrays), padded(size))
    rows[:, :size] = [array.ravel() for array in arrays]
    _over_rows(name, len(arrays))(size, rows.shape[1], rows)
    return rows[0, :size].reshape(arrays[0].shape)


@functools.cache
def _over_rows(name: str, count: int) -> Routine:
    def draw_rows(code: Code, size: Count, stride: Count, rows: Reals) -> None:
        with code.loop(size) as i:
            rows[i] = sample(name, [rows.load(i + stride * k) for k in range(count)])

    return Routine(draw_rows)
