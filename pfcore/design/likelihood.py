"""The design for `goal: likelihood` when runs are expensive.

A few runs at a few N show roughly where the variance of the log-likelihood meets its targets. The study then
has a short ladder that ends just above, and no more replications than an N within about 15% needs. If the
thorough design of `ladders` costs little, it is taken instead: its hundreds of runs also show rare failures.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pfcore.analysis.convergence.asymptotic import MIN_REPLICATIONS
from pfcore.analysis.statistics.accumulator import TERM_RUNS, variance_from_terms
from pfcore.design.pilot import Choice, Design, Request, cost_of, pilot_filters, run_requests
from pfcore.inputs.durations import format_budget
from pfcore.study.automatic import budget_for, most_pilot_seconds, pilot_study
from pfcore.study.study import Study
from pfcore.study.tasks import RunTasks

_LOOK_RUNS, _SECOND_LOOK_RUNS = 16, 48
_NEAR = 4  # from a variance of this many times its target, 1/N gives a good enough guess of the N
_CHEAP_SECONDS = 30.0
_THOROUGH_RUNS = 4000  # the thorough design and its pilot cost about as many runs at the N that is needed
_ABOVE, _BELOW = 1.05, 1.5  # how far the ladder reaches past the guesses
#: The standard error that one particle count should leave in the log of the variance. Its neighbours help.
_LOG_SE = 0.1
_FEW_RUNS, _MOST_RUNS = 24, 400
_NORMAL_VARIATION = math.sqrt(2)


class _Look(NamedTuple):
    """The pilot's runs of one filter on one record, at the largest N that has been tried so far."""

    n_particles: int
    #: Each run's log-likelihood, and its terms if the filter gives them.
    runs: dict[str, np.ndarray]

    @np.errstate(all="ignore")
    def estimate(self) -> tuple[float, float, bool]:
        """The variance; one run's standard deviation over it; and whether the terms helped."""
        totals = self.runs["log_likelihood"]
        found = variance_from_terms(self.runs["log_predictive"]) if "log_predictive" in self.runs else {}
        if "log_likelihood_lag" in found:
            variance, se = found["log_likelihood_variance"], found["log_likelihood_variance_se"]
            return variance, se / variance * math.sqrt(len(totals) - 1), True
        if np.isneginf(totals).any():
            return math.inf, _NORMAL_VARIATION, False
        squares = (totals - totals.mean()) ** 2
        return totals.var(ddof=1), np.fmax(squares.std() / squares.mean(), _NORMAL_VARIATION), False

    def guess(self, goal: float) -> float:
        """Where the variance meets the goal; 0 for a filter that gives no likelihood."""
        return self.n_particles * min(np.nan_to_num(self.estimate()[0] / goal), 4 * _NEAR)


def lean_design(
    study: Study, records: xr.Dataset, run_tasks: RunTasks, counts: Sequence[int], spent: float
) -> tuple[Choice | None, float]:
    """The design, or None if the thorough one is cheap. And the CPU time so far, which was `spent`."""
    assert study.automatic
    names = [name for name, theory in pilot_filters(study).items() if theory.likelihood != "biased"]
    if not names:
        return None, spent
    usable = [n for n in counts if n >= study.particles[0]] if study.automatic.particles else study.particles
    looks, spent, is_near = _look(study, records, run_tasks, names, usable, spent)
    goals = study.target_likelihood_variances
    highest = max(look.guess(min(goals)) for look in looks.values())
    lowest = min(look.guess(max(goals)) or math.inf for look in looks.values())
    left = study.automatic.seconds - spent
    needed = next((n for n in usable if n >= highest), usable[-1])
    thorough = cost_of(study, Design([needed], _THOROUGH_RUNS)) - cost_of(study, Design([needed], 1))
    if not highest or thorough <= min(_CHEAP_SECONDS / study.automatic.sharers, left):
        return None, spent

    variation = max(look.estimate()[1] for look in looks.values())
    runs = int(np.clip(math.ceil((variation / _LOG_SE) ** 2), _FEW_RUNS, _MOST_RUNS))
    if any(algorithm.theory().faster for algorithm in study.algorithms.values()):
        usable = [n for n in usable if n.bit_count() == 1] or usable
    tops = [n for n in usable if n < _ABOVE * highest]
    tops = usable[: len(tops) + 1][::-1]

    def design_with(top: int, replications: int) -> Design:
        ladder = [top]
        while ladder[0] // 2 in usable and (ladder[0] > lowest / _BELOW or len(ladder) < 3):
            ladder.insert(0, ladder[0] // 2)
        return Design(
            ladder if automatic.particles else study.particles,
            replications if automatic.replications else study.replications,
        )

    # It first reduces the replications, and then the largest N.
    automatic, fewer = study.automatic, range(runs, MIN_REPLICATIONS - 1, -1)
    wished = design_with(tops[0], runs)
    candidates = [*(design_with(tops[0], each) for each in fewer), *(design_with(n, fewer[-1]) for n in tops)]
    design = next((each for each in candidates if cost_of(study, each) <= left), candidates[-1])

    is_low = design.particles[-1] * _BELOW < min(highest, tops[0])
    enough = automatic.sharers * budget_for(spent, cost_of(study, wished))
    short = "The budget is too small to be sure to reach the targets, which takes"
    wanted = f"N up to {wished.particles[-1]} and {wished.replications} replications"
    sentences = []
    if highest > usable[-1] * _BELOW:
        why = "each run must stay small in memory" if automatic.particles else "try particles: auto"
        sentences.append(f"The ladder ends at N = {usable[-1]}, and should reach {highest:.0f}; {why}.")
    elif not is_near:
        sentences.append(f"{short} at least {wanted}: try budget: {format_budget(2 * enough)}.")
    elif is_low or 2 * design.replications < wished.replications:
        sentences.append(f"{short} {wanted}: budget: {format_budget(enough)} would do.")
    settles = not sentences
    helped = {name for (_, name), look in looks.items() if look.estimate()[2]}
    terms = [name for name in names if name in helped and design.replications <= TERM_RUNS]
    if terms:
        sentences.append(
            "Runs are expensive here, so there are few, and the variance is measured from their terms for "
            "each observation. A study with both keys given keeps only the totals, and needs more runs."
        )
    return Choice(design, spent, cost_of(study, design), sentences, settles, terms), spent


def _look(
    study: Study,
    records: xr.Dataset,
    run_tasks: RunTasks,
    names: Sequence[str],
    counts: Sequence[int],
    spent: float,
) -> tuple[dict[tuple[int, str], _Look], float, bool]:
    """Raise N until each variance is near its target. Also the CPU time so far, and whether all got there."""
    small, goal = pilot_study(study, counts[0]), min(study.target_likelihood_variances)
    # These runs choose between two designs, so they are other runs than the thorough pilot's.
    small, allowed = replace(small, seed=small.seed ^ 1), most_pilot_seconds(study)
    looks: dict[tuple[int, str], _Look] = {}

    def is_near(look: _Look) -> bool:
        return not look.estimate()[0] > _NEAR * goal

    def next_request(record: int, name: str) -> Request | None:
        if (look := looks.get((record, name))) is None:
            return Request(record, name, counts[0], range(_LOOK_RUNS))
        variance, _, has_terms = look.estimate()
        if not is_near(look) and look.n_particles < counts[-1]:
            higher = look.n_particles * (4 if variance > 3 * _NEAR * goal else 2)
            return Request(
                record, name, next((n for n in counts if n >= higher), counts[-1]), range(_LOOK_RUNS)
            )
        if not has_terms and len(look.runs["log_likelihood"]) < _SECOND_LOOK_RUNS:
            return Request(record, name, look.n_particles, range(_LOOK_RUNS, _SECOND_LOOK_RUNS))
        return None

    series = [(record, name) for record in range(small.n_records) for name in names]
    while requests := [request for each in series if (request := next_request(*each))]:
        seconds = sum(each.seconds(study) for each in requests)
        if looks and spent + seconds > allowed:
            break
        spent += seconds
        found = run_requests(
            small, records, [(each, "terms", ()) for each in requests], _likelihoods, run_tasks
        )
        for (record, name, n_particles, runs), parts in zip(requests, found, strict=True):
            parts = [looks[record, name].runs, *parts] if runs.start else parts
            joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            looks[record, name] = _Look(n_particles, joined)
    return looks, spent, all(is_near(look) or look.n_particles == counts[-1] for look in looks.values())


def _likelihoods(shared: tuple[Any, ...], n_particles: int, runs: range, _: int) -> dict[str, np.ndarray]:
    algorithm, record, seed = shared
    values = algorithm.run(record, n_particles, np.array(runs), seed).values
    return {name: values[name] for name in ("log_likelihood", "log_predictive") if name in values}
