"""The constants that the central limit theorem predicts."""

import numpy as np
import xarray as xr
from scipy.special import gamma

from pfcore.analysis import inputs
from pfcore.analysis.statistics.truth import with_norm
from pfcore.analysis.theory.conditions import check_conditions
from pfcore.variables.summary import labelled


def has_prediction(runs: xr.Dataset, reference: xr.Dataset) -> np.ndarray:
    """(record, filter): whether the reference's asymptotic variance is this filter's."""
    exact = inputs.as_reference(reference, runs, ("record", "time", "functional"))
    applies = np.zeros((runs.sizes["record"], runs.sizes["filter"]), bool)
    if "asymptotic_variance" not in exact:
        return applies
    for column, name in enumerate(runs["filter"].values):
        theory = inputs.theory_of(runs, name)
        applies[:, column] = theory.has_predicted_variance and theory.weights == "bootstrap"
    applies &= np.isfinite(exact["asymptotic_variance"].values).any(axis=(1, 2))[:, None]
    conditions = check_conditions(runs, reference)
    # Where H0 fails, redraws go on at every N and change the limit.
    return applies & (conditions["h0_holds"].values != 0) if conditions else applies


def predicted_sd(labels: xr.Dataset, reference: xr.Dataset) -> np.ndarray:
    """(record, filter, time, functional): the limit of sqrt(N E|error|^2); NaN where unknown."""
    exact = inputs.as_reference(reference, labels, ("record", "time", "functional"))
    sd = _bootstrap_sd(exact, inputs.components_of(labels))[:, None]
    return np.where(has_prediction(labels, reference)[:, :, None, None], sd, np.nan)


def _bootstrap_sd(exact: xr.Dataset, components: list[int]) -> np.ndarray:
    """(record, time, functional): the limit of sqrt(N E|error|^2), with `norm`; NaN where unknown."""
    unknown = xr.full_like(exact["expectation"], np.nan)
    variance = exact.get("asymptotic_variance", unknown).values
    return with_norm(np.sqrt(np.maximum(variance, 0)), components)


@np.errstate(all="ignore")
def predicted_constants(
    replications: xr.Dataset, reference: xr.Dataset, *, orders: inputs.Numbers | None = None
) -> xr.Dataset:
    """The limit of N^(p/2) E|error|^p, which is E|Z|^p sigma_t^p for a standard normal Z.

    For `norm` only order 2 is predicted: the others need covariances between the components.
    """
    runs = inputs.as_labels(replications)
    exact = inputs.as_reference(reference, runs, ("record", "time", "functional"))
    coords = inputs.coordinates_of(runs) | {"order": inputs.orders_of(runs, orders)}
    components = inputs.components_of(runs)
    p = coords["order"][:, None, None].astype(float)
    normal_moment = 2 ** (p / 2) * gamma((p + 1) / 2) / np.sqrt(np.pi)
    by_time = normal_moment * _bootstrap_sd(exact, components)[:, None] ** p
    if len(components) > 1:
        by_time[:, coords["order"] != 2, :, -1] = np.nan
    applies = has_prediction(runs, reference)
    values = {
        "has_prediction": applies.astype(np.int8),
        "predicted_constant": np.where(applies[:, :, None, None], by_time.mean(axis=2)[:, None], np.nan),
        "predicted_constant_by_time": by_time,
    }
    return labelled(values, coords)
