"""How surprising each row of a record is to the model.

A log predictive density has no scale of its own: it depends on the units, and on how noisy the model says
that the row is. So it is compared with that of a plain forecast, which knows the record and not the model.
If the model is right, any other forecast beats it by a factor of exp(s) with probability at most exp(-s),
on one row or on a stretch of rows (Ville's inequality). That holds only roughly here, because the plain
forecast takes its scale from the whole record.
"""

from typing import NamedTuple

import numpy as np

from pfcore.models.record import Record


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
    """By how much each row's log predictive falls short of the plain forecast's. Most rows are negative.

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
