"""A study's records: read from its files, or yet to be simulated."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.errors import located
from pfcore.inputs.text import without_root
from pfcore.models.clock import Clock
from pfcore.models.record import Record
from pfcore.models.state import state_names_of
from pfcore.records.datasets import as_dataset
from pfcore.records.files import blank_records, read_records
from pfcore.records.python import as_clock, check_discrete_only, check_time_grid
from pfcore.records.record_set import RecordSet
from pfcore.records.settings import RecordSettings
from pfcore.records.times import in_days

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.backends.loading import LoadedModel


@dataclass(frozen=True, eq=False)
class RecordSource:
    settings: RecordSettings
    count: int
    rows: RecordSet
    clock: Clock | None
    state_names: tuple[str, ...] | None

    @cached_property
    def sample(self) -> Record:
        """The first record. If it is yet to be simulated, its observations are blank."""
        return self.rows.record(0, self.clock)

    @property
    def simulated(self) -> bool:
        return self.rows.blank

    @property
    def observations(self) -> np.ndarray | None:
        """(record, time, channel) as read from files; None when the records are simulated."""
        return None if self.simulated else self.rows.observations

    def simulate(self, model: LoadedModel, seed: int, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The states and observations of one record. They depend on the seed and its own number only."""
        return model.simulate(replace(self.sample, number=number), seed)

    def dataset(self, simulated: tuple[np.ndarray, np.ndarray] | None = None) -> xr.Dataset:
        """The content of records.zarr, given the states and observations of all simulated records."""
        state, observation = simulated or (None, np.array(self.observations))
        return as_dataset(replace(self.rows, observations=observation), self.clock, state, self.state_names)

    def at(self, records: xr.Dataset, number: int) -> Record:
        """One record of `dataset`, or of the records.zarr that it became."""
        observations = records["observation"].isel(record=number).transpose("time", "channel").values
        return replace(self.rows.record(number, self.clock), observations=observations, blank=False)

    def check_each(self, check: Callable[[Record], None]) -> None:
        """Apply a check of covariates to every record that may differ from the sample in what is missing."""
        has_gaps = any(np.isnan(rows).any() for rows in self.rows.covariates.values())
        if self.simulated or not (has_gaps or self.rows.table):
            return
        files = self.settings.files or []
        for number in range(self.count):
            with located(files[number] if len(files) == self.count else f"record {number}"):
                check(self.rows.record(number, self.clock))

    def facts(self) -> list[Any]:
        """With `contents`, the records' part of a study's identity. Later releases must give the same."""
        facts: list[Any] = [
            self.rows.steps,
            [self.clock.horizon, self.clock.n_reports] if self.clock else None,
        ]
        start = None if self.rows.start is None else float(in_days(self.rows.start)) + 0.0
        if start is not None or self._times_count or self.rows.covariates:
            times = [self._times_count, self.rows.timed]
            facts.append({"start": start, "times": times, "covariates": sorted(self.rows.covariates)})
        if self.rows.table:
            facts.append({"interpolate": self.rows.table.rule})
        return facts

    def contents(self) -> Iterator[memoryview]:
        if self.observations is not None:
            yield np.ascontiguousarray(self.observations, dtype="<f8").data
        arrays = [self.rows.covariates[name] for name in sorted(self.rows.covariates)]
        if table := self.rows.table:
            for values in (table.times, *(table.columns[name] for name in sorted(table.columns))):
                yield np.ascontiguousarray(np.where(np.isnan(values), np.nan, values), dtype="<f8").data
        for rows in [in_days(self.rows.times), *arrays] if self._times_count else arrays:
            every = np.broadcast_to(rows, self.rows.observations.shape[:2])
            yield np.ascontiguousarray(np.where(np.isnan(every), np.nan, every), dtype="<f8").data

    @property
    def _times_count(self) -> bool:
        """Times that a file merely carries, and that the model never sees, are no part of the identity."""
        times = self.rows.times
        if times is None or (in_days(times) == np.arange(1, self.rows.steps + 1)).all():
            return False
        return self.rows.timed or bool(self.rows.covariates) or self.settings.times is not None

    def labels_digest(self) -> str | None:
        """A hash of the records' own times. They may change while the identity, and so the results, stay."""
        if (times := self.rows.times) is None:
            return None
        return hashlib.sha256(times.dtype.kind.encode() + times.tobytes()).hexdigest()

    def describe(self) -> dict[str, Any]:
        """The `records` key with its defaults filled in, and no absolute path."""
        settings = self.settings
        described = settings.model_dump(exclude_defaults=True) | {"steps": self.rows.steps}
        if self.clock:
            described["report_every"] = self.clock.report_every or self.clock.horizon
        if isinstance(settings.times, str):
            described["times"] = without_root(settings.times)
        if settings.covariate_file:
            described["covariates"] = [without_root(settings.covariate_file)]
        elif isinstance(settings.covariates, dict):
            described["covariates"] = {
                name: without_root(values) if isinstance(values, str) else values
                for name, values in settings.covariates.items()
            }
        if settings.files:
            return described | {"files": [without_root(name) for name in settings.files]}
        return {"simulate": 1} | described


def open_records(settings: RecordSettings, folder: Path, model: object, channels: int | None) -> RecordSource:
    """Read the files, if there are any. `channels` is None for a model that takes any number."""
    with located("records", is_key=True):
        check_time_grid(model, settings.horizon, settings.report_every)
        check_discrete_only(
            model, {key: getattr(settings, key) for key in ("times", "start", "covariates", "interpolate")}
        )
    rows = (read_records if settings.files else blank_records)(settings, folder, model, channels)
    with located("records", is_key=True):
        clock = as_clock(model, rows.steps, settings.horizon, settings.report_every)
    count = settings.simulate or len(rows.observations)
    return RecordSource(settings, count, rows, clock, state_names_of(model))
