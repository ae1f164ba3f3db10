import numpy as np
import pytest

from pfcore.analysis import compare_filters, error_moments


def test_shared_noise_cancels_from_the_ratio(synthetic):
    study = synthetic({"plain": lambda noise, n: noise, "better": lambda noise, n: 0.99 * noise}, ladder=[4])
    ratios = compare_filters(error_moments(*study)).sel(filter="better", baseline="plain").squeeze()
    for suffix in ("", "_low", "_high"):
        np.testing.assert_allclose(ratios[f"moment_ratio{suffix}"], 0.99 ** np.array([1, 2, 4]))
        np.testing.assert_allclose(ratios[f"sup_ratio{suffix}"], 0.99)


def test_the_interval_is_as_wide_as_the_correlation_allows(synthetic):
    other = np.random.default_rng(1).normal(size=(1000, 20, 1))
    errors = {"one": lambda noise, n: noise, "two": lambda noise, n: 0.8 * noise + 0.6 * other}
    ratios = compare_filters(error_moments(*synthetic(errors, ladder=[4], replications=1000), orders=2))
    pair, reverse = ratios.sel(filter="two", baseline="one"), ratios.sel(filter="one", baseline="two")
    low, high = pair["moment_ratio_low"].item(), pair["moment_ratio_high"].item()
    se = np.sqrt(4 * (1 - 0.8**2) / 20000)  # of the mean of Y^2 - X^2, for normals with correlation 0.8
    assert high - low == pytest.approx(2 * 1.96 * se, rel=0.15)  # its own standard error is 4%
    assert pair["moment_ratio"].item() == pytest.approx(1, abs=4 * se)
    assert reverse["moment_ratio_low"].item() == pytest.approx(1 / high)
