"""The asymptotic variance of a linear Gaussian model, in closed form for polynomial functionals.

Write the prediction at s as a standard normal z. Given the record up to t it is Normal(mu, Sigma), and

    eta_s[(Q_{s,t} f)^2] = integral of Normal(z; mu, Sigma)^2 / Normal(z; 0, I) * E[f(x_t) | z]^2

The ratio is a multiple of another normal density, and the square is the mean of f(X) f(X') for two
copies of x_t that share z: a Gaussian moment.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.reference import polynomials
from pfcore.reference.asymptotic_variance import Sums, sweep_backwards


class Track(NamedTuple):
    """Kalman's filter at every time: x = mean + root @ u and z = z_mean + z_root @ u, u standard normal."""

    mean: np.ndarray
    z_mean: np.ndarray
    root: np.ndarray
    z_root: np.ndarray
    link: np.ndarray  # Cov(previous u, z)


def kalman_variance(track: Track, functionals: Sequence[Functional]) -> np.ndarray:
    """(time, functional); NaN for a functional that is no polynomial."""
    steps, size = track.mean.shape
    identity = np.eye(size)
    covariance = track.root @ track.root.transpose(0, 2, 1)
    centred = {}
    for column, functional in enumerate(functionals):
        if (monomials := polynomials.terms_of(functional)) is not None:
            about_mean = polynomials.shifted(monomials, track.mean) | {(): np.zeros(steps)}
            centred[column] = polynomials.less(about_mean, polynomials.mean_of(about_mean, covariance))

    def opening(s: int) -> Sums:
        z_root = track.z_root[s]
        return track.z_mean[s][None], (z_root @ z_root.T)[None], (z_root @ track.root[s].T)[None]

    def step_back(s: int, sums: Sums) -> Sums:
        mu, sigma, cross = sums
        z_root = track.z_root[s - 1]
        gain = z_root @ track.link[s]
        return (
            track.z_mean[s - 1] + mu @ gain.T,
            z_root @ z_root.T + gain @ (sigma - identity) @ gain.T,
            gain @ cross,
        )

    def terms(s: int, times: np.ndarray, sums: Sums) -> np.ndarray:
        mu, sigma, cross = sums
        narrow, axes = np.linalg.eigh(sigma)
        # A direction so much narrower than the others is lost to rounding, and the variance with it.
        narrow = np.where(narrow > 1e-13 * np.abs(narrow[:, -1:]), narrow, np.nan)
        wide = 2 - narrow
        mu, cross = np.einsum("kji,kj->ki", axes, mu), axes.transpose(0, 2, 1) @ cross
        mass = np.exp((mu * mu / wide - 0.5 * np.log(narrow * wide)).sum(axis=1))
        shift = np.einsum("kji,kj->ki", cross, mu / wide)
        explained, shared = (
            cross.transpose(0, 2, 1) @ (cross / d[:, :, None]) for d in (narrow, narrow * wide)
        )
        own = covariance[times] - explained + shared
        result = np.empty((len(times), len(centred)))
        for place, monomials in enumerate(centred.values()):
            moved = polynomials.shifted({key: value[times] for key, value in monomials.items()}, shift)
            square = polynomials.mean_product(moved, own, shared)
            result[:, place] = np.where(square <= 0, 0.0, mass * square)
        return result

    variance = np.full((steps, len(functionals)), np.nan)
    if centred:
        variance[:, list(centred)] = sweep_backwards((steps, len(centred)), opening, terms, step_back)
    return variance
