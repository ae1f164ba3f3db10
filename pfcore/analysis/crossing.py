"""Estimate the N at which a measured curve comes down to a goal, with an interval."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from pfcore.analysis.convergence.asymptotic import falls_as
from pfcore.analysis.statistics.sums import N_RESAMPLES, TAIL
from pfcore.variables.summary import Basis

STEEPER = 1.5  # a fall is steep if its slope is this many times that of the next segment, and of 1/N


class Measured(NamedTuple):
    """A variance or a mean square error along the ladder."""

    ladder: np.ndarray
    #: (draw, n_particles): the measured values first, then simulated repeats of the measurement.
    draws: np.ndarray
    log_se: np.ndarray

    def falls_as(self, slope: float, *, strict: bool = False) -> bool:
        return falls_as(self.ladder, self.draws[0], self.log_se, slope, strict=strict)


class Extrapolation(NamedTuple):
    """An extrapolation of the curve beyond the largest particle count. Arrays have a value for each draw."""

    slope: np.ndarray | float = -1.0
    #: The share of the top value that no N removes.
    floor: np.ndarray | float = 0.0
    #: It is trusted up to this many times the largest N.
    reach: float = np.inf


class Needed(NamedTuple):
    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    basis: str = ""

    def named(self, name: str) -> dict[str, float | str]:
        return dict(zip((name, f"{name}_low", f"{name}_high", f"{name}_basis"), self, strict=True))


def noise(replications: int, *shape: int, stream: int = 0) -> np.ndarray:
    """Draw standardised errors for `Measured.draws`.

    The first is zero, and the rest are normal draws that are widened to match Student's interval.
    """
    draws = np.random.default_rng(stream).standard_normal((N_RESAMPLES, *shape))
    widening = stdtrit(replications - 1, TAIL) / ndtri(TAIL) if replications > 1 else 0
    return np.concatenate([np.zeros((1, *shape)), draws * widening])


def measured(ladder: np.ndarray, values: np.ndarray, log_se: np.ndarray, replications: int) -> Measured:
    """Make a curve from its values and standard errors.

    Each N has its own streams, so errors are independent.
    """
    spread = np.nan_to_num(log_se, posinf=0)
    return Measured(ladder, values * np.exp(noise(replications, len(ladder)) * spread), log_se)


def crossing(curve: Measured, goal: float, trend: Extrapolation | None, rough_above: float) -> Needed:
    """Estimate the N from which the curve stays below the goal, with an interval.

    Nothing is extrapolated below the ladder, nor above it if `trend` is None. The answer is rough if the log
    of the curve has a standard error above `rough_above` there.
    """
    if np.isnan(goal):
        return Needed()
    ladder, log_n = curve.ladder, np.log(curve.ladder)
    logs, last = log_crossings(curve, goal, trend)
    below, unknown = last < 0, np.isnan(logs)
    low = np.quantile(np.select([below, unknown], [0, log_n[-1]], logs)[1:], TAIL, method="lower")
    high = np.quantile(np.where(unknown, np.inf, logs)[1:], 1 - TAIL, method="higher")
    off, shift = _interpolation_error(curve, int(last[0]), logs[0])
    low, high = low - shift, high + shift
    value, low, high = (float(np.ceil(np.exp(log) * (1 - 1e-12))) for log in (logs[0], low, high))
    if off == np.inf:  # nothing is known between the two counts
        return Needed(value, float(ladder[last[0]]), high, Basis.AT_MOST.value)
    if below[0]:
        return Needed(value, 1, max(high, value), Basis.AT_MOST.value)
    if value == np.inf:
        return Needed(value, low, np.inf, Basis.OUT_OF_REACH.value)
    beyond = last[0] == len(ladder) - 1
    if beyond and (trend is None or not value <= trend.reach * ladder[-1] or high == np.inf):
        return Needed(np.nan, min(low, ladder[-1]), np.inf, Basis.MORE_THAN.value)
    noisiest = np.hypot(curve.log_se[last[0] : last[0] + 2].max(), off)
    if np.isnan(curve.log_se[-1]):  # one replication
        low = high = np.nan
    basis = Basis.EXTRAPOLATED if beyond else Basis.MEASURED
    basis = basis if noisiest <= rough_above else Basis.ROUGH
    if (safe := _past_lost_tracks(curve, int(last[0]))) is not None:
        basis, high = Basis.ROUGH, np.maximum(high, safe)
    return Needed(value, np.minimum(low, value), np.maximum(high, value), basis.value)


def _past_lost_tracks(curve: Measured, last: int) -> float | None:
    """Return the next larger count, if the crossing is interpolated from one at which a steep fall just
    ended.

    Such a fall is lost tracks dying out. The first count that shows none may only have been lucky, and its
    standard error does not allow for that.
    """
    steps = np.diff(np.log(curve.ladder))
    slopes = np.diff(np.log(curve.draws[0])) / steps
    se = np.hypot(curve.log_se[1:], curve.log_se[:-1]) / steps
    for knee in (last + 1, last):
        if 0 < knee < len(slopes) and slopes[knee - 1] + 2 * se[knee - 1] < STEEPER * min(slopes[knee], -1):
            return float(curve.ladder[knee + 1])
    return None


def _interpolation_error(curve: Measured, last: int, log_count: float) -> tuple[float, float]:
    """Bound the error of linear interpolation at the crossing, both in the log value and in log N.

    The bend is the change of slope to the next segment, or to 1/N at the top, less what chance explains.
    """
    log_n, logs = np.log(curve.ladder), np.log(curve.draws[0])
    if not 0 <= last < len(log_n) - 1:
        return 0, 0
    steps = np.diff(log_n)
    slopes = np.append(np.diff(logs) / steps, -1)
    se = np.append(np.hypot(curve.log_se[1:], curve.log_se[:-1]) / steps, 0)
    bend = np.maximum(abs(slopes[last + 1] - slopes[last]) - np.hypot(se[last], se[last + 1]), 0)
    part = (log_count - log_n[last]) / steps[last]
    off = bend * steps[last] * part * (1 - part)
    if not np.isfinite(off):  # the lower point has no value
        return np.inf, 0
    # The interval allows for a corner, which is worse than a smooth bend.
    flatter = max(-slopes[last : last + 2].max(), 0.5)
    return off, min(bend * steps[last] * (1 - part) / flatter, steps[last] * max(part, 1 - part))


def log_crossings(curve: Measured, goal: float, trend: Extrapolation | None) -> tuple[np.ndarray, np.ndarray]:
    """Find, for each draw, the log N at which the curve last crosses the goal.

    Also return the index of the last particle count that misses the goal, or -1 if none does.
    """
    log_n, draws, rows = np.log(curve.ladder), curve.draws, np.arange(len(curve.draws))
    misses = ~(draws <= goal)  # a count at which the value is undefined misses too
    last = np.where(misses, np.arange(len(log_n)), -1).max(axis=1)
    before, after = np.maximum(last, 0), np.minimum(last + 1, len(log_n) - 1)
    fraction = np.log(draws[rows, before] / goal) / np.log(draws[rows, before] / draws[rows, after])
    within = log_n[before] + np.where(fraction > 0, fraction, 1) * (log_n[after] - log_n[before])
    above = np.full(len(draws), np.nan)
    if trend is not None:
        floor = trend.floor * draws[:, -1]
        further = np.log((goal - floor) / (draws[:, -1] - floor)) / trend.slope
        above = np.where(goal > floor, log_n[-1] + further, np.inf)
    return np.where(last == len(log_n) - 1, above, within), last
