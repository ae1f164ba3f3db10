"""The pilot's runs, as pure tasks, and what they cost."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pfcore.analysis.sizing.errors import DEFAULT_FRACTIONS
from pfcore.analysis.statistics.accumulator import Accumulator, accumulate, from_arrays, merge, to_arrays
from pfcore.analysis.statistics.exact import truth_of
from pfcore.analysis.statistics.truth import Truth
from pfcore.analysis.theory.tails import tail_indices, weights_spoil
from pfcore.cluster.replications import run_rows
from pfcore.design.rungs import ORDERS, Series, rung_of
from pfcore.errors import CollapsedPoolError, PfcoreError
from pfcore.storage.labels import labels_of
from pfcore.storage.layout import checksum_of
from pfcore.study.budget import most_pilot_seconds, pilot_study, pool_seconds
from pfcore.study.plan import replication_bytes
from pfcore.study.reference import make_reference
from pfcore.study.study import Study
from pfcore.study.tasks import PureTask, RunTasks

_TASK_SECONDS, _TASK_BYTES = 0.5, 2**25


class Request(NamedTuple):
    """These replications of one record, filter and N."""

    record: int
    name: str
    n_particles: int
    runs: range


def accumulate_runs(
    study: Study, records: xr.Dataset, wanted: Sequence[tuple[Request, Truth]], run_tasks: RunTasks
) -> list[Accumulator]:
    """An accumulator for each request. The tasks are cut by the cost model, so any cluster gives the same."""
    groups = []
    for (record, name, n_particles, runs), truth in wanted:
        algorithm = study.algorithms[name]
        most = min(
            _TASK_SECONDS / algorithm.cost(n_particles).seconds, _TASK_BYTES / replication_bytes(study)
        )
        size = -(-len(runs) // -(-len(runs) // max(int(most), 1)))
        shared = (algorithm, study.records.at(records, record), truth, study.seed)
        key = f"{record} {checksum_of(algorithm.fingerprint())} {n_particles} {truth.fingerprint}"
        label = f'filter "{name}", record {record}, N = {n_particles}'
        groups.append(
            [
                PureTask(f"{key} {part}", _accumulate, (n_particles, part, runs.start), shared, label, record)
                for part in (runs[first : first + size] for first in range(0, len(runs), size))
            ]
        )
    results = run_tasks([task for group in groups for task in group])
    return [merge(map(from_arrays, islice(results, len(group)))) for group in groups]


def _accumulate(shared: tuple[Any, ...], n_particles: int, runs: range, first: int) -> dict[str, np.ndarray]:
    algorithm, record, truth, seed = shared
    values = run_rows(algorithm, record, n_particles, np.array(runs), seed).values
    return to_arrays(accumulate(values, np.array(runs) - first, truth))


class Pilot:
    """Runs what is asked of it while its part of the budget lasts.

    `run_reference` should keep its results: the exact filters that the pilot needs are the study's too.
    """

    def __init__(
        self, study: Study, records: xr.Dataset, run_tasks: RunTasks, run_reference: RunTasks
    ) -> None:
        self._study, self._run_tasks, self._run_reference = study, run_tasks, run_reference
        self._small = pilot_study(study, study.particles[0])
        self._records = records.isel(record=slice(self._small.n_records))
        self.allowed, self.spent = most_pilot_seconds(study), 0.0
        #: The records that a pool serves; None until the exact filters have been tried.
        self._pooled: int | None = None
        self._truths: dict[tuple[int, str], Truth] = {}
        theories = {name: algorithm.theory() for name, algorithm in study.algorithms.items()}
        # A baseline is shown on whatever ladder the other filters need.
        theories = {name: theory for name, theory in theories.items() if theory.uses_particles}
        theories = {name: theory for name, theory in theories.items() if not theory.baseline} or theories
        self.series = {
            (record, name): Series(record, name, theory)
            for record in range(self._small.n_records)
            for name, theory in theories.items()
        }

    @property
    def pooled_share(self) -> float | None:
        return None if self._pooled is None else self._pooled / self._small.n_records

    def seconds(self, requests: Sequence[Request]) -> float:
        """What these would cost, with a larger pool if they need one."""
        algorithms, largest = self._study.algorithms, max(request.n_particles for request in requests)
        runs = sum(len(each.runs) * algorithms[each.name].cost(each.n_particles).seconds for each in requests)
        return runs + (self._pool_seconds(largest) if self._needs_reference(largest) else 0.0)

    def affordable(self, requests: Sequence[Request]) -> list[Request]:
        """As many as fit, the smallest first. The first look is always paid for."""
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
        """A pool whose runs collapse is made larger."""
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
