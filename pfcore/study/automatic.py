"""Handle a study whose `particles` or `replications` a pilot chooses: set its budget, and apply the choice.

A budget is CPU time by the cost model, or by trial runs where the model cannot know.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from pfcore.algorithms.protocol import Algorithm
from pfcore.algorithms.variants import KeepingTerms
from pfcore.errors import PfcoreError
from pfcore.inputs.durations import format_budget, read_budget
from pfcore.study.datasets import reference_seconds, reference_work
from pfcore.study.losses import loss_seconds
from pfcore.study.plan import plan_study
from pfcore.study.study import Study
from pfcore.study.sweeps import shown

FEWEST_REPLICATIONS = 32
_LOWEST = 16
DEFAULT_BUDGET = "10m"
SCREEN_RUNS = 48  # of the pilot's first look at a particle count
PILOT_RECORDS = 16  # it looks at no more records than these
# No run of an automatic study needs more memory, so that its design can be the same on every machine.
MOST_BYTES = 2**28
_PILOT_SHARE = 0.25
# A pool for the pilot need only be well ahead of the filter: this many runs, of this many times its N.
_POOL_RUNS, _POOL_ABOVE, _POOL_LEAST = 8, 8, 1024


def takes(algorithms: Iterable[Algorithm], n_particles: int, most_bytes: float = math.inf) -> bool:
    """Whether every filter can run with this N, in this much memory."""
    try:
        return all(algorithm.cost(n_particles).bytes <= most_bytes for algorithm in algorithms)
    except PfcoreError:
        return False


def smallest_ladder(algorithms: Iterable[Algorithm]) -> list[int]:
    """Return three particle counts, starting from the lowest power of two that every filter accepts."""
    each = list(algorithms)
    lowest = next((_LOWEST << power for power in range(16) if takes(each, _LOWEST << power)), _LOWEST)
    return [lowest, 4 * lowest, 16 * lowest]


def with_design(study: Study, design: Mapping[str, Any]) -> Study:
    """The explicit study that the design's `keys` describe."""
    description = study.description | design["keys"] | {"design": dict(design)}
    algorithms = {
        name: cast(Algorithm, KeepingTerms(algorithm)) if name in design.get("terms", ()) else algorithm
        for name, algorithm in study.algorithms.items()
    }
    return replace(study, **design["keys"], algorithms=algorithms, automatic=None, description=description)


def part_names(study: Study) -> list[str]:
    """How a sentence names each value of a sweep, or each point of `at`."""
    assert study.sweep
    if "points" in study.description:
        return [f"row {row} of `at`" for row in study.description["points"]["rows"]]
    return [f"{study.sweep.key} = {shown(value)}" for value in study.sweep.values]


def with_parts(study: Study, parts: Sequence[Study]) -> Study:
    """Return a sweep whose parts have been designed.

    The parts' keys differ, so the sweep's own stay `auto`.
    """
    assert study.sweep
    described = [
        (name, part.description["design"])
        for name, part in zip(part_names(study), parts, strict=True)
        if "design" in part.description
    ]
    is_table = study.sweep.key == "at"
    sentences = [
        f"Each {'point' if is_table else 'value'} has a design of its own, which its report explains."
    ]
    open_designs = [each for each in described if not each[1]["settles"]]
    if is_table and open_designs:
        sentences.append(f"The design of {len(open_designs)} of the {len(described)} points falls short.")
    for value, design in open_designs[:1] if is_table else described:
        keys = " and ".join(f"{key}: {json.dumps(each)}" for key, each in design["keys"].items())
        sentences.append(f"At {value}, {keys}." + ("" if design["settles"] else f" {design['note']}"))
    design = {
        "keys": {},
        "note": " ".join(sentences),
        "settles": all(each["settles"] for _, each in described),
    }
    description = study.description | ({"design": design} if described else {})
    return replace(study, parts=tuple(parts), description=description)


def pilot_study(study: Study, largest: int) -> Study:
    """Return the study that the pilot runs once it has reached `largest` particles.

    Its seed is its own, so it shares no stream with the study or with the study's reference.
    """
    reference = study.reference
    if reference.method in ("auto", "particle"):
        size = {"particles": max(_POOL_ABOVE * largest, _POOL_LEAST), "runs": _POOL_RUNS}
        reference = reference.model_copy(update=size)
    records = replace(study.records, count=min(study.n_records, PILOT_RECORDS))
    return replace(
        study, seed=study.seed ^ 0x9E3779B97F4A7C15, records=records, particles=[largest], reference=reference
    )


def pool_seconds(study: Study, pooled_records: float | None = None) -> float:
    """Estimate the CPU time of the reference's pools. By default, a model with an exact filter needs none."""
    work = reference_work(study)
    if pooled_records is None:
        pooled_records = study.n_records * (work.choice.name == "particle")
    slowdown = study.automatic.slowdown if study.automatic else 1.0
    return pooled_records * slowdown * work.pool.seconds if pooled_records else 0.0


def study_seconds(study: Study) -> float:
    """The CPU time of the replications, the reference and the search for rare lost tracks."""
    modelled = plan_study(study).cpu_seconds + reference_seconds(study) + loss_seconds(study)
    slowdown = study.automatic.slowdown if study.automatic else 1.0
    return modelled + pool_seconds(study) * (1 - 1 / slowdown) if slowdown > 1 else modelled


def least_pilot_seconds(study: Study) -> float:
    """The CPU time of the pilot's first runs, at the lowest particle count."""
    runs = 1 if study.against_truth else SCREEN_RUNS
    first = replace(pilot_study(study, study.particles[0]), replications=runs)
    return plan_study(first).cpu_seconds + pool_seconds(first)


def most_pilot_seconds(study: Study) -> float:
    """Return the pilot's share of the budget, which leaves enough for the smallest design.

    That is the design which `study` has now.
    """
    assert study.automatic
    budget = study.automatic.seconds
    return max(min(_PILOT_SHARE * budget, budget - study_seconds(study)), least_pilot_seconds(study))


def budget_for(pilot_seconds: float, design_seconds: float) -> float:
    """Return the budget that is needed for a pilot and a design that take these times."""
    return max(pilot_seconds / _PILOT_SHARE, pilot_seconds + design_seconds)


def with_budget(studies: Sequence[Study], given: Any) -> list[Study]:
    """Give each automatic study an equal share of the budget. A study with explicit keys needs none."""
    seconds = read_budget(DEFAULT_BUDGET if given is None else given)
    sharing = [study for study in studies if study.automatic]
    if seconds is not None and not sharing:
        return list(studies)
    needs = [least_pilot_seconds(study) + study_seconds(study) for study in sharing]
    least = len(needs) * max(needs) if needs else sum(map(study_seconds, studies))
    if seconds is not None and seconds >= least * (1 - 1e-9):
        share: dict[str, Any] = {"seconds": seconds / len(sharing), "sharers": len(sharing)}
        return [
            replace(each, automatic=each.automatic and each.automatic._replace(**share)) for each in studies
        ]
    if seconds is None:
        problem = f"{given!r:.60} is not a CPU time with a unit, such as 90s, 10m or 2h"
    else:
        problem = f"{f'the default of {DEFAULT_BUDGET}' if given is None else given} is too small"
        problem += " for the pilot and the smallest design"
    shared = f", in equal shares for the sweep's {len(sharing)} values" if len(sharing) > 1 else ""
    raise PfcoreError(
        f"budget: {problem}; the smallest budget that is enough is {format_budget(least)}{shared}"
    )
