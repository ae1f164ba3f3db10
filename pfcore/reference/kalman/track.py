"""Kalman's filter in square-root form.

It never inverts a state covariance, so singular noise and static components need no special care.
Each prediction is written x = mean + root @ z with z standard normal, and the update is made on z.
"""

from typing import NamedTuple

import numpy as np

from pfcore.distributions.terms import LOG_ROOT_TWO_PI
from pfcore.errors import PfcoreError
from pfcore.reference.kalman.system import LinearSystem


class Track(NamedTuple):
    """Kalman's filter at every time: x = mean + root @ u and z = z_mean + z_root @ u, u standard normal."""

    mean: np.ndarray
    z_mean: np.ndarray
    root: np.ndarray
    z_root: np.ndarray
    #: Cov(w, z) before the update, where w is the previous u followed by the transition's noise.
    rotation: np.ndarray
    log_predictive: np.ndarray

    @property
    def link(self) -> np.ndarray:
        """Cov(previous u, z)."""
        return self.rotation[:, : self.mean.shape[1]]


@np.errstate(over="ignore", invalid="ignore")
def forward(system: LinearSystem, observations: np.ndarray) -> Track:
    mean, root, transition, sensor = system
    steps, size, noises = transition.root.shape
    shapes = [(size,), (size,), (size, size), (size, size), (size + noises, size), ()]
    track = Track(*(np.zeros((steps, *shape)) for shape in shapes))
    for t, y in enumerate(observations):
        mean = transition.matrix[t] @ mean + transition.offset[t]
        rotation, upper = np.linalg.qr(np.hstack([transition.matrix[t] @ root, transition.root[t]]).T)
        root, z_mean, z_root, log_density = upper.T, np.zeros(size), np.eye(size), 0.0
        if (seen := ~np.isnan(y)).any():
            matrix = sensor.matrix[t][seen]
            innovation = y[seen] - matrix @ mean - sensor.offset[t][seen]
            z_mean, z_root, log_density = _update(innovation, matrix @ root, sensor.root[t][seen], t + 1)
            mean, root = mean + root @ z_mean, root @ z_root
        for stored, value in zip(track, (mean, z_mean, root, z_root, rotation, log_density), strict=True):
            stored[t] = value
    if not (finite := np.isfinite(track.mean).all(axis=1) & np.isfinite(track.root).all(axis=(1, 2))).all():
        raise PfcoreError(f"the exact filter overflows at time {finite.argmin() + 1}; the model is unstable")
    return track


def _update(
    innovation: np.ndarray, seen_root: np.ndarray, noise_root: np.ndarray, time: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean and root of z given innovation = seen_root @ z + noise_root @ noise, and its log-density."""
    count, size = seen_root.shape
    joint = np.zeros((count + size, size + noise_root.shape[1]))
    joint[:count, :size], joint[:count, size:], joint[count:, :size] = seen_root, noise_root, np.eye(size)
    lower = np.asarray(np.linalg.qr(joint.T, mode="r")).T
    scales = np.abs(lower.diagonal()[:count])
    if (scales <= 1e-14 * np.abs(joint[:count]).max(axis=1)).any():
        raise PfcoreError(f"the observation at time {time} has no density; give every channel some noise")
    white = np.linalg.solve(lower[:count, :count], innovation)
    log_density = -0.5 * white @ white - np.log(scales).sum() - count * LOG_ROOT_TWO_PI
    return lower[count:, :count] @ white, lower[count:, count:], log_density
