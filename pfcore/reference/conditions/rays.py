"""Rays from a typical draw of a law: out to infinity, and into given points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.distributions import Distribution
from pfcore.reference.conditions.paths import are_counts, on_support

DISTANCES = 2.0 ** np.arange(2, 43, 4)


class Rays(NamedTuple):
    #: (component, step, ray, point).
    to: np.ndarray
    #: (ray, point): the log of the length of the ray that a point stands for, up to a constant.
    log_length: np.ndarray


def rays_from(law: Distribution, draws: np.ndarray, targets: Sequence[tuple[int, float]]) -> Rays:
    """`draws` are (component, draw, step), and each target is a component and a value for it."""
    draws, counts = on_support(law, draws), are_counts(law)
    size, centre = len(draws), draws[:, 0, :, None, None]
    sizes = np.where(counts[:, None], 1.0, np.ptp(draws, axis=1))
    ways = np.eye(size)[:, None, :] * sizes[:, :, None]
    if size > 1:  # singular noise moves along no axis
        ways = np.concatenate([ways, (draws[:, 1:5] - draws[:, :1]).transpose(0, 2, 1)], axis=2)
    ways = np.concatenate([ways, -ways], axis=2)
    to, lengths = [centre + ways[..., None] * DISTANCES], [np.log(DISTANCES)] * ways.shape[2]
    for component, value in targets:
        if not counts[component]:
            inwards = np.broadcast_to(centre, (*centre.shape[:2], 2, len(DISTANCES))).copy()
            inwards[component] = value + np.array([[1.0], [-1.0]]) / DISTANCES
            to, lengths = [*to, inwards], lengths + [-np.log(DISTANCES)] * 2
    return Rays(np.concatenate(to, axis=2), np.array(lengths))


@np.errstate(all="ignore")
def last_changes(*series: np.ndarray) -> np.ndarray:
    """(series, 2, ...): the change in each over the last two stretches of points at which all are finite."""
    values = np.array(np.broadcast_arrays(*series))
    finite = np.isfinite(values).all(axis=0)
    last = finite.shape[-1] - 1 - np.argmax(finite[..., ::-1], axis=-1)
    places = last[..., None] - np.maximum(last // 3, 1)[..., None] * np.array([2, 1, 0])
    chosen = np.take_along_axis(values, np.maximum(places, 0)[None], axis=-1)
    return np.moveaxis(np.where((last >= 2)[..., None], np.diff(chosen, axis=-1), np.nan), -1, 1)


def settled(orders: np.ndarray) -> np.ndarray:
    """The order found on the last stretch, or inf if it is still rising, as it does for a light tail."""
    early, late = orders
    return np.where((early > 0) & (late > 0) & (late <= 1.02 * early), np.round(late, 4), np.inf)
