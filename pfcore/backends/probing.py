"""A few steps of a model that has no graph, to learn its shape and its cost, and to meet its faults early."""

import hashlib
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pfcore.backends.faults import during
from pfcore.backends.state_space import StateSpace
from pfcore.backends.streams import Use, generator
from pfcore.models.purity import impure

_ROWS = 3
_SECONDS_PER_CALL = 4e-7
"""Python's time is reckoned by counting its calls, and not by the clock, so that a plan is repeatable."""


class Probe(NamedTuple):
    dimension: int
    #: Whether the transition left some component that varies a whole number.
    has_whole_numbers: bool
    #: Of what the model drew and computed. It changes with a data file that the model reads as it runs.
    digest: str
    #: Python's time for one row, and its further time for each particle.
    seconds: tuple[float, float]


def _results(
    space: StateSpace, n: int, mover: str, observer: str, can_observe: bool
) -> list[tuple[str, np.ndarray]]:
    """Each method's name and its result, over the first rows."""
    rng = generator(Use.PROBE, 0)
    results = [("initial", x := space.initial(n, rng))]
    for row, y in enumerate(space.record.observations[:_ROWS]):
        previous = np.full_like(x, np.nan)
        if space.rows.t[row] > 0:
            previous, x = x, space.transition(x, row, rng)
            results.append((mover, x))
        if can_observe and space.record.blank:
            y = space.observe(x, previous, row, rng)[:, 0]
            space.rows.y_previous[row + 1 : row + 2] = y
            results.append(("observe" if observer == "log_likelihood" else observer, y))
        if not np.isnan(y).all():
            results.append((observer, logs := space.log_likelihood(x, previous, y, row)))
            if not (logs > -math.inf).any():
                break
            # A filter asks nothing more of a particle that has no weight.
            x = x[:, np.where(logs > -math.inf, np.arange(n), logs.argmax())]
    return results


def _counted(call: Callable[[], Any]) -> tuple[Any, int]:
    calls = 0

    def count(frame: Any, event: str, _: Any) -> None:
        nonlocal calls
        calls += event in ("call", "c_call")

    earlier = sys.getprofile()
    sys.setprofile(count)
    try:
        return call(), calls
    finally:
        sys.setprofile(earlier if callable(earlier) else None)


def probe(space: StateSpace, name: str, mover: str, observer: str, can_observe: bool) -> Probe:
    """Refuses a method that gives other results on the same random numbers."""
    # The counts of particles are no likely dimension, so that a transposed array shows.
    with during(""):
        first = _results(space, 7, mover, observer, can_observe)
        second, few = _counted(lambda: _results(space, 7, mover, observer, can_observe))
        _, more = _counted(lambda: _results(space, 11, mover, observer, can_observe))
    digest = hashlib.sha256()
    for (method, one), (_, other) in zip(first, second, strict=False):
        if not np.allclose(one, other, rtol=1e-9, atol=0):
            raise impure(f"{name}.{method}")
        digest.update(" ".join(f"{value:.4e}" for value in one.flat).encode())
    rows = min(_ROWS, len(space.record))
    each = max(more - few, 0) / 4
    seconds = [_rounded(calls * _SECONDS_PER_CALL / rows) for calls in (max(few - 7 * each, 0), each)]
    moved = np.hstack([x for method, x in first if method in ("initial", mover)])
    return Probe(len(moved), holds_counts(moved), digest.hexdigest(), (seconds[0], seconds[1]))


def holds_counts(x: np.ndarray) -> bool:
    """Whether some component varies, and yet is always a whole number."""
    return bool(((x == np.rint(x)).all(axis=1) & (np.ptp(x, axis=1) > 0)).any())


def _rounded(seconds: float) -> float:
    """To a power of two, which the caches of libraries do not change."""
    return 2.0 ** round(math.log2(seconds)) if seconds else 0.0
