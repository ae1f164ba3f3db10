"""What the exact filters share: their inputs, results and errors, and the sum for the asymptotic variance."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pfcore.compiler.functionals import Functional
from pfcore.errors import PfcoreError

# The inputs and results of an exact filter, and the errors that it may raise.

Arrays: TypeAlias = dict[str, np.ndarray]

ROUNDING = 1e-12
"""The share of a value's size that is allowed for the rounding errors of a whole recursion."""


class Exact(NamedTuple):
    """The filter on one record. Arrays are (time, functional), and `log_predictive` is (time,)."""

    expectation: np.ndarray
    posterior_sd: np.ndarray
    error_bound: np.ndarray
    log_predictive: np.ndarray
    log_likelihood_error_bound: float
    #: Further variables of reference.zarr, by name.
    more: Mapping[str, np.ndarray] = {}

    def having(self, **more: np.ndarray) -> "Exact":
        return self._replace(more={**self.more, **more})

    def variables(self) -> dict[str, Any]:
        values = self._asdict()
        return dict(values.pop("more")) | values


class Wanted(NamedTuple):
    """The quantities to compute in addition to the filter itself."""

    #: The kinds of importance weights whose constants and conditions are needed.
    weights: tuple[str, ...] = ("bootstrap",)
    smoothed: bool = False


class Task(NamedTuple):
    """A part of one record's reference."""

    stage: str
    #: Rough CPU time, by a model and not by the clock.
    seconds: float
    #: For a pool: which of its rival filters, and which of that one's runs.
    rival: int = 0
    runs: range = range(0)


class Unresolved(PfcoreError):
    """The method applies to the model, but cannot represent its filter on this record."""


class Impossible(PfcoreError):
    def __init__(self, time: int) -> None:
        super().__init__(
            f"the observation at time {time} has probability zero under the model, so there is no exact "
            "filter from there on; check the value, mark it as missing, or widen the model's noise"
        )
        self.time = time


def rounding(expectation: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return ROUNDING * (np.abs(expectation) + sd)


def log_rounding(log_predictive: np.ndarray) -> float:
    """The rounding error of a log-likelihood."""
    return float(ROUNDING * (np.abs(log_predictive) + 1).sum())


def weighted_moments(
    functional: Functional, x: Sequence[np.ndarray], weights: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """Return the mean, the standard deviation and the centred values, under weights that sum to one."""
    values = functional(x)
    undefined = ~np.isfinite(values)
    if weights[undefined].sum() > ROUNDING:
        place = ", ".join(f"{component[np.argmax(weights * undefined)]:.6g}" for component in x)
        raise PfcoreError(
            f'functionals: "{functional.text:.80}" is not finite at x = {place}, where the filter has mass'
        )
    # Measured from one of its own values, a constant has a spread of exactly zero.
    origin = values[np.argmax(weights)]
    centred = np.where(undefined, 0.0, values - origin)
    shift = weights @ centred
    centred -= shift
    return origin + shift, np.sqrt((weights * centred) @ centred), centred


# The backward sweep that sums the bootstrap filter's asymptotic variance, for all times at once.
#
#     sigma_t^2 = sum over s <= t of eta_s[(Q_{s,t}(phi - pi_t phi))^2]
#
# Each t opens a sum when the sweep reaches it, and the sum closes once its terms have died away. A filter
# that forgets therefore keeps a bounded number open, and the cost is linear in the length of the record.

Sums: TypeAlias = tuple[np.ndarray, ...]
"""The state that the unfinished sums carry backwards. The first axis of each array indexes the sums."""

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
