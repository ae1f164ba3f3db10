"""The normal law from which a guided or auxiliary filter draws a parent and its noise.

Write the parent as mean + root @ u, and the transition's noise as v. Under the bootstrap filter w = (u, v)
is standard normal. A linear Gaussian proposal shifts and scales v, and a quadratic lookahead does so to u.
"""

from typing import NamedTuple

import numpy as np

from pfcore.compiler.tracing.graph import evaluate
from pfcore.reference.densities import Densities
from pfcore.reference.kalman.system import Linear, LinearSystem, linear, why_not_linear
from pfcore.reference.kalman.track import Track


class Sampling(NamedTuple):
    """By row: where `is_known`, whitening @ w - shift is standard normal under the filter."""

    whitening: np.ndarray
    shift: np.ndarray
    is_known: np.ndarray
    #: Whether the filter resamples x_0.
    resamples_start: bool


def sampling_of(densities: Densities, system: LinearSystem, track: Track, weights: str) -> Sampling | None:
    """None for the bootstrap filter."""
    if weights == "bootstrap":
        return None
    laws, (steps, total, size) = densities.laws, track.rotation.shape
    whitening, shift = np.tile(np.eye(total), (steps, 1, 1)), np.zeros((steps, total))
    is_known, rows = np.ones(steps, bool), np.flatnonzero(densities.guided[1:])
    mean, root = (
        np.concatenate([start[None], later[:-1]])[rows, : laws.dimension]
        for start, later in ((system.mean, track.mean), (system.root, track.root))
    )
    if laws.proposal is not None and why_not_linear(laws.proposal, "proposal", laws.x):
        is_known[rows] = False
    elif laws.proposal is not None:
        proposal = Linear(*(part[rows] for part in linear(densities, laws.proposal, laws.x)))
        transition = Linear(*(part[rows, : laws.dimension] for part in system.transition))
        whitening[rows, size:], shift[rows, size:], is_known[rows] = _noise(transition, proposal, mean, root)
    if weights == "auxiliary":
        whitening[rows, :size, :size], shift[rows, :size], fits = _parent(densities, rows + 1, mean, root)
        is_known[rows] &= fits
    whitening[~is_known], shift[~is_known] = np.eye(total), 0.0
    return Sampling(whitening, shift, is_known, weights == "auxiliary" and not densities.first)


def _noise(
    transition: Linear, proposal: Linear, mean: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, ...]:
    size = mean.shape[1]
    change = proposal.matrix - transition.matrix[:, :, :size]
    offset = change @ mean[:, :, None] + (proposal.offset - transition.offset)[:, :, None]
    # The proposal's draw, less the transition's mean, in u, in 1 and in the proposal's own noise.
    gap = np.concatenate([change @ root, offset, proposal.root], axis=2)
    is_finite = np.isfinite(gap).all(axis=(1, 2))
    sd = np.linalg.norm(transition.root, axis=2, keepdims=True)
    noise, gap = (np.nan_to_num(part) / np.where(sd > 0, sd, 1.0) for part in (transition.root, gap))
    inverse = np.linalg.pinv(noise, rcond=1e-8)
    v = inverse @ gap
    stays_on_support = np.abs(noise @ v - gap).max(axis=(1, 2)) <= 1e-6 * (1 + np.abs(gap).max(axis=(1, 2)))
    slope, centre, spread = np.split(v, [root.shape[2], root.shape[2] + 1], axis=2)
    # Noise that moves nothing keeps its standard law.
    values, axes = np.linalg.eigh(spread @ spread.swapaxes(1, 2) + np.eye(size) - inverse @ noise)
    scale = axes.swapaxes(1, 2) / np.sqrt(np.maximum(values, 1e-300))[:, :, None]
    is_known = is_finite & stays_on_support & (values[:, 0] > 1e-12 * values[:, -1])
    return np.concatenate([-scale @ slope, scale], axis=2), (scale @ centre)[:, :, 0], is_known


def _parent(
    densities: Densities, steps: np.ndarray, mean: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The lookahead's quadratic in u is read off its values, and checked at other points."""
    size, axes = root.shape[2], np.eye(root.shape[2])
    first, second = np.triu_indices(size)
    probes = 4 * np.random.default_rng(0).standard_normal((16, size))
    points = np.vstack([0 * axes[:1], axes, axes[first] + axes[second], probes])
    x = (mean[:, :, None] + root @ points.T).swapaxes(0, 1)
    values = np.broadcast_to(
        evaluate([densities.laws.lookahead], densities.bind(steps[:, None], x))[0], x.shape[1:]
    )
    is_finite, tolerance = np.isfinite(values).all(axis=1), 1e-6 * (1 + np.abs(values).max(axis=1))
    values = np.where(is_finite[:, None], values, 0.0)
    single, double, probed = np.split(values[:, 1:] - values[:, :1], [size, size + len(first)], axis=1)
    hessian = np.zeros((len(steps), size, size))
    hessian[:, first, second] = hessian[:, second, first] = double - single[:, first] - single[:, second]
    gradient = single - hessian.diagonal(axis1=1, axis2=2) / 2
    fitted = gradient @ probes.T + np.einsum("pi,kij,pj->kp", probes, hessian, probes) / 2
    precision, turn = np.linalg.eigh(axes - hessian)
    fits = is_finite & (np.abs(fitted - probed).max(axis=1) <= tolerance) & (precision[:, 0] > 0)
    scale = np.sqrt(np.where(precision > 0, precision, 1.0))
    return scale[:, :, None] * turn.swapaxes(1, 2), np.einsum("kji,kj->ki", turn, gradient) / scale, fits
