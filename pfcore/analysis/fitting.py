"""The line through one moment's asymptotic window, with its intervals."""

from typing import NamedTuple

import numpy as np

from pfcore.analysis.intervals import bootstrap_interval
from pfcore.analysis.window import MIN_POINTS, choose_window, slope_coefficients, weights_of

LOST_SHARE = 0.2  # lost tracks rule a moment if they carry more than this share of it


class Curve(NamedTuple):
    """One moment along the ladder, with what is known about each point."""

    ladder: np.ndarray
    moment: np.ndarray
    se: np.ndarray
    resampled: np.ndarray  # (n_particles, resample)
    completed: np.ndarray  # replications that did not collapse
    collapsed: np.ndarray
    lost_share: np.ndarray
    largest_share: np.ndarray
    expected_slope: float


class Fit(NamedTuple):
    window: slice
    straight: bool
    slope: float
    slope_low: float
    slope_high: float
    intercept: float
    window_start: float
    constant: float
    constant_low: float
    constant_high: float


def first_of_top_run(good: np.ndarray) -> int:
    """Where the unbroken run of good points that ends at the top starts."""
    return int(np.flatnonzero(~good).max(initial=-1)) + 1


def fit_rate(curve: Curve) -> Fit | None:
    """The fit, or None without three points at the top that have a log moment and its standard error."""
    log_n, log_moment, se = np.log(curve.ladder), np.log(curve.moment), curve.se / curve.moment
    first = first_of_top_run(np.isfinite(log_moment) & np.isfinite(se))
    if len(log_n) - first < MIN_POINTS:
        return None
    # Points that collapses or lost tracks still shape are not asymptotic, even if they happen to be in line.
    lost = np.flatnonzero(~(curve.lost_share > LOST_SHARE))
    lowest = max(first_of_top_run(curve.collapsed == 0), lost[0] if lost.size else len(log_n), first)
    start, straight = choose_window(log_n[first:], log_moment[first:], se[first:], lowest - first)
    window = slice(first + start, None)

    log_n, log_moment, weights = log_n[window], log_moment[window], weights_of(se[window])
    resampled, count = np.log(curve.resampled[window]), curve.completed[window].min()
    coefficients = slope_coefficients(log_n, weights)
    slope = float(np.sum(coefficients * log_moment))
    low, high = bootstrap_interval(slope, (coefficients[:, None] * resampled).sum(axis=0), count)
    if not straight:
        # No one slope fits, so the interval must hold both that the three points show.
        local = np.diff(log_moment) / np.diff(log_n)
        low, high = low + local.min() - slope, high + local.max() - slope

    level, centre = np.average(log_moment, weights=weights), np.average(log_n, weights=weights)
    levels = (level, *bootstrap_interval(level, np.average(resampled, axis=0, weights=weights), count))
    constants = np.exp(np.array(levels) - curve.expected_slope * centre)
    intercept = level - slope * centre
    return Fit(
        window, straight, slope, float(low), float(high), intercept, curve.ladder[window][0], *constants
    )
