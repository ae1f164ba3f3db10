"""The whole analysis of a study."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.convergence.rates import compare_filters, convergence_rates
from pfcore.analysis.moments import moments_of, reading
from pfcore.analysis.sizing import particles_for_likelihood, particles_needed
from pfcore.analysis.statistics.accumulator import Accumulator
from pfcore.analysis.theory import check_conditions, predicted_constants
from pfcore.analysis.true_errors import true_errors
from pfcore.errors import PfcoreError
from pfcore.variables.summary import CELL, RATES, RESAMPLES, Reason, blank, labelled

_ADVICE = ("remedy", "replications_needed", "advised_particles", "advised_replications")


def summarise(
    replications: xr.Dataset,
    reference: xr.Dataset,
    *,
    orders: inputs.Numbers | None = None,
    exceedances: inputs.Numbers | None = None,
    target_errors: inputs.Numbers | None = None,
    target_likelihood_variances: inputs.Numbers | None = None,
    costs: xr.DataArray | None = None,
    losses: xr.Dataset | None = None,
) -> xr.Dataset:
    """Everything that summary.zarr holds. Settings that are left out are the study's.

    Parameters
    ----------
    replications, reference : xarray.Dataset
        As a study stores them, or any selection. Runs of `run_filter` need an `n_particles` coordinate.
    orders, exceedances : float or iterable of float, optional
        The orders p of ``E|error|^p``, and the levels e of ``P(|error| > e)``.
    target_errors, target_likelihood_variances : float or iterable of float, optional
        The RMS errors, and the variances of the log-likelihood, for which to find the N.
    costs : xarray.DataArray, optional
        The CPU seconds of one replication, by record, filter and n_particles.
    losses : xarray.Dataset, optional
        The study's losses.zarr. Without it, nothing allows for lost tracks that the replications do not show.

    Returns
    -------
    xarray.Dataset
        The errors, rates, verdicts, predictions and particle counts. With ``reference: truth``, the errors
        from the true state, pooled over the records.

    Examples
    --------
    >>> import pfcore, xarray as xr
    >>> from pfcore import analysis
    >>> model, y = pfcore.models.LinearGaussian(), [0.5, -1.0, 0.3, 1.2]
    >>> rungs = [pfcore.run_filter(model, y, n, 100).assign_coords(n_particles=n) for n in (16, 128, 1024)]
    >>> runs, exact = xr.concat(rungs, "n_particles"), pfcore.exact_filter(model, y)
    >>> summary = analysis.summarise(runs, exact, orders=2)
    >>> round(summary["slope"].item())
    -1
    """
    if costs is not None and (not isinstance(costs, xr.DataArray) or set(costs.dims) != set(CELL)):
        raise PfcoreError(f"costs: must be a DataArray over {', '.join(CELL)}, as a summary's cpu_seconds is")
    runs = inputs.as_replications(replications)
    exact = inputs.as_reference(reference, runs, ("record",))
    if inputs.is_against_truth(exact):
        return true_errors(runs, exact, exceedances, target_errors, costs)
    records = []
    # A record at a time, so that only one record's bootstrap resamples are in memory.
    for place in range(runs.sizes["record"]):
        part = runs.isel(record=[place])
        moments = moments_of(
            part, exact, reading(part), orders=orders, exceedances=exceedances, losses=losses
        )
        records.append(_conclude(part, exact, moments, target_errors, target_likelihood_variances))
    return join_records(records, costs)


def summarise_record(
    labels: xr.Dataset,
    reference: xr.Dataset,
    record: int,
    cells: Mapping[tuple[str, int], Accumulator],
    losses: xr.Dataset | None = None,
) -> xr.Dataset:
    """Summarise one record, with the study's settings, from the accumulator of each filter and N.

    `labels` has the coordinates and attributes of the replications; its variables are not read.
    """
    part = inputs.as_labels(labels).sel(record=[record])
    moments = moments_of(
        part, reference, lambda _, name, n_particles, __: cells[name, n_particles], losses=losses
    )
    return _conclude(part, reference, moments)


def _conclude(
    labels: xr.Dataset,
    reference: xr.Dataset,
    moments: xr.Dataset,
    target_errors: inputs.Numbers | None = None,
    likelihood_variances: inputs.Numbers | None = None,
) -> xr.Dataset:
    rates = convergence_rates(moments)
    predictions = predicted_constants(labels, reference, orders=moments["order"].values)
    pieces = [
        moments.drop_vars([*RESAMPLES, "resample"]),
        _as_asked(rates, inputs.goal_of(labels)),
        compare_filters(moments),
        particles_needed(moments.assign(rates), target_errors),
        particles_for_likelihood(moments.assign(predictions), likelihood_variances),
        predictions,
        check_conditions(labels, reference),
    ]
    return xr.merge(pieces, compat="override", join="exact", combine_attrs="override")


def _as_asked(rates: xr.Dataset, goal: str) -> xr.Dataset:
    """Drop the advice on settling a rate if the goal is not a rate, and the rates too if it is a
    likelihood.
    """
    if goal == "rate":
        return rates
    unasked = [name for name in RATES if name != "expected_slope"]
    if goal == "error":
        unasked = [name for name in unasked if name.removeprefix("sup_") in _ADVICE]
    coords = {str(dim): rates[dim].values for dim in rates.dims}
    values = blank({name: RATES[name] for name in unasked}, coords)
    for prefix in ("", "sup_"):
        if goal == "likelihood":
            values[f"{prefix}reason_code"][:] = Reason.NOT_ASKED.value
        else:  # a remedy that comes without a design is about the filter, and bears on the error too
            kept = rates[f"{prefix}advised_replications"].isnull().values
            values[f"{prefix}remedy"][kept] = rates[f"{prefix}remedy"].values[kept]
    return rates.assign(labelled(values, coords).data_vars)


def join_records(records: Sequence[xr.Dataset], costs: xr.DataArray | None = None) -> xr.Dataset:
    """Join the summaries of the records, in order, and add the CPU seconds of a replication."""
    summary = _concatenated(records)
    coords = {str(dim): summary[dim].values for dim in summary.dims}
    extras = _spread(summary)
    if costs is not None:
        extras["cpu_seconds"] = costs.reindex({dim: coords[dim] for dim in CELL}).transpose(*CELL).values
    return summary.assign(labelled(extras, coords).data_vars)


def _concatenated(records: Sequence[xr.Dataset]) -> xr.Dataset:
    """Concatenate summaries that have the same variables and labels.

    `xr.concat` would spend 20 ms on each record to find that out.
    """

    def joined(name: Hashable) -> xr.Variable:
        first = records[0].variables[name]
        if "record" not in first.dims:
            return first
        parts = [record.variables[name].values for record in records]
        return xr.Variable(first.dims, np.concatenate(parts, first.get_axis_num("record")), first.attrs)

    data, coords = ({name: joined(name) for name in names} for names in (records[0], records[0].coords))
    return xr.Dataset(data, coords, records[0].attrs)


@np.errstate(all="ignore")
def _spread(summary: xr.Dataset) -> dict[str, np.ndarray]:
    """Summarise the slope and the constant across the records that have them."""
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
