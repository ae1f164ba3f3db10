"""The whole analysis of a study."""

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.convergence.comparisons import compare_filters
from pfcore.analysis.convergence.rates import convergence_rates
from pfcore.analysis.convergence.targets import particles_needed
from pfcore.analysis.statistics.interventions import count_interventions
from pfcore.analysis.statistics.moments import error_moments
from pfcore.analysis.theory.conditions import check_conditions
from pfcore.analysis.theory.predictions import predicted_constants
from pfcore.errors import PfcoreError
from pfcore.variables.summary import CELL, RESAMPLES, labelled


def summarise(
    replications: xr.Dataset,
    reference: xr.Dataset,
    *,
    orders: inputs.Numbers | None = None,
    exceedances: inputs.Numbers | None = None,
    target_errors: inputs.Numbers | None = None,
    costs: xr.DataArray | None = None,
) -> xr.Dataset:
    """Everything that summary.zarr holds. Settings that are left out are the study's.

    `costs` is the CPU seconds of one replication, by record, filter and n_particles.
    """
    if costs is not None and (not isinstance(costs, xr.DataArray) or set(costs.dims) != set(CELL)):
        raise PfcoreError(f"costs: must be a DataArray over {', '.join(CELL)}, as a summary's cpu_seconds is")
    runs = inputs.as_replications(replications)
    exact = inputs.as_reference(reference, runs, ("record",))
    records = []
    # A record at a time, so that only one record's bootstrap resamples are in memory.
    for place in range(runs.sizes["record"]):
        part = runs.isel(record=[place])
        moments = error_moments(part, exact, orders=orders, exceedances=exceedances)
        pieces = [
            moments.drop_vars([*RESAMPLES, "resample"]),
            convergence_rates(moments),
            compare_filters(moments),
            particles_needed(moments, target_errors),
            count_interventions(part),
            predicted_constants(part, exact, orders=orders),
            check_conditions(part, exact),
        ]
        records.append(xr.merge(pieces, compat="override", join="exact", combine_attrs="override"))
    summary = xr.concat(
        records, "record", data_vars="minimal", coords="minimal", compat="override", join="exact"
    )

    coords = {dim: summary[dim].values for dim in summary.dims}
    extras = _spread(summary)
    if costs is not None:
        extras["cpu_seconds"] = costs.reindex({dim: coords[dim] for dim in CELL}).transpose(*CELL).values
    summary = summary.assign(labelled(extras, coords).data_vars)  # type: ignore[arg-type]
    named = {
        f"reference_{key}": exact.attrs[key] for key in ("method", "method_reason") if key in exact.attrs
    }
    return summary.assign_attrs(named)


@np.errstate(all="ignore")
def _spread(summary: xr.Dataset) -> dict[str, np.ndarray]:
    """Slope and constant across the records that have one."""
    spread = {}
    for name in ("slope", "constant"):
        values = summary[name].values
        count = np.isfinite(values).sum(axis=0)
        mean = np.nansum(values, axis=0) / count
        squares = np.nansum((values - mean) ** 2, axis=0)
        spread[f"{name}_mean"] = mean
        spread[f"{name}_sd"] = np.where(count > 1, np.sqrt(squares / (count - 1)), np.nan)
        spread[f"{name}_min"] = np.fmin.reduce(values, axis=0)
        spread[f"{name}_max"] = np.fmax.reduce(values, axis=0)
    return spread
