"""Which moments exist, from the tails that the reference has examined."""

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.variables.summary import TAILS, blank, labelled


def tail_indices(labels: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    """For the exact filter, each filter's error and its weights: the least order of an infinite moment."""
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
