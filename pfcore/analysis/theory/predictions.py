"""The constants that the central limit theorem predicts."""

import numpy as np
import xarray as xr
from scipy.special import gamma

from pfcore.analysis import inputs
from pfcore.analysis.statistics.truth import with_norm
from pfcore.analysis.theory.conditions import check_conditions
from pfcore.analysis.theory.tails import tail_indices, weights_spoil
from pfcore.variables.summary import labelled


def predicted_sd(labels: xr.Dataset, reference: xr.Dataset) -> np.ndarray:
    """(record, filter, time, functional): the limit of sqrt(N E|error|^2); NaN where unknown."""
    variances = _by_filter(labels, reference, "asymptotic_variance", ("time", "functional"))
    for column, name in enumerate(labels["filter"].values):
        if inputs.theory_of(labels, str(name)).target != "expectation":
            variances[:, column] = np.nan
    return with_norm(np.sqrt(np.maximum(variances, 0)), inputs.components_of(labels))


def _by_filter(labels: xr.Dataset, reference: xr.Dataset, name: str, dims: tuple[str, ...]) -> np.ndarray:
    """(record, filter, *dims): a limit that the reference has for each kind of weights, where it applies."""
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
