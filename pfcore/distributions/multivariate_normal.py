"""The multivariate normal distribution."""

import copy
import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Sequence, Sized
from functools import lru_cache
from math import inf, nan
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from pfcore.dispatch import Value, apply, dot, find_symbolic, is_constant
from pfcore.distributions.base import (
    Distribution,
    Either,
    Gaussian,
    Noise,
    Requirement,
    finite,
    nested,
)
from pfcore.distributions.continuous import Normal
from pfcore.distributions.terms import (
    LOG_ROOT_TWO_PI,
    all_of,
    divide,
    log,
    maximum,
    or_infinite,
    sqrt,
)
from pfcore.distributions.vector import Independent, VectorLaw
from pfcore.math import where

# A large constant covariance is factorised once, so that draws and densities are matrix products.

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
        if (fine := _dense_cholesky(self.matrix, DOUBLE_ROUNDING))[1]:
            return *fine, DOUBLE_ROUNDING
        return *_dense_cholesky(self.matrix, SINGLE_ROUNDING), SINGLE_ROUNDING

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
        fixed = np.flatnonzero(~free).tolist()
        for k, expected in zip(fixed, _product(factor[np.ix_(~free, free)], z), strict=True):
            slack = 1e-9 * (abs(values[k]) + abs(means[k])) + math.sqrt(rounding * abs(self.matrix[k, k]))
            density = where(abs(residuals[k] - expected) > slack, -math.inf, density)
        return where(sum(map(abs, means)) == math.inf, -math.inf, density)

    def among(self, kept: Sequence[int]) -> "FixedCovariance":
        return self if len(kept) == len(self.matrix) else fixed_covariance(self.matrix[np.ix_(kept, kept)])


_remembered_covariance = functools.lru_cache(8)(FixedCovariance)


def fixed_covariance(matrix: object) -> FixedCovariance:
    return _remembered_covariance(np.asarray(matrix, np.float64).tobytes())


def _dense_cholesky(matrix: np.ndarray, rounding: float) -> tuple[np.ndarray, bool]:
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


# The distribution itself, whose covariance may be singular.

Matrix: TypeAlias = Sequence[Sequence[Value]]

_FEWEST_AS_MATRICES = 16
LARGEST_WRITTEN_OUT = 64
"""A covariance of a higher order is no list of numbers, and so cannot be compiled unless it is constant."""


class MultivariateNormal(VectorLaw):
    """The normal law of a vector.

    Parameters
    ----------
    mean : sequence of float
    covariance : matrix
        It may be singular. The density is then that of the components that vary freely, in their order.

    Examples
    --------
    >>> round(MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]]).log_density([1.0, 1.0]), 4)
    -2.3607
    """

    mean: Sequence[Value]
    covariance: Matrix

    def __new__(cls, mean: Any = (), covariance: Any = (), *_: Any, **__: Any) -> "MultivariateNormal":
        is_large = cls is MultivariateNormal and isinstance(mean, Sized) and len(mean) > LARGEST_WRITTEN_OUT
        return super().__new__(LargeNormal if is_large else cls)

    def __post_init__(self) -> None:
        self.mean, self.covariance = nested(self.mean), nested(self.covariance)
        if not isinstance(self.mean, tuple) or any(isinstance(item, tuple) for item in self.mean):
            raise TypeError("MultivariateNormal's mean must be a vector")
        rows = self.covariance if isinstance(self.covariance, tuple) else ()
        if [isinstance(row, tuple) and len(row) for row in rows] != [self.size] * self.size:
            raise TypeError(
                f"MultivariateNormal's covariance must be {self.size} by {self.size}, like its mean"
            )

    @property
    def size(self) -> int:
        return len(self.mean)

    def _fixed(self) -> FixedCovariance | None:
        """The covariance as matrices, if it is constant and large enough to gain from that."""
        if self.size < _FEWEST_AS_MATRICES:
            return None
        is_fixed = all(type(item) is float for row in self.covariance for item in row)
        return fixed_covariance(self.covariance) if is_fixed else None

    def _apart(self, sds: Iterable[Value]) -> Independent:
        return Independent(*map(Normal, self.mean, sds))

    def draw(self, noise: Noise) -> Value:
        if fixed := self._fixed():
            return self._apart(fixed.sds).draw(noise) if fixed.sds else fixed.draw(self.mean, noise)
        factor = _factorised(self.covariance).rows
        z = [0.0 if is_constant(row[-1], 0) else noise.normal() for row in factor]
        return [mean + dot(row, z[: len(row)]) for mean, row in zip(self.mean, factor, strict=True)]

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        fixed = self._fixed()
        if fixed and fixed.sds:
            return self._apart(fixed.sds).marginal_log_density(values, missing)
        if fixed and find_symbolic(missing) is None and not any(map(np.ndim, missing)):
            kept = [k for k, absent in enumerate(missing) if not absent]
            return fixed.among(kept).log_density([values[k] for k in kept], [self.mean[k] for k in kept])
        return self._density_by_components(values, missing)

    def _density_by_components(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        factor = self._marginal_factor(missing)
        z: list[Value] = []
        z_sizes: list[Value] = []
        constant = off_support = reach = 0.0
        for i, (value, mean, absent) in enumerate(zip(values, self.mean, missing, strict=True)):
            *earlier, sd = factor.rows[i]
            residual, size = value - mean - dot(earlier, z), abs(value) + abs(mean)
            unused = apply("logical_or", absent, sd == 0)
            if not (isinstance(sd, float) and sd > 0):
                # A fixed component inherits the rounding of those that fix it, and of the covariance.
                inherited = 1e-13 * dot(map(abs, earlier), z_sizes)
                slack = 1e-9 * size + inherited + sqrt(factor.rounding * self.covariance[i][i])
                astray = (sd == 0) & (abs(residual) > slack)
                off_support = off_support + where(absent, 0.0, where(astray, -inf, 0.0))
            z.append(where(unused, 0.0, residual * divide(1.0, sd)))
            z_sizes.append(where(unused, 0.0, size * divide(1.0, sd)))
            constant = constant - where(unused, 0.0, LOG_ROOT_TWO_PI + log(sd))
            reach = reach + where(absent, 0.0, abs(mean))
        return where(reach == inf, -inf, constant - 0.5 * dot(z, z) + off_support)

    def channel_terms(self, values: Sequence[Value], missing: Sequence[Value]) -> list[Value] | None:
        matrix = self.covariance
        if fixed := self._fixed():
            return self._apart(fixed.sds).channel_terms(values, missing) if fixed.sds else None
        if not all(is_constant(item, 0) for i, row in enumerate(matrix) for item in row[:i]):
            return None
        return self._apart(sqrt(row[i]) for i, row in enumerate(matrix)).channel_terms(values, missing)

    def requirements(self) -> Iterable[Requirement]:
        yield from (finite(f"mean[{i}]", mean) for i, mean in enumerate(self.mean))
        if fixed := self._fixed():
            yield Requirement(not fixed.problem, fixed.problem or "covariance is valid")
            return
        matrix = self.covariance
        for i, row in enumerate(matrix):
            for j in range(i):
                if row[j] is not matrix[j][i]:
                    close = abs(row[j] - matrix[j][i]) <= _symmetry_slack(row[i], matrix[j][j])
                    yield Requirement(close, f"covariance is not symmetric at [{i}][{j}]")
        yield Requirement(_factorised(matrix).semidefinite, "covariance is not positive semidefinite")

    def density_requirements(self) -> Iterable[Requirement]:
        return or_infinite(self.requirements(), *(f"mean[{i}]" for i in range(self.size)))

    def gaussian(self) -> Gaussian:
        return self.mean, self.covariance

    def _marginal_factor(self, missing: Sequence[Value]) -> "_Factor":
        whole = _factorised(self.covariance)
        if all(is_constant(absent, 0) for absent in missing):
            return whole
        # A missing component is cut loose from the others, which leaves them their marginal law.
        loosened = [
            [
                item if i == j else where(apply("logical_or", missing[i], missing[j]), 0.0, item)
                for j, item in enumerate(row)
            ]
            for i, row in enumerate(self.covariance)
        ]
        return _cholesky(loosened, whole.rounding)


class LargeNormal(MultivariateNormal):
    """What `MultivariateNormal` gives for many components. One number stands for the whole covariance."""

    __slots__ = ("_matrices",)
    label = "MultivariateNormal"

    def __init__(self, mean: Value, covariance: Value) -> None:
        self.mean, matrix = nested(mean), np.asarray(covariance)
        if any(isinstance(item, tuple) for item in self.mean):
            raise TypeError("MultivariateNormal's mean must be a vector")
        if matrix.shape != (self.size, self.size):
            raise TypeError(
                f"MultivariateNormal's covariance must be {self.size} by {self.size}, like its mean"
            )
        if find_symbolic(matrix) is not None:
            raise TypeError(
                f"a covariance of more than {LARGEST_WRITTEN_OUT} components must be constant; "
                "for independent components, write Normal(means, sds)"
            )
        self._matrices = fixed_covariance(matrix)
        self.fingerprint = self._matrices.fingerprint

    def __getattr__(self, name: str) -> np.ndarray:
        if name != "covariance":
            raise AttributeError(name)
        return self._matrices.matrix

    @property
    def is_dense(self) -> bool:
        return not self._matrices.sds

    def _fixed(self) -> FixedCovariance:
        return self._matrices

    def _density_by_components(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        """Which channels are missing is not known yet, and a graph can only serve all of them or none."""
        absent, whole = sum(missing), self._matrices.log_density(values, self.mean)
        return where(absent == self.size, 0.0, where(absent == 0, whole, nan))

    def gaussian(self) -> Gaussian:
        return self.mean, self._matrices.matrix.tolist()

    def mapped(self, change: Callable[[Value], Value]) -> Self:
        changed = copy.copy(self)
        changed.mean = tuple(map(change, self.mean))
        change(self.fingerprint)
        return changed

    def joined_with(self, condition: Value, other: Distribution, join: Callable[..., Any]) -> Distribution:
        if getattr(other, "fingerprint", None) != self.fingerprint:
            return Either(condition, self, other)
        return super().joined_with(condition, other, join)


def _symmetry_slack(a: Value, b: Value) -> Value:
    return 1e-8 * (abs(a) + abs(b)) + 1e-6 * sqrt(abs(a * b))


class _Factor(NamedTuple):
    """The rows of a lower Cholesky factor, and the share of a variance that was taken for zero."""

    rows: list[list[Value]]
    semidefinite: Value
    rounding: Value


def _factorised(matrix: Matrix) -> _Factor:
    constant = all(type(item) is float for row in matrix for item in row)
    return (_remembered if constant else _at_its_precision)(tuple(map(tuple, matrix)))


def _at_its_precision(matrix: Matrix) -> _Factor:
    fine = _cholesky(matrix, DOUBLE_ROUNDING)
    if is_constant(fine.semidefinite, 1) or all(
        is_constant(item, 0) for i, row in enumerate(matrix) for item in row[:i]
    ):
        return fine
    return _cholesky(matrix, where(fine.semidefinite, DOUBLE_ROUNDING, SINGLE_ROUNDING))


# Plain Python builds the same law again for every particle.
_remembered = lru_cache(32)(_at_its_precision)


def _cholesky(matrix: Matrix, rounding: Value) -> _Factor:
    factor: list[list[Value]] = []
    inverses: list[Value] = []
    conditions: list[Value] = []
    slack = maximum(rounding, 1e3 * DOUBLE_ROUNDING)
    for i, entries in enumerate(matrix):
        row: list[Value] = []
        for j, earlier in enumerate(factor):
            remainder = entries[j] - dot(row, earlier[:j])
            row.append(dot([remainder], [inverses[j]]))
            if not is_constant(remainder, 0):
                negligible = remainder * remainder <= slack * entries[i] * matrix[j][j]
                conditions.append((earlier[j] > 0) | negligible)
        variance = entries[i] - dot(row, row)
        conditions.append((variance >= -slack * entries[i]) & (variance < inf))
        free = variance > rounding * entries[i]
        factor.append([*row, where(free, sqrt(variance), 0.0)])
        inverses.append(where(free, divide(1.0, factor[-1][-1]), 0.0))
    return _Factor(factor, all_of(*conditions), rounding)
