"""The base class of distributions of vectors, and the product of independent distributions."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate
from math import inf
from typing import Any

import numpy as np

from pfcore.dispatch import Value, find_symbolic
from pfcore.distributions.base import (
    Distribution,
    Gaussian,
    Noise,
    Requirement,
    elements_of,
    named_requirements,
    shape_of,
)
from pfcore.distributions.terms import ScalarLaw, minimum
from pfcore.errors import PfcoreError
from pfcore.limits import MAX_DIMENSION

_MANY_PARTS = 16


class VectorLaw(Distribution):
    """A subclass defines `marginal_log_density`, so that some channels may be missing."""

    is_vector = True
    scalar_parameters = False

    def log_density(self, value: Value) -> Value:
        return self.marginal_log_density(value, [False] * self.size)

    def tail_index(self) -> Value:
        return inf


class Independent(VectorLaw):
    """A vector whose parts are independent.

    Parameters
    ----------
    *parts : Distribution
        Scalar or vector laws, whose components follow one another in this order.

    Examples
    --------
    >>> from pfcore.distributions import Normal, Poisson
    >>> round(Independent(Normal(0, 1), Poisson(3)).log_density([0.0, 2]), 4)
    -2.4149
    """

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
        if (terms := self._terms_at_once(values, missing)) is not None:
            return terms.sum()
        return sum(part.marginal_log_density(values[span], missing[span]) for part, span in self._spans())

    def _terms_at_once(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        """Compute the log-densities of many parts of one built-in kind with a single formula.

        This works only on symbols. Return None if it does not apply.
        """
        first, kinds = self.parts[0], set(map(type, self.parts))
        if len(self.parts) < _MANY_PARTS or len(kinds) > 1 or not isinstance(first, ScalarLaw):
            return None
        columns = [list(column) for column in zip(*(vars(part).values() for part in self.parts), strict=True)]
        columns = [list(values), list(missing), *columns]
        are_numbers = not any(isinstance(item, tuple | np.ndarray) for column in columns for item in column)
        if not (are_numbers and first.scalar_parameters) or (symbolic := find_symbolic(columns)) is None:
            return None

        def term(value: Value, absent: Value, *parameters: Value) -> Value:
            rest = iter(parameters)
            return first.mapped(lambda _: next(rest)).marginal_log_density([value], [absent])

        return symbolic.dispatch("lifted", (term, *columns))

    def channel_terms(self, values: Sequence[Value], missing: Sequence[Value]) -> list[Value] | None:
        found = [part.channel_terms(values[span], missing[span]) for part, span in self._spans()]
        return None if any(terms is None for terms in found) else [t for terms in found for t in terms or ()]

    def requirements(self) -> Iterable[Requirement]:
        return [item for part in self.parts for item in named_requirements(part)]

    def density_requirements(self) -> Iterable[Requirement]:
        return [item for part in self.parts for item in named_requirements(part, density_only=True)]

    def gaussian(self) -> Gaussian | None:
        return self._joined([part.gaussian() for part in self.parts])

    def moments(self) -> Gaussian | None:
        return self._joined([part.moments() for part in self.parts])

    def tail_index(self) -> Value:
        indices = [part.tail_index() for part in self.parts]
        return None if any(index is None for index in indices) else reduce(minimum, indices)

    def _joined(self, blocks: Sequence[Gaussian | None]) -> Gaussian | None:
        means: list[Value] = []
        rows: list[list[Value]] = []
        size = self.size
        for block, (_, span) in zip(blocks, self._spans(), strict=True):
            if block is None:
                return None
            means += block[0]
            rows += [[*[0.0] * span.start, *row, *[0.0] * (size - span.stop)] for row in block[1]]
        return means, rows


def in_components(result: Any) -> Any:
    """What a model's method returns, with a law whose arguments are arrays split into independent parts."""
    if isinstance(result, Independent):
        return Independent(*map(in_components, result.parts))
    if not isinstance(result, Distribution) or not (shape := shape_of(result)):
        return result
    name = type(result).__name__
    if len(shape) > 1 or not shape[0]:
        raise PfcoreError(f"{name} is given arrays of shape {shape}, but its components must form one vector")
    if shape[0] > MAX_DIMENSION:
        raise PfcoreError(f"{shape[0]} components; the limit on dimension is {MAX_DIMENSION}")
    parts = elements_of(result, shape)
    return Independent(*parts) if len(parts) > 1 else parts[0]
