"""A study's records: read from its files, or yet to be simulated."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.inputs.places import located
from pfcore.inputs.text import without_root
from pfcore.models import Diffusion
from pfcore.models.clock import Clock
from pfcore.models.record import Record
from pfcore.records.files import read_records
from pfcore.records.settings import RecordSettings
from pfcore.variables import RECORDS, make_dataset

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.backends.loading import LoadedModel


@dataclass(frozen=True, eq=False)
class RecordSource:
    settings: RecordSettings
    count: int
    #: The first record. If it is yet to be simulated, its observations are blank.
    sample: Record
    #: (record, time, channel) as read from files; None when the records are simulated.
    observations: np.ndarray | None

    @property
    def simulated(self) -> bool:
        return self.observations is None

    def simulate(self, model: LoadedModel, seed: int, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The states and observations of one record. They depend on the seed and its own number only."""
        return model.simulate(replace(self.sample, number=number), seed)

    def dataset(self, simulated: tuple[np.ndarray, np.ndarray] | None = None) -> xr.Dataset:
        """The content of records.zarr, given the states and observations of all simulated records."""
        clock = self.sample.clock
        coords = {
            "record": np.arange(self.count),
            "time": np.arange(1, len(self.sample) + 1) if clock is None else clock.fine_times,
            "channel": np.arange(self.sample.channels),
        }
        if simulated is None:
            return make_dataset(RECORDS, {"observation": np.array(self.observations)}, coords)
        state, observation = simulated
        coords["component"] = np.arange(state.shape[2])
        return make_dataset(RECORDS, {"observation": observation, "state": state}, coords)

    def at(self, records: xr.Dataset, number: int) -> Record:
        """One record of `dataset`, or of the records.zarr that it became."""
        observations = records["observation"].isel(record=number).transpose("time", "channel").values
        return replace(self.sample, observations=observations, number=number)

    def facts(self) -> list[Any]:
        """With `contents`, the records' part of a study's identity. Later releases must give the same."""
        clock = self.sample.clock
        return [len(self.sample), [clock.horizon, clock.n_reports] if clock else None]

    def contents(self) -> Iterator[memoryview]:
        if self.observations is not None:
            yield np.ascontiguousarray(self.observations, dtype="<f8").data

    def describe(self) -> dict[str, Any]:
        """The `records` key with its defaults filled in, and no absolute path."""
        described = self.settings.model_dump(exclude_defaults=True) | {"steps": len(self.sample)}
        if clock := self.sample.clock:
            described["report_every"] = clock.report_every or clock.horizon
        if self.settings.files:
            return described | {"files": [without_root(name) for name in self.settings.files]}
        return {"simulate": 1} | described


def open_records(settings: RecordSettings, folder: Path, model: object, channels: int | None) -> RecordSource:
    """Read the files, if there are any. `channels` is None for a model that takes any number."""
    _check_kind_of_time(model, settings)
    observations = read_records(settings, folder, channels or 1) if settings.files else None
    count, steps = (
        (settings.simulate or 1, settings.steps) if observations is None else observations.shape[:2]
    )
    assert steps is not None
    with located("records", is_key=True):
        grid = {"horizon": settings.horizon, "steps": steps, "report_every": settings.report_every}
        clock = Clock.checked(grid) if settings.horizon else None
    sample = (
        blank_record(steps, channels or 1, clock)
        if observations is None
        else Record(observations[0], clock=clock)
    )
    return RecordSource(settings, count, sample, observations)


def blank_record(steps: int, channels: int, clock: Clock | None, number: int = 0) -> Record:
    """What stands for a record that is yet to be simulated."""
    return Record(np.broadcast_to(0.0 if clock else np.nan, (steps, channels)), clock=clock, number=number)


def _check_kind_of_time(model: object, records: RecordSettings) -> None:
    name = type(model).__name__
    if isinstance(model, Diffusion):
        if records.horizon is None:
            raise PfcoreError(
                f"records.horizon: is required, as {name} is a Diffusion; give the time a record spans"
            )
        return
    for key in ("horizon", "report_every"):
        if getattr(records, key) is not None:
            raise PfcoreError(f"records.{key}: applies in continuous time only, and {name} is no Diffusion")
