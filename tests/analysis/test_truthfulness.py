"""Figures that would be untrue are withheld, and the cause is named."""

import numpy as np
import pytest
import xarray as xr

from pfcore.analysis import predicted_constants, summarise
from pfcore.theory import Theory


def outcomes(summary):
    return summary["reason_code"].values.ravel().tolist()


def at_time_5(reference, index):
    return xr.where(reference["time"] == 5, index, np.inf * reference["expectation"]).transpose("record", ...)


def described(**theory):
    return {"algorithms": {"plain": {"backend": "numpy", "theory": Theory(**theory).as_json()}}}


def test_a_moment_from_the_tail_index_up_has_no_slope_and_no_constant(synthetic):
    runs, reference = synthetic(moments=[2, 3, 4])
    reference["error_tail_index"] = at_time_5(reference, 3)
    found = summarise(runs, reference).squeeze()
    assert outcomes(found) == ["within_band", "infinite_moment", "infinite_moment"]
    for name in ("slope", "constant", "predicted_constant"):
        assert found[name].notnull().values.tolist() == [True, False, False]
    assert "t = 5" in found["reason"].values[-1]


def test_an_infinite_moment_is_suspected_from_the_runs_alone(synthetic):
    """Every N has the same draws, so the slope is the theory's, and only the tail can hold a verdict back."""
    draws = np.random.default_rng(0).standard_t(3, (2000, 2, 1))
    study = synthetic(lambda z, n: draws / n**0.5, ladder=4 ** np.arange(5, 16), replications=2000, steps=2)
    found = summarise(*study, orders=[1, 4])
    assert outcomes(found) == ["within_band", "heavy_tail"]


@pytest.mark.parametrize(("index", "spoilt"), [(1.9, [1, 2, 4]), (2.8, [4]), (3.5, [])])
def test_heavy_weights_spoil_the_orders_that_they_rule(synthetic, index, spoilt):
    runs, reference = synthetic(options={"plain": {"proposal": "guided"}})
    reference["guided_weight_tail_index"] = at_time_5(reference, index).isel(functional=0, drop=True)
    reference["guided_asymptotic_variance"] = reference["asymptotic_variance"] / 2
    found = summarise(runs, reference).squeeze()
    heavy = found["reason_code"] == "heavy_weights"
    assert found["order"][heavy].values.tolist() == spoilt
    assert found["advised_replications"].isnull().all()
    np.testing.assert_allclose(found["predicted_constant"], np.where(heavy, np.inf, [np.pi**-0.5, 0.5, 0.75]))


@pytest.mark.parametrize("outside", [0, 1])
def test_an_event_that_no_particle_reaches_is_no_bias(synthetic, outside):
    runs, reference = synthetic(lambda noise, n: 0 * noise + outside - 2)
    reference["expectation"][:] = abs(outside - 2e-12)
    reference["posterior_sd"][:] = np.sqrt(2e-12)
    found = summarise(runs, reference)
    assert set(outcomes(found)) == {"too_rare"}
    assert found["bias_floor"].isnull().all()
    assert found["particles_needed"].isnull().all()


def test_a_named_floor_is_never_confirmed(synthetic):
    found = summarise(*synthetic(lambda noise, n: noise / n**0.5 + 1 / 384, replications=1000), orders=2)
    assert found["bias_share"].values.ravel()[-1] == pytest.approx(0.1, abs=0.02)
    assert found["bias_floor"].notnull().all()
    assert (found["verdict"].item(), *outcomes(found)) == ("inconclusive", "bias")


def test_no_count_is_extrapolated_at_a_rate_that_was_not_measured(synthetic):
    found = summarise(*synthetic(lambda noise, n: noise / n**0.3), target_errors=[1, 1e-3]).squeeze()
    assert found["particles_needed_basis"].values.tolist() == ["at_most", "more_than"]
    np.testing.assert_array_equal(found["particles_needed"], [64, np.nan])
    np.testing.assert_array_equal(found["particles_needed_low"], [1, 16384])


def test_the_worst_time_has_a_count_of_its_own(synthetic):
    scale = np.where(np.arange(20) == 7, 4, 1)[:, None]
    study = synthetic(lambda noise, n: noise * scale / n**0.5, replications=1000)
    found = summarise(*study, target_errors=0.05)
    assert found["particles_needed_worst_time"].item() == pytest.approx(6400, rel=4 * np.sqrt(2 / 1000))
    assert found["particles_needed"].item() == pytest.approx(700, rel=4 * np.sqrt(2 / 1000))


def test_a_smoother_is_measured_against_the_smoothed_sum(synthetic):
    runs, reference = synthetic(**described(target="smoothed_sum"))
    reference["smoothed_sum"] = reference["expectation"]
    reference["expectation"] = reference["expectation"] + 1
    found = summarise(runs, reference, orders=2)
    assert outcomes(found) == ["within_band"]
    assert found["predicted_constant"].isnull().all()


def test_named_states_make_the_norm(synthetic):
    runs, reference = synthetic(functionals=["S", "S + I", "I"], state_names=["S", "I"])
    predicted = predicted_constants(runs, reference, orders=2)["predicted_constant"]
    assert predicted.sel(functional="norm").item() == pytest.approx(2)


def likelihood_study(synthetic, variance, shift=0, **settings):
    runs, reference = synthetic(replications=800, steps=2, **settings)
    variances = variance(runs["n_particles"].values[:, None])
    noise = np.random.default_rng(0).standard_normal(runs["status"].shape)
    runs["log_likelihood"][:] = shift - 2 - variances / 2 + noise * np.sqrt(variances)
    return summarise(runs, reference, orders=2, target_likelihood_variances=1).squeeze()


@pytest.mark.parametrize(
    ("variance", "basis", "count"),
    [
        (lambda n: 500 / n, "measured", 500),
        (lambda n: 50000 / n, "extrapolated", 50000),
        (lambda n: 5 / n, "at_most", 64),
        (lambda n: (30000 / n) ** 2, "more_than", np.nan),
    ],
)
def test_the_count_for_a_likelihood_variance(synthetic, variance, basis, count):
    found = likelihood_study(synthetic, variance)
    assert found["particles_for_likelihood_basis"] == basis
    np.testing.assert_allclose(found["particles_for_likelihood"], count, rtol=4 * np.sqrt(2 / 800))


def test_a_sharp_bend_between_two_counts_makes_the_answer_rough_and_widens_its_interval(synthetic):
    found = likelihood_study(synthetic, lambda n: 200 / n + (336 / n) ** 4, ladder=[64, 1024, 4096])
    assert found["particles_for_likelihood_basis"] == "rough"
    assert found["particles_for_likelihood_low"] < 400 < found["particles_for_likelihood_high"]


@pytest.mark.parametrize(("theory", "shift"), [({"likelihood": "biased"}, 0), ({}, 0.2)])
def test_a_biased_likelihood_gets_no_count(synthetic, theory, shift):
    found = likelihood_study(synthetic, lambda n: 500 / n, shift, **described(**theory))
    assert found["particles_for_likelihood_basis"] == "biased"
    assert found["particles_for_likelihood"].isnull()
