"""All that the summary needs of one cell's replications, in a size that does not grow with their number.

A cell is one record, filter and particle count. `accumulate` reduces any block of its replications, and
`merge` joins the results. Sums round differently in another order, so whoever wants the same bits twice
must cut the same blocks and merge them in the same order.
"""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from pfcore.analysis.statistics import sums
from pfcore.analysis.statistics.errors import estimate_sums
from pfcore.analysis.statistics.likelihood import TERM_RUNS, likelihood_sums
from pfcore.analysis.statistics.truth import Truth
from pfcore.errors import PfcoreError
from pfcore.variables import Status

#: The variables of the replications that are read. Only `status` must be there.
READ = (
    "estimate",
    "estimate_variance",
    "log_likelihood",
    "log_predictive",
    "redraws",
    "exhausted",
    "ess",
    "status",
)

#: Each statistic by its name, as one of the classes in `sums`.
Accumulator = dict[str, Any]


@np.errstate(all="ignore")
def accumulate(values: Mapping[str, np.ndarray], positions: np.ndarray, truth: Truth | None) -> Accumulator:
    """Reduce a block: arrays by replication, whose places among the cell's replications count from 0.

    `truth` is needed only with `estimate`.
    """
    status = values["status"]
    ok = status == Status.OK
    if not (ok | (status == Status.COLLAPSED)).all():
        raise PfcoreError("replications are pending")
    accumulator: Accumulator = {"collapsed": sums.Mean.of(~ok), **_run_sums(values, ok)}
    if "log_likelihood" in values:
        accumulator |= likelihood_sums(values["log_likelihood"], ok, np.asarray(positions))
    if "log_predictive" in values:
        kept = np.asarray(positions) < TERM_RUNS
        accumulator["terms"] = sums.Sample(np.asarray(positions)[kept], values["log_predictive"][kept])
    if "estimate" in values:
        assert truth is not None
        rows = slice(None) if ok.all() else ok
        variances = values["estimate_variance"][rows] if "estimate_variance" in values else None
        accumulator |= estimate_sums(values["estimate"][rows], variances, np.asarray(positions)[rows], truth)
    return accumulator


@np.errstate(all="ignore")
def merge(accumulators: Iterable[Accumulator]) -> Accumulator:
    """Join accumulators of one cell, from left to right. None of them is changed."""
    return reduce(lambda left, right: {name: left[name].merge(right[name]) for name in left}, accumulators)


def replication_count(accumulator: Accumulator) -> int:
    return int(accumulator["collapsed"].n)


def to_arrays(accumulator: Accumulator) -> dict[str, np.ndarray]:
    """Numeric arrays by name, as `numpy.savez` takes them."""
    return {
        f"{name}.{type(statistic).__name__}.{field}": np.asarray(array)
        for name, statistic in accumulator.items()
        for field, array in statistic._asdict().items()
    }


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Accumulator:
    fields: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for key, array in arrays.items():
        name, kind, field = key.split(".")
        fields.setdefault((name, kind), {})[field] = array
    return {name: getattr(sums, kind)(**parts) for (name, kind), parts in fields.items()}


def _run_sums(values: Mapping[str, np.ndarray], ok: np.ndarray) -> dict[str, Any]:
    """How often the filter intervenes or runs out of redraws, and its effective sample size."""
    found = {}
    if "redraws" in values:
        intervened = values["redraws"] > 0
        found["interventions_by_time"] = sums.Mean.of(intervened)
        found["interventions"] = sums.Mean.of(intervened.sum(axis=1))
        found["redraws"] = sums.Mean.of(values["redraws"].sum(axis=1, dtype=np.int64))
    if "exhausted" in values:
        found["exhausted"] = sums.Mean.of(values["exhausted"])
    if "ess" in values:
        found["ess"] = sums.Mean.of(values["ess"][ok])
    return found


def run_results(cell: Accumulator) -> dict[str, Any]:
    collapsed = cell["collapsed"]
    found = {"replications": collapsed.n, "collapsed": np.rint(collapsed.n * collapsed.mean)}
    for name in ("interventions", "redraws", "exhausted"):
        if name in cell:
            found |= cell[name].named(name)
    if "interventions_by_time" in cell:
        found["interventions_by_time"] = cell["interventions_by_time"].value
    if "ess" in cell:
        found |= {"ess_by_time": cell["ess"].value, "smallest_ess": cell["ess"].value.min()}
    return found
