"""A Gaussian state through a noisy map, approximately: by a tangent, or by sigma points."""

import math
from typing import NamedTuple

import numpy as np

from pfcore.algorithms.gaussian.maps import NoisyMap, square_root


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


def _with_noise(state: Gaussian, normals: int) -> Gaussian:
    covariance, d = np.eye(len(state.mean) + normals), len(state.mean)
    covariance[:d, :d] = state.covariance
    return Gaussian(np.pad(state.mean, (0, normals)), covariance)


def linearised(function: NoisyMap, state: Gaussian, row: int) -> tuple[Gaussian, np.ndarray]:
    """The output, and its covariance with the state, if the map were its tangent at the mean."""
    joint = _with_noise(state, function.normals(state.mean, row))
    value, noise = (array[..., 0] for array in function(joint.mean[:, None], row))
    if (slopes := function.exact_jacobian(state.mean, row)) is None:
        slopes = _differences(function, joint, row)
    cross = joint.covariance @ slopes.T
    return Gaussian(value, slopes @ cross + noise), cross[: len(state.mean)]


def _differences(function: NoisyMap, joint: Gaussian, row: int) -> np.ndarray:
    """Central differences of fourth order, over a thousandth of each standard deviation."""
    sd = np.sqrt(np.maximum(np.diag(joint.covariance), 0))
    steps = np.where(sd > 0, np.maximum(1e-3 * sd, 1e-9 * abs(joint.mean)), 0.0)

    def across(multiple: int) -> np.ndarray:
        ahead, behind = (
            function(joint.mean[:, None] + np.diag(k * steps), row)[0] for k in (multiple, -multiple)
        )
        return ahead - behind

    return (8 * across(1) - across(2)) / np.where(steps > 0, 12 * steps, 1.0)


def sigma_points(state: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """Julier and Uhlmann's 2 n + 1 points and their weights, with kappa = max(3 - n, 0): none is negative."""
    n = len(state.mean)
    spread = max(n, 3)
    offsets = math.sqrt(spread) * square_root(state.covariance)
    points = state.mean[:, None] + np.hstack([np.zeros((n, 1)), offsets, -offsets])
    return points, np.array([1 - n / spread, *[0.5 / spread] * (2 * n)])


def unscented(function: NoisyMap, state: Gaussian, row: int) -> tuple[Gaussian, np.ndarray]:
    """The output, and its covariance with the state, as those of the mapped sigma points."""
    points, weights = sigma_points(_with_noise(state, function.normals(state.mean, row)))
    values, noise = function(points, row)
    centred = values - (mean := values @ weights)[:, None]
    cross = (points[: len(state.mean)] - state.mean[:, None]) * weights @ centred.T
    return Gaussian(mean, centred * weights @ centred.T + noise @ weights), cross


def gain_and_density(cross: np.ndarray, predicted: Gaussian, y: np.ndarray) -> tuple[np.ndarray, float]:
    """Kalman's gain, and the log-density of y. Directions in which y cannot vary are left out of both."""
    scale = np.sqrt(np.maximum(np.diag(predicted.covariance), 0))
    scale[scale == 0] = 1
    variances, axes = np.linalg.eigh(predicted.covariance / np.outer(scale, scale))
    kept = variances > 1e-13
    whitening = (axes[:, kept] / np.sqrt(variances[kept])).T / scale
    z = whitening @ (y - predicted.mean)
    log_density = -0.5 * (z @ z + np.log(2 * math.pi * variances[kept]).sum()) - np.log(scale).sum()
    return cross @ whitening.T @ whitening, float(log_density)
