"""Error moments and their diagnostics, from replications and a reference."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.statistics.accumulator import ErrorAccumulator, Truth
from pfcore.analysis.statistics.blocks import blocks, cells
from pfcore.analysis.statistics.intervals import N_RESAMPLES
from pfcore.analysis.theory.predictions import has_prediction, predicted_sd
from pfcore.variables.summary import DIAGNOSTICS, ERRORS, RESAMPLES, RUNS, blank, labelled

# At this ratio to the RMS error, the reference's error may be a ninth of the mean square error.
REFERENCE_MATTERS_ABOVE = 1 / 3
BIN_EDGES = np.linspace(-6.125, 6.125, 50)


@np.errstate(all="ignore")
def error_moments(
    replications: xr.Dataset,
    reference: xr.Dataset,
    *,
    orders: inputs.Numbers | None = None,
    exceedances: inputs.Numbers | None = None,
) -> xr.Dataset:
    """Moments of `estimate - expectation`, with diagnostics and bootstrap resamples.

    `orders` and `exceedances` default to the study's. Collapsed runs are left out and counted; pending
    ones are refused. The result is what `convergence_rates` and `compare_filters` take.
    """
    runs = inputs.as_replications(replications)
    exact = inputs.as_reference(reference, runs, ("record", "time", "functional"))
    if exceedances is None:
        exceedances = inputs.study_of(runs).get("exceedances") or ()
    coords = inputs.coordinates_of(runs) | {
        "order": inputs.orders_of(runs, orders),
        "exceedance": inputs.positive_numbers(exceedances, "exceedances").astype(float),
        "scaled_error": (BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2,
        "resample": np.arange(N_RESAMPLES),
    }
    counts = {name: RUNS[name] for name in ("replications", "collapsed")}
    values = blank(ERRORS | DIAGNOSTICS | RESAMPLES | counts, coords)
    components = inputs.components_of(runs)
    truths = [_truth(exact.isel(record=place), components) for place in range(runs.sizes["record"])]
    predicted, limit_sd = has_prediction(runs, reference), predicted_sd(exact, components)

    for index, cell in cells(runs):
        truth, n_particles, count = truths[index[0]], int(cell["n_particles"]), cell.sizes["replication"]
        tally = ErrorAccumulator(truth, coords["order"], coords["exceedance"], count)
        for positions, errors in _errors(cell, truth):
            tally.add(positions, errors)
        results = tally.results(key=(int(cell["record"]), n_particles))
        scale = np.sqrt(tally.bias.mean_square_by_time())
        if predicted[index[:2]]:
            scale = np.where(np.isnan(limit_sd[index[0]]), scale, limit_sd[index[0]] / np.sqrt(n_particles))
        results["scaled_error_density"] = _scaled_density(cell, truth, scale)
        for name, value in (
            results | {"replications": count, "collapsed": count - tally.scores.count}
        ).items():
            values[name][index] = value

    _add_scales(values, truths)
    moments = labelled(values, coords).assign_attrs(runs.attrs)
    if components:
        moments.attrs["norm_of"] = [coords["functional"][place] for place in components]
    return moments


def _truth(exact: xr.Dataset, components: list[int]) -> Truth:
    expectation = exact["expectation"].values
    size, posterior_sd, error_bound = (
        inputs.with_norm(
            np.abs(exact[name].values) if name in exact else np.full_like(expectation, fill), components
        )
        for name, fill in (("expectation", 0), ("posterior_sd", np.nan), ("error_bound", 0))
    )
    return Truth(expectation, size, posterior_sd, error_bound, components)


def _errors(cell: xr.Dataset, truth: Truth) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Positions and errors of the replications that did not collapse, a block at a time."""
    for block in blocks(cell, ["estimate"]):
        yield block.start + np.flatnonzero(block.ok), block.values["estimate"][block.ok] - truth.expectation


def _scaled_density(cell: xr.Dataset, truth: Truth, scale: np.ndarray) -> np.ndarray:
    """A histogram of error / scale, (bin, functional). What falls outside it is missing from its mass."""
    counts = np.zeros((len(BIN_EDGES) - 1, scale.shape[1]))
    totals = np.zeros(scale.shape[1])
    for _, errors in _errors(cell, truth):
        scaled = inputs.with_norm(errors, truth.components) / scale
        for column in range(scale.shape[1]):
            defined = scaled[:, scale[:, column] > 0, column]
            counts[:, column] += np.histogram(defined, len(counts), (BIN_EDGES[0], BIN_EDGES[-1]))[0]
            totals[column] += defined.size
    return counts / (totals * np.diff(BIN_EDGES)[:, None])


def _add_scales(values: dict[str, np.ndarray], truths: list[Truth]) -> None:
    """Set the errors beside the exact values, and beside the reference's own error."""
    size, posterior_sd, bound = (
        np.sqrt([(getattr(truth, name) ** 2).mean(axis=0) for truth in truths])
        for name in ("size", "posterior_sd", "error_bound")
    )
    ratio = np.where(values["rms_error"] > 0, bound[:, None, None] / values["rms_error"], np.nan)
    bias = np.sqrt(np.maximum(values["squared_bias"], 0))
    values["expectation_rms"], values["posterior_sd_rms"] = size, posterior_sd
    values["relative_bias"] = bias / np.where(size > 0, size, np.nan)[:, None, None]
    values["reference_ratio"] = ratio
    values["reference_matters"][...] = np.where(np.isnan(ratio), -1, ratio > REFERENCE_MATTERS_ABOVE)
