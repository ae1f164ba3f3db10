"""The acceptance rate of a pseudo-marginal chain, and what the report says of a heavy lower tail."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

import pfcore
from pfcore import analysis
from pfcore.analysis.statistics.accumulator import acceptance_rate
from pfcore.models import LinearGaussian
from pfcore.report.answer import answer
from pfcore.report.doubts import doubts


def over_all_pairs(w):
    minima = np.minimum.outer(w, w)
    return (minima.sum() - w.sum()) / (len(w) - 1) / w.sum()


def test_the_rate_and_its_jackknife_are_those_of_all_pairs():
    logs = np.r_[np.random.default_rng(0).normal(size=40), -np.inf, -np.inf]
    w = np.exp(logs)
    left_out = [over_all_pairs(np.delete(w, run)) for run in range(len(w))]
    assert acceptance_rate(logs - 1e5) == pytest.approx((over_all_pairs(w), np.sqrt(41 * np.var(left_out))))


@pytest.mark.parametrize("variance", [0.01, 1.0, 3.283])
def test_a_normal_log_likelihood_has_the_known_rate_within_its_standard_error(variance):
    samples = np.random.default_rng(1).normal(0, np.sqrt(variance), (300, 2000))
    rates, errors = np.transpose([acceptance_rate(logs) for logs in samples])
    assert np.nanmean(abs(rates - 2 * ndtr(-np.sqrt(variance / 2))) < 1.96 * errors) > 0.85
    assert np.sqrt(np.nanmean(errors**2)) == pytest.approx(np.nanstd(rates), rel=0.25)


@pytest.mark.parametrize("logs", [[], [0.0], [-np.inf] * 5, np.arange(0.0, 500, 5)])
def test_no_rate_is_given_from_a_few_runs(logs):
    assert np.isnan(acceptance_rate(np.array(logs))).all()


def test_a_heavy_lower_tail_leaves_the_rate_alone_and_is_named():
    model, y = LinearGaussian(), [0.5, -1.0, 0.3, 1.2]
    rungs = [pfcore.run_filter(model, y, n, 1000).assign_coords(n_particles=n) for n in (2, 8, 32, 128)]
    runs, exact = xr.concat(rungs, "n_particles"), pfcore.exact_filter(model, y)
    plain = analysis.summarise(runs, exact)
    runs["log_likelihood"].loc[{"n_particles": 32, "replication": 0}] -= 130
    heavy = analysis.summarise(runs, exact)
    assert heavy.log_likelihood_variance.sel(n_particles=32) > 15
    xr.testing.assert_allclose(heavy.pseudo_marginal_acceptance, plain.pseudo_marginal_acceptance, atol=0.002)
    assert "not counting rare runs far below the rest" in answer(
        plain.assign_attrs(study={"goal": "likelihood"})
    )
    assert "heavy lower tail. At N = 32" in " ".join(doubts(heavy))
    assert "heavy lower tail" not in " ".join(doubts(plain))
