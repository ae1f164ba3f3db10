"""The matrices of a linear Gaussian model at each time step, and the Kalman filter in square-root form.

The filter never inverts a state covariance, so singular noise and static components need no special care.
Each prediction is written x = mean + root @ z with z standard normal, and the update is made on z.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.tracing.graph import Expr, Value, evaluate
from pfcore.distributions import Distribution
from pfcore.distributions.terms import LOG_ROOT_TWO_PI
from pfcore.errors import PfcoreError
from pfcore.reference.densities import Densities
from pfcore.reference.structure import affine_rows, depends_on


class Linear(NamedTuple):
    """The law of matrix @ x + offset + root @ noise. The first axis of each is the row."""

    matrix: np.ndarray
    offset: np.ndarray
    root: np.ndarray


class LinearSystem(NamedTuple):
    """A linear Gaussian model. If the observation reads x_previous, the state is x followed by x_previous."""

    mean: np.ndarray
    root: np.ndarray
    transition: Linear
    sensor: Linear


def why_not_linear(law: Distribution, name: str, x: Sequence[Expr]) -> str | None:
    if (moments := law.gaussian()) is None:
        return f"its {name} law is not normal"
    if affine_rows(moments[0], x) is None:
        return f"the mean of its {name} law is not linear in the state"
    if depends_on([item for row in moments[1] for item in row], x):
        return f"the variance of its {name} law depends on the state"
    return None


def why_not_kalman(laws: TracedModel) -> str | None:
    names, x = ("initial", "transition", "observation"), (*laws.x, *laws.x_previous)
    return next(filter(None, (why_not_linear(getattr(laws, name), name, x) for name in names)), None)


def system_of(densities: Densities) -> LinearSystem:
    laws, size, steps = densities.laws, densities.laws.dimension, np.arange(1, densities.steps + 1)
    _check(densities)
    initial, transition = (linear(densities, law, laws.x) for law in (laws.initial, laws.transition))
    mean, root = initial.offset[0], initial.root[0]
    if densities.first:
        starts = (steps == 1)[:, None, None]
        transition = Linear(
            np.where(starts, 0.0, transition.matrix),
            np.where(starts[:, 0], mean, transition.offset),
            np.where(starts, root, transition.root),
        )
    numbers = iter(densities.as_observed(laws.observation.numbers()))
    observed = (*densities.next, *laws.x[: size * densities.paired])
    sensor = linear(densities, laws.observation.mapped(lambda _: next(numbers)), observed)
    if densities.paired:
        mean, root = np.pad(mean, (0, size)), np.pad(root, (0, size))
        transition = Linear(
            np.pad(transition.matrix, ((0, 0), (0, size), (0, size))) + np.eye(2 * size, k=-size),
            np.pad(transition.offset, ((0, 0), (0, size))),
            np.pad(transition.root, ((0, 0), (0, size), (0, 0))),
        )
    return LinearSystem(mean, root, transition, sensor)


def linear(densities: Densities, law: Distribution, x: Sequence[Expr]) -> Linear:
    """The matrices of a law at each row. They may hold any values at rows that do not use the law."""
    means, covariance = law.gaussian() or ((), ())

    def by_row(rows: Sequence[Sequence[Value]]) -> np.ndarray:
        """Return the matrix as (time, row, column), with a single time if it never changes."""
        items = [item for row in rows for item in row]
        if any(isinstance(item, Expr) for item in items):
            items = np.broadcast_arrays(*evaluate(items, densities.bind(slice(1, None))))  # type: ignore[assignment]
        return np.array(items).T.reshape(-1, len(rows), len(rows[0]))

    rows = affine_rows(means, x) or []
    matrix, offset = by_row([row[:-1] for row in rows]), by_row([row[-1:] for row in rows])[..., 0]
    parts = matrix, offset, _square_root(np.nan_to_num(by_row(covariance), posinf=0.0, neginf=0.0))
    return Linear(*(np.broadcast_to(part, (densities.steps, *part.shape[1:])) for part in parts))


def _check(densities: Densities) -> None:
    """Refuse the first row at which a law that is used has parameters that no law can have."""
    origin, steps = np.zeros((densities.laws.dimension, 1)), np.arange(densities.steps + 1)
    moves = densities.is_valid("transition", steps, origin) | (steps <= densities.first)
    sees = densities.is_valid("observation", steps, origin, origin) | ~densities.observed
    for step in np.flatnonzero(~(moves & sees)):
        if not moves[step]:
            densities.check("transition", int(step), origin)
        densities.checked_likelihood(int(step), origin, origin)


def _square_root(covariances: np.ndarray) -> np.ndarray:
    # Through the correlations, so that components in very different units keep their precision.
    sd = np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), 0.0))
    divisor = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariances / divisor[:, :, None] / divisor[:, None, :])
    return sd[:, :, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0.0))[:, None, :]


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
def forward(system: LinearSystem, observations: np.ndarray, first_time: int = 1) -> Track:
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
            z_mean, z_root, log_density = _update(
                innovation, matrix @ root, sensor.root[t][seen], t + first_time
            )
            mean, root = mean + root @ z_mean, root @ z_root
        for stored, value in zip(track, (mean, z_mean, root, z_root, rotation, log_density), strict=True):
            stored[t] = value
    if not (finite := np.isfinite(track.mean).all(axis=1) & np.isfinite(track.root).all(axis=(1, 2))).all():
        raise PfcoreError(
            f"the exact filter overflows at time {finite.argmin() + first_time}; the model is unstable"
        )
    return track


def forward_in_pieces(system: LinearSystem, observations: np.ndarray, rows: int) -> Iterator[Track]:
    """The same filter, so many rows at a time. A whole track of a large state would not fit in memory."""
    mean, root, *laws = system
    for start in range(0, len(observations), rows):
        piece = slice(start, start + rows)
        transition, sensor = (Linear(*(part[piece] for part in law)) for law in laws)
        yield (track := forward(LinearSystem(mean, root, transition, sensor), observations[piece], start + 1))
        mean, root = track.mean[-1], track.root[-1]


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
