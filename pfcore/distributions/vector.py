"""Laws of vectors."""

from collections.abc import Iterable, Sequence
from itertools import accumulate

from pfcore.compiler.tracing.arrays import dot
from pfcore.compiler.tracing.graph import Value, apply, is_constant
from pfcore.distributions.base import (
    Distribution,
    Gaussian,
    Noise,
    Requirement,
    finite,
    named_requirements,
    nested,
)
from pfcore.distributions.continuous import LOG_ROOT_TWO_PI
from pfcore.math import inf, where

_SINGULAR = 1e-12
"""A conditional variance below this share of the marginal one is rounding error on zero."""


class _VectorLaw(Distribution):
    is_vector = True
    scalar_parameters = False

    def log_density(self, value: Value) -> Value:
        return self.marginal_log_density(value, [False] * self.size)


class Independent(_VectorLaw):
    """Independent(Normal(...), Poisson(...)): the components of its parts, in order."""

    parts: tuple[Distribution, ...]

    def __init__(self, *parts: Distribution) -> None:
        self.parts = tuple(parts[0]) if len(parts) == 1 and isinstance(parts[0], Iterable) else parts
        if not self.parts or not all(isinstance(part, Distribution) for part in self.parts):
            raise TypeError("Independent takes one or more distributions")

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return all(part.discrete for part in self.parts)

    def _spans(self) -> list[tuple[Distribution, slice]]:
        ends = accumulate(part.size for part in self.parts)
        return [(part, slice(end - part.size, end)) for part, end in zip(self.parts, ends, strict=True)]

    def draw(self, noise: Noise) -> Value:
        return [value for part in self.parts for value in part.draw_components(noise)]

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        return sum(part.marginal_log_density(values[span], missing[span]) for part, span in self._spans())

    def requirements(self) -> Iterable[Requirement]:
        return [item for part in self.parts for item in named_requirements(part)]

    def gaussian(self) -> Gaussian | None:
        means: list[Value] = []
        rows: list[list[Value]] = []
        for part, span in self._spans():
            if (moments := part.gaussian()) is None:
                return None
            means += moments[0]
            rows += [[*[0.0] * span.start, *row, *[0.0] * (self.size - span.stop)] for row in moments[1]]
        return means, rows


class MultivariateNormal(_VectorLaw):
    """The covariance may be singular. The density is then that of the components that vary freely."""

    mean: Sequence[Value]
    covariance: Sequence[Sequence[Value]]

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
        factor, _ = _cholesky(self.covariance)
        z = [0.0 if is_constant(row[-1], 0) else noise.normal() for row in factor]
        return [mean + dot(row, z[: len(row)]) for mean, row in zip(self.mean, factor, strict=True)]

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        # A missing component is cut loose from the others, which leaves them their marginal law.
        loosened = [
            [
                item if i == j else where(apply("logical_or", missing[i], missing[j]), 0.0, item)
                for j, item in enumerate(row)
            ]
            for i, row in enumerate(self.covariance)
        ]
        z: list[Value] = []
        constant = off_support = 0.0
        for value, mean, absent, row in zip(values, self.mean, missing, _cholesky(loosened)[0], strict=True):
            *earlier, sd = row
            residual = value - mean - dot(earlier, z)
            unused = apply("logical_or", absent, sd == 0)
            z.append(where(unused, 0.0, residual * apply("divide", 1.0, sd)))
            constant = constant - where(unused, 0.0, LOG_ROOT_TWO_PI + apply("log", sd))
            astray = abs(residual) > 1e-9 * (abs(value) + abs(mean))
            off_support = off_support + where(absent, 0.0, where(sd == 0, where(astray, -inf, 0.0), 0.0))
        return constant - 0.5 * dot(z, z) + off_support

    def requirements(self) -> Iterable[Requirement]:
        yield from (finite(f"mean[{i}]", mean) for i, mean in enumerate(self.mean))
        matrix = self.covariance
        for i, row in enumerate(matrix):
            for j in range(i):
                if row[j] is not matrix[j][i]:
                    close = abs(row[j] - matrix[j][i]) <= 1e-8 * (abs(row[i]) + abs(matrix[j][j]))
                    yield Requirement(close, f"covariance is not symmetric at [{i}][{j}]")
        for holds in _cholesky(matrix)[1]:
            yield Requirement(holds, "covariance is not positive semidefinite")

    def gaussian(self) -> Gaussian:
        return self.mean, self.covariance


def _cholesky(matrix: Sequence[Sequence[Value]]) -> tuple[list[list[Value]], list[Value]]:
    """The rows of the lower factor, and the conditions for the matrix to be semidefinite."""
    factor: list[list[Value]] = []
    inverses: list[Value] = []
    conditions: list[Value] = []
    for i, entries in enumerate(matrix):
        row: list[Value] = []
        for j, earlier in enumerate(factor):
            remainder = entries[j] - dot(row, earlier[:j])
            row.append(dot([remainder], [inverses[j]]))
            if not is_constant(remainder, 0):
                negligible = remainder * remainder <= 1e3 * _SINGULAR * entries[i] * matrix[j][j]
                conditions.append(apply("logical_or", earlier[j] > 0, negligible))
        variance = entries[i] - dot(row, row)
        conditions.append((variance >= -1e3 * _SINGULAR * entries[i]) & (variance < inf))
        free = variance > _SINGULAR * entries[i]
        factor.append([*row, where(free, apply("sqrt", variance), 0.0)])
        inverses.append(where(free, apply("divide", 1.0, factor[-1][-1]), 0.0))
    return factor, conditions
