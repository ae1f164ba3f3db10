"""What theory predicts of a study: which moments exist, which conditions hold, and the constants."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gamma

from pfcore.analysis import inputs
from pfcore.analysis.statistics.truth import with_norm
from pfcore.theory import Theory
from pfcore.variables.summary import CONDITIONS, TAILS, blank, labelled

# Find which moments exist, from the tails that the reference has examined.


def tail_indices(labels: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    """Return the lowest order of an infinite moment, for the exact filter and each filter's error and
    weights.
    """
    exact = inputs.as_reference(reference, labels, ("record", "time", "functional"))
    coords, components = inputs.coordinates_of(labels), inputs.components_of(labels)
    values = blank(TAILS, coords)

    def enter(name: str, where: tuple, index: np.ndarray, times: np.ndarray) -> None:
        if index.ndim == 3 and components:
            index = np.concatenate([index, np.fmin.reduce(index[..., components], -1, keepdims=True)], -1)
        least = np.fmin.reduce(index, axis=1)
        first = times[np.where(np.isnan(index), np.inf, index).argmin(axis=1)]
        values[f"{name}_tail_index"][where], values[f"{name}_tail_time"][where] = (
            least,
            first * (least < np.inf),
        )

    if "posterior_tail_index" in exact:
        enter("posterior", np.s_[:,], exact["posterior_tail_index"].values, exact["time"].values)
    # Weights at any time shape all later errors, also if the replications are a selection.
    whole = inputs.as_reference(reference, labels, ("record",))
    for column, name in enumerate(coords["filter"]):
        theory = inputs.theory_of(labels, name)
        if (weights := inputs.of_weights(whole, "weight_tail_index", theory)) is not None:
            enter("weight", np.s_[:, column], weights, whole["time"].values)
        if (
            "error_tail_index" in exact
            and theory.uses_particles
            and not inputs.wrong_parameters(labels, name)
        ):
            index = exact["error_tail_index"].values
            if theory.weights != "bootstrap":
                # Without an observation every filter draws from the transition. Elsewhere nothing is known.
                index = np.where(exact["observed"].values[..., None], np.nan, index)
            enter("error", np.s_[:, column], index, exact["time"].values)
    return labelled(values, coords)


def weights_spoil(index: np.ndarray | float, order: np.ndarray | float) -> np.ndarray:
    """Whether weights with this tail index keep the moment from falling as N^(-order/2).

    With index a, one weight outweighs the rest in about N^(1-a) of the runs. That rules the moment if
    a < 1 + order/2. At a <= 2 there is no central limit theorem, so no order falls at the usual rate.
    """
    return np.asarray(index <= np.maximum(2, 1 + order / 2))


# Conditions H0, H1 and H2 of Hu, Schön and Ljung.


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
    """Return the log of the filter's threshold on the mean likelihood, which may vary by step, or None."""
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


# The constants that the central limit theorem predicts.


def predicted_sd(labels: xr.Dataset, reference: xr.Dataset) -> np.ndarray:
    """Return the limit of sqrt(N E|error|^2) as (record, filter, time, functional), with NaN where
    unknown.
    """
    variances = _by_filter(labels, reference, "asymptotic_variance", ("time", "functional"))
    for column, name in enumerate(labels["filter"].values):
        if inputs.theory_of(labels, str(name)).target != "expectation":
            variances[:, column] = np.nan
    return with_norm(np.sqrt(np.maximum(variances, 0)), inputs.components_of(labels))


def _by_filter(labels: xr.Dataset, reference: xr.Dataset, name: str, dims: tuple[str, ...]) -> np.ndarray:
    """Select for each filter the reference's limit for its kind of weights, as (record, filter, *dims)."""
    exact = inputs.as_reference(reference, labels, ("record", *dims))
    found = np.full([labels.sizes[dim] for dim in ("record", "filter", *dims)], np.nan)
    for column, filter_name in enumerate(labels["filter"].values):
        theory = inputs.theory_of(labels, str(filter_name))
        if theory.has_predicted_variance and (own := inputs.of_weights(exact, name, theory)) is not None:
            found[:, column] = own
    if conditions := check_conditions(labels, reference):
        # Where H0 fails, redraws go on at every N and change the limit.
        found[conditions["h0_holds"].values == 0] = np.nan
    return found


@np.errstate(all="ignore")
def predicted_constants(
    replications: xr.Dataset, reference: xr.Dataset, *, orders: inputs.Numbers | None = None
) -> xr.Dataset:
    """The limits of ``N^(p/2) E|error|^p``, and of N times the variance of the log-likelihood.

    The first is ``E|Z|^p sigma_t^p`` for a standard normal Z. For `norm` only order 2 is predicted: the
    others need covariances between the components. A moment that is infinite at every N has no prediction.

    Parameters
    ----------
    replications, reference : xarray.Dataset
        As a study stores them. Only the labels and attributes of the replications are read.
    orders : float or iterable of float, optional
        By default the study's `moments`.

    Returns
    -------
    xarray.Dataset
        `predicted_constant`, `predicted_likelihood_constant` and their parts by time. They are NaN for a
        filter that theory does not cover, and infinite if its weights are too heavy for the rate.

    Examples
    --------
    >>> import pfcore, xarray as xr
    >>> from pfcore import analysis
    >>> model, y = pfcore.models.LinearGaussian(), [0.5, -1.0, 0.3, 1.2]
    >>> rungs = [pfcore.run_filter(model, y, n, 100).assign_coords(n_particles=n) for n in (16, 128, 1024)]
    >>> runs, exact = xr.concat(rungs, "n_particles"), pfcore.exact_filter(model, y)
    >>> by_time = analysis.predicted_constants(runs, exact, orders=2)["predicted_constant_by_time"]
    >>> bool(abs(by_time - exact["asymptotic_variance"]).max() < 1e-12)
    True
    """
    runs = inputs.as_labels(replications)
    exact = inputs.as_reference(reference, runs, ("record", "time", "functional"))
    coords = inputs.coordinates_of(runs) | {"order": inputs.orders_of(runs, orders)}
    components, tails = inputs.components_of(runs), tail_indices(runs, reference)
    p = coords["order"][:, None, None].astype(float)

    def moments(sd: np.ndarray) -> np.ndarray:
        by_time = 2 ** (p / 2) * gamma((p + 1) / 2) / np.sqrt(np.pi) * sd[..., None, :, :] ** p
        if len(components) > 1:
            by_time[..., coords["order"] != 2, :, -1] = np.nan
        return by_time

    sd = predicted_sd(runs, reference)
    own = moments(sd)
    constant = own.mean(axis=3)
    constant[weights_spoil(tails["weight_tail_index"].values[..., None, None], p[:, 0]) & (constant > 0)] = (
        np.inf
    )
    constant[tails["error_tail_index"].values[:, :, None] <= p[:, 0]] = np.nan

    unknown = np.full(sd.shape[:1] + sd.shape[2:3] + (runs.sizes["functional"],), np.nan)
    variance = exact["asymptotic_variance"].values if "asymptotic_variance" in exact else unknown
    bootstrap = moments(with_norm(np.sqrt(np.maximum(variance, 0)), components))
    if "error_tail_index" in exact:
        infinite = with_norm(exact["error_tail_index"].values[:, None] <= p, components) > 0
        bootstrap[infinite] = np.nan
        own[infinite[:, None] & np.isnan(constant)[:, :, :, None]] = np.nan

    # The likelihood is that of the whole record, also if the replications are a selection of its times.
    whole = runs.drop_dims("time").assign_coords(time=inputs.as_reference(reference, runs, ())["time"])
    terms = _by_filter(whole, reference, "likelihood_constant_terms", ("time",))
    values = {
        "has_prediction": np.isfinite(sd).any(axis=(2, 3)).astype(np.int8),
        "predicted_constant": constant,
        "predicted_constant_by_time": bootstrap,
        "filter_predicted_constant_by_time": own,
        "predicted_likelihood_constant": terms.sum(axis=2),
        "predicted_likelihood_constant_by_time": terms[
            ..., whole.get_index("time").get_indexer(coords["time"])
        ],
    }
    return labelled(values, coords)
