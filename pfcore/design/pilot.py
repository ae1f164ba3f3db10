"""Run the pilot as pure tasks, and estimate what it costs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pfcore.analysis.moments import truth_of
from pfcore.analysis.sizing import DEFAULT_FRACTIONS
from pfcore.analysis.statistics.accumulator import Accumulator, accumulate, from_arrays, merge, to_arrays
from pfcore.analysis.statistics.truth import Truth
from pfcore.analysis.theory import tail_indices, weights_spoil
from pfcore.cluster.replications import run_rows
from pfcore.design.series import ORDERS, Series, rung_of
from pfcore.errors import CollapsedPoolError, PfcoreError
from pfcore.reference.result import Arrays
from pfcore.storage.layout import checksum_of
from pfcore.storage.stores import labels_of
from pfcore.study.automatic import PILOT_RECORDS, most_pilot_seconds, pilot_study, pool_seconds, study_seconds
from pfcore.study.datasets import make_reference
from pfcore.study.plan import replication_bytes
from pfcore.study.study import Study
from pfcore.study.tasks import PureTask, RunTasks
from pfcore.theory import Theory

TASK_SECONDS, _TASK_BYTES = 0.5, 2**25


class Design(NamedTuple):
    """The two keys that a pilot chooses."""

    particles: list[int]
    replications: int


class Choice(NamedTuple):
    """A design, with its cost in CPU seconds and the sentences that explain it."""

    design: Design
    pilot_seconds: float
    study_seconds: float
    sentences: list[str]
    #: Whether the design should answer the study's question.
    settles: bool
    #: The filters whose runs also store each observation's term of the log-likelihood.
    terms: Sequence[str] = ()
    #: The most records that the pilot looked at.
    records: int = PILOT_RECORDS


def cost_of(study: Study, design: Design) -> float:
    return study_seconds(replace(study, **design._asdict()))


def pilot_filters(study: Study) -> dict[str, Theory]:
    """The filters that the design is for. A baseline is shown on whatever ladder the others need."""
    theories = {name: algorithm.theory() for name, algorithm in study.algorithms.items()}
    theories = {name: theory for name, theory in theories.items() if theory.uses_particles}
    return {name: theory for name, theory in theories.items() if not theory.baseline} or theories


class Request(NamedTuple):
    """A request to run some replications of one record, filter and N."""

    record: int
    name: str
    n_particles: int
    runs: range

    def seconds(self, study: Study) -> float:
        return len(self.runs) * study.algorithms[self.name].cost(self.n_particles).seconds


def run_requests(
    study: Study,
    records: xr.Dataset,
    wanted: Sequence[tuple[Request, str, tuple[Any, ...]]],
    function: Callable[..., Arrays],
    run_tasks: RunTasks,
) -> list[list[Arrays]]:
    """Split the runs of each request into tasks by their cost, and return what `function` gives for each.

    Each request comes with further arguments that its tasks share, and a text that identifies those.
    """
    groups = []
    for (record, name, n_particles, runs), tag, more in wanted:
        algorithm = study.algorithms[name]
        most = min(TASK_SECONDS / algorithm.cost(n_particles).seconds, _TASK_BYTES / replication_bytes(study))
        size = -(-len(runs) // -(-len(runs) // max(int(most), 1)))
        shared = (algorithm, study.records.at(records, record), study.seed, *more)
        key = f"{record} {checksum_of(algorithm.fingerprint())} {n_particles} {tag}"
        label = f'filter "{name}", record {record}, N = {n_particles}'
        groups.append(
            [
                PureTask(f"{key} {part}", function, (n_particles, part, runs.start), shared, label, record)
                for part in (runs[first : first + size] for first in range(0, len(runs), size))
            ]
        )
    results = run_tasks([task for group in groups for task in group])
    return [list(islice(results, len(group))) for group in groups]


def accumulate_runs(
    study: Study, records: xr.Dataset, wanted: Sequence[tuple[Request, Truth]], run_tasks: RunTasks
) -> list[Accumulator]:
    """An accumulator for each request. It does not depend on where the tasks run."""
    tagged = [(request, truth.fingerprint, (truth,)) for request, truth in wanted]
    found = run_requests(study, records, tagged, _accumulate, run_tasks)
    return [merge(map(from_arrays, parts)) for parts in found]


def _accumulate(shared: tuple[Any, ...], n_particles: int, runs: range, first: int) -> dict[str, np.ndarray]:
    algorithm, record, seed, truth = shared
    values = run_rows(algorithm, record, n_particles, np.array(runs), seed).values
    return to_arrays(accumulate(values, np.array(runs) - first, truth))


class Pilot:
    """Makes the runs that are requested, for as long as the pilot's share of the budget lasts.

    `run_reference` should keep its results: the exact filters that the pilot needs are the study's too.
    """

    def __init__(
        self, study: Study, records: xr.Dataset, run_tasks: RunTasks, run_reference: RunTasks, spent: float
    ) -> None:
        self._study, self._run_tasks, self._run_reference = study, run_tasks, run_reference
        self._small = pilot_study(study, study.particles[0])
        self._records = records.isel(record=slice(self._small.n_records))
        self.allowed, self.spent = most_pilot_seconds(study), spent
        #: The records that a pool serves; None until the exact filters have been tried.
        self._pooled: int | None = None
        self._truths: dict[tuple[int, str], Truth] = {}
        self.series = {
            (record, name): Series(record, name, theory)
            for record in range(self._small.n_records)
            for name, theory in pilot_filters(study).items()
        }

    @property
    def pooled_share(self) -> float | None:
        return None if self._pooled is None else self._pooled / self._small.n_records

    def seconds(self, requests: Sequence[Request]) -> float:
        """What these would cost, with a larger pool if they need one."""
        largest = max(request.n_particles for request in requests)
        runs = sum(request.seconds(self._study) for request in requests)
        return runs + (self._pool_seconds(largest) if self._needs_reference(largest) else 0.0)

    def affordable(self, requests: Sequence[Request]) -> list[Request]:
        """The requests that fit the budget, lowest N first. The very first ones are always granted."""
        fitting = sorted(requests, key=lambda request: request.n_particles)
        while self._truths and fitting and self.spent + self.seconds(fitting) > self.allowed:
            fitting.pop()
        return fitting

    def measure(self, requests: Sequence[Request]) -> None:
        largest = max(request.n_particles for request in requests)
        self.spent += self.seconds(requests)
        if self._needs_reference(largest):
            self._make_truths(largest)
        wanted = [(request, self._truths[request.record, request.name]) for request in requests]
        found = accumulate_runs(self._small, self._records, wanted, self._run_tasks)
        for (request, truth), sums in zip(wanted, found, strict=True):
            self.series[request.record, request.name].rungs[request.n_particles] = rung_of(sums, truth)

    def _needs_reference(self, largest: int) -> bool:
        if not self._truths or not self._pooled:
            return not self._truths
        return (pilot_study(self._study, largest).reference.particles or 0) > (
            self._small.reference.particles or 0
        )

    def _pool_seconds(self, largest: int) -> float:
        return pool_seconds(pilot_study(self._study, largest), self._pooled)

    def _reference(self, largest: int) -> xr.Dataset:
        """The pilot's reference. If the runs of its pool collapse, the pool is made larger."""
        while True:
            self._small = pilot_study(self._study, largest)
            try:
                return make_reference(self._small, self._records, self._run_reference_apart, checked=False)
            except CollapsedPoolError as error:
                largest *= 4
                self.spent += pool_seconds(pilot_study(self._study, largest), self._small.n_records)
                if self.spent > self.allowed:
                    raise PfcoreError(f"{error}, or give the pilot a larger `budget`") from None

    def _run_reference_apart(self, tasks: Sequence[PureTask]) -> Iterator[Any]:
        """The runs of the pilot's pool have another seed than the study's, so they get other keys."""
        return self._run_reference(
            [task._replace(key=f"pilot {task.key}") if task.arguments[0].runs else task for task in tasks]
        )

    def _make_truths(self, largest: int) -> None:
        foreseen = self._pool_seconds(largest)
        reference = self._reference(largest)
        self._pooled = int(reference["pooled"].sum())
        self.spent += self._pool_seconds(largest) - foreseen  # if an exact filter has declined a record
        labels = labels_of(replace(self._small, particles=[largest]), self._records)
        orders, tails = sorted({*self._study.moments, *ORDERS}), tail_indices(labels, reference)
        for (record, name), series in self.series.items():
            truth = truth_of(labels, reference, record, name, orders=orders, exceedances=())
            self._truths[record, name] = truth
            tail, order = tails.sel(record=record, filter=name), truth.orders[:, None]
            is_spoiled = (tail["error_tail_index"].values <= order) | (
                tail["posterior_tail_index"].values <= 1
            )
            is_spoiled |= weights_spoil(tail["weight_tail_index"].item(), order)
            series.orders, series.has_rate = truth.orders, np.isin(order, self._study.moments) & ~is_spoiled
            series.target_errors = _target_errors(self._study, truth)
            series.target_errors[:, tail["error_tail_index"].values <= 2] = np.nan


def _target_errors(study: Study, truth: Truth) -> np.ndarray:
    scale = np.sqrt((truth.posterior_sd**2).mean(axis=0))
    if study.target_errors:
        return np.outer(study.target_errors, np.ones_like(scale))
    return np.outer(DEFAULT_FRACTIONS, np.where((scale > 0) & (scale < np.inf), scale, np.nan))
