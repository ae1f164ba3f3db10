"""A study whose `particles` or `replications` a pilot chooses, before and after the choice."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from pfcore.algorithms.protocol import Algorithm
from pfcore.algorithms.variants import KeepingTerms
from pfcore.errors import PfcoreError
from pfcore.study.study import Study
from pfcore.study.sweeps import shown

FEWEST_REPLICATIONS = 32
_LOWEST = 16


def takes(algorithms: Iterable[Algorithm], n_particles: int, most_bytes: float = math.inf) -> bool:
    """Whether every filter can run with this N, in this much memory."""
    try:
        return all(algorithm.cost(n_particles).bytes <= most_bytes for algorithm in algorithms)
    except PfcoreError:
        return False


def smallest_ladder(algorithms: Iterable[Algorithm]) -> list[int]:
    """Three counts, from the lowest power of two that every filter takes."""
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
    """A sweep whose values have been designed. Their keys differ, so its own stay `auto`."""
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
        sentences.append(f"That of {len(open_designs)} of the {len(described)} points falls short.")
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
