"""Write a transition or an observation as a Gaussian filter needs it: f(x, z) plus noise of covariance Q(x).

z is a vector of standard normals. A law with known moments needs no z, and a simulator needs no Q.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NoReturn, Protocol

import numpy as np

from pfcore.backends.faults import Fault
from pfcore.backends.graph_space import GraphSpace
from pfcore.backends.loading import LoadedModel
from pfcore.compiler.algebra import jacobian
from pfcore.dispatch import Value, is_constant
from pfcore.errors import PfcoreError


class NoisyMap(Protocol):
    #: For each output: a whole turn if it is an angle, and otherwise 0.
    periods: np.ndarray

    def normals(self, x: np.ndarray, row: int) -> int:
        """The length of z."""

    def __call__(self, points: np.ndarray, row: int) -> np.ndarray:
        """f over (output, point), at points whose rows are x and then z."""

    def noise(self, points: np.ndarray, weights: np.ndarray, row: int) -> np.ndarray:
        """The weighted mean of Q over the points."""

    def exact_jacobian(self, x: np.ndarray, row: int) -> np.ndarray | None: ...


class MomentMap:
    """A law whose mean and covariance are known expressions."""

    def __init__(self, space: GraphSpace, method: str, moments: Any, periods: np.ndarray) -> None:
        self._space, self._method, self.periods = space, method, periods
        self._means, self._covariances = list(moments[0]), _Sparse(moments[1])

    @cached_property
    def _slopes(self) -> "_Sparse | None":
        slopes = jacobian(self._means, self._space.traced.x)
        return None if slopes is None else _Sparse(slopes)

    def normals(self, x: np.ndarray, row: int) -> int:
        return 0

    def __call__(self, points: np.ndarray, row: int) -> np.ndarray:
        return self._finite("means", self._means, points, row)

    def noise(self, points: np.ndarray, weights: np.ndarray, row: int) -> np.ndarray:
        values = self._finite("covariances", self._covariances.entries, points, row)
        return self._covariances.filled(np.einsum("ai,i->a", values, weights))

    def exact_jacobian(self, x: np.ndarray, row: int) -> np.ndarray | None:
        if (slopes := self._slopes) is None:
            return None
        return slopes.filled(
            self._space.expressions(self._method, "slopes", slopes.entries, x[:, None], row)[:, 0]
        )

    def _finite(self, use: str, expressions: Sequence[Value], points: np.ndarray, row: int) -> np.ndarray:
        values = self._space.expressions(self._method, use, expressions, points, row)
        if not np.isfinite(values).all() and np.isfinite(points).all() and abs(points).max() < 1e100:
            label, t = f"{self._space.traced.name}.{self._method}", self._space.rows.t[row]
            problem = "its law has no finite mean and variance, which a Gaussian filter needs"
            raise Fault(label, t - (self._method == "transition"), problem)
        return values


class _Sparse:
    """A matrix of expressions, of which only those that are not the constant 0 are evaluated."""

    def __init__(self, rows: Sequence[Sequence[Value]]) -> None:
        self._present = np.array([[not is_constant(item, 0) for item in row] for row in rows])
        self.entries = [rows[i][j] for i, j in np.argwhere(self._present)]

    def filled(self, values: np.ndarray) -> np.ndarray:
        matrix = np.zeros(self._present.shape)
        matrix[self._present] = values
        return matrix


class _GivenNormals:
    """Stands in for a numpy Generator: it hands out given numbers, and then zeros."""

    def __init__(self, z: np.ndarray, label: str, has_angles: bool) -> None:
        self._z, self._label, self._has_angles, self.used = z, label, has_angles, 0

    def standard_normal(self, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        drawn = np.zeros(() if size is None else size) if out is None else out
        given = self._z[self.used : self.used + drawn.size]
        drawn.flat[:] = np.pad(given, (0, drawn.size - len(given)))
        self.used += drawn.size
        return drawn if drawn.ndim else float(drawn)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        shape = np.broadcast_shapes(np.shape(loc), np.shape(scale)) if size is None else size
        return loc + np.multiply(scale, self.standard_normal(shape))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None, **_: Any) -> Any:
        shape = (*np.ravel(() if size is None else size).astype(int), len(mean))
        return mean + self.standard_normal(shape) @ square_root(np.asarray(cov, np.float64)).T

    def vonmises(self, mu: Any, kappa: Any, size: Any = None) -> Any:
        """The normal angle that has the same mean cosine, but no more variance than a uniform one."""
        from scipy.special import i0e, i1e

        if not self._has_angles:  # the filter would not know that the result wraps
            self.__getattr__("vonmises")
        variance = np.where(kappa > 1e7, np.divide(1, kappa), -2 * np.log(i1e(kappa) / i0e(kappa)))
        return self.normal(mu, np.sqrt(np.minimum(variance, math.pi**2 / 3)), size)

    def __getattr__(self, name: str) -> NoReturn:
        raise PfcoreError(
            f"{self._label} has no known mean and variance, and makes draws that are not normal ({name}), "
            "so an extended or unscented filter cannot follow it; enkf needs only draws"
        )


class SimulatorMap:
    """A distribution without known moments, as a function of the state and of the normals that it draws."""

    def __init__(
        self,
        draw: Callable[[np.ndarray, int, Any], np.ndarray],
        dimension: int,
        label: str,
        periods: np.ndarray,
    ) -> None:
        self._draw, self._dimension, self._label, self.periods = draw, dimension, label, periods

    def _given(self, z: np.ndarray) -> _GivenNormals:
        return _GivenNormals(z, self._label, bool(self.periods.any()))

    def normals(self, x: np.ndarray, row: int) -> int:
        self._draw(x[:, None], row, counter := self._given(np.empty(0)))
        return counter.used

    def __call__(self, points: np.ndarray, row: int) -> np.ndarray:
        d = self._dimension
        return np.hstack([self._draw(point[:d, None], row, self._given(point[d:])) for point in points.T])

    def noise(self, points: np.ndarray, weights: np.ndarray, row: int) -> np.ndarray:
        return np.zeros((len(self.periods),) * 2)

    def exact_jacobian(self, x: np.ndarray, row: int) -> None:
        return None


def noisy_map(model: LoadedModel, space: Any, method: str, periods: np.ndarray) -> NoisyMap:
    """Return the map for "transition", "observation" or "initial". The last does not read its state."""
    if model.traced and (moments := getattr(model.traced, method).moments()) is not None:
        return MomentMap(space, method, moments, periods)
    draws = {
        "initial": lambda x, row, rng: space.initial(1, rng),
        "transition": space.transition,
        "observation": lambda x, row, rng: space.observe(x, None, row, rng),
    }
    return SimulatorMap(draws[method], model.dimension, f"{model.name}.{method}", periods)


def wrapped(differences: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Differences of angles, the short way round. Each row has a period, which is 0 if it is no angle."""
    if not periods.any():
        return differences
    turns = np.rint(differences.T / np.where(periods > 0, periods, np.inf))
    return differences - (turns * periods).T


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A square matrix S with S S' = covariance, which may be singular and have components of any scale."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    if np.count_nonzero(covariance) == np.count_nonzero(sd) or not np.isfinite(covariance).all():
        return np.diag(sd)
    scale = np.where(sd > 0, sd, 1.0)
    correlation = covariance / scale / scale[:, None]
    with suppress(np.linalg.LinAlgError):
        if np.diag(factor := np.linalg.cholesky(correlation)).min() > 1e-7:
            return sd[:, None] * factor
    variances, axes = np.linalg.eigh(correlation)
    return sd[:, None] * axes * np.sqrt(np.where(variances > 1e-14, variances, 0))
