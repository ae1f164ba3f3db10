"""The losses of one filter on one record, at every particle count of a study."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pfcore.errors import ModelError
from pfcore.losses.inquiry import ENOUGH_HITS, Arrays, Estimate, Inquiry, Subject, Work, surveyed, together
from pfcore.losses.survey import Survey, effort_for
from pfcore.losses.trials import Question
from pfcore.variables.summary import LOSSES, LOST_SDS, Basis, blank

_BANDS = 7  # of a loss's size, each from twice the level of the one before
_SURVEY_SHARE, _LARGEST_SURVEY_SHARE = 0.3, 0.7
# Losses that could add at most the first share of a moment get no trials. Where they add at most the second,
# a few hits are enough to say so.
_NEGLIGIBLE, _SLIGHT = 1e-3, 0.05
_EPISODE = 10  # rows that a loss is taken to last, in judging whether it could matter
# For a target probability, each N gets at least this time, and that of so many plain runs and so many trials.
_LEAST_SECONDS, _LEAST_RUNS, _LEAST_TRIALS = 2.0, 200, 600
_ENOUGH_TRIALS = 2000  # for a moment, however long the study
_SEARCHES = 4  # further particle counts that are tried for a target probability
_REACH = 64  # they lie within this factor of the ladder
_Z = 1.96


class Exact(NamedTuple):
    """What a filter estimates. Arrays are (functional, row)."""

    value: np.ndarray
    sd: np.ndarray
    error_bound: np.ndarray
    #: A low guess at N times the filter's mean square error.
    variance: np.ndarray


class Wishes(NamedTuple):
    ladder: Sequence[int]
    orders: np.ndarray
    #: The probability of the rarest loss that the study's replications would show.
    rarest_visible: float
    #: The CPU time for the losses that make up `rare_moment`.
    seconds: float
    exceedances: Sequence[float]
    target_probability: float | None


def _blank_losses(subject: Subject, wishes: Wishes) -> Arrays:
    """The variables of losses.zarr for one record and filter, with nothing examined."""
    coords = {
        **dict.fromkeys(("record", "filter"), (0,)),
        **{"n_particles": wishes.ladder, "order": wishes.orders, "exceedance": wishes.exceedances},
        **{"time": subject.record.report_times, "functional": subject.algorithm.functionals},
    }
    return {name: array[0, 0] for name, array in blank(LOSSES, coords).items()}


def examine(subject: Subject, exact: Exact, wishes: Wishes) -> Work[Arrays]:
    """The variables of losses.zarr for one record and filter."""
    values, rows = _blank_losses(subject, wishes), exact.value.shape[1]
    exceedances = list(wishes.exceedances) if wishes.target_probability else []
    levels = np.array([_levels(*arrays, exceedances) for arrays in zip(*exact[:3], strict=True)])
    found: Survey | str = subject.why_not_steered()
    if not found:
        seconds = max(wishes.seconds, 2 * _LEAST_SECONDS * len(wishes.ladder) * bool(exceedances))
        if exceedances or effort_for(subject.algorithm, rows, 1, 0).seconds < _LARGEST_SURVEY_SHARE * seconds:
            found = yield from surveyed(subject, exact.value, levels, wishes.ladder, _SURVEY_SHARE * seconds)
        else:
            found = "the search for risky rows would take too large a part of so short a study"

    works: list[Work[None]] = []
    if isinstance(found, str):
        values["loss_reason"][:] = f"Not examined: {found}."
    else:
        works += _for_moments(subject, exact, levels[:, :_BANDS], found, wishes, values)
    for place, column in np.ndindex(len(exceedances), len(levels)):
        band = _BANDS + place
        question = Question(column, exact.value[column], levels[column, band : band + 1], band, np.zeros(0))
        works.append(_exceeding(subject, question, found, exact.error_bound[column], wishes, values))
    yield from together(works)
    return values


def _for_moments(
    subject: Subject, exact: Exact, levels: np.ndarray, found: Survey, wishes: Wishes, values: Arrays
) -> Iterator[Work[None]]:
    """Share the time that the survey has left among the particle counts and the functionals."""
    cells = {}
    for rung, column in np.ndindex(len(wishes.ladder), len(levels)):
        question = Question(column, exact.value[column], levels[column], 0, wishes.orders)
        inquiry = Inquiry(subject, question, wishes.ladder[rung], found)
        cells[rung, column] = _Cell(inquiry, exact.variance[column], wishes.rarest_visible)
    left = wishes.seconds - min(float(found.seconds), _LARGEST_SURVEY_SHARE * wishes.seconds)
    if wishes.target_probability:
        left = max(left, _LEAST_SECONDS * len(cells))
    served = min(left / (sum(cell.claim for cell in cells.values()) or 1), 1)
    for (rung, column), cell in cells.items():
        names = [name for name in LOSSES if name.startswith(("rare_", "loss_"))]
        yield cell.examine(served * cell.claim, {name: values[name][rung, ..., column] for name in names})


def _levels(value: np.ndarray, sd: np.ndarray, bound: np.ndarray, exceedances: list[float]) -> np.ndarray:
    """(level, row): where the track is lost, the bands of larger losses, and the study's own levels."""
    lost = np.nan_to_num(LOST_SDS * sd + bound + 1e-13 * np.abs(value), nan=np.inf, posinf=np.inf)
    known = np.isfinite(lost)
    first = max(np.sqrt(np.mean(sd[known] ** 2)), 1.5 * lost.min()) if known.any() else np.inf
    # They are powers of two, as are the sizes by which the replications' own losses are summed.
    sizes = np.append(0, 2.0 ** (np.round(np.log2(max(first, 1e-300))) + np.arange(_BANDS - 1)))
    return np.vstack([np.maximum(lost, sizes[:, None]), np.outer(exceedances, np.ones(len(sd)))])


class _Cell:
    """The losses of one functional at one N."""

    def __init__(self, inquiry: Inquiry, variance: np.ndarray, rarest_visible: float) -> None:
        self.rarest_visible = rarest_visible
        self.inquiry, self.levels, self.orders = inquiry, inquiry.question.levels, inquiry.question.orders
        variance = np.where(np.isfinite(variance), variance, 0) / inquiry.n
        of_normal = np.array([2 ** (p / 2) * math.gamma((p + 1) / 2) for p in self.orders]) / math.sqrt(
            math.pi
        )
        self.least_moments = of_normal * (variance ** (self.orders[:, None] / 2)).mean(axis=1)

    def _feared(self, optimism: float) -> np.ndarray:
        """By band and order, the survey's generous guess at the moment that the band's losses add."""
        sizes = 2 * np.where(np.isfinite(self.levels), self.levels, 0)
        chances = self.inquiry.guess(optimism).sum(axis=2)
        return _EPISODE * (chances[:, None] * sizes[:, None] ** self.orders[:, None]).mean(axis=2)

    @cached_property
    def claim(self) -> float:
        """The time that it could use, which is most where unseen losses may rule a moment."""
        if not (self._feared(1.5).sum(axis=0) > _NEGLIGIBLE * self.least_moments).any():
            return 0.0
        feared, unseen = self._feared(1), self.inquiry.guess().sum(axis=(1, 2)) < 4 * self.rarest_visible
        feared = feared / (_EPISODE * 1.5**self.orders)  # a likely value, and no longer a generous one
        share = feared[unseen].sum(axis=0) / (feared[~unseen].sum(axis=0) + 3 * self.least_moments)
        urgency = np.clip(np.sqrt(np.nan_to_num(share).max()), 0.03, 1)
        return self.inquiry.seconds_for(_ENOUGH_TRIALS * urgency, self.rarest_visible)

    def examine(self, seconds: float, values: Arrays) -> Work[None]:
        """Fill in this cell's part of each variable."""
        if not np.isfinite(self.levels[0]).any():
            values["loss_reason"][()] = (
                "Not examined: the functional has no finite posterior sd to define a loss."
            )
            return
        if not self.claim:
            values["rare_moment"][:] = values["rare_moment_by_time"][:] = 0
            values["rare_level"][()] = 0
            values["rare_moment_se"][:] = self._feared(1.5).sum(axis=0)
            values["loss_reason"][()] = "The search for risky rows found no loss that could change a moment."
            return
        try:
            estimate = yield from self.inquiry.estimate(seconds, self.rarest_visible)
        except ModelError as fault:
            values["loss_reason"][()] = f"Not examined: a run that was losing the track failed ({fault})."
            return
        self._fill(estimate, values)

    def _fill(self, estimate: Estimate, values: Arrays) -> None:
        if not (reason := estimate.shortfall()):
            _put(values, "loss_probability", estimate)
        if not len(rare := np.flatnonzero(estimate.value[:, 0] < self.rarest_visible)):
            values["loss_reason"][()] = "Even the largest losses are common enough for the replications."
            return
        band = int(rare[0])
        if not estimate.shortfall(band):
            _put(values, "rare_probability", estimate, band)
        moment, is_known = estimate.value[band, 1:], estimate.hits[band, 1:] >= estimate.enough_hits
        # With few hits, it may still be clear that these losses are of no account.
        doubt = np.maximum(10 * moment, self._feared(1)[band:].sum(axis=0) / _EPISODE)
        common = estimate.value[0, 1:] * (estimate.hits[0, 1:] >= ENOUGH_HITS)
        stands = is_known | (doubt < _SLIGHT * (self.least_moments + common))
        values["rare_moment"][stands] = moment[stands]
        values["rare_moment_se"][stands] = np.where(is_known, estimate.se[band, 1:], doubt)[stands]
        values["rare_moment_by_time"][stands] = estimate.by_row[band, 1:][stands]
        if stands.any():
            values["rare_level"][()] = self.levels[-1].min() / 2 ** (_BANDS - 1 - band) if band else 0
        if not stands.all():
            values["rare_moment_suspected"][~stands] = moment[~stands]
            reason = estimate.shortfall(band, 1 + int(stands.argmin()))
        values["loss_reason"][()] = reason


def _put(values: Arrays, name: str, estimate: Estimate, band: int = 0) -> None:
    for suffix, value in zip(("", "_se", "_by_time"), estimate.probability(band), strict=True):
        if name + suffix in values:
            values[name + suffix][...] = value


class _Point(NamedTuple):
    """A probability at one N. If there is no estimate, it is the most that plain runs leave possible."""

    n: int
    log: float
    log_se: float
    is_estimate: bool


def _exceeding(
    subject: Subject,
    question: Question,
    found: Survey | str,
    bound: np.ndarray,
    wishes: Wishes,
    values: Arrays,
) -> Work[None]:
    """The probability of passing one of the study's levels along the ladder, and the N for its target."""
    assert wishes.target_probability
    place, column, goal = question.first - _BANDS, question.column, math.log(wishes.target_probability)

    def measure(n: int) -> Work[_Point]:
        inquiry = Inquiry(subject, question, n, found)
        seconds = max(_LEAST_SECONDS, wishes.seconds, _LEAST_RUNS * subject.run_seconds(n))
        if not isinstance(found, str):
            if inquiry.guess(1.5).sum() < 1e-6 * math.exp(goal) and n > wishes.ladder[0]:
                seconds = _LEAST_SECONDS  # it is far below the target, and too costly to pursue
            else:
                seconds = max(seconds, inquiry.seconds_for(_LEAST_TRIALS))
        estimate = yield from inquiry.estimate(seconds)
        if estimate.shortfall():
            return _Point(n, math.log(min(2 * ENOUGH_HITS / max(estimate.plain_runs, 1), 1)), math.nan, False)
        estimate = estimate.against_pool(bound / question.levels[0])
        if n in wishes.ladder:
            rung = list(wishes.ladder).index(n)
            own = {
                name: values[name][rung, place, ..., column]
                for name in LOSSES
                if name.startswith("exceedance")
            }
            _put(own, "exceedance_risk", estimate)
        value = estimate.value[0, 0]
        return _Point(n, math.log(min(value, 1)), max(estimate.se[0, 0] / value, 1e-3), True)

    points = yield from together([measure(n) for n in wishes.ladder])
    for _ in range(_SEARCHES):
        if (n := _next_count(points, goal, wishes.ladder)) is None:
            break
        points = sorted([*points, (yield from measure(n))])
    for suffix, value in zip(("", "_low", "_high", "_basis"), _count_for(points, goal), strict=True):
        values[f"particles_for_loss{suffix}"][place, column] = value


def _bracket(points: Sequence[_Point], goal: float) -> tuple[list[_Point], list[_Point]]:
    """The points up to the last estimate that misses the goal, and the later ones."""
    last = max((k for k, point in enumerate(points) if point.is_estimate and point.log > goal), default=-1)
    return [point for point in points[: last + 1] if point.is_estimate], list(points[last + 1 :])


def _crossing(first: _Point, second: _Point, goal: float) -> float:
    """The log of a rare loss's probability is nearly linear in N."""
    return first.n + (second.n - first.n) * (first.log - goal) / (first.log - second.log)


def _next_count(points: Sequence[_Point], goal: float, ladder: Sequence[int]) -> int | None:
    """Where one more estimate would place the crossing best. None if it is placed, or cannot be."""
    missing, later = _bracket(points, goal)
    if not missing:
        guess = later[0].n / 2
        if later[0].is_estimate:
            guess = 0.8 * _crossing(_Point(0, 0, 0, True), later[0], goal)
    elif later and later[0].is_estimate:
        if min(missing[-1].log - goal, goal - later[0].log) < 0.3 or missing[-1].log - later[0].log < 2:
            return None
        guess = _crossing(missing[-1], later[0], goal)
    else:
        top = missing[-1]
        before = next((point for point in missing[::-1] if point.log > top.log + 1), _Point(0, 0.01, 0, True))
        guess = min(1.05 * _crossing(before, top, goal), 8 * top.n)
        if later:
            guess = min(guess, (top.n + later[0].n) / 2)
    count = math.ceil(guess)
    is_new = all(count != point.n for point in points)
    return count if is_new and ladder[0] / _REACH <= count <= _REACH * ladder[-1] else None


def _count_for(points: Sequence[_Point], goal: float) -> tuple[float, float, float, Any]:
    """The N from which the probability is below the goal, its interval, and what kind of answer it is."""
    missing, later = _bracket(points, goal)
    meeting = [point for point in later if point.log <= goal]
    low = missing[-1].n if missing else 1
    if not meeting:
        return (math.nan, low, math.inf, Basis.MORE_THAN.value) if missing else (math.nan,) * 3 + ("",)
    if not missing or not meeting[0].is_estimate:
        return meeting[0].n, low, meeting[0].n, Basis.AT_MOST.value
    first, second = missing[-1], meeting[0]
    count, width = _crossing(first, second, goal), second.n - first.n
    part = (count - first.n) / width
    # Two estimates that lie close together say little of the slope, so the line from N = 0 then stands in.
    drop = first.log - second.log
    slope = drop / width if drop > 2 else min(drop / width, -goal / count)
    noise = _Z * math.hypot((1 - part) * first.log_se, part * second.log_se) / slope
    # The log probability is a sum over rows with different rates, so it may sag below the chord.
    sag = 0.5 * width * part * (1 - part) * min(width / first.n, 1)
    ends = max(math.floor(count - noise - sag), 1), math.ceil(count + noise + sag / 2)
    return math.ceil(count), *ends, (Basis.ROUGH if noise + sag > 0.2 * count else Basis.MEASURED).value
