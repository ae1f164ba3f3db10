"""The spread and the mean of the likelihood estimates, and what they mean for particle MCMC."""

from typing import Any

import numpy as np

from pfcore.analysis.statistics.sums import CentralMoments, ExponentialSums, Sample

FEWEST_CARRIERS = 5  # if fewer runs carry the mean likelihood, they say nothing of its standard error
ACCEPTANCE_RUNS = 4096  # the first replications, whose likelihoods are kept for the acceptance rate


def likelihood_sums(log_likelihood: np.ndarray, ok: np.ndarray, positions: np.ndarray) -> dict[str, Any]:
    kept = positions < ACCEPTANCE_RUNS
    return {
        "first_likelihoods": Sample(positions[kept], np.where(ok, log_likelihood, -np.inf)[kept]),
        "log_likelihood": CentralMoments.of(log_likelihood[ok]),
        "likelihood": ExponentialSums.of(log_likelihood[ok]),
    }


@np.errstate(all="ignore")
def acceptance_rate(log_likelihoods: np.ndarray) -> tuple[float, float]:
    """E min(w, w') / E w for independent likelihood estimates w and w', and its jackknife standard error.

    It is the rate at which a stationary pseudo-marginal chain accepts a fresh estimate at its own point.
    Unlike the variance of the log-likelihood, it hardly changes with a few runs that fall far below the rest.
    Both are NaN if so few runs carry the mean that the sample would overstate the rate.
    """
    n = len(log_likelihoods)
    w = np.sort(np.exp(log_likelihoods - log_likelihoods.max(initial=-np.inf)))
    total = w.sum()
    if n < 3 or not total**2 / (w @ w) > min(FEWEST_CARRIERS, n / 2):
        return np.nan, np.nan
    # For each run, the sum of its minima with all the others.
    minima = np.cumsum(w) - w + w * np.arange(n - 1, -1, -1)
    without_each = (minima.sum() - 2 * minima) / ((n - 2) * (total - w))
    return float(minima.sum() / ((n - 1) * total)), float(np.sqrt((n - 1) * without_each.var()))


def likelihood_results(sums: dict[str, Any], replications: int, exact: float) -> dict[str, Any]:
    """A collapsed run estimates the likelihood as zero. It counts in the mean, and its log has no moments."""
    logs, likelihood, n = sums["log_likelihood"], sums["likelihood"], np.float64(replications)
    total, squares = likelihood.sums
    found = {
        "log_mean_likelihood": likelihood.largest + np.log(total / n),
        "log_mean_likelihood_se": np.sqrt(np.maximum(n * squares / total**2 - 1, 0) / (n - 1)),
    }
    rate, se = acceptance_rate(sums["first_likelihoods"].values)
    found |= {"pseudo_marginal_acceptance": rate, "pseudo_marginal_acceptance_se": se}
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
