"""Choose the particle counts for `reference: truth`: powers of two, until more particles gain very little."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pfcore.analysis.true_errors import true_errors
from pfcore.cluster.replications import run_rows
from pfcore.design.pilot import TASK_SECONDS, Choice, Design, cost_of, pilot_filters
from pfcore.inputs.durations import format_budget
from pfcore.storage.layout import checksum_of
from pfcore.storage.stores import labels_of
from pfcore.study.automatic import budget_for, most_pilot_seconds, pilot_study
from pfcore.study.datasets import make_reference
from pfcore.study.study import Study
from pfcore.study.tasks import PureTask, RunTasks
from pfcore.variables import RUN

_MOST_RECORDS, _MOST_VALUES = 200, 2**20
#: With this little left to gain at its top, a ladder shows well where the gain falls below 5%.
_LAST_GAIN = 0.02
_CHEAP_SECONDS = 5.0
_FURTHEST = 16  # times the pilot's largest N


def truth_design(
    study: Study,
    records: xr.Dataset,
    runners: tuple[RunTasks, RunTasks],
    counts: Sequence[int],
    spent: float,
) -> Choice:
    """The pilot runs each filter once on each of the first records, with four times the N in each round."""
    assert study.automatic
    names, (run_tasks, run_reference) = list(pilot_filters(study)), runners
    powers = [n for n in counts if n.bit_count() == 1 and n >= study.particles[0]]
    size = len(study.records.sample.report_times) * len(study.functionals)
    allowed, seed = most_pilot_seconds(study), pilot_study(study, powers[0]).seed

    def seconds(n_particles: int) -> float:
        return sum(study.algorithms[name].cost(n_particles).seconds for name in names)

    # The first two rounds are always paid for, so they must fit.
    affordable = (allowed - spent) / sum(map(seconds, powers[:3:2]))
    count = int(max(min(study.n_records, _MOST_RECORDS, max(_MOST_VALUES // size, 8), affordable), 1))
    small = replace(study, seed=seed, replications=1, records=replace(study.records, count=count))
    small = replace(small, algorithms={name: study.algorithms[name] for name in names})
    records = records.isel(record=slice(count))
    reference = make_reference(study, records, run_reference)
    rungs: list[xr.Dataset] = []
    gain, reached = 1.0, powers[0]
    for n_particles in powers[::2]:
        if len(rungs) > 1 and (gain <= 4 * _LAST_GAIN or spent + count * seconds(n_particles) > allowed):
            break
        spent += count * seconds(n_particles)
        rungs.append(run_on_each_record(replace(small, particles=[n_particles]), records, run_tasks))
        reached = n_particles
        if len(rungs) > 1:
            gain = _remaining_gain(xr.concat(rungs[-2:], "n_particles"), reference)

    # The gain falls as 1/N once it is small. While it is large, runs lose the track, and it says little.
    is_known = gain <= 4 * _LAST_GAIN
    wanted = max(reached * (gain / _LAST_GAIN if is_known else _FURTHEST), study.particles[-1])
    ladder = powers[: sum(n < wanted for n in powers) + 1]
    wished = design = Design(ladder, study.replications)
    # The study has more records than the pilot, and may meet lost tracks that need a higher ladder.
    spare = min(_CHEAP_SECONDS / study.automatic.sharers, study.automatic.seconds - spent)
    for more in (1, 2):
        if cost_of(study, higher := Design(powers[: len(ladder) + more], study.replications)) <= spare:
            design = higher
    while len(design.particles) > 3 and spent + cost_of(study, design) > study.automatic.seconds:
        design = design._replace(particles=design.particles[:-1])
    sentences = []
    if wanted > powers[-1] == design.particles[-1]:
        sentences.append(
            f"More particles still gain {gain:.0%} at N = {reached}, but an automatic study keeps each run "
            "small in memory; give `particles` yourself."
        )
    elif 2 * design.particles[-1] < wished.particles[-1]:
        enough = format_budget(study.automatic.sharers * budget_for(spent, cost_of(study, wished)))
        sentences.append(
            "The budget is too small to be sure to find where more particles stop helping, which "
            + (f"takes N up to {ladder[-1]}: budget: {enough} would do." if is_known else "")
            + ("" if is_known else f"may take N up to {ladder[-1]}: try budget: {enough}.")
        )
    return Choice(design, spent, cost_of(study, design), sentences, not sentences, records=count)


def _remaining_gain(runs: xr.Dataset, reference: xr.Dataset) -> float:
    """The most that any filter would still gain in any functional, from the largest N up."""
    summary = true_errors(runs, reference, (), ())
    if summary["collapsed"].isel(n_particles=-1).any():
        return 1.0
    return float(summary["remaining_gain"].fillna(1.0).max())


def run_on_each_record(study: Study, records: xr.Dataset, run_tasks: RunTasks) -> xr.Dataset:
    """The `estimate` and `status` of all of a study's replications, in memory. A task has many records."""
    algorithms, rungs = list(study.algorithms.values()), []
    shared = (algorithms, study.seed, study.replications)
    identity = [[each.fingerprint() for each in algorithms], study.replications]
    for n_particles in study.particles:
        seconds = study.replications * sum(each.cost(n_particles).seconds for each in algorithms)
        step, tasks = max(int(TASK_SECONDS / seconds), 1), []
        for first in range(0, study.n_records, step):
            some = [study.records.at(records, k) for k in range(first, min(first + step, study.n_records))]
            key = f"truth {checksum_of(identity, n_particles, first, len(some))}"
            tasks.append(PureTask(key, _estimates, (some, n_particles), shared, f"N = {n_particles}"))
        rungs.append(list(run_tasks(tasks)))
    stacked = {
        name: (dims, np.stack([np.concatenate([part[name] for part in rung]) for rung in rungs], axis=2))
        for name, dims in (("estimate", (*RUN, "time", "functional")), ("status", RUN))
    }
    return labels_of(study, records).assign(stacked)


def _estimates(shared: tuple[Any, ...], records: Sequence[Any], n_particles: int) -> dict[str, np.ndarray]:
    algorithms, seed, replications = shared
    indices = np.arange(replications)
    runs = [
        [run_rows(each, record, n_particles, indices, seed).values for each in algorithms]
        for record in records
    ]
    return {name: np.array([[run[name] for run in row] for row in runs]) for name in ("estimate", "status")}
