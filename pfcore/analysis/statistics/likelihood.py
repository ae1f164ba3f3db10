"""The spread and the mean of the likelihood estimates."""

from typing import Any

import numpy as np

from pfcore.analysis.statistics.sums import CentralMoments, ExponentialSums

FEWEST_CARRIERS = 5  # if fewer runs carry the mean likelihood, they say nothing of its standard error


def likelihood_sums(log_likelihood: np.ndarray, ok: np.ndarray) -> dict[str, Any]:
    return {
        "log_likelihood": CentralMoments.of(log_likelihood[ok]),
        "likelihood": ExponentialSums.of(log_likelihood[ok]),
    }


def likelihood_results(sums: dict[str, Any], replications: int, exact: float) -> dict[str, Any]:
    """A collapsed run estimates the likelihood as zero. It counts in the mean, and its log has no moments."""
    logs, likelihood, n = sums["log_likelihood"], sums["likelihood"], np.float64(replications)
    total, squares = likelihood.sums
    found = {
        "log_mean_likelihood": likelihood.largest + np.log(total / n),
        "log_mean_likelihood_se": np.sqrt(np.maximum(n * squares / total**2 - 1, 0) / (n - 1)),
    }
    if not total**2 / squares > min(FEWEST_CARRIERS, n / 2):
        found["log_mean_likelihood_se"] = np.nan
    if logs.sums[0] < n:
        return found
    variance = logs.sums[2] / (n - 1)
    excess = logs.sums[4] / n - variance**2 * (n - 3) / (n - 1)
    return found | {
        "log_likelihood_variance": variance,
        "log_likelihood_variance_se": np.sqrt(excess / n),
        "log_likelihood_bias": logs.mean - exact,
        "log_likelihood_bias_se": np.sqrt(variance / n) if np.isfinite(exact) else np.nan,
    }
