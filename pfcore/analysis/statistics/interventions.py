"""How often filters intervene, run out of redraws, or collapse."""

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.statistics.blocks import Mean, blocks, cells
from pfcore.variables.summary import RUNS, blank, labelled

_READ = ["redraws", "exhausted", "ess"]


def count_interventions(replications: xr.Dataset) -> xr.Dataset:
    """Interventions (steps with a redraw), redraws and exhausted steps per run, and collapsed runs.

    Collapsed runs are included, with what they did before they collapsed.
    """
    runs = inputs.as_replications(inputs.holding(replications, _READ, "the replications"))
    coords = inputs.coordinates_of(runs)
    values = blank({name: entry for name, entry in RUNS.items() if name != "cpu_seconds"}, coords)
    for index, cell in cells(runs):
        interventions, redraws, exhausted = Mean(), Mean(), Mean()
        by_time, ess = Mean(runs.sizes["time"]), Mean(runs.sizes["time"])
        for block in blocks(cell, _READ):
            intervened = block.values["redraws"] > 0
            by_time.add(intervened)
            interventions.add(intervened.sum(axis=1))
            redraws.add(block.values["redraws"].sum(axis=1, dtype=np.int64))
            exhausted.add(block.values["exhausted"])
            ess.add(block.values["ess"][block.ok])
        results = {
            "replications": redraws.count,
            "collapsed": redraws.count - ess.count,
            **interventions.named("interventions"),
            **redraws.named("redraws"),
            **exhausted.named("exhausted"),
            "interventions_by_time": by_time.value,
            "smallest_ess": ess.value.min(),
        }
        for name, value in results.items():
            values[name][index] = value
    return labelled(values, coords)
