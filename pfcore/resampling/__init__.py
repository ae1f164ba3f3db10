"""Resampling schemes in plain NumPy. Particle i expects n W_i offspring, and none if its weight is zero."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np


class Scheme(NamedTuple):
    #: From weights that sum to 1, the number of offspring wanted and a generator, to each one's ancestor.
    draw: Callable[[np.ndarray, int, np.random.Generator], np.ndarray]
    #: Whether particle i has n W_i offspring on average, which keeps the likelihood estimate unbiased.
    unbiased: bool


def scheme(place: str, unbiased: bool = True) -> Scheme:
    return Scheme(resolve_name(f"{__name__}.{place}"), unbiased)


SCHEMES = {
    "multinomial": scheme("independent:multinomial"),
    "stratified": scheme("counting:stratified"),
    "systematic": scheme("counting:systematic"),
    "residual": scheme("independent:residual"),
    "tree": scheme("counting:tree"),
    "deterministic": scheme("counting:deterministic", unbiased=False),
    "branching": scheme("counting:branching"),
    "ssp": scheme("pivotal:ssp"),
    "killing": scheme("independent:killing"),
}
