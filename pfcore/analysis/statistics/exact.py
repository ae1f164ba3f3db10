"""Taking a filter's truth from the reference."""

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.statistics.truth import Truth, with_norm
from pfcore.errors import PfcoreError

# For each variable that a filter may estimate: the reference's variables for its sd and its error bound.
_SCALES = {
    "expectation": ("posterior_sd", "error_bound"),
    "smoothed_sum": ("smoothed_sum_sd", "smoothed_sum_error_bound"),
}


def truth_of(
    labels: xr.Dataset,
    reference: xr.Dataset,
    record: int,
    name: str,
    *,
    orders: inputs.Numbers | None = None,
    exceedances: inputs.Numbers | None = None,
) -> Truth:
    """The truth for the filter `name` on the record with this label.

    `labels` has the coordinates and attributes of the replications; its variables are not read.
    """
    labels = inputs.as_labels(labels).sel(record=[record])
    exact = inputs.as_reference(reference, labels, ("record", "time", "functional")).isel(record=0)
    components = inputs.components_of(labels)
    target = inputs.theory_of(labels, name).target
    if target not in exact and inputs.has_reference(exact):
        raise PfcoreError(f'filter "{name}" estimates "{target}", which this reference does not hold')
    shape = (labels.sizes["time"], labels.sizes["functional"])

    def scale(variable: str, fill: float) -> np.ndarray:
        known = variable in exact and inputs.has_reference(exact)
        values = np.abs(exact[variable].values) if known else np.full(shape, fill)
        return with_norm(values, components)

    sd, bound = _SCALES[target]
    if exceedances is None:
        exceedances = inputs.study_of(labels).get("exceedances") or ()
    return Truth(
        exact[target].values if inputs.has_reference(exact) else None,
        scale(target, np.nan),
        scale(sd, np.nan),
        scale(bound, 0.0),
        _log_likelihood(inputs.as_reference(reference, labels, ("record",))),
        components,
        inputs.orders_of(labels, orders),
        inputs.positive_numbers(exceedances, "exceedances").astype(float),
    )


def _log_likelihood(exact: xr.Dataset) -> float:
    """Over every time, also if the replications are a selection: the filter passed through them all."""
    if "log_predictive" not in exact or not inputs.has_reference(exact):
        return np.nan
    return float(exact["log_predictive"].values.sum())
