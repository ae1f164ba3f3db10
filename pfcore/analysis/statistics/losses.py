"""Joining the losses that no replication shows to the moments that the replications give."""

from typing import Any

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.errors import PfcoreError
from pfcore.variables.summary import LOSSES, blank, missing


def loss_values(losses: xr.Dataset | None, coords: dict[str, Any]) -> dict[str, np.ndarray]:
    """The variables of losses.zarr at the summary's coordinates. They are NaN wherever that has none."""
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
    """Fill in the second rare moment of the norm, which is the sum of its components'. No other order is."""
    if not components or 2 not in orders:
        return
    second = (slice(None),) * 3 + (list(orders).index(2),)
    for suffix, power in (("", 1), ("_by_time", 1), ("_seen", 1), ("_se", 2)):
        part = values[f"rare_moment{suffix}"][second]
        part[..., -1] = (part[..., components] ** power).sum(axis=-1) ** (1 / power)


def unseen_moment(summary: xr.Dataset) -> xr.DataArray:
    """What `error_moment` lacks: `rare_moment`, less what the replications showed of it by chance."""
    return (summary["rare_moment"] - summary["rare_moment_seen"].fillna(0)).clip(0)
