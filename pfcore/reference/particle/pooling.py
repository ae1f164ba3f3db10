"""From independent runs to their mean, with a 99.9% interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.errors import CollapsedPoolError, PfcoreError
from pfcore.reference.quadrature import log_sum
from pfcore.reference.result import Exact, rounding

_CONFIDENCE = 0.999


class PooledRuns(NamedTuple):
    """Some runs of one filter. The first axis of each array is the run."""

    estimate: np.ndarray
    log_predictive: np.ndarray
    survived: np.ndarray


def joined(samples: Sequence[PooledRuns]) -> PooledRuns:
    return PooledRuns(*map(np.concatenate, zip(*samples, strict=True)))


def mean_and_bound(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import stdtrit

    count = len(values)
    with np.errstate(all="ignore"):
        standard_error = values.std(axis=0, ddof=1) / np.sqrt(count)
        return values.mean(axis=0), stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * standard_error


def survivors(sample: PooledRuns, n_particles: int) -> np.ndarray:
    """The estimates of the runs that did not collapse."""
    runs, count = len(sample.survived), sample.survived.sum()
    if count < max(runs / 2, 2):
        raise CollapsedPoolError(
            f"reference: {runs - count} of its {runs} runs collapsed, each with "
            f"{n_particles} particles; check that the model can explain the record"
        )
    return sample.estimate[sample.survived]


def pooled_filter(sample: PooledRuns, n_particles: int, functionals: Sequence[str]) -> Exact:
    """The runs estimate the functionals and any further quantities, and then the squares of them all."""
    halves = np.split(survivors(sample, n_particles), 2, axis=2)
    values, squared = (half[..., : len(functionals)] for half in halves)
    mean, bound = mean_and_bound(values)
    if not (finite := np.isfinite(mean).all(axis=0)).all():
        text = functionals[finite.argmin()]
        raise PfcoreError(f'functionals: "{text:.80}" is not finite where the filter has mass')
    sd = np.sqrt(np.maximum(squared.mean(axis=0) - mean * mean, 0.0))
    # It is the likelihood of the record so far that a run estimates without bias, and zero if it collapsed.
    so_far = np.fmax(np.cumsum(sample.log_predictive, axis=1), -np.inf)
    log_mean = log_sum(so_far, axis=0) - np.log(len(so_far))
    relative = mean_and_bound(np.exp(so_far[:, -1] - log_mean[-1]))[1]
    log_bound = -np.log1p(-relative) if relative < 1 else np.inf
    return Exact(mean, sd, bound + rounding(mean, sd), np.diff(log_mean, prepend=0.0), log_bound)


def with_euler_bias(fine: Exact, coarse: Exact, ratio: float) -> Exact:
    """Euler's bias is proportional to the step, so a pool on steps `ratio` times as long measures it."""
    bias = np.abs(fine.expectation - coarse.expectation) / (ratio - 1)
    log_bias = abs(fine.log_predictive.sum() - coarse.log_predictive.sum()) / (ratio - 1)
    # The gap between two Euler schemes on one path is itself random, and may be small by chance.
    return fine._replace(
        error_bound=fine.error_bound + 2 * np.maximum(bias, bias.mean(axis=0)),
        log_likelihood_error_bound=fine.log_likelihood_error_bound + 2 * log_bias,
    )


def without_bounds(result: Exact) -> Exact:
    """The same estimates, with no claim about their errors."""
    bounds = {name: np.full_like(old, np.inf) for name, old in result.more.items() if name.endswith("_bound")}
    unbounded = np.full_like(result.error_bound, np.inf)
    return result._replace(error_bound=unbounded, log_likelihood_error_bound=np.inf).having(**bounds)


def least_variable(pilots: Sequence[PooledRuns], functionals: int) -> int:
    """Which filter has the least variance over time, for the functional at which it does worst."""
    with np.errstate(all="ignore"):
        variances = np.array([pilot.estimate.var(axis=0).mean(axis=0) for pilot in pilots])
        variances = variances[:, :functionals]
        variances[np.isnan(variances)] = np.inf
        excess = np.nan_to_num(variances / variances.min(axis=0), nan=1.0)
    return int(excess.max(axis=1).argmin())
