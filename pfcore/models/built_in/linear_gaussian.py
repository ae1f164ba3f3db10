"""The linear Gaussian model, whose exact filter is Kalman's."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from pfcore.dispatch import Value
from pfcore.distributions import Distribution, MultivariateNormal, Normal
from pfcore.distributions.multivariate_normal import DOUBLE_ROUNDING, SINGLE_ROUNDING
from pfcore.limits import MAX_DIMENSION
from pfcore.math import sqrt
from pfcore.models.base import Model, Numbers
from pfcore.models.state import too_many_components


class _System(NamedTuple):
    a: np.ndarray
    q: np.ndarray
    c: np.ndarray
    r: np.ndarray
    m: np.ndarray
    p: np.ndarray


def _gaussian(mean: Value, covariance: Value) -> Distribution:
    return Normal(mean[0], sqrt(covariance[0, 0])) if len(mean) == 1 else MultivariateNormal(mean, covariance)


def _root(covariance: np.ndarray, rounding: float) -> tuple[np.ndarray, float]:
    """G with G G' = covariance and a column for each dimension, and the correlations' least eigenvalue."""
    sds = np.sqrt(abs(np.diag(covariance)))
    units = np.where(sds > 0, sds, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    kept = values > rounding
    return sds[:, None] * vectors[:, kept] * np.sqrt(values[kept]), values[0]


def _without_rounding(covariance: np.ndarray) -> np.ndarray:
    """The singular matrix that this one stands for, if rounding to float32 has made it indefinite."""
    if np.count_nonzero(covariance) == np.count_nonzero(covariance.diagonal()):
        return covariance
    root, least = _root(covariance, SINGLE_ROUNDING)
    rounded = -SINGLE_ROUNDING < least < -DOUBLE_ROUNDING and _is_symmetric(covariance)
    return root @ root.T if rounded else covariance


def _is_symmetric(matrix: np.ndarray) -> bool:
    return np.allclose(matrix, matrix.T, rtol=1e-6, atol=0)


class LinearGaussian(Model):
    """x_{t+1} = A x_t + Normal(0, Q), y_t = C x_t + Normal(0, R), and x_0 is Normal(m, P).

    In a vector model a number stands for that multiple of the identity, or for a constant mean.
    `dimension` is needed only when every parameter is a number.

    Parameters
    ----------
    transition_matrix, process_covariance : float or matrix
        A and Q. Q may be singular.
    observation_matrix, observation_covariance : float or matrix
        C and R. R must be positive definite.
    initial_mean, initial_covariance : float, vector or matrix
        m and P. P may be singular.
    dimension : int, optional
        The number of components of the state.

    Examples
    --------
    >>> LinearGaussian(transition_matrix=0.5, dimension=2).transition([2.0, 4.0], 0).mean
    (1.0, 2.0)
    """

    transition_matrix: Numbers = 0.9
    process_covariance: Numbers = 1.0
    observation_matrix: Numbers = 1.0
    observation_covariance: Numbers = 1.0
    initial_mean: Numbers = 0.0
    initial_covariance: Numbers = 1.0
    dimension: Annotated[int, Field(ge=1, le=MAX_DIMENSION)] | None = None

    def initial(self) -> Distribution:
        return _gaussian(self._system.m, self._system.p)

    def transition(self, x: Value, t: Value) -> Distribution:
        return _gaussian(self._system.a @ np.atleast_1d(x), self._system.q)

    def observation(self, x: Value, t: Value) -> Distribution:
        return _gaussian(self._system.c @ np.atleast_1d(x), self._system.r)

    def proposal(self, x: Value, y: Value, t: Value) -> Distribution:
        """The optimal proposal, p(x_{t+1} | x_t, y_{t+1})."""
        a, q, c, r, _, _ = self._system
        gain = np.linalg.solve(c @ q @ c.T + r, c @ q).T
        kept = np.eye(len(a)) - gain @ c
        # Joseph's form stays positive when the observations are precise.
        covariance = kept @ q @ kept.T + gain @ r @ gain.T
        if (root := _root(q, DOUBLE_ROUNDING)[0]).shape[1] < len(q):
            # The weights need a proposal of exactly Q's rank, which Joseph's form loses to rounding.
            seen = np.linalg.solve(np.linalg.cholesky(r), c @ root)
            upper = np.linalg.qr(np.vstack([seen, np.eye(root.shape[1])]))[1]
            narrowed = np.linalg.solve(upper.T, root.T)
            covariance = narrowed.T @ narrowed
        return _gaussian(kept @ a @ np.atleast_1d(x) + gain @ np.atleast_1d(y), covariance)

    def lookahead(self, x: Value, y: Value, t: Value) -> Value:
        """The optimal auxiliary weight, log p(y_{t+1} | x_t)."""
        a, q, c, r, _, _ = self._system
        return _gaussian(c @ a @ np.atleast_1d(x), c @ q @ c.T + r).log_density(y)

    def check(self) -> None:
        system = self._system
        covariances = {
            "process_covariance": system.q,
            "observation_covariance": system.r,
            "initial_covariance": system.p,
        }
        for name, matrix in covariances.items():
            if not _is_symmetric(matrix):
                raise ValueError(f"{name}: must be symmetric")
            if np.linalg.eigvalsh(matrix)[0] < -1e-12 * np.abs(matrix).max():
                raise ValueError(f"{name}: must not be negative (a matrix must be positive semidefinite)")
        if np.linalg.eigvalsh(system.r)[0] <= 0:
            raise ValueError("observation_covariance: must be positive (a matrix must be positive definite)")

    @property
    def _system(self) -> _System:
        sized = [self.transition_matrix, self.process_covariance, self.initial_mean, self.initial_covariance]
        dimension = self.dimension or next(
            (value.shape[-1] for value in [*sized, self.observation_matrix] if np.ndim(value)), 1
        )
        if dimension > MAX_DIMENSION:
            raise ValueError(too_many_components(dimension))
        channels = (
            len(np.atleast_2d(self.observation_matrix)) if np.ndim(self.observation_matrix) else dimension
        )

        def matrix(name: str, rows: int, columns: int) -> np.ndarray:
            value = getattr(self, name)
            value = np.atleast_2d(value) if np.ndim(value) else value * np.eye(rows)
            if value.shape != (rows, columns):
                raise ValueError(
                    f"{name}: must be {rows} by {columns}, not {' by '.join(map(str, value.shape))}"
                )
            return value

        def covariance(name: str) -> np.ndarray:
            value = matrix(name, dimension, dimension)
            return _without_rounding(value) if dimension > 1 and np.ndim(getattr(self, name)) else value

        if np.shape(self.initial_mean) not in ((), (dimension,)):
            raise ValueError(f"initial_mean: must have {dimension} components")
        return _System(
            matrix("transition_matrix", dimension, dimension),
            covariance("process_covariance"),
            matrix("observation_matrix", channels, dimension),
            matrix("observation_covariance", channels, channels),
            np.broadcast_to(self.initial_mean, dimension),
            covariance("initial_covariance"),
        )
