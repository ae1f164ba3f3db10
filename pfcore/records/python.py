"""Turn the observations that users pass to the Python functions into checked records."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pfcore.errors import PfcoreError, located, suggest, warn
from pfcore.limits import MAX_STEPS
from pfcore.models import Diffusion
from pfcore.models.arguments import takes_uneven_times
from pfcore.models.record import Clock, Record
from pfcore.records.arrays import as_covariates, as_numbers, given_times, index_times, split_frame
from pfcore.records.datasets import own_covariates, own_start
from pfcore.records.record_set import Covariate, RecordSet, checked_rule, interpolated, own_table
from pfcore.records.tables.cells import warn_of_sentinels
from pfcore.records.times import Zone, as_times

_GAPS = ("refuse", "missing", "ignore")


def as_record(
    model: object,
    observations: Any,
    *,
    number: int = 0,
    horizon: float | None = None,
    report_every: float | None = None,
    **described: Any,
) -> Record:
    """Make one record for this model. `described` holds the keyword arguments of `as_record_set`."""
    records = as_record_set(model, observations, **described)
    return records.record(0, as_clock(model, records.steps, horizon, report_every), number)


def as_record_set(
    model: object,
    observations: Any,
    *,
    times: Any = None,
    start: Any = None,
    covariates: Any = None,
    interpolate: str | None = None,
    gaps: str | None = None,
) -> RecordSet:
    """The observations with the times and covariates that they carry, unless others are given."""
    observations, times, covariates = split_frame(observations, times, covariates)
    records = RecordSet(as_observations(observations)[np.newaxis])
    if hasattr(observations, "data_vars") and covariates is None:
        records = replace(records, covariates=own_covariates(observations), table=own_table(observations))
    if hasattr(observations, "coords") and start is None and times is None:
        start = own_start(observations)
    records = describe_rows(model, records, observations, times, start, covariates, gaps, interpolate)
    for channel, values in enumerate(records.observations[0].T):
        many = records.observations.shape[2] > 1
        warn_of_sentinels(values, f"observations, channel {channel}" if many else "observations")
    return records


def describe_rows(
    model: object,
    records: RecordSet,
    source: Any,
    times: Any,
    start: Any,
    covariates: Any,
    gaps: str | None,
    interpolate: str | None = None,
) -> RecordSet:
    """Add times, start and covariates. By default the index of `source`, or of a covariate, gives times."""
    if gaps is not None and (not isinstance(gaps, str) or gaps not in _GAPS):
        raise PfcoreError(f"gaps: unknown value {gaps!r:.40}; {suggest(gaps, _GAPS)}")
    check_discrete_only(
        model, {"times": times, "start": start, "covariates": covariates, "interpolate": interpolate}
    )
    uneven, rule = takes_uneven_times(model), checked_rule(interpolate)
    with located("covariates"):
        given = as_covariates(covariates, source, by_time=bool(rule))
        curves = {name: given.pop(name) for name in list(given) if rule and given[name].times is not None}
        for name, covariate in curves.items():
            warn_of_sentinels(covariate.values, f'covariate "{name}"')
    place = "times" if times is not None else "the index of the observations"
    with located(place):
        found = (
            given_times(times, source)
            if times is not None
            else index_times(source, uneven or gaps == "missing")
        )
        if found is None:
            place, found = "the index of the covariates", _times_of(given, records.steps)
        if found is not None:
            records = records.with_times(*found)

    # Plain values belong to the rows as given. Those with times can also serve the rows that fill a gap.
    later = {name: each for name, each in given.items() if each.times is not None and found is not None}
    records = _with_covariates(records, {name: each for name, each in given.items() if name not in later})
    try:
        with located(place):
            records = records.on_steps(gaps or "refuse", uneven, "gaps=")
    except PfcoreError as error:
        if uneven or gaps is not None or times is not None:
            raise
        warn(f"{error}. The rows are taken as they stand, one step each")
    records = _with_covariates(records, later)
    if isinstance(model, Diffusion):
        if np.isnan(records.observations).any() and gaps == "missing":
            raise PfcoreError("gaps: a Diffusion needs every increment, and some are missing")
        return replace(records, times=None)
    with located("covariates"):
        records = interpolated(records, rule, curves)
    with located("start"):
        records = records if start is None else records.with_start(as_start(start, times, source), model)
    records.warn_of_extra_substeps(model)
    return records


def _times_of(covariates: Mapping[str, Covariate], steps: int) -> tuple[np.ndarray, Zone | None] | None:
    timed = ((each.times, each.zone) for each in covariates.values() if each.times is not None)
    return next(((times, zone) for times, zone in timed if len(times) == steps), None)


def _with_covariates(records: RecordSet, covariates: Mapping[str, Covariate]) -> RecordSet:
    with located("covariates"):
        for name, covariate in covariates.items():
            records = records.with_covariate(name, covariate)
            warn_of_sentinels(covariate.values, f'covariate "{name}"')
    return records


def as_start(start: Any, times: Any = None, source: Any = None) -> np.ndarray:
    """Read the time at which a record starts.

    A date without a time zone is in the zone of the record's times.
    """
    if np.ndim(start):
        raise PfcoreError(f"must be one number or date, not {start!r:.60}")
    value, own_zone = given_times([start[()] if isinstance(start, np.ndarray) else start])
    index = getattr(source, "index", None) if times is None else getattr(times, "dt", times)
    if (zone := getattr(index, "tz", None)) and value.dtype.kind == "M" and own_zone is None:
        import pandas as pd

        if not isinstance(start, np.ndarray | pd.Period):
            stamp = pd.Timestamp(value[0])
            value = as_times([stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")])
    return value.reshape(())


def as_observations(observations: Any) -> np.ndarray:
    """A list, array, Series, DataFrame or DataArray as floats (time, channel), with NaN where missing."""
    if hasattr(observations, "data_vars") and "observation" in observations:
        observations = observations["observation"]
    if "time" in getattr(observations, "dims", ()):
        if observations.sizes.get("record") == 1:
            observations = observations.squeeze("record")
        observations = observations.transpose("time", ...)
    with located("observations"):
        values = as_numbers(observations)
    if values.ndim not in (1, 2) or not values.size:
        raise PfcoreError(
            f"observations: need a row for each time step, and at least one; their shape is {values.shape}"
        )
    if len(values) > MAX_STEPS:
        raise PfcoreError(f"observations: {len(values)} steps; the limit is {MAX_STEPS}")
    values = values.reshape(len(values), -1)
    if (infinite := np.isinf(values).any(axis=1)).any():
        raise PfcoreError(
            f"observations: the value at time {infinite.argmax() + 1} is infinite; use NaN if it is missing"
        )
    return values


def as_clock(model: object, steps: int, horizon: float | None, report_every: float | None) -> Clock | None:
    """The time grid of a diffusion's record, and None in discrete time."""
    check_time_grid(model, horizon, report_every)
    if horizon is None:
        return None
    return Clock.checked({"horizon": horizon, "steps": steps, "report_every": report_every})


def check_time_grid(model: object, horizon: float | None, report_every: float | None) -> None:
    name = type(model).__name__
    if isinstance(model, Diffusion):
        if horizon is None:
            raise PfcoreError(
                f"horizon: is required, as {name} is a Diffusion; give the time that its record spans"
            )
        return
    for key, value in (("horizon", horizon), ("report_every", report_every)):
        if value is not None:
            raise PfcoreError(f"{key}: applies in continuous time only, and {name} is no Diffusion")


def check_discrete_only(model: object, given: Mapping[str, Any]) -> None:
    for key, value in given.items():
        if value is not None and isinstance(model, Diffusion):
            raise PfcoreError(
                f"{key}: applies in discrete time only, and {type(model).__name__} is a Diffusion; "
                "a Model with `step` takes times and covariates"
            )
