"""What every exact filter is asked for, what it returns, and the ways in which one can fail."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.errors import PfcoreError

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
    """What to compute beside the filter."""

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
    """The method applies to the model, but cannot hold its filter on this record."""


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
    """The mean, the sd, and the values less their mean, under weights that sum to one."""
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
