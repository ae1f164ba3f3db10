"""Cut the reference of a record into pure tasks, and join their results into a Dataset."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.algorithms.protocol import Algorithm
from pfcore.backends.loading import LoadedModel
from pfcore.compiler.functionals import parse_functionals
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.reference.conditions import diagnose, without_false_moments
from pfcore.reference.methods import POOLED, ReferenceSettings, choose_method
from pfcore.reference.pool import Pool
from pfcore.reference.pooling import plain_forecast, surprise
from pfcore.reference.result import Arrays, Task, Unresolved, Wanted
from pfcore.variables import REFERENCE, make_dataset

if TYPE_CHECKING:
    import xarray as xr

_REVISION = 3
"""Increase this with every change to a reference's numbers, so that stored references are computed again."""
_DIAGNOSIS_SECONDS = 2e-4  # for a row


def _is_traced(model: LoadedModel, weights: str) -> bool:
    """Whether the methods that these weights need, beside the model's laws, are formulas."""
    needed = {"bootstrap": [], "guided": ["proposal"], "auxiliary": ["proposal", "lookahead"]}[weights]
    try:
        return all(getattr(model.traced, name, None) is not None for name in needed if model.provides(name))
    except PfcoreError:
        return False


class ReferenceWork:
    """The parts of a study that a reference needs. It holds no results, and can be sent to workers.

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
        checked: bool = True,
    ) -> None:
        self.model, self.sample, self.functionals = model, sample, list(functionals)
        self.settings, self.seed = settings, seed
        self.wanted = wanted._replace(
            weights=tuple(name for name in wanted.weights if _is_traced(model, name))
        )
        self._largest, self._judged, self._checked = largest, list(judged), checked
        smoothed = parse_functionals(functionals, model) if wanted.smoothed else ()
        self.choice = choose_method(model, settings.method, smoothed)
        exact = self.choice.exact
        #: Whether a pool serves, or may come to stand in for an exact filter that declines a record.
        self.may_pool = self.choice.name == "particle" or bool(
            exact and exact.may_decline and settings.method == "auto"
        )
        # Kalman's filter, the only exact one for a large state, factorises a few matrices at each row.
        seconds = exact.seconds + 1e-9 * model.dimension**3 if exact else 0.0
        self.first = Task("exact", len(sample) * (_DIAGNOSIS_SECONDS + seconds))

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
            self._checked,
        )

    @property
    def seconds(self) -> float:
        """Rough CPU time for one record, unless its exact filter declines it."""
        return self.first.seconds + (self.pool.seconds if self.choice.name == "particle" else 0.0)

    def fingerprint(self, pooled: bool) -> list[Any]:
        """List what a record's result depends on, apart from the model, the record and the seed, as JSON
        values.

        The pool's part is there only if `pooled`, so that a longer ladder keeps the exact filters.
        """
        wanted = [list(self.wanted.weights), self.wanted.smoothed]
        pool = self.pool.fingerprint() if pooled and self.may_pool else None
        return [_REVISION, self.functionals, self.settings.method, self.choice.name, wanted, pool]

    def tasks(self, done: Mapping[Task, Arrays]) -> list[Task]:
        """List a record's tasks that can run now, given the results so far.

        The list is empty once it is finished.
        """
        if self.first not in done:
            return [self.first, *(self.pool.tasks(done) if self.choice.name == "particle" else [])]
        return self.pool.tasks(done) if done[self.first]["pooled"] else []

    def run(self, task: Task, record: Record) -> Arrays:
        """Run one task. The result depends on the arguments alone."""
        return self._exact(record) if task == self.first else self.pool.run(task, record, self.seed)

    def _exact(self, record: Record) -> Arrays:
        (name, reason, method), laws = self.choice, self.model.traced
        functionals, values = parse_functionals(self.functionals, self.model), {}
        if method is not None:
            try:
                values = method.run(laws, record, functionals, self.wanted).variables()
            except Unresolved as error:
                if not self.may_pool:
                    raise PfcoreError(
                        f'reference: "{name}" cannot represent this filter: {error}; use "particle"'
                    ) from None
                reason = f'The "{name}" reference cannot represent this filter ({error}), so {POOLED}.'
                name = "particle"
        for key, found in diagnose(laws, record, functionals, self.wanted.weights).items():
            # A tail index may come from both sides, and each can only overestimate it.
            values[key] = np.fmin(values[key], found) if key in values else found
        values |= {"pooled": name == "particle", "reason": reason, "forecast": plain_forecast(record)}
        return {key: np.asarray(value) for key, value in values.items()}

    def finish(self, done: Mapping[Task, Arrays]) -> Arrays:
        """Assemble a record's variables and its `reason` from the results of all its tasks. This is cheap."""
        values = {"doubt": np.array(""), **done[self.first]}
        if values["pooled"]:
            pooled, description = self.pool.finish(done, values["forecast"])
            values |= pooled.variables() | {"reason": np.array(f"{values['reason']} {description}")}
        if "log_predictive" in values:
            values["surprise"] = surprise(values["log_predictive"], values["forecast"])
        return without_false_moments(values | {"reliable": values["doubt"] == ""})

    def solve(self, record: Record) -> Arrays:
        """Run a record's tasks in this process, and finish."""
        done: dict[Task, Arrays] = {}
        while tasks := self.tasks(done):
            done |= {task: self.run(task, record) for task in tasks}
        return self.finish(done)

    def dataset(self, results: Sequence[Arrays]) -> "xr.Dataset":
        """The content of reference.zarr, from the results of records 0, 1, ..."""
        values = {}
        for name, variable in REFERENCE.items():
            if given := [result[name] for result in results if name in result]:
                # A pool that stands in for one record has no asymptotic variances.
                blank = np.full(np.shape(given[0]), np.nan)
                values[name] = np.array([result.get(name, blank) for result in results]).astype(
                    variable.dtype
                )
        pooled = np.flatnonzero(values["pooled"])
        method = "particle" if len(pooled) else self.choice.name
        reason = str(results[pooled[0] if len(pooled) else 0]["reason"])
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
