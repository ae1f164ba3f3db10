"""The design for a rate, for an error, and for a likelihood whose runs are cheap.

The pilot doubles N until a few runs look right, and checks that N with many more.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from pfcore.design.ladders import Ladders
from pfcore.design.pilot import Choice, Design, Pilot, Request
from pfcore.design.series import Needs, Series, is_high_enough, likelihood_goals, needs_of
from pfcore.inputs.durations import format_budget
from pfcore.limits import MAX_PARTICLES
from pfcore.study.automatic import MOST_BYTES, SCREEN_RUNS, budget_for, pool_seconds, takes
from pfcore.study.losses import loss_seconds
from pfcore.study.plan import plan_study
from pfcore.study.reference import reference_work
from pfcore.study.study import Study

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
