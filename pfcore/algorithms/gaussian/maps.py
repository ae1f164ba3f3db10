"""A transition or an observation as a Gaussian filter sees it: f(x, z) plus noise of covariance Q(x).

z is a vector of standard normals. A law with known moments needs no z, and a simulator needs no Q.
"""

from collections.abc import Callable
from typing import Any, NoReturn, Protocol

import numpy as np

from pfcore.algorithms.gaussian.derivatives import jacobian
from pfcore.backends.faults import Fault
from pfcore.backends.graph_space import GraphSpace
from pfcore.backends.loading import LoadedModel
from pfcore.errors import PfcoreError


class NoisyMap(Protocol):
    def normals(self, x: np.ndarray, row: int) -> int:
        """The length of z."""

    def __call__(self, points: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        """f (output, point) and Q (output, output, point), at points whose rows are x and then z."""

    def exact_jacobian(self, x: np.ndarray, row: int) -> np.ndarray | None: ...


class MomentMap:
    def __init__(self, space: GraphSpace, method: str, moments: Any) -> None:
        self._space, self._method, self._size = space, method, len(moments[0])
        self._values = [*moments[0], *(item for row in moments[1] for item in row)]
        self._slopes = jacobian(moments[0], space.traced.x)

    def normals(self, x: np.ndarray, row: int) -> int:
        return 0

    def __call__(self, points: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        values = self._space.expressions(self._method, "moments", self._values, points, row)
        if not np.isfinite(values).all() and np.isfinite(points).all() and abs(points).max() < 1e100:
            label, t = f"{self._space.traced.name}.{self._method}", self._space.rows.t[row]
            problem = "its law has no finite mean and variance, which a Gaussian filter needs"
            raise Fault(label, t - (self._method == "transition"), problem)
        return values[: self._size], values[self._size :].reshape(self._size, self._size, -1)

    def exact_jacobian(self, x: np.ndarray, row: int) -> np.ndarray | None:
        if self._slopes is None:
            return None
        flat = [slope for slopes in self._slopes for slope in slopes]
        return self._space.expressions(self._method, "slopes", flat, x[:, None], row).reshape(self._size, -1)


class _GivenNormals:
    """Stands in for a numpy Generator: it hands out given numbers, and then zeros."""

    def __init__(self, z: np.ndarray, label: str) -> None:
        self._z, self._label, self.used = z, label, 0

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

    def __getattr__(self, name: str) -> NoReturn:
        raise PfcoreError(
            f"{self._label} has no known mean and variance, and makes draws that are not normal ({name}), "
            "so an extended or unscented filter cannot follow it; enkf needs only draws"
        )


class SimulatorMap:
    def __init__(
        self, draw: Callable[[np.ndarray, int, Any], np.ndarray], dimension: int, label: str
    ) -> None:
        self._draw, self._dimension, self._label = draw, dimension, label

    def normals(self, x: np.ndarray, row: int) -> int:
        self._draw(x[:, None], row, counter := _GivenNormals(np.empty(0), self._label))
        return counter.used

    def __call__(self, points: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        d = self._dimension
        values = np.hstack(
            [self._draw(point[:d, None], row, _GivenNormals(point[d:], self._label)) for point in points.T]
        )
        return values, np.zeros((len(values), *values.shape))

    def exact_jacobian(self, x: np.ndarray, row: int) -> None:
        return None


def noisy_map(model: LoadedModel, space: Any, method: str) -> NoisyMap:
    """For "transition" or "observation". "initial" is a map too, of a state that it does not read."""
    if model.traced and (moments := getattr(model.traced, method).moments()) is not None:
        return MomentMap(space, method, moments)
    draws = {
        "initial": lambda x, row, rng: space.initial(1, rng),
        "transition": space.transition,
        "observation": lambda x, row, rng: space.observe(x, None, row, rng),
    }
    return SimulatorMap(draws[method], model.dimension, f"{model.name}.{method}")


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor. A singular covariance has none, and gets the root along its axes."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(np.maximum(variances, 0))
