"""Combine the runs of a particle reference, and test whether the result can be trusted."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pfcore.errors import CollapsedPoolError, PfcoreError
from pfcore.models.record import Record
from pfcore.reference.quadrature import log_sum
from pfcore.reference.result import Exact, rounding

# Measure how surprising each observation of a record is under the model.
#
# A log predictive density has no scale of its own: it depends on the units, and on how noisy the model says
# that the row is. So it is compared with that of a plain forecast, which knows the record and not the model.
# If the model is right, any other forecast beats it by a factor of exp(s) with probability at most exp(-s),
# on one row or on a stretch of rows (Ville's inequality). That holds only roughly here, because the plain
# forecast takes its scale from the whole record.


class Stretch(NamedTuple):
    """Consecutive rows, counted from 0 and with both ends included, and the sum of some score over them."""

    total: float
    first: int
    last: int


def plain_forecast(record: Record) -> np.ndarray:
    """The log-density that a forecast without a model gives to each row. It is NaN for a missing row."""
    if record.clock is not None:
        # The log predictive of a diffusion is already measured from that of pure noise.
        return np.zeros(record.clock.n_reports)
    present = ~np.isnan(record.observations)
    total = np.zeros(len(record))
    for values, rows in zip(record.observations.T, present.T, strict=True):
        if rows.any():
            total[rows] += _channel_forecast(values[rows])
    return np.where(present.any(axis=1), total, np.nan)


@np.errstate(all="ignore")
def _channel_forecast(values: np.ndarray) -> np.ndarray:
    """A mixture of two heavy-tailed laws, one about the previous value and one about the median.

    Each has the weight that it has earned on the last few rows.
    """
    are_counts, centre = bool((values == np.round(values)).all()), np.median(values)
    about_previous = _log_student(np.diff(values, prepend=centre), are_counts)
    about_median = _log_student(values - centre, are_counts)
    lead = np.convolve(about_previous - about_median, [0, 1, 1, 1, 1])[: len(values)]
    weight = 1 / (1 + np.exp(-np.clip(lead, -3, 3)))
    return np.logaddexp(about_previous + np.log(weight), about_median + np.log1p(-weight))


def _log_student(errors: np.ndarray, are_counts: bool) -> np.ndarray:
    """Student's law with 2 degrees of freedom, scaled to the errors. For counts, the mass that rounds so."""
    sizes = np.abs(errors)
    scale = 1.2 * np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    log_density = -1.5 * np.log(2 + (sizes / scale) ** 2) - np.log(scale)
    if not are_counts:
        return log_density
    low, high = ((sizes + half) / np.hypot(np.sqrt(2) * scale, sizes + half) for half in (-0.5, 0.5))
    # Far out the difference cancels, and the density is as good.
    return np.where(high - low > 1e-9, np.log((high - low) / 2), log_density)


def surprise(log_predictive: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """Return how far each row's log predictive density falls below that of the plain forecast.

    The result is negative for most rows.

    A row that the model predicts as well as its better rows is never surprising, so that a constant left
    out of the likelihood does not make every row so.
    """
    observed = ~np.isnan(forecast)
    if not observed.any():
        return forecast
    return np.minimum(forecast, np.quantile(log_predictive[observed], 0.75)) - log_predictive


def heaviest_stretch(scores: np.ndarray) -> Stretch:
    """The consecutive rows whose scores have the largest sum. NaN counts as zero."""
    sums = np.concatenate([[0.0], np.cumsum(np.nan_to_num(scores, posinf=1e6, neginf=-1e6))])
    gains = sums[1:] - np.minimum.accumulate(sums[:-1])
    last = int(gains.argmax())
    return Stretch(float(gains[last]), last - int(sums[last::-1].argmin()), last)


# Average a pool's runs, with a 99.9% interval, and look for signs that all of them are wrong together.
#
# The spread of the runs cannot show an error that they all share. They share one when a part of the state
# space that no run has kept turns out to matter, because later observations favour it. No single sign shows
# every such case, so there are several. benchmarks/pool_reliability.py measures how often they are right.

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
    """Add Euler's bias to the bounds. It is proportional to the step, and `coarse` has longer steps."""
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
    """Choose the filter with the lowest variance over time, judging each by its worst functional."""
    with np.errstate(all="ignore"):
        variances = np.array([pilot.estimate.var(axis=0).mean(axis=0) for pilot in pilots])
        variances = variances[:, :functionals]
        variances[np.isnan(variances)] = np.inf
        excess = np.nan_to_num(variances / variances.min(axis=0), nan=1.0)
    return int(excess.max(axis=1).argmin())


#: The largest standard deviation of the runs' likelihoods over their mean. At 1.56 the bound on the
#: log-likelihood of 32 runs is infinite. It is taken over so many rows at a time, because it grows without
#: harm along a record that the filter forgets.
MOST_VARIATION, WINDOW = 1.0, 64
FEWEST_ANCESTORS = 10
#: In posterior standard deviations, between the pool and one of far smaller runs.
LARGEST_GAP = 1.0
#: A log Bayes factor against the model that counts as very surprising, on a record of up to WINDOW rows.
STRONG_EVIDENCE = 9.0
#: One row adds at most this much surprise to a stretch, so that a lone outlier is no sign.
ROW_CAP = 6.0
_ROUNDING = 1e-12  # of a mean square: a variance below this cannot be told from zero
_NOTABLE, _MOST_NAMED = 3.0, 3  # the surprise from which a stretch is named, and how many are


class Evidence(NamedTuple):
    """The results from which the reliability of one record's pool is judged."""

    runs: PooledRuns
    #: Runs of the same filter with far fewer particles.
    smaller: PooledRuns
    #: What the runs estimate, before the squares of the same; and which of those are state components.
    names: Sequence[str]
    components: Sequence[int]
    log_predictive: np.ndarray
    surprise: np.ndarray
    #: The log predictives of runs that saw only a later part of the record, with NaN before it.
    restarted: Sequence[np.ndarray]
    #: The times of a diffusion's reports, or None if there is one for each row.
    times: np.ndarray | None

    def place(self, first: int, last: int | None = None) -> str:
        ends = sorted({first, first if last is None else last})
        if self.times is None:
            return f"row{'s' * (len(ends) - 1)} {' to '.join(str(end + 1) for end in ends)}"
        return f"t = {' to '.join(f'{self.times[end]:g}' for end in ends)}"

    @property
    def strong(self) -> float:
        """A longer record has more stretches that may be surprising by chance."""
        return STRONG_EVIDENCE + np.log(max(len(self.surprise) / WINDOW, 1))


class _Spreads(NamedTuple):
    """Measures of the spread of a pool's runs. Each array has the dimensions (row, name)."""

    mean: np.ndarray
    #: The mean variance within a run's particles, and the variance of the runs' estimates.
    within: np.ndarray
    between: np.ndarray
    rounding: np.ndarray


def _spreads(runs: PooledRuns) -> _Spreads:
    values, squares = np.split(runs.estimate[runs.survived], 2, axis=2)
    within = np.maximum((squares - values**2).mean(axis=0), 0)
    return _Spreads(values.mean(axis=0), within, values.var(axis=0, ddof=1), _ROUNDING * squares.mean(axis=0))


def _worst(scores: np.ndarray) -> tuple[float, int, int]:
    """The largest score that is a number, with its row and column."""
    scores = np.where(np.isnan(scores), -np.inf, scores)
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    return float(scores[row, column]), int(row), int(column)


def likelihoods_disagree(evidence: Evidence) -> str:
    """Detect that a few runs dominate the mean likelihood, which means that the others missed some states."""
    terms = np.fmax(evidence.runs.log_predictive, -np.inf)
    for first in range(0, max(terms.shape[1] - WINDOW // 2, 1), WINDOW // 2):
        alive = np.isfinite(terms[:, :first]).all(axis=1)
        logs = np.cumsum(terms[alive, first : first + WINDOW], axis=1)
        likelihoods = np.exp(logs - logs.max(axis=0))
        too_wide = likelihoods.std(axis=0, ddof=1) > MOST_VARIATION * likelihoods.mean(axis=0)
        if too_wide.any():
            place = evidence.place(first + int(too_wide.argmax()))
            return f"by {place} its runs disagree on the likelihood by more than its size"
    return ""


def few_ancestors(evidence: Evidence) -> str:
    """The estimates vary between runs as if each rested on a few independent particles."""
    spreads = _spreads(evidence.runs)
    share, row, column = _worst(spreads.between / (spreads.between + spreads.within + 100 * spreads.rounding))
    if not share * FEWEST_ANCESTORS > 1:
        return ""
    return (
        f"at {evidence.place(row)} each run's estimate of {evidence.names[column]} is as noisy as if its "
        f"particles had about {1 / share:.0f} distinct ancestor{'s' * (round(1 / share) > 1)}"
    )


def sizes_disagree(evidence: Evidence) -> str:
    """Detect that the mean still changes with the number of particles, and so has not reached its limit."""
    count = evidence.smaller.survived.sum()
    if count < 2:
        return ""
    large, small = _spreads(evidence.runs), _spreads(evidence.smaller)
    chance = 3 * np.sqrt(small.between / count + large.between / evidence.runs.survived.sum())
    gaps, sd = np.abs(large.mean - small.mean), np.sqrt(large.within + large.between + large.rounding)
    excess, row, column = _worst((gaps - chance) / sd)
    if not excess > LARGEST_GAP:
        return ""
    return (
        f"at {evidence.place(row)} its mean of {evidence.names[column]} is {large.mean[row, column]:.4g}, "
        f"but that of a pool of smaller runs is {small.mean[row, column]:.4g}"
    )


def spread_died(evidence: Evidence) -> str:
    """Detect that a component has one value in all particles, and later observations are surprising."""
    spreads = _spreads(evidence.runs)
    is_dead = spreads.within <= spreads.rounding
    # Even one row may favour the lost values enough, so the surprise is not capped here.
    was_dead = np.vstack([is_dead[:1], is_dead[:-1]])
    for column in evidence.components:
        stretch = heaviest_stretch(np.where(was_dead[:, column], evidence.surprise, -np.inf))
        if stretch.total > evidence.strong:
            since = np.flatnonzero(~is_dead[: stretch.first, column]).max(initial=-1) + 1
            return (
                f"from {evidence.place(since)} on {evidence.names[column]} has no spread left in any run, "
                "and later observations are very surprising"
            )
    return ""


def forgetting_helps(evidence: Evidence) -> str:
    """A filter that skips the start of the record predicts later rows far better.

    It has then found states that the earlier rows drove out of the pool. If the model is right, that happens
    with a probability of about exp(-gain), however many particles either filter has.
    """
    gains = [heaviest_stretch(run - evidence.log_predictive) for run in evidence.restarted]
    best = max(gains, default=Stretch(0.0, 0, 0))
    if not best.total > evidence.strong:
        return ""
    return (
        f"a filter that skips the earlier rows explains {evidence.place(best.first, best.last)} far better "
        f"(by {best.total:.0f} in log-likelihood), so the pool may have lost the states that they favour"
    )


def lasting_surprise(evidence: Evidence) -> str:
    """The rows fit so badly that a path too unlikely for any particle to take may explain them better."""
    stretch = heaviest_stretch(np.minimum(evidence.surprise, ROW_CAP))
    if not stretch.total > 2 * evidence.strong:
        return ""
    return (
        f"a forecast that uses no model explains {evidence.place(stretch.first, stretch.last)} far better, "
        "so states that no particle reached may matter"
    )


SIGNS: tuple[Callable[[Evidence], str], ...] = (
    spread_died,
    forgetting_helps,
    likelihoods_disagree,
    few_ancestors,
    sizes_disagree,
    lasting_surprise,
)
#: More particles cure what the others show.
_SIGNS_OF_MISFIT = (spread_died, forgetting_helps, lasting_surprise)


@np.errstate(all="ignore")
def doubt(evidence: Evidence) -> str:
    """Explain why the pool is unreliable, which rows are surprising and what to do, or return "" if it is
    sound.
    """
    found = {sign: clause for sign in SIGNS if (clause := sign(evidence))}
    if not found:
        return ""
    remedy = "A larger pool, set with reference: {particles: ...}, or a better proposal may be reliable."
    if found.keys() & _SIGNS_OF_MISFIT:
        remedy = "Check the data there, or give the model a way to explain them, such as jumps or more noise."
    reasons = "; ".join(list(found.values())[:_MOST_NAMED])
    return f"The pooled reference is unreliable: {reasons}. {_surprising_rows(evidence)} {remedy}"


def _surprising_rows(evidence: Evidence) -> str:
    scores, stretches = evidence.surprise.copy(), list[Stretch]()
    while len(stretches) < _MOST_NAMED and (stretch := heaviest_stretch(scores)).total > _NOTABLE:
        stretches.append(stretch)
        scores[stretch.first : stretch.last + 1] = -np.inf
    if stretches:
        places = ", then ".join(evidence.place(first, last) for _, first, last in stretches)
        return f"The observations that the model finds most surprising are at {places}."
    worst = evidence.place(int(np.where(np.isnan(scores), np.inf, evidence.log_predictive).argmin()))
    return f"No observation is very surprising to the model; the least likely is at {worst}."
