"""The reference of a record as pure tasks, and their results as a Dataset."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfcore.algorithms.protocol import Algorithm
from pfcore.backends.loading import LoadedModel
from pfcore.compiler.formulas.functionals import parse_functionals
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.reference.conditions import diagnose
from pfcore.reference.methods import POOLED, choose_method
from pfcore.reference.particle.pool import Pool
from pfcore.reference.result import Task, Unresolved, Wanted
from pfcore.reference.settings import ReferenceSettings
from pfcore.variables import REFERENCE, make_dataset

if TYPE_CHECKING:
    import xarray as xr

_REVISION = 2
"""Raised with every change to a reference's numbers, so that stored ones are computed again."""
_DIAGNOSIS_SECONDS = 2e-4  # for a row


class RecordReference(NamedTuple):
    """One record's part of reference.zarr."""

    values: dict[str, np.ndarray]
    method: str
    reason: str

    @property
    def pooled(self) -> bool:
        return self.method == "particle"


class ReferenceWork:
    """What a reference needs of a study. It holds no record's results, and can be shipped to workers.

    For each record: run `tasks(done)` and put their results in `done` until there are none, then `finish`.
    """

    def __init__(
        self,
        model: LoadedModel,
        sample: Record,
        functionals: Sequence[str],
        settings: ReferenceSettings,
        wanted: Wanted,
        *,
        seed: int,
        largest: int,
        judged: Sequence[Algorithm] = (),
        names_records: bool = False,
    ) -> None:
        self.model, self.sample, self.functionals = model, sample, list(functionals)
        self.settings, self.wanted, self.seed = settings, wanted, seed
        self._largest, self._judged, self._names_records = largest, list(judged), names_records
        self.choice = choose_method(model, settings.method)
        exact = self.choice.exact
        #: Whether a pool serves, or may come to stand in for an exact filter that declines a record.
        self.may_pool = self.choice.name == "particle" or bool(
            exact and exact.may_decline and settings.method == "auto"
        )
        self._first = Task("exact", len(sample) * (_DIAGNOSIS_SECONDS + (exact.seconds if exact else 0.0)))

    @cached_property
    def pool(self) -> Pool:
        return Pool(
            self.model,
            self.sample,
            self.functionals,
            self.settings,
            self._largest,
            self._judged,
            self.wanted.smoothed,
        )

    @property
    def seconds(self) -> float:
        """Rough CPU time for one record, unless its exact filter declines it."""
        return self._first.seconds + (self.pool.seconds if self.choice.name == "particle" else 0.0)

    def holds_gil(self, task: Task) -> bool:
        return task == self._first or self.pool.holds_gil

    def fingerprint(self, pooled: bool) -> list[Any]:
        """All that a record's result depends on beside the model, the record and the seed, as JSON values."""
        uses_pool = self.choice.name == "particle" or (pooled and self.may_pool)
        pool = self.pool.fingerprint() if uses_pool else None
        wanted = [list(self.wanted.weights), self.wanted.smoothed]
        return [_REVISION, self.functionals, self.settings.method, self.choice.name, wanted, pool]

    def tasks(self, done: Mapping[Task, Any]) -> list[Task]:
        """What can run now for a record, given the results of its tasks so far. Empty once it is finished."""
        if self._first not in done:
            return [self._first, *(self.pool.tasks(done) if self.choice.name == "particle" else [])]
        return self.pool.tasks(done) if done[self._first].pooled else []

    def run(self, task: Task, record: Record) -> Any:
        """A pure function of its arguments."""
        try:
            return self._exact(record) if task == self._first else self.pool.run(task, record, self.seed)
        except PfcoreError as error:
            raise self._named(error, record) from None

    def _named(self, error: PfcoreError, record: Record) -> PfcoreError:
        if self._names_records:
            error.args = (f"record {record.number}: {error}",)
        return error

    def _exact(self, record: Record) -> RecordReference:
        (name, reason, method), laws = self.choice, self.model.traced
        functionals, values = parse_functionals(self.functionals, self.model), {}
        if method is not None:
            try:
                values = method.run(laws, record, functionals, self.wanted).variables()
            except Unresolved as error:
                if not self.may_pool:
                    raise PfcoreError(
                        f'reference: "{name}" cannot hold this filter: {error}; use "particle"'
                    ) from None
                reason = f'The "{name}" reference cannot hold this filter ({error}), so {POOLED}.'
                name = "particle"
        return RecordReference(values | diagnose(laws, record, functionals, self.wanted), name, reason)

    def finish(self, done: Mapping[Task, Any], record: Record) -> RecordReference:
        """A record's result, from those of all its tasks. It is cheap."""
        values, name, reason = first = done[self._first]
        if first.pooled:
            try:
                pooled, description = self.pool.finish(done)
            except PfcoreError as error:
                raise self._named(error, record) from None
            values, reason = pooled.variables() | values, f"{reason} {description}"
        return RecordReference(values | {"pooled": np.array(first.pooled)}, name, reason)

    def solve(self, record: Record, threads: int = 1) -> RecordReference:
        """Run a record's tasks in this process. The numbers do not depend on `threads`."""
        done: dict[Task, Any] = {}
        executor = ThreadPoolExecutor(threads)
        try:
            while tasks := self.tasks(done):
                each = executor.map if threads > 1 and len(tasks) > 1 else map
                done |= zip(tasks, each(lambda task: self.run(task, record), tasks), strict=True)
        finally:
            executor.shutdown(cancel_futures=True)
        return self.finish(done, record)

    def dataset(self, results: Sequence[RecordReference]) -> "xr.Dataset":
        """The content of reference.zarr, from the results of records 0, 1, ..."""
        values = {}
        for name, variable in REFERENCE.items():
            if given := [result.values[name] for result in results if name in result.values]:
                # A pool that stands in for one record has no asymptotic variances.
                blank = np.full(np.shape(given[0]), np.nan)
                values[name] = np.array(
                    [result.values.get(name, blank) for result in results], variable.dtype
                )
        pooled = [number for number, result in enumerate(results) if result.pooled]
        _, method, reason = results[pooled[0] if pooled else 0]
        if 0 < len(pooled) < len(results):
            reason = (
                f"Record {pooled[0]}: {reason} A pool serves {len(pooled)} of the {len(results)} records, "
                f'and "{self.choice.name}" the others.'
            )
        coords = {
            "record": np.arange(len(results)),
            "time": self.sample.report_times,
            "functional": self.functionals,
        }
        return make_dataset(REFERENCE, values, coords).assign_attrs(method=method, method_reason=reason)
