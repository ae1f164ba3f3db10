"""Fit the slope of a moment against N, and work out what would settle an open verdict."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, gammaln

from pfcore.analysis.convergence.asymptotic import MIN_POINTS, SMALLEST_ESS
from pfcore.analysis.statistics.sums import TAIL, bootstrap_interval
from pfcore.limits import MAX_PARTICLES, MAX_REPLICATIONS
from pfcore.variables.summary import ADVISED_RUNGS, BAND

# Fit a line, with intervals, to the log moments in the range of N where they are asymptotic.
#
# The window is the top of the ladder, as far down as the log moment is linear in log N. Its choice does not
# depend on the slope that theory expects.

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
    """Weight the log moments by their inverse variances, capped at the median weight.

    A heavy-tailed sample that misses its tail has both a low moment and a low standard error, and would
    otherwise pull the line hardest just when it is most wrong.
    """
    return 1 / np.maximum(se, max(float(np.median(se)), _SMALLEST_SE)) ** 2


def straightness(log_n: np.ndarray, log_moment: np.ndarray, se: np.ndarray) -> float:
    """Test whether the points lie on a line, against both excess scatter and curvature.

    Return the p-value.
    """
    root = np.sqrt(weights_of(se))
    basis = np.linalg.qr(root[:, None] * np.vander(log_n - log_n.mean(), 3, increasing=True))[0]
    scaled = root * (log_moment - log_moment.mean())
    parts = basis.T @ scaled
    residual = scaled - basis[:, :2] @ parts[:2]
    return float(min(chdtrc(len(log_n) - 2, residual @ residual), chdtrc(1, parts[2] ** 2)))


def choose_window(log_n: np.ndarray, log_moment: np.ndarray, se: np.ndarray, lowest: int = 0) -> Window:
    """Choose the longest run of collinear points that ends at the largest N and starts at `lowest` or above.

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
    """One moment as a function of the particle count, with the diagnostics of each point."""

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
    """Fit the rate. Return None unless the three largest counts have a log moment and a standard error."""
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
    """Return the index at which the last unbroken run of good points starts."""
    return int(np.flatnonzero(~good).max(initial=-1)) + 1


def _least_squares(weights: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    """Return the least-squares operator.

    Each row, times the data, gives the coefficient of the constant or of one term.
    """
    root = np.sqrt(weights / weights.max())
    return np.linalg.pinv(root[:, None] * np.column_stack([np.ones_like(root), *terms])) * root


def _bend_limits(curve: Curve, start: int) -> tuple[float, float]:
    """Bound the curvature. A low effective sample size puts the error further below its asymptote."""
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
    """Return `row` times the log moments, and an interval for its limit at large N.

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


# The particle counts and the number of replications that should settle an open verdict.

STEP = 4  # between the advised particle counts
FEWEST_REPLICATIONS = 200
# The advised ladder starts where the error is at most that of this many draws from the exact filter.
EFFECTIVE_PARTICLES = 40
# The band's half-width must hold this many standard errors of the slope: for its interval, and for chance.
STANDARD_ERRORS = 6.5


class Advice(NamedTuple):
    ladder: tuple[int, ...]
    replications: int
    #: The replications that would do on the present ladder; NaN if none can be promised to.
    on_same_ladder: float = math.nan

    def sentence(self) -> str:
        text = f"Run it with particles: {list(self.ladder)} and replications: {self.replications}."
        if math.isnan(self.on_same_ladder):
            return text
        return f"{text} On the present ladder it takes about {self.on_same_ladder:.0f} replications."


def advise(curve: Curve, fit: Fit | None, *, noise_only: bool = False, higher: bool = False) -> Advice:
    """Recommend particle counts that start in the asymptotic range, and enough replications for them.

    `noise_only` says that no diagnostic objects to the present ladder, and `higher` that it is too low.
    """
    start = min(
        max(_start(curve), higher * int(curve.ladder[-1])), MAX_PARTICLES // STEP ** (ADVISED_RUNGS - 1)
    )
    ladder = tuple(int(start) * STEP**rung for rung in range(ADVISED_RUNGS))
    log_n = np.log(ladder)
    slope_se_of_one = _variation(curve) / np.sqrt(((log_n - log_n.mean()) ** 2).sum())
    replications = (STANDARD_ERRORS * slope_se_of_one / _room(curve, fit if noise_only else None)) ** 2
    advice = Advice(ladder, _rounded_up(max(replications, FEWEST_REPLICATIONS)))
    return advice._replace(on_same_ladder=_on_same_ladder(curve, fit)) if fit and noise_only else advice


def _start(curve: Curve) -> int:
    """Return the smallest N to recommend, which is the present largest N times a power of two."""
    top = float(curve.ladder[-1])
    start = max(top / STEP**2, 16)
    if (effective := curve.effective_particles[-1]) > 0:
        start = max(start, top * EFFECTIVE_PARTICLES / max(effective, EFFECTIVE_PARTICLES / 64))
    else:
        start = max(start, top / STEP)
    if (ess := curve.smallest_ess[-1]) > 0:
        start = max(start, top * SMALLEST_ESS / ess)
    adrift = (curve.lost_share > LOST_SHARE) | (curve.collapsed > 0)
    if adrift.any():
        start = max(start, STEP * curve.ladder[adrift][-1])
    return max(round(top * 2.0 ** math.ceil(math.log2(start / top) - 1e-9)), 1)


def _variation(curve: Curve) -> float:
    """Estimate one replication's coefficient of variation at large N, capped at that of a normal error."""
    order = -2 * curve.expected_slope
    normal = np.sqrt(np.expm1(gammaln(order + 0.5) + gammaln(0.5) - 2 * gammaln((order + 1) / 2)))
    seen = np.fmax.reduce((curve.se / curve.moment * np.sqrt(curve.completed))[-2:])
    return float(np.fmin(normal, 1.5 * seen if curve.completed[-1] >= 50 else np.nan))


def _room(curve: Curve, fit: Fit | None) -> float:
    """Return the assumed distance between the true slope and the nearest edge of the tolerance band."""
    room = -BAND * curve.expected_slope
    if fit is None or fit.slope_low <= curve.expected_slope <= fit.slope_high:
        return room
    return max(abs(abs(fit.slope - curve.expected_slope) - room), room / 3)


def _on_same_ladder(curve: Curve, fit: Fit) -> float:
    """Estimate the replications that would settle the verdict at the present particle counts.

    No number is enough if the log moments are still curved.
    """
    top_three = slice(-3, None)
    is_high = (
        curve.effective_particles[-3] >= 2 * EFFECTIVE_PARTICLES and not curve.smallest_ess[-3] < SMALLEST_ESS
    )
    if not is_high or (curve.lost_share[top_three] > 0).any():
        return math.nan
    log_n = np.log(curve.ladder[top_three])
    slope_se_of_one = _variation(curve) / np.sqrt(((log_n - log_n.mean()) ** 2).sum())
    needed = max((STANDARD_ERRORS * slope_se_of_one / _room(curve, fit)) ** 2, 2 * curve.completed[-1])
    return _rounded_up(needed) if needed < MAX_REPLICATIONS else math.nan


def _rounded_up(count: float) -> int:
    """Round a count up to two significant digits."""
    count = min(count, MAX_REPLICATIONS)
    unit = 10 ** max(int(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit
