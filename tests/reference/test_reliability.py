"""A pool that is wrong as a whole says so, and nothing is concluded from it."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy.special import softmax

import pfcore
from pfcore import analysis, exact_filter
from pfcore.distributions import Bernoulli, Dirac, Independent, Normal, Poisson, StudentT
from pfcore.models import LinearGaussian
from pfcore.report.console import closing_text
from pfcore.report.doubts import doubts

SMALL = {"method": "particle", "particles": 4096}


class Labelled(pfcore.Model):
    state_names = ("z", "c")

    def initial(self):
        return Independent(Normal(0.0, 1.0), Bernoulli(0.5))

    def transition(self, x, t):
        return Independent(Normal(0.5 * x[0], 1.0), Dirac(x[1]))

    def observation(self, x, t):
        return Independent(Normal(x[0] + 2 * x[1], 1.0), Normal(3 * x[1], 1.0))


class Walk(pfcore.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def step(self, x, t, rng):
        return x + 0.1 * rng.normal()

    def observation(self, x, t):
        return StudentT(4, x, 0.5)


class Switch(pfcore.Model):
    initially: float = 0.5

    def initial(self):
        return Bernoulli(self.initially)

    def transition(self, x, t):
        return Bernoulli(1e-9 + (1 - 2e-9) * x)

    def observation(self, x, t):
        return Normal(x, 1.0)


def labelled_record(change=12):
    label, z = np.arange(40) >= change, pfcore.simulate(LinearGaussian(transition_matrix=0.5), 40, 0)
    return np.c_[z.observation.values.ravel() + 2 * label, np.random.default_rng(0).normal(3.0 * label)]


def walk_record(shift=2.0):
    return pfcore.simulate(Walk(), 40, 0).observation.values.ravel() + shift * (np.arange(40) >= 20)


def two_kalman_filters(y):
    """The mean of z, and the log-likelihood up to the first row."""
    parts = [exact_filter(LinearGaussian(transition_matrix=0.5), y[:, 0] - 2 * c) for c in (0, 1)]
    terms = [part.log_predictive.values - (y[:, 1] - 3 * c) ** 2 / 2 for c, part in enumerate(parts)]
    return (softmax(np.cumsum(terms, axis=1), axis=0) * [part.expectation[:, 0] for part in parts]).sum(
        axis=0
    )


def ladder(model, y, functionals=None):
    runs = (pfcore.run_filter(model, y, n, 100, functionals=functionals) for n in (64, 256, 1024))
    return xr.concat(list(runs), xr.DataArray([64, 256, 1024], dims="n_particles", name="n_particles"))


def first_surprising_row(doubt):
    return int(re.search(r"most surprising are at rows? (\d+)", doubt)[1])


@pytest.fixture(scope="module")
def lost_label():
    y = labelled_record()
    return ladder(Labelled(), y, "z"), exact_filter(Labelled(), y, "z", reference=SMALL)


def test_a_pool_that_has_lost_a_label_gives_no_bound(lost_label):
    _, pool = lost_label
    assert np.sqrt(np.mean((pool.expectation[:, 0] - two_kalman_filters(labelled_record())) ** 2)) > 0.5
    assert (
        not pool.reliable and np.isinf(pool.error_bound).all() and np.isinf(pool.log_likelihood_error_bound)
    )
    assert "c has no spread left" in pool.doubt.item() and pool.doubt.item() in pool.method_reason
    assert first_surprising_row(pool.doubt.item()) in (12, 13, 14)


def test_a_label_that_the_record_settles_is_no_reason_for_doubt():
    y = labelled_record(change=40)
    pool = exact_filter(Labelled(), y, "z", reference=SMALL)
    assert pool.reliable and pool.doubt == ""
    assert (abs(pool.expectation[:, 0] - two_kalman_filters(y)) < 2 * pool.error_bound[:, 0]).all()


def test_nothing_is_concluded_from_an_unreliable_pool(lost_label):
    summary = analysis.summarise(*lost_label, target_errors=0.05)
    assert (summary.reason_code == "unreliable_reference").all() and (summary.verdict == "inconclusive").all()
    for name in ("particles_needed", "particles_needed_worst_time", "particles_for_likelihood"):
        assert summary[[name, f"{name}_low", f"{name}_high"]].isnull().all().to_array().all()
    assert analysis.particles_needed(summary, 0.1).particles_needed.isnull().all()
    np.testing.assert_array_equal(summary.surprise[0], lost_label[1].surprise)
    text = " ".join(closing_text(summary, "out").split())
    assert text.count("c has no spread left") == 1 and "no verdict and no N" in text
    assert not re.search("confirmed|needs N|RMS error|by the reference", text)


@pytest.mark.parametrize(
    ("model", "record", "functional", "error"),
    [(Labelled(), labelled_record, "z", 0.05), (Walk(), walk_record, "x", 0.1)],
)
def test_particles_for_names_no_count_from_an_unreliable_pool(model, record, functional, error):
    found = pfcore.particles_for(model, record(), error, functionals=[functional], budget="10s")
    assert found.n_particles is None and "unreliable" in repr(found) and "surprising" in repr(found)
    assert set(doubts(found.summary)) <= set(found.sentences)


def test_the_walk_is_trusted_without_its_shift_and_with_a_lone_outlier():
    y = walk_record(shift=0.0)
    assert exact_filter(Walk(), y, reference=SMALL).reliable
    y[25] += 200
    pool = exact_filter(Walk(), y, reference=SMALL)
    assert pool.reliable and pool.surprise.idxmax() == 26


def test_particles_for_shows_the_other_doubts_of_a_report():
    found = pfcore.particles_for(
        LinearGaussian(), [3.0, -1.0, 2.0], 0.01, parameters={"process_covariance": 9}
    )
    assert "has a bias in x that more particles do not remove" in repr(found)


def test_weak_evidence_that_turns_is_seen_by_forgetting():
    """No row is surprising, as each lies half a standard deviation from one state's mean."""
    y = np.random.default_rng(0).normal(np.r_[np.zeros(60), np.full(200, 0.75)])
    pool = exact_filter(Switch(), y, reference=SMALL)
    assert (exact_filter(Switch(), y).expectation - pool.expectation).max() > 0.9
    assert "skips the earlier rows" in pool.doubt.item()


def test_a_state_that_no_run_ever_reaches_is_seen_by_the_surprise():
    y = np.random.default_rng(0).normal(np.r_[np.zeros(20), np.full(20, 3.0)])
    pool = exact_filter(Switch(initially=0.0), y, reference=SMALL)
    assert (exact_filter(Switch(initially=0.0), y).expectation - pool.expectation).max() > 0.9
    assert "no spread left" in pool.doubt.item() and "uses no model" in pool.doubt.item()


def test_one_row_can_revive_a_state_that_no_run_holds():
    y = np.r_[np.zeros(20), 30.0, np.zeros(5)]
    assert exact_filter(Switch(initially=0.0), y).expectation.sel(time=21) > 0.99
    assert first_surprising_row(exact_filter(Switch(initially=0.0), y, reference=SMALL).doubt.item()) == 21


def test_an_outlier_beyond_every_particle_shows_in_several_signs():
    doubt = exact_filter(LinearGaussian(), [0.0, 0.5, 18.0, 0.0], reference=SMALL).doubt.item()
    assert "disagree on the likelihood" in doubt and "distinct ancestor" in doubt
    assert first_surprising_row(doubt) == 3


def test_a_long_record_that_fits_is_trusted():
    y = pfcore.simulate(LinearGaussian(), 1500, 0)
    assert exact_filter(LinearGaussian(), y, reference=SMALL | {"runs": 8}).reliable


def as_released(pool):
    """The pool as a release without the tests stored it."""
    bounds = {"error_bound": xr.full_like(pool.error_bound, 0.005), "log_likelihood_error_bound": 0.03}
    return pool.drop_vars(["reliable", "doubt", "surprise"]).assign(bounds)


def test_a_stored_pool_that_was_never_tested_is_not_trusted_blindly(lost_label):
    wrong = analysis.summarise(lost_label[0], as_released(lost_label[1]), target_errors=0.05)
    assert wrong.reference_reliable == 0 and wrong.particles_needed.isnull().all()
    y = labelled_record(change=40)
    runs, pool = ladder(Labelled(), y, "z"), as_released(exact_filter(Labelled(), y, "z", reference=SMALL))
    right = analysis.summarise(runs, pool, target_errors=0.05)
    assert right.reference_reliable == -1 and right.particles_needed.notnull().all()
    old = right.drop_vars(["reference_reliable", "reference_doubt", "surprise"])
    assert "did not test its pools" in doubts(right)[0] == doubts(old)[0]
    old["reference_log_likelihood_error_bound"][:] = np.inf
    assert analysis.particles_needed(old, 0.05).particles_needed.isnull().all()


@pytest.mark.parametrize("method", ["kalman", "grid", SMALL])
def test_surprise_marks_an_outlier_whatever_the_method_and_the_units(method):
    y = pfcore.simulate(LinearGaussian(), 12, 0).observation.values.ravel()
    y[4], y[8] = np.nan, y[7] + 7
    found = exact_filter(LinearGaussian(), y, reference=method).surprise
    assert found.idxmax() == 9 and found.isnull().values.tolist() == np.isnan(y).tolist()
    in_other_units = LinearGaussian(observation_matrix=100.0, observation_covariance=1e4)
    np.testing.assert_allclose(found, exact_filter(in_other_units, 100 * y).surprise, atol=0.5)


def test_rows_that_the_model_knows_to_be_noisy_are_not_surprising():
    class Outbreak(pfcore.Model):
        def initial(self):
            return Normal(0.0, 0.3)

        def transition(self, x, t):
            return Normal(0.0, 0.3)

        def observation(self, x, t):
            return Poisson(np.exp(x + 7 - ((t - 30) / 4) ** 2))

    pool = exact_filter(Outbreak(), pfcore.simulate(Outbreak(), 60, 0), reference=SMALL)
    assert pool.reliable and pool.surprise.max() < 5 < np.ptp(pool.log_predictive.values)
