"""Error moments and their diagnostics, from replications and a reference."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.reliability import reference_reliability
from pfcore.analysis.statistics.accumulator import (
    READ,
    Accumulator,
    accumulate,
    merge,
    replication_count,
    run_results,
)
from pfcore.analysis.statistics.errors import error_results, moment_from_losses_above, sampled_errors
from pfcore.analysis.statistics.exact import truth_of
from pfcore.analysis.statistics.intervals import N_RESAMPLES
from pfcore.analysis.statistics.likelihood import likelihood_results
from pfcore.analysis.statistics.losses import add_norm, loss_values
from pfcore.analysis.statistics.truth import Truth, with_norm
from pfcore.analysis.theory.predictions import predicted_sd
from pfcore.analysis.theory.tails import tail_indices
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
)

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
    """The source that reads these variables of the replications."""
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
    """Every statistic of single cells. `labels` has the coordinates and attributes of the replications."""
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
    """A histogram of error / scale, (bin, functional). What falls outside it is missing from its mass."""
    columns = []
    for column in range(scale.shape[1]):
        defined = (errors[..., column] / scale[:, column])[:, scale[:, column] > 0]
        counts = np.histogram(defined, len(BIN_EDGES) - 1, (BIN_EDGES[0], BIN_EDGES[-1]))[0]
        columns.append(counts / (defined.size * np.diff(BIN_EDGES)))
    return np.stack(columns, axis=1)


def accumulate_cell(cell: xr.Dataset, names: Iterable[str], truth: Truth | None) -> Accumulator:
    """Reduce those of these variables that one record, filter and particle count has."""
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
