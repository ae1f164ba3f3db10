"""The regularised particle filter of Musso, Oudjane and Le Gland (2001)."""

from dataclasses import replace

import numpy as np

from pfcore.algorithms.particle.cloud import Cloud


def jittered(resampled: Cloud, weighted: Cloud, scale: float, rng: np.random.Generator) -> Cloud:
    """Add Normal(0, (scale h)^2 S) to each particle.

    S is the covariance of the weighted cloud, and h = (4 / (N (d + 2)))^(1 / (d + 4)) is Silverman's rule.
    """
    d, n = weighted.x.shape
    centred = weighted.x - np.einsum("ai,i->a", weighted.x, weighted.weights)[:, None]
    variances, axes = np.linalg.eigh(np.einsum("ai,bi,i->ab", centred, centred, weighted.weights))
    root = scale * (4 / (n * (d + 2))) ** (1 / (d + 4)) * axes * np.sqrt(np.maximum(variances, 0))
    root[np.ptp(weighted.x, axis=1) == 0] = 0  # a constant component stays exactly that
    return replace(
        resampled, x=resampled.x + np.einsum("ab,bi->ai", root, rng.standard_normal(resampled.x.shape))
    )
