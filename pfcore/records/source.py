"""Where a study's records come from: its files, or a simulation."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfcore.backends.loading import channels_of
from pfcore.errors import PfcoreError, located, warning_about
from pfcore.inputs.text import locate, read_bytes, without_root
from pfcore.limits import MAX_STEPS
from pfcore.models.arguments import takes_uneven_times
from pfcore.models.covariates import vectors_among
from pfcore.models.record import Clock, Record
from pfcore.models.state import state_names_of
from pfcore.records.arrays import given_times
from pfcore.records.datasets import as_dataset
from pfcore.records.python import as_clock, as_start, check_discrete_only, check_time_grid
from pfcore.records.record_set import Covariate, RecordSet, check_alike, interpolated, joined, joined_table
from pfcore.records.settings import RecordSettings
from pfcore.records.stores import check_horizon, is_array_file, load_array, read_array, read_store
from pfcore.records.tables.reading import read_covariates, read_table
from pfcore.records.times import Zone, as_times, in_days

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.backends.loading import LoadedModel

# Read a study's records from its files, with the times and covariates that the study gives beside them.


class _Given(NamedTuple):
    """What `records.times` and `records.covariates` give apart from the files of observations."""

    times: np.ndarray | None
    covariates: dict[str, Covariate]
    zone: Zone | None = None


def read_records(settings: RecordSettings, folder: Path, model: object, channels: int | None) -> RecordSet:
    """The records of every file, in order. `channels` is None for a model that takes any number."""
    uneven, names = takes_uneven_times(model), settings.files or []
    given = _read_given(settings, folder, uneven)
    channels = _channels_given(model, given.covariates, channels)
    parts: list[RecordSet] = []
    for name in names:
        with _about(name):
            part = _read(locate(name, folder), settings, channels, uneven)
            part = _with_given(part, given, settings, model)
            _check_shape(part.observations, settings, None if vectors_among(part.covariates) else channels)
            check_alike(part, parts[0] if parts else part, names[0])
        parts.append(part)
    records = replace(joined(parts), table=joined_table(parts))
    # The bytes enter the study's identity, and NaN has many.
    records.observations[np.isnan(records.observations)] = np.nan
    return replace(records, times=None) if settings.horizon else records


def blank_records(settings: RecordSettings, folder: Path, model: object, channels: int | None) -> RecordSet:
    """The rows at which a study simulates its records."""
    given = _read_given(settings, folder, takes_uneven_times(model))
    channels = _channels_given(model, given.covariates, channels)
    by_row = (each for each in given.covariates.values() if each.times is None or not settings.interpolate)
    first = next(by_row, Covariate(np.empty(0)))
    if given.times is None:
        given = given._replace(times=first.times, zone=first.zone)
    steps = (settings.steps or len(first.values)) if given.times is None else len(given.times)
    if not steps:
        raise PfcoreError("records.steps: is required, or records.times, as covariates have their own times")
    blank = RecordSet.to_simulate(steps, channels, settings.horizon is not None)
    blank = _with_given(blank, given, settings, model)
    if settings.steps not in (None, blank.steps):
        raise PfcoreError(
            f"records.steps: is {settings.steps}, and the times make {blank.steps}; leave it out"
        )
    return blank


def _channels_given(model: object, covariates: Collection[str], channels: int | None) -> int | None:
    """`channels` was found before any covariate was known to be a vector, which may change it."""
    if not vectors_among(covariates):
        return channels
    with located("model"):
        return channels_of(model, covariates)


@contextmanager
def _about(name: str) -> Iterator[None]:
    with located(name), warning_about(name):
        yield


def _read(path: Path, settings: RecordSettings, channels: int | None, uneven: bool) -> RecordSet:
    if path.is_dir():
        records = read_store(path, settings, uneven)
    elif is_array_file(path):
        records = read_array(path, settings)
    else:
        if settings.times is not None:
            settings = settings.model_copy(update={"time_column": False})
        table = read_table(read_bytes(path), settings, channels, settings.covariate_columns, uneven)
        # A spacing of 1 may just count the rows.
        if table.spacing not in (None, 1):
            check_horizon(len(table.observations) * (table.spacing or 0), len(table.observations), settings)
        records = RecordSet(
            table.observations[np.newaxis],
            None if table.times is None else table.times[np.newaxis],
            {name: values[np.newaxis] for name, values in table.covariates.items()},
            zone=table.zone,
        )
    return records


def _with_given(records: RecordSet, given: _Given, settings: RecordSettings, model: object) -> RecordSet:
    def with_covariates(records: RecordSet, by_time: bool) -> RecordSet:
        with located("records.covariates"):
            for name, covariate in given.covariates.items():
                if (covariate.times is not None) == by_time and name not in curves:
                    records = records.with_covariate(name, covariate)
        return records

    uneven, rule = takes_uneven_times(model), settings.interpolate
    curves = {name: each for name, each in given.covariates.items() if rule and each.times is not None}
    records = replace(records, timed=uneven and settings.gaps != "ignore")
    with located("records.times"):
        records = records if given.times is None else records.with_times(given.times, given.zone)
    records = with_covariates(records, by_time=False)
    if given.times is not None:
        with located("records.times"):
            records = records.on_steps(settings.gaps, uneven, "records.gaps")
    records = with_covariates(records, by_time=True)
    with located("records.covariates"):
        records = interpolated(records, rule, curves)
    with located("records.start"):
        records = records if settings.start is None else records.with_start(as_start(settings.start), model)
    records.warn_of_extra_substeps(model)
    return records


def _read_given(settings: RecordSettings, folder: Path, uneven: bool) -> _Given:
    def read(name: str, key: str, wanted: list[str] | None) -> _Given:
        with located(key), _about(name):
            return _read_beside(locate(name, folder), settings, wanted, uneven, key == "records.times")

    def named(file: str, name: str) -> dict[str, Covariate]:
        """The column of that name, or else the columns name[0], name[1] and so on."""
        try:
            return read(file, "records.covariates", [name]).covariates
        except PfcoreError:
            with suppress(PfcoreError):
                columns = read(file, "records.covariates", None).covariates
                if parts := vectors_among(columns).get(name):
                    return {part: columns[part] for part in parts}
            raise

    times, covariates, zone = _Given(None, {})
    if isinstance(settings.times, str):
        wanted = [] if settings.files else settings.covariate_columns
        times, covariates, zone = read(settings.times, "records.times", wanted)
        if times is None:
            raise PfcoreError(f"records.times: {settings.times} has no times; set records.time_column")
    elif settings.times is not None:
        with located("records.times"):
            times, zone = given_times(settings.times)
    if name := settings.covariate_file:
        covariates = read(name, "records.covariates", None).covariates
    for name, values in settings.covariates.items() if isinstance(settings.covariates, dict) else ():
        if isinstance(values, str):
            covariates |= named(values, name)
        elif isinstance(values, dict):
            with located(f"records.covariates.{name}"):
                timed = given_times(list(map(_number_or_date, values)))
            covariates[name] = Covariate(np.array(list(values.values()), dtype=np.float64), *timed)
        else:
            covariates[name] = Covariate(np.array(values, dtype=np.float64))
    return _Given(times, covariates, zone)


def _number_or_date(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _read_beside(
    path: Path, settings: RecordSettings, wanted: list[str] | None, uneven: bool, for_times: bool
) -> _Given:
    """The times of a file, and the wanted covariates: all of them for None."""
    zone = None
    if path.is_dir():
        keys = {"covariates": wanted or None, "times": None, "columns": None, "gaps": "ignore"}
        store = read_store(path, settings.model_copy(update=keys), uneven=True)
        times = None if store.times is None else store.times[0]
        columns = {name: rows[0] for name, rows in store.covariates.items()}
    elif is_array_file(path):
        array = load_array(path).astype(np.float64)
        if array.shape[::2] != (1, 1) or wanted is None or len(wanted) + for_times != 1:
            raise PfcoreError("an array gives the times or one named covariate, and has shape (time,)")
        if np.isinf(array).any():
            raise PfcoreError("holds an infinite value")
        times, columns = as_times(array.ravel()) if for_times else None, dict.fromkeys(wanted, array.ravel())
    else:
        times, zone, columns = read_covariates(read_bytes(path), settings, wanted, for_times)
    return _Given(times, {name: Covariate(values, times, zone) for name, values in columns.items()}, zone)


def _check_shape(observations: np.ndarray, settings: RecordSettings, channels: int | None) -> None:
    _, steps, found = observations.shape
    if not observations.size:
        raise PfcoreError("holds no observations")
    if steps > MAX_STEPS:
        raise PfcoreError(f"has {steps} steps, above the limit of 10^7 = {MAX_STEPS}")
    if channels not in (None, found):
        advice = (
            "time runs down the rows, so transpose it"
            if steps == channels
            else "set records.columns to match"
        )
        raise PfcoreError(f"has {found} channel(s), and the model's observation has {channels}; {advice}")
    if settings.steps not in (None, steps):
        raise PfcoreError(
            f"has {steps} steps, and records.steps is {settings.steps}; a file needs no records.steps"
        )
    wrong = ~np.isfinite(observations) if settings.horizon else np.isinf(observations)
    if np.isnan(observations).all():
        raise PfcoreError("every observation is missing")
    if wrong.any():
        record, step, _ = np.argwhere(wrong)[0]
        where = f"record {record}, step {step + 1}" if len(observations) > 1 else f"step {step + 1}"
        if settings.horizon:
            raise PfcoreError(
                f"{where}: the increment is missing or infinite; a diffusion needs every increment"
            )
        raise PfcoreError(f"{where}: the observation is infinite; write NaN if it is missing")


# A study's records have either been read from files, or are yet to be simulated.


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
        """Return one record of the Dataset that `dataset` made, or of the records.zarr that stores it."""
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
        """List the facts that, with `contents`, identify a study's records.

        Later releases must list the same.
        """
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
