"""Exact moments of polynomials under normal laws. Coefficients may be arrays, one entry for each law."""

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from pfcore.compiler.formulas.functionals import Functional

Terms: TypeAlias = dict[tuple[int, ...], Any]
"""The coefficient of each monomial, keyed by its factors' components: (0, 0, 2) is x[0]**2 * x[2]."""

_MAX_TERMS = 300
_MAX_DEGREE = 16


def terms_of(functional: Functional) -> Terms | None:
    """The functional's monomials, unless it is no polynomial or is too long to square."""
    polynomial = functional.polynomial()
    if polynomial is None or max(map(sum, polynomial)) > _MAX_DEGREE:
        return None
    if sum(math.prod(power + 1 for power in powers) for powers in polynomial) > _MAX_TERMS:
        return None
    return {
        tuple(index for index, power in enumerate(powers) for _ in range(power)): coefficient
        for powers, coefficient in polynomial.items()
    }


def shifted(terms: Terms, centre: np.ndarray) -> Terms:
    """The polynomial in x - centre. The last axis of `centre` is the component."""
    result: Terms = defaultdict(float)
    for factors, coefficient in terms.items():
        powers = {index: factors.count(index) for index in factors}
        for kept in product(*(range(power + 1) for power in powers.values())):
            key, value = (), coefficient  # type: tuple[tuple[int, ...], Any]
            for (index, power), count in zip(powers.items(), kept, strict=True):
                key += (index,) * count
                value = value * math.comb(power, count) * centre[..., index] ** (power - count)
            result[key] = result[key] + value
    return dict(result)


def central_moments(covariance: Callable[[int, int], Any]) -> Callable[[tuple[int, ...]], Any]:
    """The mean of a product of centred normal components, by Isserlis' recursion."""
    known: Terms = {(): 1.0}

    def moment(factors: tuple[int, ...]) -> Any:
        if len(factors) % 2:
            return 0.0
        if factors not in known:
            first, *rest = factors
            known[factors] = sum(
                rest.count(other) * covariance(first, other) * moment((*rest[:place], *rest[place + 1 :]))
                for other, place in {other: rest.index(other) for other in rest}.items()
            )
        return known[factors]

    return moment


def mean_of(terms: Terms, covariance: np.ndarray) -> Any:
    """E f(Z), for centred normal Z."""
    moment = central_moments(lambda i, j: covariance[..., i, j])
    return sum(coefficient * moment(factors) for factors, coefficient in terms.items())


def mean_product(terms: Terms, covariance: np.ndarray, shared: np.ndarray) -> Any:
    """E f(Z) f(Z'), for centred normal Z and Z' with one covariance, and `shared` between them."""
    size = covariance.shape[-1]
    moment = central_moments(
        lambda i, j: (covariance if (i < size) == (j < size) else shared)[..., i % size, j % size]
    )
    return sum(
        a * b * moment((*first, *(size + index for index in second)))
        for (first, a), (second, b) in product(terms.items(), repeat=2)
        if (len(first) + len(second)) % 2 == 0
    )


def less(terms: Terms, constant: Any) -> Terms:
    return terms | {(): terms.get((), 0.0) - constant}
