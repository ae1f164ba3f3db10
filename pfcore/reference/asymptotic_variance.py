"""The backward sweep that sums the bootstrap filter's asymptotic variance, for all times at once.

    sigma_t^2 = sum over s <= t of eta_s[(Q_{s,t}(phi - pi_t phi))^2]

Each t opens a sum when the sweep reaches it, and the sum closes once its terms have died away. A filter
that forgets therefore keeps a bounded number open, and the cost is linear in the length of the record.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Sums: TypeAlias = tuple[np.ndarray, ...]
"""What the open sums carry backwards. The first axis of each array is the sum."""

MAX_LAG = 2500
_NEGLIGIBLE = 1e-14


def sweep_backwards(
    shape: tuple[int, int],
    opening: Callable[[int], Sums],
    terms: Callable[[int, np.ndarray, Sums], np.ndarray],
    step_back: Callable[[int, Sums], Sums],
) -> np.ndarray:
    """The variances, (time, functional), with times counted from 0.

    `opening(s)` starts the sum for t = s, `terms(s, times, sums)` gives each open sum's term, and
    `step_back(s, sums)` carries them to s - 1. A filter that remembers further back than MAX_LAG would
    cost the square of the record's length: it gets NaN after that many steps.
    """
    variance = np.zeros(shape)
    times = np.zeros(0, int)
    sums: Sums = ()
    s = shape[0] - 1
    while s >= 0:
        opened = opening(s)
        sums = tuple(map(np.concatenate, zip(sums, opened, strict=True))) if len(times) else opened
        times = np.append(times, s)
        with np.errstate(over="ignore", invalid="ignore"):
            latest = terms(s, times, sums)
            variance[times] += latest
        still_open = (np.abs(latest) > _NEGLIGIBLE * variance[times]).any(axis=1)
        times, sums = times[still_open], tuple(part[still_open] for part in sums)
        if len(times) and times[0] - s >= MAX_LAG and s:
            variance[: times[0] + 1] = np.nan
            variance[:MAX_LAG], times, s = 0.0, times[:0], MAX_LAG
        elif len(times) and s:
            sums = step_back(s, sums)
        s -= 1
    return variance
