"""The multivariate normal law, whose covariance may be singular."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import inf
from typing import NamedTuple, TypeAlias

from pfcore.dispatch import Value, apply, dot, is_constant
from pfcore.distributions.base import (
    Gaussian,
    Noise,
    Requirement,
    finite,
    nested,
)
from pfcore.distributions.continuous import Normal
from pfcore.distributions.scalar import or_infinite
from pfcore.distributions.terms import (
    LOG_ROOT_TWO_PI,
    all_of,
    divide,
    log,
    maximum,
    sqrt,
)
from pfcore.distributions.vector import Independent, VectorLaw
from pfcore.math import where

Matrix: TypeAlias = Sequence[Sequence[Value]]

DOUBLE_ROUNDING = 1e-12
"""A conditional variance below this share of the marginal one is rounding error on zero."""
SINGLE_ROUNDING = 1e-5
"""The same for a matrix that is not semidefinite at that precision, as one held in float32 is not."""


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

    def draw(self, noise: Noise) -> Value:
        factor = _factorised(self.covariance).rows
        z = [0.0 if is_constant(row[-1], 0) else noise.normal() for row in factor]
        return [mean + dot(row, z[: len(row)]) for mean, row in zip(self.mean, factor, strict=True)]

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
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
        if not all(is_constant(item, 0) for i, row in enumerate(matrix) for item in row[:i]):
            return None
        parts = (Normal(mean, sqrt(matrix[i][i])) for i, mean in enumerate(self.mean))
        return Independent(*parts).channel_terms(values, missing)

    def requirements(self) -> Iterable[Requirement]:
        yield from (finite(f"mean[{i}]", mean) for i, mean in enumerate(self.mean))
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
