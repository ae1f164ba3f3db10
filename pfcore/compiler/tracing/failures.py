"""A draw that breaks a requirement is a NaN. Its spare bits hold the requirement and the number at fault."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfcore.dispatch import shown_in

QUIET_NAN, DROPPED_BITS, CODE_SHIFT, LARGEST_CODE = 0x7FF8 << 48, 26, 38, 2**13 - 1
_SEPARATOR = "\x1e"


def failure(code: Any, value: Any) -> Any:
    bits = np.asarray(value, np.float64).view(np.uint64) >> np.uint64(DROPPED_BITS)
    code = np.asarray(code).astype(np.uint64) << np.uint64(CODE_SHIFT)
    return np.asarray(bits | code | np.uint64(QUIET_NAN)).view(np.float64)


def with_causes(problem: str, causes: Sequence[str]) -> str:
    """A problem that `fill_in` replaces by the cause that a failed draw names. Codes count from 1."""
    return _SEPARATOR.join([problem, *causes])


def fill_in(problem: str, value: Any) -> str:
    """The problem in words."""
    problem, *causes = problem.split(_SEPARATOR)
    bits = int(np.float64(value).view(np.uint64))
    if np.isnan(value) and 0 < (code := bits >> CODE_SHIFT & LARGEST_CODE) <= len(causes):
        problem, value = causes[code - 1], np.uint64(bits % 2**CODE_SHIFT << DROPPED_BITS).view(np.float64)
    return shown_in(problem, value)
