"""The prediction through a normal transition, which is most of the grid's work on most models."""

import numpy as np

from pfcore.distributions.terms import LOG_ROOT_TWO_PI
from pfcore.reference.chain.filtering import blocks

_NEGLIGIBLE = 45.0  # in the log, beside the largest term of a sum


def normal_mixture(log_masses: np.ndarray, mean: np.ndarray, sd: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The log-density at `to` of a mixture of normal laws. It is fastest if neighbours in `to` are near."""
    peak, scale = log_masses - np.log(sd) - LOG_ROOT_TWO_PI, np.sqrt(0.5) / sd
    groups = blocks(len(mean), len(to))
    starts = [group.start for group in groups]
    below, above = (extreme.reduceat(to, starts)[:, None] - mean for extreme in (np.minimum, np.maximum))
    # Over a block of targets, each term lies between its values at the farthest and the nearest point.
    least = peak - np.square(np.maximum(-below, above) * scale)
    most = peak - np.square(np.maximum(np.maximum(below, -above), 0.0) * scale)
    result = np.empty(len(to))
    for group, kept in zip(groups, most >= least.max(axis=1, keepdims=True) - _NEGLIGIBLE, strict=True):
        terms = to[group, None] - mean[kept]
        terms *= scale[kept]
        np.subtract(peak[kept], np.square(terms, out=terms), out=terms)
        top = terms.max(axis=1, initial=-1e308)
        terms -= top[:, None]
        result[group] = top + np.log(np.exp(np.maximum(terms, -700.0, out=terms), out=terms).sum(axis=1))
    return np.where(result > -1e307, result, -np.inf)
