import numpy as np
import pytest
from scipy import stats

from pfcore.analysis import error_moments, predicted_constants
from pfcore.variables import Status


def test_moments_and_standard_errors_follow_their_definitions_across_blocks(synthetic):
    runs, reference = synthetic(ladder=[4], replications=5000, steps=40)
    found = error_moments(runs, reference, orders=[1, 2.5, 4]).squeeze()
    size = np.abs(runs["estimate"].values.squeeze() - 2)
    for order in (1, 2.5, 4):
        moment, scores = found.sel(order=order), (size**order).mean(axis=1)
        np.testing.assert_allclose(moment["error_moment"], scores.mean())
        np.testing.assert_allclose(moment["error_moment_se"], stats.sem(scores))
        np.testing.assert_allclose(moment["largest_share"], scores.max() / scores.sum())
        np.testing.assert_allclose(moment["error_moment_by_time"], (size**order).mean(axis=0))
        np.testing.assert_allclose(moment["error_moment_by_time_se"], stats.sem(size**order))
        # 1000 resamples give a standard deviation to 2.2%, and so do the 1000 groups that they draw from.
        assert moment["resampled_error_moment"].std() == pytest.approx(stats.sem(scores), rel=4 * 0.032)
    np.testing.assert_allclose(found["sup_error"], size.max(axis=1).mean())
    np.testing.assert_allclose(found["rms_error"], np.sqrt((size**2).mean()))
    np.testing.assert_allclose(found["relative_error"], size.mean() / 2)
    np.testing.assert_allclose(found["final_relative_error"], size[:, -1].mean() / 2)


def test_the_replication_is_the_unit_so_repeating_a_time_adds_no_precision(synthetic):
    runs, reference = synthetic(lambda noise, n: noise[:, :1], ladder=[4], steps=50)
    whole, first = error_moments(runs, reference), error_moments(runs.sel(time=[1]), reference)
    np.testing.assert_allclose(whole["error_moment_se"], first["error_moment_se"])


def test_normal_errors_have_the_predicted_moments_density_and_exceedances(synthetic):
    runs, reference = synthetic(lambda noise, n: 3 * noise / np.sqrt(n), ladder=[900], replications=2000)
    reference["asymptotic_variance"] *= 9
    found = error_moments(runs, reference, exceedances=[0.2, 5]).squeeze()
    predicted = predicted_constants(runs, reference)["predicted_constant"].squeeze()
    np.testing.assert_allclose(predicted, [3 * np.sqrt(2 / np.pi), 9, 3 * 81])
    assert (
        abs(found["error_moment"] - predicted / 30.0 ** found["order"]) < 4 * found["error_moment_se"]
    ).all()

    centres = found["scaled_error"].values
    noise = (runs["estimate"].values - 2) * 30 / 3
    counts, _ = np.histogram(noise, np.append(centres - 0.125, centres[-1] + 0.125))
    np.testing.assert_allclose(found["scaled_error_density"] / 4, counts / 40000, atol=1e-12)
    assert found["effective_particles"] == pytest.approx(100, rel=4 * np.sqrt(2 / 40000))

    common, never = found.sel(exceedance=0.2), found.sel(exceedance=5)
    chance = 2 * stats.norm.sf(2)
    se = np.sqrt(chance * (1 - chance) / 40000)
    assert common["exceedance_probability"] == pytest.approx(chance, abs=4 * se)
    width = common["exceedance_probability_high"] - common["exceedance_probability_low"]
    assert width == pytest.approx(2 * 1.96 * se, rel=0.1)
    # With no event the interval is not empty: it is Clopper and Pearson's for 2000 trials.
    assert never["exceedance_probability"] == never["exceedance_probability_low"] == 0
    assert never["exceedance_probability_high"] == pytest.approx(1 - 0.025 ** (1 / 2000))


def test_bias_is_told_from_variance(synthetic):
    errors = {"plain": lambda noise, n: noise, "off": lambda noise, n: noise + 0.5}
    found = error_moments(*synthetic(errors, ladder=[4], replications=100, steps=400)).squeeze()
    # The square of the mean error would be 1/100 too high, which is 14 standard errors for `plain`.
    assert (abs(found["squared_bias"] - [0, 0.25]) < 4 * found["squared_bias_se"]).all()
    assert found["squared_bias_se"][0] < 0.0015
    assert (abs(found["bias_share"] - [0, 0.2]) < 4 * found["bias_share_se"]).all()
    np.testing.assert_allclose(found["squared_bias"] + found["error_variance"], found["rms_error"] ** 2)


def test_a_track_is_lost_beyond_three_posterior_sd(synthetic):
    errors = np.zeros((10, 20, 1))
    errors[0, 3], errors[0, 4], errors[1, 5], errors[2, 0] = 4, -5, 2.9, -3.1
    found = error_moments(*synthetic(lambda noise, n: errors, ladder=[4], replications=10), orders=2)
    assert found["lost_tracks"].item() == pytest.approx(0.2)
    assert found["lost_share"].item() == pytest.approx(1 - 2.9**2 / (errors**2).sum())
    assert found["sup_lost_share"].item() == pytest.approx(8.1 / 11)


def test_collapsed_runs_are_counted_and_left_out(synthetic):
    runs, reference = synthetic(ladder=[4, 16], replications=10)
    survivors = error_moments(runs.isel(n_particles=[1], replication=slice(3, None)), reference)
    for rung, lost in ((0, slice(None)), (1, slice(3))):
        runs["status"][0, 0, rung, lost] = Status.COLLAPSED
        runs["estimate"][0, 0, rung, lost, 7:] = np.nan
    found = error_moments(runs, reference)
    assert found["collapsed"].values.ravel().tolist() == [10, 3]
    assert found["error_moment"].sel(n_particles=4).isnull().all()
    np.testing.assert_allclose(found["error_moment"].sel(n_particles=[16]), survivors["error_moment"])


def test_norm_is_the_euclidean_error_of_the_components_alone(synthetic):
    runs, reference = synthetic(ladder=[4], functionals=["x[0]", "x[0]**2", "x[ 1 ]"])
    found = error_moments(runs, reference, orders=[1, 2])
    errors = runs["estimate"].values[..., [0, 2]] - 2
    norm = found.sel(functional="norm").squeeze()
    assert found.attrs["norm_of"] == ["x[0]", "x[ 1 ]"]
    assert norm["error_moment"].sel(order=1) == pytest.approx(np.linalg.norm(errors, axis=-1).mean())
    predicted = predicted_constants(runs, reference)["predicted_constant"].sel(functional="norm")
    np.testing.assert_allclose(predicted.squeeze(), [np.nan, 2, np.nan])


def test_no_relative_error_is_taken_where_the_exact_value_is_zero(synthetic):
    runs, reference = synthetic(lambda noise, n: 0.5 + 0 * noise, ladder=[4])
    reference["expectation"][0, -1] = 0
    found = error_moments(runs, reference)
    assert found["relative_error"].item() == pytest.approx(0.25)
    assert np.isnan(found["final_relative_error"].item())
