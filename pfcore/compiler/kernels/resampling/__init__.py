"""Resampling schemes, as routines of one signature:

    scheme(n_from, n_to, weights, total, stream, scratch, parents) -> the number of offspring

A scheme writes each offspring's parent, and may overwrite `weights` and `scratch`. `total` is the sum of
the first `n_from` weights, and is positive. No particle of weight zero has offspring.
"""

from pfcore.compiler.kernels.resampling import counting, independent

ROUTINES = {
    "multinomial": independent.multinomial,
    "stratified": counting.stratified,
    "systematic": counting.systematic,
    "residual": independent.residual,
    "tree": counting.tree,
    "deterministic": counting.deterministic,
    "branching": counting.branching,
}
