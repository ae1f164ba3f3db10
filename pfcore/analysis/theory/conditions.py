"""Conditions H0, H1 and H2 of Hu, Schön and Ljung."""

from typing import Any

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.variables.summary import CONDITIONS, blank, labelled


def check_conditions(replications: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    """H0 for each filter with a threshold, from the exact predictive density; H1 and H2 from the reference.

    H0 asks that gamma be below p(y_t | y_1..t-1) at every observed time. A threshold on the sum of the
    likelihoods is one of gamma / N on their mean, and is judged at the largest N. For a diffusion the
    conditions do not apply, and the result is empty.
    """
    runs = inputs.as_labels(replications)
    # Every time counts, also if the replications are a selection: the filter passed through them all.
    exact = inputs.as_reference(reference, runs, ("record", "functional"))
    if inputs.study_of(runs).get("continuous") or "log_predictive" not in exact:
        return xr.Dataset()
    coords = inputs.coordinates_of(runs)
    values = blank(CONDITIONS, coords)
    times = exact["time"].values
    log_predictive = exact["log_predictive"].values
    if "observed" in exact:
        log_predictive = np.where(exact["observed"].values, log_predictive, np.inf)

    smallest = log_predictive.min(axis=1)
    with np.errstate(over="ignore"):
        values["largest_threshold"][:] = np.exp(smallest)
    values["largest_threshold_time"][:] = np.where(smallest < np.inf, times[log_predictive.argmin(axis=1)], 0)
    values["h0_time"][:] = 0
    for column, name in enumerate(coords["filter"]):
        log_gamma = _log_gamma(inputs.options_of(runs, name), coords["n_particles"][-1])
        if log_gamma is not None:
            fails = log_predictive <= log_gamma
            values["h0_holds"][:, column] = ~fails.any(axis=1)
            values["h0_time"][:, column] = np.where(fails.any(axis=1), times[fails.argmax(axis=1)], 0)

    values["h1_time"][:] = values["h2_time"][:] = 0
    if "h1_holds" in exact:
        values["h1_holds"][:], values["h1_time"][:] = exact["h1_holds"].values, exact["h1_time"].values
    if "h2_holds" in exact:
        holds, time = exact["h2_holds"].values, exact["h2_time"].values
        if components := inputs.components_of(runs):
            # The norm is as good as its worst component: one that fails, else one that was not checked.
            badness = np.select([holds[:, components] == 0, holds[:, components] < 0], [2, 1])
            worst = np.asarray(components)[badness.argmax(axis=1)][:, None]
            holds, time = (np.hstack([part, np.take_along_axis(part, worst, 1)]) for part in (holds, time))
        values["h2_holds"][:], values["h2_time"][:] = holds, time
    return labelled(values, coords)


def _log_gamma(options: dict[str, Any], n_particles: int) -> float | None:
    """The log of the threshold on the mean likelihood, if the filter has one."""
    if not options.get("threshold"):
        return None
    divisor = n_particles if options.get("threshold_on") == "sum" else 1
    return float(np.log(options["threshold"]) - np.log(divisor))
