"""The prediction and update steps for Gaussians in square-root form, by linearisation or by sigma points.

A covariance P is kept as a root S with P = S S'. No variance is ever found by subtracting two others, so a
prior variance of 1e10 and a noise variance of 1e-6 can meet without loss.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pfcore.algorithms.gaussian.maps import NoisyMap, square_root, wrapped
from pfcore.errors import PfcoreError

_EPSILON = float(np.finfo(float).eps)
#: A sum that is this much smaller than its terms is rounding error.
_CANCELLED = 1e-14


class Gaussian(NamedTuple):
    """The law of mean + root z, where z is a vector of standard normals."""

    mean: np.ndarray
    root: np.ndarray


def triangular(root: np.ndarray, count: int | None = None, floors: np.ndarray | None = None) -> np.ndarray:
    """The first `count` columns of the lower Cholesky factor of root root', without forming that product.

    Each row in turn is reflected onto its largest entry, which keeps small entries accurate beside large ones
    (Powell and Reid 1969). A row that the rows above it determine, to within its floor, gets a zero column.
    """
    count = len(root) if count is None else count
    work, factor = root.copy(), np.zeros((len(root), count))
    sizes = abs(work)  # of the largest terms that have gone into each entry
    for k in range(count):
        row, below = work[k], work[k + 1 :]
        # Not `@`: BLAS sums in an order that depends on its threads.
        length = math.sqrt(np.einsum("i,i->", row, row))
        if length <= (floors[k] if floors is not None and k < len(floors) else 0):
            continue
        pivot, axis = int(abs(row).argmax()), row / length
        factor[k, k], factor[k + 1 :, k] = length, np.einsum("ai,i->a", below, axis)
        if np.count_nonzero(row) > 1:
            axis[pivot] += math.copysign(1, axis[pivot])
            axis /= math.sqrt(abs(axis[pivot]))
            terms = np.outer(np.einsum("ai,i->a", abs(below), abs(axis)), abs(axis))
            np.maximum(sizes[k + 1 :], terms, out=sizes[k + 1 :])
            below -= np.outer(np.einsum("ai,i->a", below, axis), axis)
            below[abs(below) < _CANCELLED * sizes[k + 1 :]] = 0
        below[:, pivot] = 0
    return factor


class Update:
    """Kalman's update. The prediction's root begins with the normals of the state's root."""

    def __init__(self, root: np.ndarray, predicted: Gaussian, keeps_root: bool = True) -> None:
        m, width = predicted.root.shape
        joint = np.vstack([predicted.root, np.pad(root, ((0, 0), (0, width - root.shape[1])))])
        factor = triangular(joint, None if keeps_root else m, 8 * _EPSILON * abs(predicted.mean))
        # A channel that cannot vary, given those before it, tells nothing and has no density.
        self._kept = np.flatnonzero(np.diag(factor[:m, :m]))
        self._own, self._cross = factor[np.ix_(self._kept, self._kept)], factor[m:, self._kept]
        #: The root of the state's covariance after the update.
        self.root = factor[m:, m:]

    def _whitened(self, innovations: np.ndarray) -> np.ndarray:
        z = innovations[self._kept]
        for k, row in enumerate(self._own):
            z[k] = (z[k] - np.einsum("i,i...->...", row[:k], z[:k])) / row[k]
        return z

    def shift(self, innovations: np.ndarray) -> np.ndarray:
        """The gain times one innovation, or times each column."""
        return np.einsum("ai,i...->a...", self._cross, self._whitened(innovations))

    def log_density(self, innovation: np.ndarray) -> float:
        z = self._whitened(innovation)
        return float(-0.5 * (z * z + math.log(2 * math.pi)).sum() - np.log(np.diag(self._own)).sum())


def _with_noise(function: NoisyMap, state: Gaussian, row: int) -> Gaussian:
    """The state together with the normals that the map draws."""
    d, normals = len(state.mean), function.normals(state.mean, row)
    root = np.eye(d + normals)
    root[:d, :d] = state.root
    return Gaussian(np.pad(state.mean, (0, normals)), root)


def linearised(function: NoisyMap, state: Gaussian, row: int) -> Gaussian:
    """The output if the map were its tangent at the mean. Its root begins with the state's normals."""
    joint = _with_noise(function, state, row)
    value = function(joint.mean[:, None], row)[:, 0]
    noise = square_root(function.noise(joint.mean[:, None], np.ones(1), row))
    slopes = function.exact_jacobian(state.mean, row)
    if slopes is not None and np.isfinite(slopes).all():
        effects = np.einsum("ai,ib->ab", slopes, joint.root)
        effects[abs(effects) < _CANCELLED * np.einsum("ai,ib->ab", abs(slopes), abs(joint.root))] = 0
    else:
        effects = _by_differences(function, joint, value, row)
    return Gaussian(value, np.hstack([effects, noise]))


def _by_differences(function: NoisyMap, joint: Gaussian, value: np.ndarray, row: int) -> np.ndarray:
    """The slope along each column of the root, by fourth-order differences over a thousandth of it."""

    def across(step: float) -> np.ndarray:
        ahead, behind = (function(joint.mean[:, None] + k * joint.root, row) for k in (step, -step))
        return wrapped(ahead - behind, function.periods) / (2 * step)

    near = (4 * across(1e-3) - across(2e-3)) / 3
    # Where the map is straight, a whole standard deviation gives the same slope with less rounding.
    with suppress(PfcoreError):
        far = across(1.0)
        blur = abs(joint.mean)[:, None] / np.where(joint.root == 0, np.inf, abs(joint.root))
        rounding = 1e4 * _EPSILON * (abs(value)[:, None] + abs(far) * (1 + blur.max(axis=0)))
        return np.where(abs(far - near) <= rounding, far, near)
    return near


def sigma_points(state: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """Julier and Uhlmann's 2 n + 1 points and their weights, with kappa = max(3 - n, 0): none is negative."""
    n = len(state.mean)
    spread = max(n, 3)
    offsets = math.sqrt(spread) * state.root
    points = state.mean[:, None] + np.hstack([np.zeros((n, 1)), offsets, -offsets])
    return points, np.array([1 - n / spread, *[0.5 / spread] * (2 * n)])


def unscented(function: NoisyMap, state: Gaussian, row: int) -> Gaussian:
    """The output as the mapped sigma points have it. Its root begins with the state's normals.

    Each opposite pair of points gives a slope, which is all there is to a linear map, and a bend.
    """
    points, weights = sigma_points(_with_noise(function, state, row))
    values, scale = function(points, row), math.sqrt(2 * weights[1])
    ahead, behind = np.hsplit(wrapped(values[:, 1:] - values[:, :1], function.periods), 2)
    slopes, bends = scale * (ahead - behind) / 2, (ahead + behind) / 2
    bends[abs(bends) < _CANCELLED * (abs(ahead) + abs(values[:, :1]))] = 0
    shift = scale**2 * bends.sum(axis=1, keepdims=True)
    noise = square_root(function.noise(points, weights, row))
    root = np.hstack([slopes, scale * (bends - shift), math.sqrt(weights[0]) * shift, noise])
    return Gaussian(values[:, 0] + shift[:, 0], root)
