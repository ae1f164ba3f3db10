"""A normal law's constant covariance of many components, as matrices: its work is then matrix products."""

import functools
import hashlib
import math
from collections.abc import Sequence

import numpy as np

from pfcore.dispatch import Value, find_symbolic
from pfcore.distributions.noise import Noise
from pfcore.distributions.terms import LOG_ROOT_TWO_PI
from pfcore.math import where

DOUBLE_ROUNDING = 1e-12
"""A conditional variance below this share of the marginal one is rounding error on zero."""
SINGLE_ROUNDING = 1e-5
"""The same for a matrix that is not semidefinite at that precision, as one held in float32 is not."""


class FixedCovariance:
    """`fixed_covariance` makes one, so that equal matrices are factorised once."""

    def __init__(self, data: bytes) -> None:
        size = math.isqrt(len(data) // 8)
        self.matrix = np.frombuffer(data).reshape(size, size)
        #: A whole number that stands for the matrix among a law's numbers, and so in a model's digest.
        self.fingerprint = float(int.from_bytes(hashlib.sha256(data).digest()[:6]))
        diagonal = self.matrix.diagonal()
        is_diagonal = np.count_nonzero(self.matrix) == size and bool(
            ((diagonal > 0) & (diagonal < np.inf)).all()
        )
        #: The standard deviations, if the components are independent and all vary.
        self.sds: list[float] | None = np.sqrt(diagonal).tolist() if is_diagonal else None

    def __reduce__(self) -> tuple[object, ...]:
        return fixed_covariance, (self.matrix,)

    @functools.cached_property
    def problem(self) -> str | None:
        """Why it is no covariance."""
        if self.sds:
            return None
        sds = np.sqrt(abs(self.matrix.diagonal()))
        slack = 1e-8 * (sds[:, None] ** 2 + sds**2) + 1e-6 * np.outer(sds, sds)
        if len(uneven := np.argwhere(np.tril(~(abs(self.matrix - self.matrix.T) <= slack), -1))):
            return "covariance is not symmetric at [{}][{}]".format(*uneven[0])
        return None if self._factor[1] else "covariance is not positive semidefinite"

    @functools.cached_property
    def _factor(self) -> tuple[np.ndarray, bool, float]:
        """The lower Cholesky factor, whether the matrix is semidefinite, and the share taken for zero."""
        if (fine := _cholesky(self.matrix, DOUBLE_ROUNDING))[1]:
            return *fine, DOUBLE_ROUNDING
        return *_cholesky(self.matrix, SINGLE_ROUNDING), SINGLE_ROUNDING

    @functools.cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """Which components vary freely, and the matrix that makes their residuals standard normal."""
        free = self._factor[0].diagonal() > 0
        return free, np.tril(np.linalg.inv(self._factor[0][np.ix_(free, free)]))

    def draw(self, means: Sequence[Value], noise: Noise) -> list[Value]:
        root = self._factor[0][:, self._factor[0].diagonal() > 0]
        shifts = _product(root, [noise.normal() for _ in root.T])
        return [mean + shift for mean, shift in zip(means, shifts, strict=True)]

    def log_density(self, values: Sequence[Value], means: Sequence[Value]) -> Value:
        (free, whitening), (factor, _, rounding) = self._whitening, self._factor
        residuals = [value - mean for value, mean in zip(values, means, strict=True)]
        z = _product(whitening, [residuals[k] for k in np.flatnonzero(free)])
        constant = -float(np.log(factor.diagonal()[free]).sum() + free.sum() * LOG_ROOT_TWO_PI)
        density = constant - 0.5 * sum(item * item for item in z)
        # The other components are fixed by those, to within rounding.
        for k, expected in zip(np.flatnonzero(~free), _product(factor[np.ix_(~free, free)], z), strict=True):
            slack = 1e-9 * (abs(values[k]) + abs(means[k])) + math.sqrt(rounding * abs(self.matrix[k, k]))
            density = where(abs(residuals[k] - expected) > slack, -math.inf, density)
        return where(sum(map(abs, means)) == math.inf, -math.inf, density)

    def among(self, kept: Sequence[int]) -> "FixedCovariance":
        return self if len(kept) == len(self.matrix) else fixed_covariance(self.matrix[np.ix_(kept, kept)])


_remembered = functools.lru_cache(8)(FixedCovariance)


def fixed_covariance(matrix: object) -> FixedCovariance:
    return _remembered(np.asarray(matrix, np.float64).tobytes())


def _cholesky(matrix: np.ndarray, rounding: float) -> tuple[np.ndarray, bool]:
    """The factor has a column of zeros for each component that the earlier ones fix."""
    variances, slack = matrix.diagonal(), max(rounding, 1e3 * DOUBLE_ROUNDING)
    if not np.isfinite(matrix).all():
        return np.eye(len(matrix)), False
    try:
        if ((factor := np.linalg.cholesky(matrix)).diagonal() ** 2 > rounding * variances).all():
            return factor, True
    except np.linalg.LinAlgError:
        pass
    factor, is_semidefinite = np.zeros(matrix.shape), True
    for j, variance in enumerate(variances):
        rest = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > rounding * variance:
            factor[j:, j] = rest / math.sqrt(abs(rest[0]) or 1.0)
        else:
            is_semidefinite &= bool((rest[1:] ** 2 <= slack * variance * variances[j + 1 :]).all())
        is_semidefinite &= bool(rest[0] >= -slack * variance)
    return factor, is_semidefinite


def _product(matrix: np.ndarray, items: Sequence[Value]) -> list[Value]:
    """The matrix times a vector whose items are numbers, symbols, or arrays over particles."""
    if not matrix.size:
        return [0.0] * len(matrix)
    if (symbolic := find_symbolic(items)) is not None:
        return list(matrix @ symbolic.dispatch("pack", (items,)))
    product = np.tensordot(matrix, np.array(np.broadcast_arrays(*items)), 1)
    return product.tolist() if product.ndim == 1 else list(product)
