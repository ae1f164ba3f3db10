"""Compute the moments of the errors, and their diagnostics, from replications and a reference."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.inputs import reference_reliability
from pfcore.analysis.statistics.accumulator import (
    READ,
    Accumulator,
    accumulate,
    likelihood_results,
    merge,
    replication_count,
    run_results,
)
from pfcore.analysis.statistics.errors import error_results, moment_from_losses_above, sampled_errors
from pfcore.analysis.statistics.sums import N_RESAMPLES
from pfcore.analysis.statistics.truth import Truth, with_norm
from pfcore.analysis.theory import predicted_sd, tail_indices
from pfcore.errors import PfcoreError
from pfcore.variables import Status
from pfcore.variables.summary import (
    CELL,
    DIAGNOSTICS,
    ERRORS,
    LIKELIHOOD,
    LOSSES,
    RESAMPLES,
    RUNS,
    blank,
    labelled,
    missing,
)

# Take from the reference the values that a filter is measured against.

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
    """Return the values that the filter `name` is measured against, on the record with this label.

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
    """Return the exact log-likelihood of the whole record.

    A selection of times does not change it, since the filter processed all of them.
    """
    if "log_predictive" not in exact or not inputs.has_reference(exact):
        return np.nan
    return float(exact["log_predictive"].values.sum())


# Add the losses that are too rare to be seen to the moments that the replications give.


def loss_values(losses: xr.Dataset | None, coords: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the variables of losses.zarr at the summary's coordinates, with NaN where it has no value."""
    if losses is None:
        return blank(LOSSES, coords)
    losses = inputs.with_dims(inputs.holding(losses, LOSSES, "the losses of a study"), ("record",))
    if not np.array_equal(losses["time"], coords["time"]):
        raise PfcoreError("losses: they are means over the whole record, so they fit no selection of times")
    fills = {name: missing(variable.dtype) for name, variable in LOSSES.items()}
    losses = losses[list(LOSSES)].sel(record=np.intersect1d(losses["record"], coords["record"]))
    losses = losses.compute(scheduler="synchronous")
    losses = losses.reindex({dim: coords[str(dim)] for dim in losses.dims}, fill_value=fills)
    return {name: losses[name].transpose(*entry.dims).values.copy() for name, entry in LOSSES.items()}


def add_norm(values: dict[str, np.ndarray], orders: np.ndarray, components: list[int]) -> None:
    """Fill in the norm's second rare moment, which is the sum over its components.

    Other orders do not add up.
    """
    if not components or 2 not in orders:
        return
    second = (slice(None),) * 3 + (list(orders).index(2),)
    for suffix, power in (("", 1), ("_by_time", 1), ("_seen", 1), ("_se", 2)):
        part = values[f"rare_moment{suffix}"][second]
        part[..., -1] = (part[..., components] ** power).sum(axis=-1) ** (1 / power)


def unseen_moment(summary: xr.Dataset) -> xr.DataArray:
    """Return the part that `error_moment` misses: `rare_moment`, less what the replications saw of it."""
    return (summary["rare_moment"] - summary["rare_moment_seen"].fillna(0)).clip(0)


# Error moments and their diagnostics, from replications and a reference.

# At this ratio to the RMS error, the reference's error may be a ninth of the mean square error.
REFERENCE_MATTERS_ABOVE = 1 / 3
BIN_EDGES = np.linspace(-6.125, 6.125, 50)
_RUNS = {name: entry for name, entry in RUNS.items() if name != "cpu_seconds"}
# Blocks depend on the shape alone, never on the store's chunks, so sums round the same way everywhere.
BLOCK_VALUES = 2**17
BLOCK_REPLICATIONS = 4096
READ_VALUES = 2**22  # a chunk up to this size is read once, whole, and then cut into blocks

#: Gives the accumulator of all the replications of a record, a filter and a particle count.
Source = Callable[[int, str, int, Truth], Accumulator]


def error_moments(
    replications: xr.Dataset,
    reference: xr.Dataset,
    *,
    orders: inputs.Numbers | None = None,
    exceedances: inputs.Numbers | None = None,
) -> xr.Dataset:
    """Moments of `estimate - expectation`, with diagnostics and bootstrap resamples.

    Collapsed runs are left out and counted; pending ones are refused.

    Parameters
    ----------
    replications, reference : xarray.Dataset
        As a study stores them, or any selection. Runs of `run_filter` need an `n_particles` coordinate.
    orders, exceedances : float or iterable of float, optional
        The orders p of ``E|error|^p``, and the levels e of ``P(|error| > e)``. By default the study's.

    Returns
    -------
    xarray.Dataset
        The errors, the diagnostics and the likelihood's statistics. `convergence_rates`, `compare_filters`
        and `particles_needed` take it.

    Examples
    --------
    >>> import pfcore, xarray as xr
    >>> from pfcore import analysis
    >>> model, y = pfcore.models.LinearGaussian(), [0.5, -1.0, 0.3, 1.2]
    >>> rungs = [pfcore.run_filter(model, y, n, 100).assign_coords(n_particles=n) for n in (16, 128, 1024)]
    >>> runs, exact = xr.concat(rungs, "n_particles"), pfcore.exact_filter(model, y)
    >>> analysis.error_moments(runs, exact, orders=[2, 3])["error_moment"].dims
    ('record', 'filter', 'n_particles', 'order', 'functional')
    """
    runs = inputs.as_replications(replications)
    source = reading(runs, ("estimate", "estimate_variance", "log_likelihood", "ess"))
    moments = moments_of(runs, reference, source, orders=orders, exceedances=exceedances)
    return moments.drop_vars(
        {*_RUNS, *LOSSES, "rare_moment_seen"} - {"replications", "collapsed", "smallest_ess"}
    )


@np.errstate(all="ignore")
def count_interventions(replications: xr.Dataset) -> xr.Dataset:
    """Interventions (steps with a redraw), redraws and exhausted steps per run, and collapsed runs.

    Collapsed runs are included, with what they did before they collapsed.

    Parameters
    ----------
    replications : xarray.Dataset
        As a study stores them, or any selection.

    Returns
    -------
    xarray.Dataset
        Means per run with their standard errors, for each record, filter and particle count.

    Examples
    --------
    >>> import pfcore, xarray as xr
    >>> from pfcore import analysis
    >>> model, y = pfcore.models.LinearGaussian(), [0.5, -1.0, 0.3, 1.2]
    >>> rungs = [pfcore.run_filter(model, y, n, 100).assign_coords(n_particles=n) for n in (16, 128, 1024)]
    >>> runs, exact = xr.concat(rungs, "n_particles"), pfcore.exact_filter(model, y)
    >>> analysis.count_interventions(runs)["collapsed"].sum().item()
    0
    """
    names = ("redraws", "exhausted", "ess")
    runs = inputs.as_replications(inputs.holding(replications, names, "the replications"))
    coords = inputs.coordinates_of(runs)
    values = blank(_RUNS, coords)
    for index in np.ndindex(*(runs.sizes[dim] for dim in CELL)):
        cell = runs.isel(dict(zip(CELL, index, strict=True)))
        for name, value in run_results(accumulate_cell(cell, names, None)).items():
            values[name][index] = value
    return labelled(values, coords)


def reading(runs: xr.Dataset, names: Iterable[str] = READ) -> Source:
    """Return a source that reads these variables from the replications."""
    records, filters = runs["record"].values.tolist(), [str(name) for name in runs["filter"].values]

    def read(record: int, name: str, n_particles: int, truth: Truth) -> Accumulator:
        cell = runs.isel(record=records.index(record), filter=filters.index(name))
        return accumulate_cell(cell.sel(n_particles=n_particles), names, truth)

    return read


@np.errstate(all="ignore")
def moments_of(
    labels: xr.Dataset,
    reference: xr.Dataset,
    source: Source,
    *,
    orders: inputs.Numbers | None = None,
    exceedances: inputs.Numbers | None = None,
    losses: xr.Dataset | None = None,
) -> xr.Dataset:
    """Compute the statistics of each cell.

    `labels` has the coordinates and attributes of the replications.
    """
    coords, components = inputs.coordinates_of(labels), inputs.components_of(labels)
    truths = [
        [
            truth_of(labels, reference, record, name, orders=orders, exceedances=exceedances)
            for name in coords["filter"]
        ]
        for record in coords["record"]
    ]
    coords |= {
        "order": truths[0][0].orders,
        "exceedance": truths[0][0].exceedances,
        "scaled_error": (BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2,
        "resample": np.arange(N_RESAMPLES),
    }
    values = blank(ERRORS | DIAGNOSTICS | LIKELIHOOD | RESAMPLES | _RUNS, coords) | loss_values(
        losses, coords
    )
    limit_sd = predicted_sd(labels, reference)
    for index in np.ndindex(*(len(coords[dim]) for dim in CELL)):
        record, name, n_particles = (coords[dim][place] for dim, place in zip(CELL, index, strict=True))
        truth = truths[index[0]][index[1]]
        sums = source(int(record), name, int(n_particles), truth)
        limit = limit_sd[index[:2]] / np.sqrt(n_particles)
        for variable, value in _cell_results(sums, truth, (int(record), int(n_particles)), limit).items():
            values[variable][index] = value
        values["rare_moment_seen"][index] = moment_from_losses_above(sums, values["rare_level"][index])
    add_norm(values, coords["order"], components)

    exact = inputs.as_reference(reference, labels, ("record", "time", "functional"))
    for scale, of in (("expectation_rms", "expectation"), ("posterior_sd_rms", "posterior_sd")):
        if of in exact and inputs.has_reference(exact):
            values[scale] = _rms_over_time(with_norm(exact[of].values, components))
    pooled = exact["pooled"].values if "pooled" in exact else exact.attrs.get("method") == "particle"
    values["reference_pooled"][:] = pooled
    values["reference_log_likelihood"][:] = [row[0].log_likelihood for row in truths]
    if "log_likelihood_error_bound" in exact:
        values["reference_log_likelihood_error_bound"][:] = exact["log_likelihood_error_bound"].values
    values |= reference_reliability(exact, values["reference_pooled"])
    values["reference_log_likelihood_error_bound"][values["reference_reliable"] == 0] = np.inf
    if "surprise" in exact:
        values["surprise"][:] = exact["surprise"].values
    moments = labelled(values, coords).assign(tail_indices(labels, reference)).assign_attrs(labels.attrs)
    if "record_time" in labels.coords:
        moments = moments.assign_coords(
            record_time=labels["record_time"].variable.compute(scheduler="synchronous")
        )
    if components:
        moments.attrs["norm_of"] = [coords["functional"][place] for place in components]
    named = ("method", "method_reason")
    return moments.assign_attrs({f"reference_{key}": exact.attrs[key] for key in named if key in exact.attrs})


def _cell_results(sums: Accumulator, truth: Truth, key: tuple[int, int], limit: np.ndarray) -> dict:
    count = replication_count(sums)
    found = run_results(sums) | error_results(sums, truth, count, key)
    if "likelihood" in sums:
        found |= likelihood_results(sums, count, truth.log_likelihood)
    errors = with_norm(sampled_errors(sums, truth), truth.components)
    scale = np.where(np.isfinite(limit), limit, found["rms_error_by_time"])
    found["scaled_error_density"] = _scaled_density(errors, scale)
    if truth.expectation is not None:
        # Set the errors beside the exact values, and beside the reference's own error.
        size, bound = _rms_over_time(truth.size), _rms_over_time(truth.error_bound)
        ratio = np.where(found["rms_error"] > 0, bound / found["rms_error"], np.nan)
        found["relative_bias"] = np.sqrt(np.maximum(found["squared_bias"], 0)) / np.where(
            size > 0, size, np.nan
        )
        found["reference_ratio"] = ratio
        found["reference_matters"] = np.where(np.isnan(ratio), -1, ratio > REFERENCE_MATTERS_ABOVE)
    return found


def _rms_over_time(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values**2).mean(axis=-2))


def _scaled_density(errors: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return a histogram of error / scale, as (bin, functional). Errors outside its range reduce its mass."""
    columns = []
    for column in range(scale.shape[1]):
        defined = (errors[..., column] / scale[:, column])[:, scale[:, column] > 0]
        counts = np.histogram(defined, len(BIN_EDGES) - 1, (BIN_EDGES[0], BIN_EDGES[-1]))[0]
        columns.append(counts / (defined.size * np.diff(BIN_EDGES)))
    return np.stack(columns, axis=1)


def accumulate_cell(cell: xr.Dataset, names: Iterable[str], truth: Truth | None) -> Accumulator:
    """Accumulate these variables, where they are present, for one record, filter and particle count."""
    present = [name for name in names if name in cell and name != "status"]
    return merge(accumulate(values, positions, truth) for positions, values in _blocks(cell, present))


def _blocks(cell: xr.Dataset, names: list[str]) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    width = cell.sizes["time"] * cell.sizes["functional"]
    # A power of two, as the store's chunks are, so that no block lies across two of them.
    length = 1 << (min(max(BLOCK_VALUES // width, 8), BLOCK_REPLICATIONS).bit_length() - 1)
    chunk = cell[names[0]].encoding.get("preferred_chunks", {}).get("replication", 1)
    at_once = length * max(min(chunk, READ_VALUES // width) // length, 1)
    wanted = cell[[*names, "status"]]
    for first in range(0, cell.sizes["replication"], at_once):
        # Read here, not on whatever Dask cluster is open: its workers may not see the files.
        read = wanted.isel(replication=slice(first, first + at_once)).compute(scheduler="synchronous")
        if not np.isin(read["status"].values, (Status.OK, Status.COLLAPSED)).all():
            record, name, n_particles = (cell[dim].item() for dim in CELL)
            raise PfcoreError(
                f'the study is unfinished: replications are pending for record {record}, filter "{name}", '
                f"N = {n_particles}. Run it again to finish it, or select the finished part"
            )
        positions = first + np.arange(read.sizes["replication"])
        for start in range(0, len(positions), length):
            rows = slice(start, start + length)
            yield (
                positions[rows],
                {name: read[name].values[rows].copy(order="C") for name in [*names, "status"]},
            )
        del read
