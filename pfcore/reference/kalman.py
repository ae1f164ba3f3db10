"""The Kalman filter as a reference, with the asymptotic variances of a particle filter on the same model."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.tracing.graph import evaluate
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.reference import gaussian
from pfcore.reference.densities import Densities
from pfcore.reference.gaussian import normal_expectations, quadratic_form
from pfcore.reference.grid.filtering import grid_filter
from pfcore.reference.linear import (
    Linear,
    LinearSystem,
    Track,
    forward,
    forward_in_pieces,
    linear,
    system_of,
    why_not_linear,
)
from pfcore.reference.result import Arrays, Exact, Sums, Wanted, log_rounding, rounding, sweep_backwards
from pfcore.variables.registry import for_weights

# The central limit variances of a linear Gaussian model, in closed form for polynomial functionals.
#
# Write what the filter draws at s as a standard normal z. Given the record up to t it is Normal(mu, Sigma),
# and
#
#     eta_s[(Q_{s,t} f)^2] = integral of Normal(z; mu, Sigma)^2 / Normal(z; 0, I) * E[f(x_t) | z]^2
#
# The ratio is a multiple of another normal density if Sigma < 2, and has no integral otherwise. The square is
# the mean of f(X) f(X') for two copies of x_t that share z: a Gaussian moment.
#
# A guided or auxiliary filter draws a parent and its noise from another normal law. Write the parent as mean
# + root @ u, and the transition's noise as v. Under the bootstrap filter w = (u, v) is standard normal. A
# linear Gaussian proposal shifts and scales v, and a quadratic lookahead does so to u.

LARGE_STATE = 64
_MOST_WORK = 2e9
"""The limit on rows^2 * components^3. Beyond it, a state above LARGE_STATE gets no asymptotic variances."""


class Sampling(NamedTuple):
    """How a filter samples.

    In the rows where `is_known`, whitening @ w - shift is standard normal under it.
    """

    whitening: np.ndarray
    shift: np.ndarray
    is_known: np.ndarray
    #: Whether the filter resamples x_0.
    resamples_start: bool


def sampling_of(densities: Densities, system: LinearSystem, track: Track, weights: str) -> Sampling | None:
    """Describe how a filter with these weights samples. Return None for the bootstrap filter."""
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
    if weights == "auxiliary" and size > LARGE_STATE:  # the lookahead would be probed at size^2 points
        is_known[rows] = False
    elif weights == "auxiliary":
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
    """Fit a quadratic in u to the lookahead's values, and check the fit at other points."""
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


class _Sweep:
    """The backward sweep. Each open sum carries mu, Sigma and Cov(z, x_t), for the bootstrap filter's z."""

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
        """Carry the sums over to a standard normal that has covariance `rotation` with z.

        The record must depend on that variable only through z.
        """
        mu, sigma, cross = sums
        change = rotation @ (sigma - self.identity) @ rotation.swapaxes(-1, -2)
        return (rotation @ mu[:, :, None])[:, :, 0], np.eye(change.shape[-1]) + change, rotation @ cross

    def as_drawn(self, rows: Any, sums: Sums) -> Sums:
        """Express the sums in the standard normal z that this filter draws."""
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
        """Return the first row's sums for x_0, if the filter resamples x_0."""
        return [self._rotated(self.link[0], sums)] if self.sampling and self.sampling.resamples_start else []


def _ratio(sums: Sums) -> tuple[np.ndarray, ...]:
    """Return the log of the ratio's integral, and its variances, mu and cross term along the axes
    of Sigma.
    """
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
    if (size := track.mean.shape[1]) > LARGE_STATE and steps**2 * size**3 > _MOST_WORK:
        return np.full((steps, len(functionals)), np.nan)
    covariance = track.root @ track.root.swapaxes(1, 2)
    centred = {}
    for column, functional in enumerate(functionals):
        if (monomials := gaussian.terms_of(functional)) is not None:
            about_mean = gaussian.shifted(monomials, track.mean) | {(): np.zeros(steps)}
            centred[column] = gaussian.less(about_mean, gaussian.mean_of(about_mean, covariance))

    def term(times: np.ndarray, sums: Sums) -> np.ndarray:
        log_mass, narrow, mu, cross = _ratio(sums)
        wide = 2 - narrow
        shift = np.einsum("kji,kj->ki", cross, mu / wide)
        explained, shared = (cross.swapaxes(1, 2) @ (cross / d[:, :, None]) for d in (narrow, narrow * wide))
        own = covariance[times] - explained + shared
        result = np.empty((len(times), len(centred)))
        for place, monomials in enumerate(centred.values()):
            moved = gaussian.shifted({key: value[times] for key, value in monomials.items()}, shift)
            square = gaussian.mean_product(moved, own, shared)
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


# The Kalman filter serves any model whose distributions are normal and linear in the state.
#
# The smoothed sum of a quadratic functional takes one more forward pass.
# Given the whitened state u, the sum's mean and variance are quadratics in u. Each is held as a symmetric
# matrix M, with the value (1, u) M (1, u).

_MAX_STEPS_WITH_HELP = 5000
_MOST_NUMBERS = 2**22
"""The limit on the total size of the covariances that the filter of a large state holds at once."""


def why_not_smoothed(laws: TracedModel, functionals: Sequence[Functional]) -> str | None:
    others = [functional.text for functional in functionals if not is_quadratic(functional)]
    if others and laws.dimension > 1:
        return f'"{others[0]:.60}" is not quadratic, so its smoothed sum has no closed form'
    return None


def kalman_filter(
    laws: TracedModel, record: Record, functionals: Sequence[Functional], wanted: Wanted
) -> Exact:
    densities, size = Densities(laws, record), laws.dimension
    system = system_of(densities)
    rows = max(_MOST_NUMBERS // size**2, 1)
    if size > LARGE_STATE and len(record) > rows and not wanted.smoothed:  # it goes without the constants
        pieces = [
            (*normal_expectations(functionals, own.mean[:, :size], own.root[:, :size]), own.log_predictive)
            for own in forward_in_pieces(system, record.observations, rows)
        ]
        mean, sd, bound, logs = map(np.concatenate, zip(*pieces, strict=True))
        return Exact(mean, sd, bound, logs, log_rounding(logs), {})
    track = forward(system, record.observations)
    more: Arrays = {}
    for weights in wanted.weights:
        sampling = sampling_of(densities, system, track, weights)
        more |= {
            for_weights(name, weights): value
            for name, value in kalman_constants(track, functionals, sampling).items()
        }
    if wanted.smoothed:
        more |= smoothed_sums(track, functionals)
    if size == 1:
        _complete_on_the_grid(more, laws, record, functionals, wanted)
    moments = normal_expectations(functionals, track.mean[:, :size], track.root[:, :size])
    return Exact(*moments, track.log_predictive, log_rounding(track.log_predictive), more)


def _complete_on_the_grid(
    more: Arrays, laws: TracedModel, record: Record, functionals: Sequence[Functional], wanted: Wanted
) -> None:
    """Fill in what has no closed form: for a functional that is no polynomial, or a proposal not normal."""

    def fill() -> None:
        for name, values in grid_filter(laws, record, functionals, wanted).more.items():
            more[name] = np.where(np.isnan(more[name]), values, more[name])

    terms = [more[for_weights("likelihood_constant_terms", weights)] for weights in wanted.weights]
    if wanted.smoothed and np.isnan(more["smoothed_sum"]).any():
        fill()
    elif len(record) <= _MAX_STEPS_WITH_HELP and (
        np.isnan(more["asymptotic_variance"]).all(axis=0).any() or np.isnan(terms).any()
    ):
        with suppress(PfcoreError):
            fill()


def is_quadratic(functional: Functional) -> bool:
    polynomial = functional.polynomial()
    return polynomial is not None and max(map(sum, polynomial)) <= 2


def smoothed_sums(track: Track, functionals: Sequence[Functional]) -> Arrays:
    """The mean and sd of each functional's sum over time. They are NaN unless it is quadratic."""
    steps, size = track.mean.shape
    sums, sds, sizes = np.full((3, steps, len(functionals)), np.nan)
    columns = [column for column, functional in enumerate(functionals) if is_quadratic(functional)]
    forms = np.array([quadratic_form(functionals[column], size) for column in columns]).reshape(
        -1, size + 1, size + 1
    )
    mean, variance = np.zeros((2, *forms.shape))
    level, (back, state, noise) = np.zeros(len(columns)), np.zeros((3, size + 1, size + 1))
    back[0, 0] = state[0, 0] = 1.0
    for t, link in enumerate(track.link):
        # The previous u is back @ (1, u) and some noise.
        back[1:, 0], back[1:, 1:] = link @ track.z_mean[t], link @ track.z_root[t]
        noise[1:, 1:] = np.eye(size) - link @ link.T
        state[1:, 0], state[1:, 1:] = track.mean[t], track.root[t]
        scaled = mean @ noise
        constant = _trace(variance @ noise) + 2 * _trace(scaled @ scaled)
        variance = back.T @ (variance + 4 * scaled @ mean) @ back
        variance[:, 0, 0] += constant
        mean = back.T @ mean @ back + state.T @ forms @ state
        level, mean[:, 0, 0] = level + mean[:, 0, 0] + _trace(scaled), 0.0
        sums[t, columns] = level + _trace(mean)
        sds[t, columns] = np.sqrt(np.maximum(_trace(variance) + 2 * _trace(mean @ mean), 0.0))
        sizes[t, columns] = np.abs(state[:, 0]) @ np.abs(forms) @ np.abs(state[:, 0])
    bound = rounding(np.cumsum(sizes, axis=0) + np.abs(sums), sds)
    return {"smoothed_sum": sums, "smoothed_sum_sd": sds, "smoothed_sum_error_bound": bound}


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.trace(matrices, axis1=1, axis2=2)
