"""Check observations that arrive one at a time, and turn them into the rows of a record."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pfcore.errors import PfcoreError, located
from pfcore.models.arguments import asks_for_interval, substep_counts, takes_uneven_times
from pfcore.models.covariates import flattened
from pfcore.models.record import Clock, Record, TablePlace
from pfcore.models.state import max_dt_of, observes_initial
from pfcore.records.arrays import as_numbers
from pfcore.records.python import as_record, as_start
from pfcore.records.times import in_days, is_dated

_LONGEST_RATIO = 1.5
"""A model without `dt` treats intervals up to this ratio as equal steps. Months differ by less."""


class Reading(NamedTuple):
    y: Sequence[float]
    time: float
    u: Mapping[str, float]


@dataclass(frozen=True)
class Feed:
    """What all the rows of one filter have in common. The first row settles what is None."""

    #: The record's number, and the time of x_0 as the user gave it.
    number: int
    given_start: Any
    #: Whether the model reads times at all, and whether it reads the interval that leads to a row.
    is_timed: bool
    needs_start: bool
    observes_start: bool
    max_dt: float | None
    clock: Clock | None = None
    channels: int | None = None
    #: The kind of the times: "none", "number" or "date".
    kind: str | None = None
    start: float | None = None
    names: tuple[str, ...] = ()
    table: TablePlace | None = None

    @classmethod
    def of(cls, model: Any, number: int, start: Any, clock: Clock | None, channels: int | None) -> "Feed":
        if clock:
            return cls(number, None, False, False, False, None, clock, 2)
        flags = takes_uneven_times(model), asks_for_interval(model), observes_initial(model)
        return cls(number, start, *flags, max_dt_of(model), None, channels)

    def first(self, model: Any, y: Any, time: Any, u: Any, **table: Any) -> "Row":
        """The first row. `table` holds the keywords `covariates` and `interpolate`."""
        kind, value = _read_time(time, 0)
        feed = replace(self, kind=kind, channels=self.channels or len(_read_observation(y, None)))
        if self.clock is None:
            if kind != "none" and self.needs_start and self.given_start is None and not self.observes_start:
                raise PfcoreError(
                    f"start: is required, since {type(model).__name__} reads the interval that leads to the "
                    "first observation; give Filter the time of x_0"
                )
            times = None if time is None else [time]
            record = as_record(model, [math.nan], times=times, start=self.given_start, **table)
            start = record.start_time if self.is_timed else value - 1
            feed = replace(feed, start=start, table=record.table, names=tuple(_read_covariates(u)))
        return feed.next(None, y, time, u)

    def next(self, last: "Row | None", y: Any, time: Any, u: Any) -> "Row":
        row = last.row + 1 if last else 0
        if self.clock:
            return Row(self, row, (self._euler_step(y, time, u),))
        earlier = last.readings[-2:] if last else ()
        is_counted = time is None and self.kind == "none"
        now = row + 1.0 if is_counted else self._checked_time(time, row, earlier)
        values = {} if u is None else _read_covariates(u)
        if len(values) != len(self.names) or (values and tuple(values) != self.names):
            if unknown := set(values) - set(self.names):
                raise PfcoreError(
                    f'u: "{min(unknown)}" is new; every covariate must be in the first step\'s u'
                )
            values = {name: values.get(name, math.nan) for name in self.names}
        return Row(self, row, (*earlier, Reading(_read_observation(y, self.channels), now, values)))

    def _checked_time(self, time: Any, row: int, earlier: Sequence[Reading]) -> float:
        kind, now = _read_time(time, row)
        if kind != self.kind:
            first = "none" if self.kind == "none" else f"a {self.kind}"
            raise PfcoreError(f"time: give every step a time of the same kind; the first step had {first}")
        if earlier and now <= earlier[-1].time:
            raise PfcoreError(f"time: must be later than that of the last step, and {time} is not")
        if len(earlier) > 1 and not self.is_timed:
            ratio = (now - earlier[1].time) / (earlier[1].time - earlier[0].time)
            if not 1 / _LONGEST_RATIO < ratio < _LONGEST_RATIO:
                raise PfcoreError(
                    f"time: this interval is {ratio:.3g} times the last one, and the model takes equal "
                    "steps; step through a gap with NaN, or let the model ask for dt"
                )
        return now

    def _euler_step(self, y: Any, time: Any, u: Any) -> Reading:
        """The increment of Y, which may come in equal parts, and for how long Y was observed."""
        assert self.clock is not None
        if time is not None or u is not None:
            raise PfcoreError(
                "time and u apply in discrete time only; each step of a Diffusion is one Euler step"
            )
        parts = np.array([_read_observation(y, None)])
        length = self.clock.horizon / (self.clock.steps * parts.size)
        return Reading([np.nansum(parts, axis=1)[0], length * np.count_nonzero(~np.isnan(parts))], 0.0, {})


class Row(NamedTuple):
    """An `Arrival` for the engines. It keeps the last three readings, which is all that a filter needs."""

    feed: Feed
    row: int
    readings: tuple[Reading, ...]

    @property
    def y(self) -> Sequence[float]:
        return self.readings[-1].y

    def piece(self) -> Record:
        feed, times = self.feed, np.array([reading.time for reading in self.readings])
        first_row = self.row + 1 - len(times)
        start = times[0] - 1 if first_row else feed.start  # A later piece's first row is not filtered.
        covariates = {name: np.array([each.u[name] for each in self.readings]) for name in feed.names}
        if place := feed.table:
            covariates |= {name: place.table.at(name, times, 0) for name in place.table.columns}
            place = place._replace(times=times, start=start if first_row else place.start)
        y = np.array([reading.y for reading in self.readings])
        when, since = (times, start) if feed.is_timed else (None, None)
        return Record(y, when, since, covariates, feed.clock, feed.number, table=place, first_row=first_row)

    def inputs(self, names: Iterable[tuple[str, str]]) -> list[float] | None:
        """What `values_by_row` gives for the last row of the piece, but without making the piece."""
        feed, now = self.feed, self.readings[-1]
        if feed.table:
            return None
        before = self.readings[-2] if self.row else None
        start = before.time if before else now.time if feed.observes_start else feed.start
        assert start is not None
        timing = {"start": start, "dt": now.time - start, "time": now.time}
        values = []
        for kind, name in names:
            if kind == "u":
                values.append(now.u[name])
            elif kind == "y_previous":
                values.append(before.y[int(name)] if before else math.nan)
            else:
                values.append(
                    timing[name] if name in timing else substep_counts(start, now.time, feed.max_dt)
                )
        return values

    def has_unknowns(self) -> bool:
        """Whether a covariate may be missing here, or be read outside its table."""
        return bool(self.feed.table) or any(map(math.isnan, self.readings[-1].u.values()))


def _read_observation(y: Any, channels: int | None) -> list[float]:
    """Read one observation. A single NaN stands for an observation that is missing in every channel."""
    if isinstance(y, float | int):
        values = [float(y)]
    elif type(y) is np.ndarray and y.dtype == np.float64 and y.ndim == 1 and y.size:
        values = y.tolist()
    else:
        with located("y"):
            array = as_numbers(y if np.ndim(y) else [y])
        if array.ndim != 1 or not array.size:
            raise PfcoreError(f"y: must be one number, or one for each channel; its shape is {array.shape}")
        values = array.tolist()
    if math.inf in values or -math.inf in values:
        raise PfcoreError("y: a value is infinite; use NaN if it is missing")
    if channels not in (None, len(values)):
        assert channels is not None
        if len(values) > 1 or not math.isnan(values[0]):
            raise PfcoreError(
                f"y: has {len(values)} value{'s' * (len(values) > 1)}, but this filter observes "
                f"{channels} channel{'s' * (channels > 1)}"
            )
        values *= channels
    return values


def _read_time(time: Any, row: int) -> tuple[str, float]:
    if time is None:
        return "none", row + 1.0
    if isinstance(time, float | int) and math.isfinite(time):
        return "number", float(time)
    with located("time"):
        value = as_start(time)
    return "date" if is_dated(value) else "number", float(in_days(value))


def _read_covariates(u: Any) -> dict[str, float]:
    if u is None:
        return {}
    if type(u) is dict and all(isinstance(value, float) and abs(value) != math.inf for value in u.values()):
        return dict(u)
    if not hasattr(u, "keys"):
        raise PfcoreError(f'u: must map names to values, as in {{"temp": 11.5}}; not {u!r:.60}')
    values = {}
    for name, value in flattened({str(name): u[name] for name in u.keys()}).items():  # noqa: SIM118
        with located(f'u: "{name}"'):
            if np.ndim(value) or math.isinf(number := float(as_numbers([value])[0])):
                raise PfcoreError(f"must be a finite number, or a list of them; not {value!r:.60}")
        values[name] = number
    return values
