"""Accumulate the statistics of a cell's replications in constant memory."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from pfcore.analysis.statistics import sums
from pfcore.analysis.statistics.errors import estimate_sums
from pfcore.analysis.statistics.sums import CentralMoments, ExponentialSums, Sample
from pfcore.analysis.statistics.truth import Truth
from pfcore.errors import PfcoreError
from pfcore.variables import Status

# The spread and the mean of the likelihood estimates, and what they mean for particle MCMC.

FEWEST_CARRIERS = 5  # if fewer runs carry the mean likelihood, they say nothing of its standard error
ACCEPTANCE_RUNS = 4096  # the first replications, whose likelihoods are kept for the acceptance rate
TERM_RUNS = 256  # with more runs than these, the variance of their totals is precise enough
_FEWEST_TERM_RUNS, _SHORTEST_LAG = 12, 8


def likelihood_sums(log_likelihood: np.ndarray, ok: np.ndarray, positions: np.ndarray) -> dict[str, Any]:
    kept = positions < ACCEPTANCE_RUNS
    return {
        "first_likelihoods": Sample(positions[kept], np.where(ok, log_likelihood, -np.inf)[kept]),
        "log_likelihood": CentralMoments.of(log_likelihood[ok]),
        "likelihood": ExponentialSums.of(log_likelihood[ok]),
    }


@np.errstate(all="ignore")
def acceptance_rate(log_likelihoods: np.ndarray) -> tuple[float, float]:
    """E min(w, w') / E w for independent likelihood estimates w and w', and its jackknife standard error.

    It is the rate at which a stationary pseudo-marginal chain accepts a fresh estimate at its own point.
    Unlike the variance of the log-likelihood, it hardly changes with a few runs that fall far below the rest.
    Both are NaN if so few runs carry the mean that the sample would overstate the rate.
    """
    n = len(log_likelihoods)
    w = np.sort(np.exp(log_likelihoods - log_likelihoods.max(initial=-np.inf)))
    total = w.sum()
    if n < 3 or not total**2 / (w @ w) > min(FEWEST_CARRIERS, n / 2):
        return np.nan, np.nan
    # For each run, the sum of its minima with all the others.
    minima = np.cumsum(w) - w + w * np.arange(n - 1, -1, -1)
    without_each = (minima.sum() - 2 * minima) / ((n - 2) * (total - w))
    return float(minima.sum() / ((n - 1) * total)), float(np.sqrt((n - 1) * without_each.var()))


def likelihood_results(sums: dict[str, Any], replications: int, exact: float) -> dict[str, Any]:
    """Summarise the likelihood estimates.

    A collapsed run estimates the likelihood as zero, which counts in the mean but leaves the log without
    moments.
    """
    logs, likelihood, n = sums["log_likelihood"], sums["likelihood"], np.float64(replications)
    total, squares = likelihood.sums
    found = {
        "log_mean_likelihood": likelihood.largest + np.log(total / n),
        "log_mean_likelihood_se": np.sqrt(np.maximum(n * squares / total**2 - 1, 0) / (n - 1)),
    }
    rate, se = acceptance_rate(sums["first_likelihoods"].values)
    found |= {"pseudo_marginal_acceptance": rate, "pseudo_marginal_acceptance_se": se}
    if not total**2 / squares > min(FEWEST_CARRIERS, n / 2):
        found["log_mean_likelihood_se"] = np.nan
    if logs.sums[0] < n:
        return found
    variance = logs.sums[2] / (n - 1)
    excess = logs.sums[4] / n - variance**2 * (n - 3) / (n - 1)
    found |= {
        "log_likelihood_variance": variance,
        "log_likelihood_variance_se": np.sqrt(excess / n),
        "log_likelihood_bias": logs.mean - exact,
        "log_likelihood_bias_se": np.sqrt(variance / n) if np.isfinite(exact) else np.nan,
    }
    if "terms" in sums and len(terms := sums["terms"].values) == replications:
        found |= variance_from_terms(terms)
    return found


@np.errstate(all="ignore")
def variance_from_terms(terms: np.ndarray) -> dict[str, Any]:
    """Estimate the variance of the log-likelihood from its terms (run, time), if that beats using the totals.

    The variance of a total is the sum of all covariances between its terms. A filter forgets its errors, so
    those between distant rows are zero, and to estimate them only adds noise. On a long record, leaving them
    out is worth ten times as many runs. Nothing is left out if the runs show a long memory.
    """
    runs, times = terms.shape
    if runs < _FEWEST_TERM_RUNS or not np.isfinite(terms).all():
        return {}
    centred = (terms - terms.mean(axis=0)) * np.sqrt(runs / (runs - 1))
    variances = (centred**2).mean(axis=0)

    def parts(lag: int) -> np.ndarray:
        return centred * _window_sums(centred, lag)

    def chance(lag: int, memory: int) -> float:
        """The variance of one run's sum of parts, for normal terms that are independent beyond `memory`."""
        inflation = max(parts(memory).sum() / runs / variances.sum(), 1) ** 2
        return float(2 * inflation * variances @ _window_sums(variances, lag))

    def misses_some(lag: int, longer: int) -> bool:
        # The runs' own spread would not do as a yardstick, since a long memory widens that too.
        more = (parts(longer) - parts(lag)).sum() / runs
        return bool(abs(more) > 3 * np.sqrt((chance(longer, lag) - chance(lag, lag)) / (runs - 1)))

    # The fewer independent stretches a record has, the more a run's sum of squares varies.
    squares = (centred**2).sum(axis=1)
    memory = times * squares.var(ddof=1) / (2 * squares.mean() ** 2)
    lags = [_SHORTEST_LAG << power for power in range((times // (4 * _SHORTEST_LAG)).bit_length())]
    lag = next(
        (
            lag
            for lag in lags
            if lag >= 2 * memory
            and not any(misses_some(lag, other) for other in (*lags, times) if other > lag)
        ),
        times,
    )
    by_time = parts(lag)
    found = {
        "log_likelihood_by_time": terms.mean(axis=0),
        "log_likelihood_variance_by_time": by_time.mean(axis=0),
    }
    if lag == times or not (scores := by_time.sum(axis=1)).mean() > 0:
        return found
    return found | {
        "log_likelihood_lag": lag,
        "log_likelihood_variance": scores.mean(),
        "log_likelihood_variance_se": np.sqrt(max(scores.var(ddof=1), chance(lag, lag)) / (runs - 1)),
    }


def _window_sums(values: np.ndarray, lag: int) -> np.ndarray:
    """Sum the values that are at most `lag` steps away from each time. Time is the last axis."""
    totals, rows = np.insert(values.cumsum(axis=-1), 0, 0, axis=-1), np.arange(values.shape[-1])
    return totals[..., np.minimum(rows + lag + 1, len(rows))] - totals[..., np.maximum(rows - lag, 0)]


# All that the summary needs of one cell's replications, in a size that does not grow with their number.
#
# A cell is one record, filter and particle count. `accumulate` reduces any block of its replications, and
# `merge` joins the results. Sums round differently in another order, so whoever wants the same bits twice
# must cut the same blocks and merge them in the same order.

#: The variables of the replications that are read. Only `status` must be there.
READ = (
    "estimate",
    "estimate_variance",
    "log_likelihood",
    "log_predictive",
    "redraws",
    "exhausted",
    "ess",
    "status",
)

#: Each statistic by its name, as one of the classes in `sums`.
Accumulator = dict[str, Any]


@np.errstate(all="ignore")
def accumulate(values: Mapping[str, np.ndarray], positions: np.ndarray, truth: Truth | None) -> Accumulator:
    """Reduce a block of replications to an accumulator. `positions` gives their indices in the cell, from 0.

    `truth` is needed only with `estimate`.
    """
    status = values["status"]
    ok = status == Status.OK
    if not (ok | (status == Status.COLLAPSED)).all():
        raise PfcoreError("replications are pending")
    accumulator: Accumulator = {"collapsed": sums.Mean.of(~ok), **_run_sums(values, ok)}
    if "log_likelihood" in values:
        accumulator |= likelihood_sums(values["log_likelihood"], ok, np.asarray(positions))
    if "log_predictive" in values:
        kept = np.asarray(positions) < TERM_RUNS
        accumulator["terms"] = sums.Sample(np.asarray(positions)[kept], values["log_predictive"][kept])
    if "estimate" in values:
        assert truth is not None
        rows = slice(None) if ok.all() else ok
        variances = values["estimate_variance"][rows] if "estimate_variance" in values else None
        accumulator |= estimate_sums(values["estimate"][rows], variances, np.asarray(positions)[rows], truth)
    return accumulator


@np.errstate(all="ignore")
def merge(accumulators: Iterable[Accumulator]) -> Accumulator:
    """Join accumulators of one cell, from left to right. None of them is changed."""
    return reduce(lambda left, right: {name: left[name].merge(right[name]) for name in left}, accumulators)


def replication_count(accumulator: Accumulator) -> int:
    return int(accumulator["collapsed"].n)


def to_arrays(accumulator: Accumulator) -> dict[str, np.ndarray]:
    """Convert an accumulator to named numeric arrays, in the form that `numpy.savez` takes."""
    return {
        f"{name}.{type(statistic).__name__}.{field}": np.asarray(array)
        for name, statistic in accumulator.items()
        for field, array in statistic._asdict().items()
    }


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Accumulator:
    fields: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for key, array in arrays.items():
        name, kind, field = key.split(".")
        fields.setdefault((name, kind), {})[field] = array
    return {name: getattr(sums, kind)(**parts) for (name, kind), parts in fields.items()}


def _run_sums(values: Mapping[str, np.ndarray], ok: np.ndarray) -> dict[str, Any]:
    """How often the filter intervenes or runs out of redraws, and its effective sample size."""
    found = {}
    if "redraws" in values:
        intervened = values["redraws"] > 0
        found["interventions_by_time"] = sums.Mean.of(intervened)
        found["interventions"] = sums.Mean.of(intervened.sum(axis=1))
        found["redraws"] = sums.Mean.of(values["redraws"].sum(axis=1, dtype=np.int64))
    if "exhausted" in values:
        found["exhausted"] = sums.Mean.of(values["exhausted"])
    if "ess" in values:
        found["ess"] = sums.Mean.of(values["ess"][ok])
    return found


def run_results(cell: Accumulator) -> dict[str, Any]:
    collapsed = cell["collapsed"]
    found = {"replications": collapsed.n, "collapsed": np.rint(collapsed.n * collapsed.mean)}
    for name in ("interventions", "redraws", "exhausted"):
        if name in cell:
            found |= cell[name].named(name)
    if "interventions_by_time" in cell:
        found["interventions_by_time"] = cell["interventions_by_time"].value
    if "ess" in cell:
        found |= {"ess_by_time": cell["ess"].value, "smallest_ess": cell["ess"].value.min()}
    return found
