"""`pfcore.simulate`, which draws records from a model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.backends.loading import channels_of, check_is_model, load_model
from pfcore.errors import PfcoreError, located
from pfcore.models.base import Parametrised
from pfcore.records.arrays import as_covariates, given_times
from pfcore.records.datasets import as_dataset
from pfcore.records.python import as_clock, describe_rows
from pfcore.records.record_set import RecordSet
from pfcore.validation import Arguments

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    model: Parametrised,
    steps: int | None = None,
    seed: int = 0,
    *,
    record: int = 0,
    times: Any = None,
    start: Any = None,
    covariates: Any = None,
    interpolate: str | None = None,
    gaps: str | None = None,
    horizon: float | None = None,
    report_every: float | None = None,
) -> "xr.Dataset":
    """Draw a record from a model.

    Parameters
    ----------
    model : Model, ArrayModel or Diffusion
        An ArrayModel needs its `observe` method.
    steps : int, optional
        The number of rows. By default, as many as there are `times`, or values of a covariate.
    seed, record : int
        The result is the record of that number in a study with that seed.
    times : array of numbers or dates, optional
        The time of each row. By default the index of `covariates` if it holds times, and else 1..T.
    start : number or date, optional
        The time of x_0. By default, one median interval before the first row.
    covariates : dict or DataFrame, optional
        A number or a vector for each row, under the name by which the model reads it from `u`.
    interpolate : {"linear", "previous"}, optional
        Lets the covariates have their own times, and says how they are read between those.
    gaps : {"refuse", "missing", "ignore"}, optional
        What a gap in `times` means: an error for a model that does not ask for times, further rows that
        fill it, or nothing.
    horizon, report_every : float, optional
        For a Diffusion, whose observations are the increments of Y over `steps` Euler steps up to `horizon`.

    Returns
    -------
    xarray.Dataset
        ``observation(time, channel)`` and ``state(time, component)``, and where they were given
        ``covariates(time, covariate)`` and the coordinates ``record_time`` and ``record_start``.
        `run_filter` and `exact_filter` take it as it is.

    Examples
    --------
    >>> import pfcore
    >>> record = pfcore.simulate(pfcore.models.Growth(), times=[1990, 1991, 1992], seed=1)
    >>> record["observation"].shape
    (3, 1)
    >>> record["record_time"].values.tolist()
    [1990.0, 1991.0, 1992.0]
    """
    check_is_model(model)
    steps = _count_rows(times, None if interpolate else covariates) if steps is None else steps
    given = Arguments.checked({"steps": steps, "seed": seed, "record": record})
    clock = as_clock(model, given.steps, horizon, report_every)
    rows = RecordSet.to_simulate(given.steps, 1, clock is not None)
    rows = describe_rows(model, rows, None, times, start, covariates, gaps, interpolate)
    empty = RecordSet.to_simulate(rows.steps, channels_of(model, rows.covariates), clock is not None)
    rows = replace(rows, observations=empty.observations)
    blank = rows.record(0, clock, given.record)
    loaded = load_model(model, blank)
    state, observation = loaded.simulate(blank, given.seed)
    drawn = replace(rows, observations=observation[np.newaxis])
    return as_dataset(drawn, clock, state[np.newaxis], loaded.state_names).squeeze("record", drop=True)


def _count_rows(times: Any, covariates: Any) -> int:
    if times is not None:
        with located("times"):
            return len(given_times(times)[0])
    with located("covariates"):
        for covariate in as_covariates(covariates).values():
            return len(covariate.values)
    raise PfcoreError(
        "steps: is required, unless times, or covariates that are not interpolated, give the rows"
    )
