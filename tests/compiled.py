"""Expressions as compiled functions of NumPy arrays."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pfcore.compiler.llvm.memory import aligned_zeros, padded
from pfcore.compiler.numerics.streams import Purpose, start_streams
from pfcore.compiler.simd.passes import compile_pass
from pfcore.compiler.simd.plans import plan_pass, row
from pfcore.compiler.tracing.graph import Expr, Value, substitute

_CHUNK = 8192


def compile_function(values: Iterable[Value], symbols: Sequence[Expr]) -> Callable[..., list[np.ndarray]]:
    """A function of one array for each symbol. They broadcast, and it returns an array for each value.

    Values that hold noise are drawn from the stream of the function's `seed`.
    """
    outputs = substitute(values, {symbol: row(number) for number, symbol in enumerate(symbols)})
    routine = compile_pass(plan_pass(dict(enumerate(outputs))))

    def function(*arrays: Any, seed: int = 0) -> list[np.ndarray]:
        inputs = np.broadcast_arrays(*(np.asarray(array, np.float64) for array in arrays))
        results = np.empty((len(outputs), inputs[0].size))
        room = padded(min(_CHUNK, inputs[0].size))
        source, target, unused = (aligned_zeros(rows, room) for rows in (len(symbols), len(outputs), 1))
        stream, done = start_streams(Purpose.SIMULATION, seed), 0
        for chunk in np.nditer(
            inputs, ["external_loop", "buffered", "zerosize_ok"], buffersize=_CHUNK, order="C"
        ):
            parts = np.atleast_2d(chunk)
            source[:, : (n := parts.shape[1])] = parts
            routine(n, unused, np.empty(0, np.int32), source, target, unused, stream, unused)
            results[:, done : done + n] = target[:, :n]
            done += n
        return [result.reshape(inputs[0].shape) for result in results]

    return function
