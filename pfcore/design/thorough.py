"""Design a study of a rate, of an error, or of a likelihood whose runs are cheap."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from pfcore.design.pilot import Choice, Design, Pilot, Request
from pfcore.design.series import Needs, Series, is_high_enough, likelihood_goals, needs_of
from pfcore.inputs.durations import format_budget
from pfcore.limits import MAX_PARTICLES
from pfcore.study.automatic import MOST_BYTES, SCREEN_RUNS, budget_for, pool_seconds, takes
from pfcore.study.datasets import reference_work
from pfcore.study.losses import loss_seconds
from pfcore.study.plan import plan_study
from pfcore.study.study import Study

# Choose a ladder and a number of replications from the pilot's findings, within a budget.

SPAN = 16  # the top of the ladder is this many times the N from which the rate holds
_WIDEST_SPAN = 256
#: A slope's standard error must fit this many times into the half-width of the band that confirms it. That
#: leaves room for its interval, and for the chance error of the slope itself.
_STANDARD_ERRORS = 6.0
_USUAL_RUNS, _FEW_RUNS, _MOST_RUNS = 400, 100, 10_000
# The standard error that one particle count should leave in the log of the log-likelihood's variance.
_LIKELIHOOD_SE, _MOST_LIKELIHOOD_RUNS = 0.09, 2000
_NEAR = 2.5  # the ladder is dense within this factor of a likelihood's N
_WORTH_MEASURING = 4  # the ladder is raised by up to this factor to reach a target without extrapolating


class Ladders:
    """The candidate designs for a study. `counts` are the particle counts that its filters accept."""

    def __init__(self, study: Study, needs: Sequence[Needs], counts: Sequence[int]) -> None:
        assert study.automatic
        self._study, self._automatic, self._needs, self._counts = study, study.automatic, needs, counts
        self._start, self._noise = max(each.start for each in needs), max(each.noise for each in needs)
        self._likelihood_counts = [count for each in needs for count in each.likelihood_counts]
        self._error_counts = [count for each in needs for count in each.error_counts]
        # Quasi-Monte Carlo is at its best at powers of two, so other counts would not be in line with them.
        self._only_powers = any(algorithm.theory().faster for algorithm in study.algorithms.values())

        bracket = _power_above(
            1.5 * max(8, *(each.required_count for each in needs), *self._likelihood_counts)
        )
        to_extrapolate = max(
            self._rate_top(),
            _power_above(2 * max(1, *(each.required_count / each.reach for each in needs))),
            _power_above(max(self._likelihood_counts, default=1) / _WORTH_MEASURING),
        )
        #: Whether the study must measure the rate: for a verdict, or to reach a target above its ladder.
        self._for_rate = study.verdicts or bracket > _WORTH_MEASURING * to_extrapolate
        is_stuck = any(each.obstacle for each in needs) and not study.verdicts and not self._has_brackets()
        #: The smallest top of the ladder that answers the question. A higher one is preferred if affordable.
        self.needed_top = to_extrapolate if self._for_rate or is_stuck else bracket
        self._wished_top = self.needed_top
        if bracket <= _WORTH_MEASURING * self.needed_top:
            self._wished_top = max(self.needed_top, bracket)

    def _has_brackets(self) -> bool:
        return all(each.likelihood_counts or each.required_count for each in self._needs)

    def _rate_top(self) -> int:
        """The largest N that a rate needs. With fixed replications, a longer ladder narrows the interval."""
        span = SPAN
        while not self._automatic.replications and span < _WIDEST_SPAN:
            if self._runs_for(2.0 ** np.arange(math.log2(span), -1, -2)) <= self._study.replications:
                break
            span *= 4
        return self._start * span

    def _runs_for(self, window: Sequence[float] | np.ndarray) -> float:
        log_n = np.log(window)
        return float((_STANDARD_ERRORS * self._noise) ** 2 / max(((log_n - log_n.mean()) ** 2).sum(), 0.1))

    def needed(self) -> Design:
        """The least design that should settle the study."""
        ladder = self._ladder(self.needed_top)
        return Design(ladder, self._replications(ladder, _FEW_RUNS))

    def serves(self, design: Design) -> bool:
        """Whether a design should settle the study. A higher ladder than needed takes fewer replications."""
        runs = self._replications(design.particles, _FEW_RUNS)
        return design.particles[-1] >= self.needed().particles[-1] and design.replications >= runs

    def wished(self) -> Design:
        return self._wished_on(self._ladder(self._wished_top))

    def _wished_on(self, ladder: list[int]) -> Design:
        variation = max(each.likelihood_variation for each in self._needs)
        runs = max(_USUAL_RUNS, min((variation / _LIKELIHOOD_SE) ** 2, _MOST_LIKELIHOOD_RUNS))
        return Design(ladder, self._replications(ladder, runs))

    def _replications(self, ladder: list[int], at_least: float) -> int:
        if not self._automatic.replications:
            return self._study.replications
        if self._for_rate and len(ladder) >= 3:
            window = max([n for n in ladder if n >= self._start], ladder[-3:], key=len)
            at_least = max(at_least, min(self._runs_for(window), _MOST_RUNS))
        return _two_digits(at_least, math.ceil)

    def _ladder(self, top: int) -> list[int]:
        """Particle counts a factor of four apart, down from `top`, with closer ones around each target."""
        if not self._automatic.particles:
            return self._study.particles
        top = max(min(top, self._counts[-1]), self._counts[0])
        lowest = min([top / SPAN, *(count / 2 for count in (*self._likelihood_counts, *self._error_counts))])
        if any(algorithm.theory().baseline for algorithm in self._study.algorithms.values()):
            lowest = min(lowest, self._study.particles[0])
        # The top three points must span enough to give a slope alone.
        below = [n for n in self._counts if lowest / 2 < n <= (top / 4 if self._for_rate else top)]
        powers = [n for n in below if n.bit_count() == 1]
        rungs = {top, *powers[:1], *(n for n in powers if (top // n).bit_length() % 2 or 8 * n == top)}
        rungs |= {n for n in powers if _is_near(n, self._error_counts, 2)}
        fine = powers if self._only_powers else below
        return sorted(rungs | {n for n in fine if _is_near(n, self._likelihood_counts, _NEAR)})

    def within(self, seconds: float, cost: Callable[[Design], float]) -> Design:
        """The wished design, or one that fits. It first reduces the replications, and then the largest N."""
        top, smallest = self._wished_top, Design(self._study.particles, self._study.replications)
        while True:
            design = self._wished_on(self._ladder(top))
            if cost(design) <= seconds:
                return design
            is_lowest = not self._automatic.particles or top <= smallest.particles[-1]
            if self._automatic.replications:
                one, two = (cost(design._replace(replications=count)) for count in (1, 2))
                runs = _two_digits(max(1 + (seconds - one) / (two - one), 1), math.floor)
                fewest = self._replications(design.particles, _FEW_RUNS)
                if top <= self.needed_top:
                    fewest = max(fewest // 3, _FEW_RUNS)
                if runs >= (smallest.replications if is_lowest else fewest):
                    return design._replace(replications=runs)
            if is_lowest:
                return smallest
            top //= 2


def _is_near(n_particles: int, counts: Sequence[float], factor: float) -> bool:
    return any(count / factor <= n_particles <= count * factor for count in counts)


def _power_above(count: float) -> int:
    return 2 ** max(math.ceil(math.log2(count)), 0)


def _two_digits(count: float, rounded: Callable[[float], int]) -> int:
    unit = 10 ** max(int(math.log10(count)) - 1, 0)
    return rounded(count / unit) * unit


# Run the pilot, and assemble the design from what it finds.
#
# The pilot doubles N until a few runs look right, and checks that N with many more.

_CHECK_RUNS = 400
# With a pool of this many times a filter's particles, its error bound is a third of the filter's error.
_POOL_AHEAD = 128


def thorough_design(study: Study, pilot: Pilot) -> Choice:
    """Run the pilot, and choose the best design that what is left of the budget can pay for."""
    assert study.automatic
    counts, ceiling = possible_counts(study, may_pool=False)
    powers = [n for n in counts if n.bit_count() == 1 and n >= study.particles[0]]
    unmet = _climb(study, pilot, powers if study.automatic.particles else study.particles)
    if pilot.pooled_share:
        counts, ceiling = possible_counts(study, may_pool=True)
    needs = [needs_of(study, series) for series in pilot.series.values()]

    @cache
    def reference_seconds(top: int) -> float:
        sized = replace(study, particles=[top])
        # A pilot for the likelihood has tried no reference.
        pooled = None if study.goal == "likelihood" else (pilot.pooled_share or 0) * study.n_records
        pools = pool_seconds(sized, pooled)
        return study.n_records * reference_work(sized).first.seconds + pools

    def cost(design: Design) -> float:
        designed = replace(study, **design._asdict())
        return (
            plan_study(designed).cpu_seconds
            + loss_seconds(designed)
            + reference_seconds(design.particles[-1])
        )

    ladders = Ladders(study, needs, counts)
    design, needed = ladders.within(study.automatic.seconds - pilot.spent, cost), ladders.needed()
    stuck = [
        each
        for each, series in zip(needs, pilot.series.values(), strict=True)
        if not is_high_enough(study, series, each.reached)
    ]
    is_cut = not ladders.serves(design)
    is_capped = study.automatic.particles and ladders.needed_top > counts[-1]
    pilot_seconds = pilot.spent + (_rest_of_pilot(pilot, unmet, needs) if unmet else 0.0)
    enough = study.automatic.sharers * budget_for(pilot_seconds, cost(ladders.wished()))

    sentences = _findings(study, needs, stuck)
    if is_cut or (stuck and unmet):
        goal = "settle the verdicts" if study.verdicts else "reach the targets"
        wanted = f"N up to {needed.particles[-1]} and {needed.replications} replications"
        if stuck or is_capped:
            wanted = f"at least {wanted}: try budget: {format_budget(2 * enough if stuck else enough)}"
        else:
            wanted = f"{wanted}: budget: {format_budget(enough)} would do"
        sentences.append(f"The budget is too small to be sure to {goal}, which takes {wanted}.")
    if is_capped:
        sentences.append(f"The ladder should reach N = {ladders.needed_top}, but {ceiling}.")
    is_low = not study.automatic.particles and study.verdicts and _is_low(design.particles, needs)
    if is_low:
        sentences.append(
            "A verdict needs three particle counts at which the rate is final; try particles: auto."
        )
    return Choice(design, pilot.spent, cost(design), sentences, not (stuck or is_cut or is_capped or is_low))


def _next_request(study: Study, series: Series, counts: Sequence[int]) -> Request | None:
    """The runs that the series needs next, at one of these ascending particle counts."""

    def request(n_particles: int, runs: range) -> Request:
        return Request(series.record, series.name, n_particles, runs)

    # The check uses new runs, since those that passed the first look may have been lucky.
    screen, check = range(SCREEN_RUNS), range(SCREEN_RUNS, SCREEN_RUNS + _CHECK_RUNS)
    ladder = series.ladder
    if not ladder or not is_high_enough(study, series, ladder[-1]):
        if len(ladder) < len(counts):
            return request(counts[len(ladder)], screen)
    elif series.rungs[ladder[-1]].runs < _CHECK_RUNS:
        return request(ladder[-1], check)
    # A few runs miss the tail of the log-likelihood, so the count that seems to meet its target is checked.
    if goals := likelihood_goals(study, series):
        missing = [n for n in ladder if not series.rungs[n].likelihood_variance <= min(goals)]
        meeting = [n for n in ladder if n > max(missing, default=0)]
        for n_particles in [*meeting[:1], *missing[-1:]] if meeting else ():
            if series.rungs[n_particles].runs < _CHECK_RUNS:
                return request(n_particles, check)
    return None


def _climb(study: Study, pilot: Pilot, counts: Sequence[int]) -> list[Request]:
    """Run the pilot. Returns what it still wanted when its budget ran out."""
    while True:
        wanted = [each for series in pilot.series.values() if (each := _next_request(study, series, counts))]
        if not (requests := pilot.affordable(wanted)):
            return wanted
        pilot.measure(requests)


def possible_counts(study: Study, may_pool: bool) -> tuple[list[int], str]:
    """The counts that a ladder may use, of the form 2^k or 3 × 2^k, and the reason for the largest."""
    most, ceiling = (
        MAX_PARTICLES,
        "an automatic study keeps each run small in memory; give `particles` yourself",
    )
    if may_pool and (size := study.reference.particles):
        most = size * reference_work(study).pool.size.runs // _POOL_AHEAD
        ceiling = "the reference is too coarse for that; leave its `particles` out"
    counts = list(study.particles) if study.automatic and study.automatic.particles else []
    for n_particles in (factor * 2**power for power in range(1, 27) for factor in (2, 3)):
        if n_particles <= most and takes(study.algorithms.values(), n_particles, MOST_BYTES):
            counts.append(n_particles)
    top = max((n for n in counts if n.bit_count() == 1), default=study.particles[-1])
    return sorted({top, *(n for n in counts if n <= top)}), ceiling


def _rest_of_pilot(pilot: Pilot, unmet: Sequence[Request], needs: Sequence[Needs]) -> float:
    """What it would cost to climb to where the rate is guessed to be final, and to check there."""
    starts = {(each.record, each.name): each.start for each in needs}
    runs = range(2 * (SCREEN_RUNS + _CHECK_RUNS))
    return pilot.seconds(
        [Request(*each[:2], max(each.n_particles, starts[each[:2]]), runs) for each in unmet]
    )


def _is_low(ladder: Sequence[int], needs: Sequence[Needs]) -> bool:
    return len(ladder) < 3 or ladder[-3] < max(each.start for each in needs)


def _findings(study: Study, needs: Sequence[Needs], stuck: Sequence[Needs]) -> list[str]:
    def naming(each: Needs) -> str:
        parts = [f'filter "{each.name}"'] * (len(study.algorithms) > 1)
        parts += [f"record {each.record}"] * (study.n_records > 1)
        return f" ({', '.join(parts)})" if parts else ""

    if stuck:
        worst = max(stuck, key=lambda each: each.start)
        why = worst.obstacle or "the log-likelihood still varies more than its target"
        return [f"The pilot stopped at N = {worst.reached}, where {why}{naming(worst)}."]
    worst = max(needs, key=lambda each: each.start)
    if worst.has_floor:
        return [f"From N = {worst.start} a bias is most of the pilot's error{naming(worst)}."]
    return []
