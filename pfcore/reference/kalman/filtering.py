"""Kalman's filter in square-root form, for any model whose laws are normal and linear in the state.

It never inverts a state covariance, so singular noise and static components need no special care.
Each prediction is written x = mean + root @ z with z standard normal, and the update is made on z.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.tracing.graph import Expr, Value, evaluate
from pfcore.distributions import Distribution
from pfcore.distributions.continuous import LOG_ROOT_TWO_PI
from pfcore.errors import ModelError, PfcoreError
from pfcore.models.record import Record
from pfcore.reference.gaussian import normal_expectations
from pfcore.reference.kalman.variance import Track, kalman_variance
from pfcore.reference.result import Exact, Wanted, log_rounding
from pfcore.reference.structure import affine_rows, depends_on


class Linear(NamedTuple):
    """The law of matrix @ x + offset + root @ noise. The first axis of each is time."""

    matrix: np.ndarray
    offset: np.ndarray
    root: np.ndarray


def why_not_kalman(laws: TracedModel) -> str | None:
    for name in ("initial", "transition", "observation"):
        if (moments := getattr(laws, name).gaussian()) is None:
            return f"its {name} law is not normal"
        if affine_rows(moments[0], laws.x) is None:
            return f"the mean of its {name} law is not linear in the state"
        if depends_on([item for row in moments[1] for item in row], laws.x):
            return f"the variance of its {name} law depends on the state"
    return None


def kalman_filter(
    laws: TracedModel, record: Record, functionals: Sequence[Functional], wanted: Wanted
) -> Exact:
    with np.errstate(over="ignore", invalid="ignore"):
        track, log_predictive = _forward(laws, record.observations)
    expectation, sd, bound = normal_expectations(functionals, track.mean, track.root)
    return Exact(expectation, sd, bound, log_predictive, log_rounding(log_predictive)).having(
        asymptotic_variance=kalman_variance(track, functionals)
    )


def _forward(laws: TracedModel, observations: np.ndarray) -> tuple[Track, np.ndarray]:
    steps, size = len(observations), laws.dimension
    times = np.arange(steps + 1.0)
    initial = _linear(laws, "initial", times[:1])
    transition, sensor = _linear(laws, "transition", times[:-1]), _linear(laws, "observation", times[1:])
    track = Track(*np.zeros((2, steps, size)), *np.zeros((3, steps, size, size)))
    log_predictive = np.zeros(steps)
    mean, root = initial.offset[0], initial.root[0]
    for t, y in enumerate(observations):
        mean = transition.matrix[t] @ mean + transition.offset[t]
        rotation, upper = np.linalg.qr(np.hstack([transition.matrix[t] @ root, transition.root[t]]).T)
        root, z_mean, z_root = upper.T, np.zeros(size), np.eye(size)
        if (seen := ~np.isnan(y)).any():
            matrix = sensor.matrix[t][seen]
            innovation = y[seen] - matrix @ mean - sensor.offset[t][seen]
            z_mean, z_root, log_predictive[t] = _update(
                innovation, matrix @ root, sensor.root[t][seen], t + 1
            )
            mean, root = mean + root @ z_mean, root @ z_root
        for stored, value in zip(track, (mean, z_mean, root, z_root, rotation[:size]), strict=True):
            stored[t] = value
    if not (finite := np.isfinite(track.mean).all(axis=1) & np.isfinite(track.root).all(axis=(1, 2))).all():
        raise PfcoreError(f"the exact filter overflows at time {finite.argmin() + 1}; the model is unstable")
    return track, log_predictive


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


def _linear(laws: TracedModel, name: str, times: np.ndarray) -> Linear:
    law: Distribution = getattr(laws, name)
    means, covariance = law.gaussian() or ((), ())
    _check(laws, name, times)

    def over_time(rows: Sequence[Sequence[Value]]) -> np.ndarray:
        """(time, row, column), with a single time if it never changes."""
        items = [item for row in rows for item in row]
        if any(isinstance(item, Expr) for item in items):
            items = np.broadcast_arrays(*evaluate(items, {laws.t: times}))  # type: ignore[assignment]
        return np.array(items).T.reshape(-1, len(rows), len(rows[0]))

    rows = affine_rows(means, laws.x) or []
    parts = over_time([row[:-1] for row in rows]), over_time([row[-1:] for row in rows])[..., 0]
    parts += (_square_root(over_time(covariance)),)  # type: ignore[assignment]
    return Linear(*(np.broadcast_to(part, (len(times), *part.shape[1:])) for part in parts))


def _check(laws: TracedModel, name: str, times: np.ndarray) -> None:
    origin = [0.0] * laws.dimension
    try:
        laws.at(name, origin, times)
    except ModelError:
        # Again, one time after another, for a message that names the first.
        for t in times:
            laws.at(name, origin, t)
        raise


def _square_root(covariances: np.ndarray) -> np.ndarray:
    # Through the correlations, so that components in very different units keep their precision.
    sd = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    divisor = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariances / divisor[:, :, None] / divisor[:, None, :])
    return sd[:, :, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0.0))[:, None, :]
