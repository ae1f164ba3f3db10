"""Conditions H0, H1 and H2 of Hu, Schön and Ljung."""

from typing import Any

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.theory import Theory
from pfcore.variables.summary import CONDITIONS, blank, labelled


def check_conditions(replications: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    """H0 for each filter with a threshold, from the predictive density; H1 and H2 from the reference.

    H0 asks that gamma be below p(y_t | y_1..t-1) at every observed time. A threshold on the sum of the
    likelihoods is one of gamma / N on their mean, and is judged at the largest N.

    Parameters
    ----------
    replications, reference : xarray.Dataset
        As a study stores them. Only the labels and attributes of the replications are read.

    Returns
    -------
    xarray.Dataset
        Flags that are 1 (holds), 0 (fails) or -1 (not checked), each with the offending time. `h1_holds`
        and `h2_holds` are for the bootstrap filter's weights, and `filter_h1_holds` and `filter_h2_holds`
        for each filter's own. It is empty if the conditions are about none of the filters.

    Examples
    --------
    >>> import pfcore, xarray as xr
    >>> from pfcore import analysis
    >>> model, y = pfcore.models.LinearGaussian(), [0.5, -1.0, 0.3, 1.2]
    >>> rungs = [pfcore.run_filter(model, y, n, 100).assign_coords(n_particles=n) for n in (16, 128, 1024)]
    >>> runs, exact = xr.concat(rungs, "n_particles"), pfcore.exact_filter(model, y)
    >>> analysis.check_conditions(runs, exact)["h1_holds"].item()
    1
    """
    runs = inputs.as_labels(replications)
    # Every time counts, also if the replications are a selection: the filter passed through them all.
    exact = inputs.as_reference(reference, runs, ("record", "functional"))
    coords, components = inputs.coordinates_of(runs), inputs.components_of(runs)
    theories = [inputs.theory_of(runs, name) for name in coords["filter"]]
    # A filter of which nothing is known may well be one that the conditions are about.
    if not any(theory.has_conditions or theory == Theory() for theory in theories):
        return xr.Dataset()
    if "log_predictive" not in exact and "h1_holds" not in exact:
        return xr.Dataset()
    values = blank(CONDITIONS, coords)
    for name in values:
        if name.endswith("_time"):
            values[name][:] = 0
    if "log_predictive" in exact:
        _check_h0(values, runs, exact)
    for name, found in _bounds(exact, Theory(weights="bootstrap"), components).items():
        values[name][:] = found
    for column, theory in enumerate(theories):
        for name, found in _bounds(exact, theory, components).items():
            values[f"filter_{name}"][:, column] = found
    return labelled(values, coords)


def _check_h0(values: dict[str, np.ndarray], runs: xr.Dataset, exact: xr.Dataset) -> None:
    times, log_predictive = exact["time"].values, exact["log_predictive"].values
    if "observed" in exact:
        log_predictive = np.where(exact["observed"].values, log_predictive, np.inf)
    smallest = log_predictive.min(axis=1)
    with np.errstate(over="ignore"):
        values["largest_threshold"][:] = np.exp(smallest)
    values["largest_threshold_time"][:] = np.where(smallest < np.inf, times[log_predictive.argmin(axis=1)], 0)
    for column, name in enumerate(runs["filter"].values):
        log_gamma = _log_gamma(inputs.options_of(runs, str(name)), runs["n_particles"].values[-1])
        if log_gamma is not None:
            fails = log_predictive <= (log_gamma[times - 1] if log_gamma.ndim else log_gamma)
            values["h0_holds"][:, column] = ~fails.any(axis=1)
            values["h0_time"][:, column] = np.where(fails.any(axis=1), times[fails.argmax(axis=1)], 0)


def _log_gamma(options: dict[str, Any], n_particles: int) -> np.ndarray | None:
    """The log of the threshold on the mean likelihood, or of each step's, if the filter has one."""
    if not options.get("threshold"):
        return None
    divisor = n_particles if options.get("threshold_on") == "sum" else 1
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(options["threshold"]) - np.log(divisor))


def _bounds(exact: xr.Dataset, theory: Theory, components: list[int]) -> dict[str, np.ndarray]:
    """H1 and H2 for these weights, as far as the reference has checked them."""
    names = ("h1_holds", "h1_time", "h2_holds", "h2_time")
    found = {name: flags for name in names if (flags := inputs.of_weights(exact, name, theory)) is not None}
    if "h2_holds" in found and components:
        # The norm is as good as its worst component: one that fails, else one that was not checked.
        holds = found["h2_holds"][:, components]
        worst = np.asarray(components)[np.select([holds == 0, holds < 0], [2, 1]).argmax(axis=1)][:, None]
        for name in ("h2_holds", "h2_time"):
            found[name] = np.hstack([found[name], np.take_along_axis(found[name], worst, 1)])
    return found
