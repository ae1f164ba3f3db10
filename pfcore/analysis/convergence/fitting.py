"""The line through a moment's asymptotic window, with its intervals.

The window is the top of the ladder, as far down as the log moment is linear in log N. Its choice does not
depend on the slope that theory expects.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from pfcore.analysis.convergence.asymptotic import MIN_POINTS, SMALLEST_ESS
from pfcore.analysis.statistics.intervals import TAIL, bootstrap_interval

# A window is straight if it passes at the first level. The second is for a ladder on which none does,
# as happens by chance to one straight ladder in a few hundred.
LEVELS = (1e-2, 1e-4)
_SMALLEST_SE = 1e-9  # keeps the weights finite if all replications agree
LOST_SHARE = 0.2  # lost tracks rule a moment if they carry more than this share of it
FEWEST_EFFECTIVE = 4  # with fewer effective particles the RMS error is over half a posterior sd
# Log E|error|^p is taken to lie at most this times p^1.5 / sqrt(effective_particles) above and below its
# asymptote. Both are empirical, and benchmarks/calibration.py is their check.
BEND_ABOVE, BEND_BELOW = 0.25, 0.35


class Window(NamedTuple):
    start: int  # index of its first point
    straight: bool


def weights_of(se: np.ndarray) -> np.ndarray:
    """Inverse variances of the log moments, none above the median's.

    A heavy-tailed sample that misses its tail has both a low moment and a low standard error, and would
    otherwise pull the line hardest just when it is most wrong.
    """
    return 1 / np.maximum(se, max(float(np.median(se)), _SMALLEST_SE)) ** 2


def straightness(log_n: np.ndarray, log_moment: np.ndarray, se: np.ndarray) -> float:
    """A p-value for "the points lie on a line", against both scatter and a bend."""
    root = np.sqrt(weights_of(se))
    basis = np.linalg.qr(root[:, None] * np.vander(log_n - log_n.mean(), 3, increasing=True))[0]
    scaled = root * (log_moment - log_moment.mean())
    parts = basis.T @ scaled
    residual = scaled - basis[:, :2] @ parts[:2]
    return float(min(chdtrc(len(log_n) - 2, residual @ residual), chdtrc(1, parts[2] ** 2)))


def choose_window(log_n: np.ndarray, log_moment: np.ndarray, se: np.ndarray, lowest: int = 0) -> Window:
    """The longest straight run of points that ends at the top and starts at `lowest` or above.

    `se` holds the standard errors of the log moments. If no run is straight: the top three points.
    """
    last = len(log_n) - MIN_POINTS
    starts = range(min(lowest, last), last + 1)
    p_values = [straightness(log_n[start:], log_moment[start:], se[start:]) for start in starts]
    for level in LEVELS:
        for start, p_value in zip(starts, p_values, strict=True):
            if p_value >= level:
                return Window(start, True)
    return Window(last, False)


class Curve(NamedTuple):
    """One moment along the ladder, with what is known about each point."""

    ladder: np.ndarray
    moment: np.ndarray
    se: np.ndarray
    resampled: np.ndarray  # (n_particles, resample)
    completed: np.ndarray  # replications that did not collapse
    collapsed: np.ndarray
    lost_share: np.ndarray
    #: The share of the moment from losses too rare for the replications; NaN where they were not examined.
    rare_share: np.ndarray
    lost_tracks: np.ndarray
    largest_share: np.ndarray
    sample_tail_index: np.ndarray
    unreached_share: np.ndarray
    smallest_ess: np.ndarray  # NaN if the filter reports none
    effective_particles: np.ndarray  # NaN if the reference has no posterior sd
    reference_part: np.ndarray  # the most that the reference's own error may add to the log moment
    expected_slope: float
    #: How much rare large errors count: the order of a moment, and 1.4 for the mean of a run's largest error.
    tail_order: float


class Fit(NamedTuple):
    window: slice
    straight: bool
    slope: float
    slope_low: float
    slope_high: float
    intercept: float
    window_start: int
    constant: float
    constant_low: float
    constant_high: float


def fit_rate(curve: Curve) -> Fit | None:
    """The fit, or None without three points at the top that have a log moment and its standard error."""
    log_n, log_moment, se = np.log(curve.ladder), np.log(curve.moment), curve.se / curve.moment
    first = _first_of_top_run(np.isfinite(log_moment) & np.isfinite(se))
    if len(log_n) - first < MIN_POINTS:
        return None
    # Points that collapses, lost tracks or errors as wide as the posterior still shape are not asymptotic,
    # even if they happen to be in line.
    adrift = (curve.lost_share > LOST_SHARE) | (curve.effective_particles < FEWEST_EFFECTIVE)
    on_track = np.flatnonzero(~adrift).min(initial=len(log_n))
    on_track = max(on_track, _first_of_top_run(~(curve.rare_share > LOST_SHARE)))
    lowest = max(_first_of_top_run(curve.collapsed == 0), on_track, first)
    start, straight = choose_window(log_n[first:], log_moment[first:], se[first:], lowest - first)
    window = slice(first + start, None)

    log_n, log_moment, weights = log_n[window], log_moment[window], weights_of(se[window])
    centre = np.average(log_n, weights=weights)
    for_level, for_slope = _least_squares(weights, log_n - centre)
    slope, low, high = _with_interval(for_slope, curve, window, weights)
    if not straight:
        # No one slope fits, so the interval must hold both that the three points show.
        local = np.diff(log_moment) / np.diff(log_n)
        low, high = low + local.min() - slope, high + local.max() - slope
    levels = _with_interval(for_level, curve, window, weights)
    constants = np.exp(np.array(levels) - curve.expected_slope * centre)
    intercept = levels[0] - slope * centre
    return Fit(window, straight, slope, low, high, intercept, curve.ladder[window][0], *constants)


def _first_of_top_run(good: np.ndarray) -> int:
    """Where the unbroken run of good points that ends at the top starts."""
    return int(np.flatnonzero(~good).max(initial=-1)) + 1


def _least_squares(weights: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    """A row for the constant and for each term. Its fitted coefficient is that row times the data."""
    root = np.sqrt(weights / weights.max())
    return np.linalg.pinv(root[:, None] * np.column_stack([np.ones_like(root), *terms])) * root


def _bend_limits(curve: Curve, start: int) -> tuple[float, float]:
    """Limits on the curvature. A low effective sample size puts the error further below its asymptote."""
    effective = curve.effective_particles[start]
    scale = np.nan_to_num(curve.tail_order**1.5 / np.sqrt(effective), nan=np.inf)
    degeneracy = np.clip(np.nan_to_num(effective / curve.smallest_ess[start], nan=1.5), 1, 2)
    # A curve that lost tracks hold up just below the window comes down to its asymptote from above.
    from_above = start > 0 and curve.lost_share[start - 1] > LOST_SHARE
    if from_above or curve.smallest_ess[start] >= SMALLEST_ESS:
        degeneracy = 1
    return -BEND_BELOW * degeneracy * scale, BEND_ABOVE * scale


def _with_interval(
    row: np.ndarray, curve: Curve, window: slice, weights: np.ndarray
) -> tuple[float, float, float]:
    """`row` times the log moments, and an interval for what it would be far up the ladder.

    The window stops where a bend becomes detectable, so some undetected bend usually remains, and shifts
    the line by more than its standard error. Each resample therefore fits a + b log N + c / sqrt(N) and
    takes the last term off. In the limit a bend dies as 1/N, but a surprising observation keeps it alive
    for longer. The interval also spans the plain line's: its middle half for the first two moments, and
    its 95% for the others, whose resamples understate the noise.
    """
    ladder, count = curve.ladder[window], curve.completed[window].min()
    logs = np.log(np.column_stack([curve.moment[window], curve.resampled[window]]))
    shape = np.sqrt(ladder[0] / ladder)
    for_bend = _least_squares(weights, np.log(shape), shape)[-1]
    bend = np.clip(np.einsum("k,kb->b", for_bend, logs), *_bend_limits(curve, window.start))
    plain = np.einsum("k,kb->b", row, logs)
    unbent = plain - bend * np.sum(row * shape)
    is_skewed = curve.tail_order > min(-2 * curve.expected_slope, 2)
    of_plain = bootstrap_interval(plain[0], plain[1:], count, TAIL if is_skewed else 0.25)
    ends = np.array([of_plain, bootstrap_interval(unbent[0], unbent[1:], count)])
    of_reference = np.sum(row * curve.reference_part[window])
    return float(plain[0]), ends.min() - max(of_reference, 0), ends.max() - min(of_reference, 0)
