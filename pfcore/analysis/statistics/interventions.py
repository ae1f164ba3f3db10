"""How often filters intervene, run out of redraws, or collapse."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfcore.analysis.statistics.sums import Mean


def run_sums(values: Mapping[str, np.ndarray], ok: np.ndarray) -> dict[str, Any]:
    found = {}
    if "redraws" in values:
        intervened = values["redraws"] > 0
        found["interventions_by_time"] = Mean.of(intervened)
        found["interventions"] = Mean.of(intervened.sum(axis=1))
        found["redraws"] = Mean.of(values["redraws"].sum(axis=1, dtype=np.int64))
    if "exhausted" in values:
        found["exhausted"] = Mean.of(values["exhausted"])
    if "ess" in values:
        found["ess"] = Mean.of(values["ess"][ok])
    return found


def run_results(sums: dict[str, Any]) -> dict[str, Any]:
    collapsed = sums["collapsed"]
    found = {"replications": collapsed.n, "collapsed": np.rint(collapsed.n * collapsed.mean)}
    for name in ("interventions", "redraws", "exhausted"):
        if name in sums:
            found |= sums[name].named(name)
    if "interventions_by_time" in sums:
        found["interventions_by_time"] = sums["interventions_by_time"].value
    if "ess" in sums:
        found |= {"ess_by_time": sums["ess"].value, "smallest_ess": sums["ess"].value.min()}
    return found
