"""The central limit variances of a linear Gaussian model, in closed form for polynomial functionals.

Write what the filter draws at s as a standard normal z. Given the record up to t it is Normal(mu, Sigma), and

    eta_s[(Q_{s,t} f)^2] = integral of Normal(z; mu, Sigma)^2 / Normal(z; 0, I) * E[f(x_t) | z]^2

The ratio is a multiple of another normal density if Sigma < 2, and has no integral otherwise. The square is
the mean of f(X) f(X') for two copies of x_t that share z: a Gaussian moment.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.reference import polynomials
from pfcore.reference.asymptotic_variance import Sums, sweep_backwards
from pfcore.reference.kalman.proposals import Sampling
from pfcore.reference.kalman.track import Track
from pfcore.reference.result import Arrays


class _Sweep:
    """A sum carries mu, Sigma and Cov(z, x_t), for the z of the bootstrap filter."""

    def __init__(self, track: Track, sampling: Sampling | None) -> None:
        self.track, self.sampling, self.link = track, sampling, track.link
        self.identity = np.eye(track.mean.shape[1])

    def opening(self, rows: slice) -> Sums:
        z_root, root = self.track.z_root[rows], self.track.root[rows]
        return self.track.z_mean[rows], z_root @ z_root.swapaxes(1, 2), z_root @ root.swapaxes(1, 2)

    def step_back(self, s: int, sums: Sums) -> Sums:
        mu, sigma, cross = sums
        z_root = self.track.z_root[s - 1]
        gain = z_root @ self.link[s]
        spread = z_root @ z_root.T + gain @ (sigma - self.identity) @ gain.T
        return self.track.z_mean[s - 1] + mu @ gain.T, spread, gain @ cross

    def _rotated(self, rotation: np.ndarray, sums: Sums) -> Sums:
        """For a standard normal that has this covariance with z, and that the record sees through z alone."""
        mu, sigma, cross = sums
        change = rotation @ (sigma - self.identity) @ rotation.swapaxes(-1, -2)
        return (rotation @ mu[:, :, None])[:, :, 0], np.eye(change.shape[-1]) + change, rotation @ cross

    def as_drawn(self, rows: Any, sums: Sums) -> Sums:
        """The sums, for the filter's own z."""
        if self.sampling is None:
            return sums
        (mu, sigma, cross), whitening = (
            self._rotated(self.track.rotation[rows], sums),
            self.sampling.whitening[rows],
        )
        mu = (whitening @ mu[:, :, None])[:, :, 0] - self.sampling.shift[rows]
        mu = np.where(np.reshape(self.sampling.is_known[rows], (-1, 1)), mu, np.nan)
        return mu, whitening @ sigma @ whitening.swapaxes(-1, -2), whitening @ cross

    def at_start(self, sums: Sums) -> list[Sums]:
        """The first row's sums for x_0, if the filter resamples it."""
        return [self._rotated(self.link[0], sums)] if self.sampling and self.sampling.resamples_start else []


def _ratio(sums: Sums) -> tuple[np.ndarray, ...]:
    """The log of the ratio's integral; and, along the axes of Sigma, its variances, mu and the cross term."""
    mu, sigma, cross = sums
    narrow, axes = np.linalg.eigh(sigma)
    # A direction so much narrower than the others is lost to rounding, and the variance with it.
    narrow = np.where(narrow > 1e-13 * np.abs(narrow[:, -1:]), narrow, np.nan)
    mu, wide = np.einsum("kji,kj->ki", axes, mu), 2 - narrow
    log_mass = (mu * mu / wide - 0.5 * np.log(narrow * wide)).sum(axis=1)
    return np.where(wide[:, -1] <= 0, np.inf, log_mass), narrow, mu, axes.swapaxes(1, 2) @ cross


@np.errstate(all="ignore")
def kalman_constants(track: Track, functionals: Sequence[Functional], sampling: Sampling | None) -> Arrays:
    """The variables of one kind of weights, with NaN for what has no closed form."""
    sweep, steps, every = _Sweep(track, sampling), len(track.mean), slice(None)
    filtered = sweep.opening(every)
    smoothed = tuple(part.copy() for part in filtered)
    for s in range(steps - 1, 0, -1):
        for stored, part in zip(
            smoothed, sweep.step_back(s, tuple(p[s : s + 1] for p in smoothed)), strict=True
        ):
            stored[s - 1] = part[0]
    log_mass, narrow, *_ = _ratio(sweep.as_drawn(every, smoothed))
    distances = np.maximum(np.expm1(log_mass), 0.0)
    for start in sweep.at_start(tuple(part[:1] for part in smoothed)):
        distances[:1] += np.expm1(_ratio(start)[0])
    variance = _variances(sweep, functionals)
    # A sum may have closed before it met a term that is infinite however much more is observed.
    variance[np.logical_or.accumulate(narrow[:, -1] >= 2)[:, None] & (variance > 0)] = np.inf
    values = {"asymptotic_variance": variance, "likelihood_constant_terms": distances}
    if sampling is not None:
        widest = _ratio(sweep.as_drawn(every, filtered))[1][:, -1]
        values["weight_tail_index"] = np.where(widest > 1 + 1e-3, widest / (widest - 1), np.inf)
    return values


def _variances(sweep: _Sweep, functionals: Sequence[Functional]) -> np.ndarray:
    track, steps = sweep.track, len(sweep.track.mean)
    covariance = track.root @ track.root.swapaxes(1, 2)
    centred = {}
    for column, functional in enumerate(functionals):
        if (monomials := polynomials.terms_of(functional)) is not None:
            about_mean = polynomials.shifted(monomials, track.mean) | {(): np.zeros(steps)}
            centred[column] = polynomials.less(about_mean, polynomials.mean_of(about_mean, covariance))

    def term(times: np.ndarray, sums: Sums) -> np.ndarray:
        log_mass, narrow, mu, cross = _ratio(sums)
        wide = 2 - narrow
        shift = np.einsum("kji,kj->ki", cross, mu / wide)
        explained, shared = (cross.swapaxes(1, 2) @ (cross / d[:, :, None]) for d in (narrow, narrow * wide))
        own = covariance[times] - explained + shared
        result = np.empty((len(times), len(centred)))
        for place, monomials in enumerate(centred.values()):
            moved = polynomials.shifted({key: value[times] for key, value in monomials.items()}, shift)
            square = polynomials.mean_product(moved, own, shared)
            finite = np.where(square <= 0, 0.0, np.exp(log_mass) * square)
            result[:, place] = np.where((wide[:, -1] <= 0) & (square != 0), np.inf, finite)
        return result

    def terms(s: int, times: np.ndarray, sums: Sums) -> np.ndarray:
        parts = [sweep.as_drawn(s, sums), *([] if s else sweep.at_start(sums))]
        return np.asarray(sum(term(times, part) for part in parts))

    variance = np.full((steps, len(functionals)), np.nan)
    if centred:
        variance[:, list(centred)] = sweep_backwards(
            (steps, len(centred)), lambda s: sweep.opening(slice(s, s + 1)), terms, sweep.step_back
        )
    return variance
