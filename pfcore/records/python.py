"""What users hand to the Python functions, as checked arrays and settings."""

from typing import Any

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.limits import MAX_STEPS
from pfcore.models import Diffusion
from pfcore.models.clock import Clock
from pfcore.models.record import Record

RECORD_ARGUMENTS = ("times", "start", "covariates", "gaps")
"""What `as_record` takes by name from `run_filter` and `exact_filter`, beside a diffusion's time grid."""


def as_record(
    model: object,
    observations: Any,
    *,
    number: int = 0,
    horizon: float | None = None,
    report_every: float | None = None,
) -> Record:
    values = as_observations(observations)
    return Record(values, clock=as_clock(model, len(values), horizon, report_every), number=number)


def as_observations(observations: Any) -> np.ndarray:
    """A list, array, Series, DataFrame or DataArray as floats (time, channel), with NaN where missing."""
    if hasattr(observations, "data_vars") and "observation" in observations:
        observations = observations["observation"]
    if "time" in getattr(observations, "dims", ()):
        if observations.sizes.get("record") == 1:
            observations = observations.squeeze("record")
        observations = observations.transpose("time", ...)
    try:
        if hasattr(observations, "iloc"):
            if any(dtype.kind in "mM" for dtype in np.ravel(observations.dtypes)):
                raise TypeError("a column holds dates")
            observations = observations.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)
        if np.ma.isMaskedArray(observations):
            observations = np.ma.filled(observations.astype(np.float64), np.nan)
        if np.asarray(observations).dtype.kind in "cmM":
            raise TypeError("they are complex numbers or dates")
        values = np.array(observations, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise PfcoreError(f"observations: must be numbers, with NaN where one is missing ({error})") from None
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
    if isinstance(model, Diffusion):
        if horizon is None:
            raise PfcoreError("horizon: a Diffusion needs the time that its record spans")
        return Clock.checked({"horizon": horizon, "steps": steps, "report_every": report_every})
    for name, value in (("horizon", horizon), ("report_every", report_every)):
        if value is not None:
            raise PfcoreError(
                f"{name}: applies in continuous time only, and {type(model).__name__} is no Diffusion"
            )
    return None
