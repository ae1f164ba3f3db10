"""Resampling schemes, as routines of one signature:

    scheme(n_from, n_to, weights, total, stream, scratch, parents) -> the number of offspring

A scheme writes each offspring's parent, and may overwrite `weights` and `scratch`. `total` is the sum of
the first `n_from` weights, and is positive. No particle of weight zero has offspring.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pfcore.compiler.llvm.routine import Routine

COMPILED_SCHEMES = {
    "multinomial": "independent",
    "stratified": "counting",
    "systematic": "counting",
    "residual": "independent",
    "tree": "counting",
    "deterministic": "counting",
    "branching": "counting",
    "ssp": "counting",
    "killing": "independent",
}
"""The module of each, which is imported only to run it. Any other scheme runs in NumPy."""


def scheme_routine(name: str) -> "Routine":
    return getattr(import_module(f"{__name__}.{COMPILED_SCHEMES[name]}"), name)
