"""Present covariates to a model's methods, and check that a record holds those that the methods read.

A record holds a vector covariate as its components, under the names "pop[0]", "pop[1]" and so on.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pfcore.errors import ModelError, suggest
from pfcore.models.arguments import Rows, rows_of
from pfcore.models.record import Record

#: These are not called at a row whose observation is missing.
_NEED_AN_OBSERVATION = {"observation", "log_likelihood", "observe", "proposal", "lookahead"}
_LEAD_TO_A_ROW = {"transition", "step", "proposal", "lookahead"}
_COMPONENT = re.compile(r"(.+)\[(0|[1-9][0-9]*)\]")


class UnknownCovariateError(ModelError, KeyError):
    """A method read a covariate that the record does not have."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put it in quotes


def unknown_covariate(name: object, known: Iterable[str]) -> str:
    names = list(known)
    vectors = vectors_among(names)
    parts = {part for components in vectors.values() for part in components}
    names = [*vectors, *(name for name in names if name not in parts)]
    advice = (
        suggest(name, names) if names else "give it under records.covariates, or as covariates= in Python"
    )
    return f'the record has no covariate "{name}"; {advice}'


def vectors_among(names: Iterable[str]) -> dict[str, list[str]]:
    """Find the vector covariates among these names, and list the names of each one's components in order."""
    given, found = set(names), defaultdict(set)
    for match in filter(None, map(_COMPONENT.fullmatch, sorted(given))):
        found[match[1]].add(int(match[2]))
    return {
        name: [f"{name}[{k}]" for k in range(len(places))]
        for name, places in found.items()
        if name not in given and max(places) == len(places) - 1
    }


def flattened(values: Mapping[str, Any]) -> dict[str, Any]:
    """The covariates of one row, with each vector replaced by its components."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        flat |= {f"{name}[{k}]": item for k, item in enumerate(value)} if np.ndim(value) else {name: value}
    return flat


class Covariates(dict[str, Any]):
    """The `u` of a method: a float or a read-only vector for each covariate, by name."""

    def __init__(self, values: Mapping[str, Any], refusals: Mapping[str, str], read: set[str]) -> None:
        super().__init__(values)
        self._refusals, self._read = refusals, read

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        self._read.add(name)
        return value

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self or name in self._refusals else default

    def __missing__(self, name: str) -> NoReturn:
        if name in self._refusals:
            raise ModelError(f"it {self._refusals[name]}")
        raise UnknownCovariateError(unknown_covariate(name, self))


class TableTimes(NamedTuple):
    """The interval that leads to each row, on the clock of the covariates' table."""

    start: np.ndarray
    dt: np.ndarray
    time: np.ndarray


def table_times(record: Record, rows: Rows) -> TableTimes:
    assert record.table is not None
    labels = record.table.times
    own = replace(record, times=None if labels is None else labels[: len(record)], start=record.table.start)
    times = own.row_times
    start = np.concatenate([[own.start_time if rows.t[0] else times[0]], times[:-1]])
    return TableTimes(start, times - start, times)


class CovariateReader:
    """Gives `u` in plain Python, and notes which covariates each method reads."""

    def __init__(self, record: Record, rows: Rows) -> None:
        self._record, self._substeps = record, rows.substeps
        self._times = table_times(record, rows) if record.table else None
        self._vectors = vectors_among(record.covariates)
        self._last: dict[tuple[str, int, int], Covariates] = {}
        self.reads: dict[str, set[str]] = defaultdict(set)

    def at(self, method: str, row: int, substep: int = 0) -> Covariates:
        """What a method is given at a row, or on the way into it. `initial` reads the start of row 0."""
        key = method, row, substep if self._times else 0
        if key not in self._last:  # every particle asks for the same
            self._last = {other: u for other, u in self._last.items() if other[1] == row}
            self._last[key] = self._read(*key)
        return self._last[key]

    def _read(self, method: str, row: int, substep: int) -> Covariates:
        values: dict[str, Any] = {name: float(own[row]) for name, own in self._record.covariates.items()}
        refusals = {}
        if self._times and (place := self._record.table):
            start, dt, time = (float(times[row]) for times in self._times)
            if method in _LEAD_TO_A_ROW or method == "initial":
                time = start + substep * (dt / float(self._substeps[row]))
            found, covered = place.table.all_at(time, place.record)
            values.update(zip(place.table.columns, found.tolist(), strict=True))
            for name in compress(place.table.columns, ~covered):
                refusals[name] = place.table.outside(name, time, place.record)
                del values[name]
        for name, parts in self._vectors.items():
            if refused := [refusals[part] for part in parts if part in refusals]:
                refusals[name] = refused[0]
            else:
                values[name] = np.array([values[part] for part in parts])
                values[name].flags.writeable = False
        return Covariates(values, refusals, self.reads[method])


def check_covariates(model: object, record: Record, reads: Mapping[str, Iterable[str]]) -> None:
    """Refuse a record that lacks a covariate, or a value of one, where the model uses it.

    `reads` holds the covariates that each method reads, such as {"observation": ["temp"]}.
    """
    vectors = vectors_among(record.covariates)
    for method, names in reads.items():
        label = f"{type(model).__name__}.{method}"
        for name in [part for read in names for part in vectors.get(read, [read])]:
            if name not in record.covariates:
                raise UnknownCovariateError(f"{label}: {unknown_covariate(name, record.covariates)}")
            if (place := record.table) and name in place.table.columns:
                times = _times_used(model, record, method)
                if len(outside := times[~place.table.covers(name, times, place.record)]):
                    raise ModelError(f"{label} {place.table.outside(name, outside[0], place.record)}")
                continue
            absent = np.isnan(record.covariates[name])
            if absent.any() and (absent := absent & _rows_used(model, record, method)).any():
                more = f" and {absent.sum() - 1} more" if absent.sum() > 1 else ""
                may_skip = method in _NEED_AN_OBSERVATION and not record.blank
                step = record.first_row + absent.argmax() + 1
                raise ModelError(
                    f'{label} reads the covariate "{name}", which is missing at step {step}'
                    f"{more}; fill it in{', or mark the observation there as missing' * may_skip}"
                )


def _rows_used(model: object, record: Record, method: str) -> np.ndarray:
    if method == "initial":
        return record.first_row + np.arange(len(record)) == 0
    used = np.ones(len(record), bool)
    if method in _NEED_AN_OBSERVATION and not record.blank:
        used = ~np.isnan(record.observations).all(axis=1)
    # The first row of a later piece is only there for the next row to look back on.
    if record.first_row or (method in _LEAD_TO_A_ROW and getattr(model, "observe_initial", False)):
        used[0] = False
    return used


def _times_used(model: object, record: Record, method: str) -> np.ndarray:
    """The times at which a method reads the table. For `step`, those of each first and last sub-step."""
    rows, used = rows_of(model, record), _rows_used(model, record, method)
    start, dt, time = table_times(record, rows)
    if method == "step":
        return np.column_stack([start, start + (rows.substeps - 1) * (dt / rows.substeps)])[used].ravel()
    return (start if method in _LEAD_TO_A_ROW or method == "initial" else time)[used]
