"""From an automatic study to its explicit keys, and the sentences that explain them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import xarray as xr

from pfcore.design.climbing import CHECK_RUNS, MOST_BYTES, climb, is_high_enough
from pfcore.design.ladders import Design, Ladders
from pfcore.design.needs import Needs, needs_of
from pfcore.design.pilot import Pilot, Request
from pfcore.inputs.durations import format_budget
from pfcore.limits import MAX_PARTICLES
from pfcore.study.automatic import takes
from pfcore.study.budget import PILOT_RECORDS, SCREEN_RUNS, budget_for, pool_seconds
from pfcore.study.plan import plan_study
from pfcore.study.reference import reference_work
from pfcore.study.study import Study
from pfcore.study.tasks import RunTasks

# With a pool of this many times a filter's particles, its error bound is a third of the filter's error.
_POOL_AHEAD = 128


def design_study(
    study: Study, records: xr.Dataset, run_tasks: RunTasks, run_reference: RunTasks
) -> dict[str, Any]:
    """Run the pilot and choose. The result, as JSON values, depends on the study and its records alone."""
    assert study.automatic
    pilot = Pilot(study, records, run_tasks, run_reference)
    if not pilot.series:
        note = "No filter uses particles, so there was nothing for a pilot to choose."
        ladder = [1] if study.automatic.particles else study.particles
        return {"keys": Design(ladder, study.replications)._asdict(), "note": note, "settles": True}
    counts, ceiling = _possible_counts(study, may_pool=False)
    powers = [n for n in counts if n.bit_count() == 1 and n >= study.particles[0]]
    unmet = climb(study, pilot, powers if study.automatic.particles else study.particles)
    if pilot.pooled_share:
        counts, ceiling = _possible_counts(study, may_pool=True)
    needs = [needs_of(study, series) for series in pilot.series.values()]

    @cache
    def reference_seconds(top: int) -> float:
        sized = replace(study, particles=[top])
        pools = pool_seconds(sized, (pilot.pooled_share or 0) * study.n_records)
        return study.n_records * reference_work(sized).first.seconds + pools

    def cost(design: Design) -> float:
        return plan_study(replace(study, **design._asdict())).cpu_seconds + reference_seconds(
            design.particles[-1]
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

    sentences = [_account(study, pilot.spent, cost(design)), *_findings(study, needs, stuck)]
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
    return {
        "keys": design._asdict(),
        "note": " ".join(sentences),
        "settles": not (stuck or is_cut or is_capped or is_low),
        "pilot_seconds": pilot.spent,
        "study_seconds": cost(design),
    }


def _possible_counts(study: Study, may_pool: bool) -> tuple[list[int], str]:
    """Powers of two and the counts half-way between, up to a power of two; and what ends them."""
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
    runs = range(2 * (SCREEN_RUNS + CHECK_RUNS))
    return pilot.seconds(
        [Request(*each[:2], max(each.n_particles, starts[each[:2]]), runs) for each in unmet]
    )


def _is_low(ladder: Sequence[int], needs: Sequence[Needs]) -> bool:
    return len(ladder) < 3 or ladder[-3] < max(each.start for each in needs)


def _account(study: Study, pilot_seconds: float, seconds: float) -> str:
    assert study.automatic
    chosen = [
        text for text, is_auto in zip(("ladder", "replications"), study.automatic, strict=False) if is_auto
    ]
    scope = f" on the first {PILOT_RECORDS} records" if study.n_records > PILOT_RECORDS else ""
    budget = "this value's share of the budget" if study.automatic.sharers > 1 else "a budget"
    return (
        f"A pilot{scope} chose the {' and the '.join(chosen)}, and the results come from fresh runs alone. "
        f"By the cost model the pilot takes {format_budget(pilot_seconds)} of CPU time and the study "
        f"{format_budget(seconds)}, within {budget} of {format_budget(study.automatic.seconds)}."
    )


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
