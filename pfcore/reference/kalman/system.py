"""A linear Gaussian model's matrices, at each row of a record."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.tracing.graph import Expr, Value, evaluate
from pfcore.distributions import Distribution
from pfcore.reference.densities import Densities
from pfcore.reference.structure import affine_rows, depends_on


class Linear(NamedTuple):
    """The law of matrix @ x + offset + root @ noise. The first axis of each is the row."""

    matrix: np.ndarray
    offset: np.ndarray
    root: np.ndarray


class LinearSystem(NamedTuple):
    """If the observation reads x_previous, the state is x followed by x_previous."""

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
    """Rows that do not use the law may hold anything."""
    means, covariance = law.gaussian() or ((), ())

    def by_row(rows: Sequence[Sequence[Value]]) -> np.ndarray:
        """(time, row, column), with a single time if it never changes."""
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
