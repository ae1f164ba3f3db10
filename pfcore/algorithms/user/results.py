"""From what a user's filter returns to the stored variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfcore.backends.faults import shown
from pfcore.errors import PfcoreError, suggest
from pfcore.models.record import Record
from pfcore.variables import Status

_KEYS = ("estimate", "log_likelihood", "ess")


def checked_result(result: Any, record: Record, functionals: int) -> dict[str, Any]:
    """What is not returned is NaN. A run whose log-likelihood is -inf has collapsed, and may hold NaN."""
    given = dict(result) if isinstance(result, Mapping) else {"estimate": result}
    for key in given:
        if key not in _KEYS:
            raise PfcoreError(f"returned the unknown key {key!r:.40}; {suggest(key, _KEYS)}")
    if given.get("estimate") is None:
        raise PfcoreError("returned no estimates; return an array, or a dict with the key estimate")
    arrays = {key: _numbers(key, value) for key, value in given.items() if value is not None}
    times = len(record.report_times)
    estimate = _at_reports(arrays["estimate"], record)
    if estimate.shape not in ((times, functionals), (times,) if functionals == 1 else None):
        wanted = f"({times},) or ({times}, 1)" if functionals == 1 else f"({times}, {functionals})"
        raise PfcoreError(
            f"returned estimates of shape {arrays['estimate'].shape}, but it must be {wanted}: "
            "a row for each time, and a column for each functional"
        )
    ess = _at_reports(arrays.get("ess", np.full(times, np.nan)), record)
    if ess.shape != (times,):
        raise PfcoreError(f"returned an ess of shape {ess.shape}, but it must be ({times},)")
    if (log_likelihood := arrays.get("log_likelihood", np.array(np.nan))).size != 1:
        raise PfcoreError(f"returned a log_likelihood of shape {log_likelihood.shape}; return its sum")
    total, estimate = log_likelihood.item(), estimate.reshape(times, functionals)
    if "log_likelihood" in arrays and not total < np.inf:
        raise PfcoreError(f"returned a log_likelihood of {shown(total)}")
    if total > -np.inf or np.isnan(total):
        _refuse_gaps(estimate, "an estimate", record)
        _refuse_gaps(ess[:, None] if "ess" in arrays else np.empty((0, 1)), "an ess", record)
    status = Status.COLLAPSED if total == -np.inf else Status.OK
    return {"estimate": estimate, "ess": ess, "log_likelihood": total, "status": status}


def _numbers(key: str, value: Any) -> np.ndarray:
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return np.ma.filled(np.ma.asarray(value, np.float64), np.nan)
    except (TypeError, ValueError):
        raise PfcoreError(f"returned {value!r:.60} as {key}, which is no array of real numbers") from None


def _at_reports(values: np.ndarray, record: Record) -> np.ndarray:
    """Values at every increment of a diffusion's record are cut down to the times of its reports."""
    every = len(record) // len(record.report_times)
    return values[every - 1 :: every] if values.shape[:1] == (len(record),) else values


def _refuse_gaps(values: np.ndarray, name: str, record: Record) -> None:
    if (wrong := ~np.isfinite(values)).any():
        time = record.report_times[wrong.any(axis=1).argmax()]
        raise PfcoreError(
            f"returned {name} of {shown(values[wrong][0])} at time {time:g}; "
            "if every weight was zero, return a log_likelihood of -inf, and the run counts as collapsed"
        )
