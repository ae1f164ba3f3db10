import numpy as np
import pytest

from pfcore.analysis import check_conditions, predicted_constants


def study_with(synthetic, options, **settings):
    errors = dict.fromkeys(options, lambda noise, n: noise)
    runs, reference = synthetic(errors, ladder=[10, 100], replications=2, options=options, **settings)
    reference["log_predictive"][0, [4, 11]] = np.log([1e-3, 1e-4])
    return runs, reference


def test_h0_compares_each_threshold_with_the_exact_predictive_density(synthetic):
    options = {
        "none": {},
        "low": {"threshold": 9e-5},
        "middle": {"threshold": 5e-4},
        "high": {"threshold": 5e-3},
        "sum": {"threshold": 5e-3, "threshold_on": "sum"},
    }
    runs, reference = study_with(synthetic, options)
    found = check_conditions(runs, reference).squeeze()
    assert found["h0_holds"].values.tolist() == [-1, 1, 0, 0, 1]
    assert found["h0_time"].values.tolist() == [0, 0, 12, 5, 0]
    assert found["largest_threshold"] == pytest.approx(1e-4)
    assert found["largest_threshold_time"] == 12
    assert predicted_constants(runs, reference)["has_prediction"].values.tolist() == [[1, 1, 0, 0, 1]]


def test_a_missing_observation_cannot_break_h0(synthetic):
    runs, reference = study_with(synthetic, {"middle": {"threshold": 5e-4}})
    reference["observed"] = (reference["time"] != 12).expand_dims(record=[0])
    found = check_conditions(runs, reference).squeeze()
    assert (found["h0_holds"], found["largest_threshold_time"]) == (1, 5)


def test_h2_of_the_norm_is_that_of_its_worst_component(synthetic):
    runs, reference = study_with(synthetic, {"plain": {}}, functionals=["x[0]", "x[1]"])
    reference["h2_holds"] = ("record", "functional"), [[1, 0]]
    reference["h2_time"] = ("record", "functional"), [[0, 7]]
    found = check_conditions(runs, reference).squeeze()
    assert found["h2_holds"].values.tolist() == [1, 0, 0]
    assert found["h2_time"].values.tolist() == [0, 7, 7]
    assert found["h1_holds"] == -1


def test_the_constant_is_predicted_only_for_the_multinomial_bootstrap_filter(synthetic):
    options = {
        "plain": {"resampling": "multinomial", "mixing": 0, "ess_threshold": None},
        "systematic": {"resampling": "systematic"},
        "guided": {"proposal": "guided"},
        "adaptive": {"ess_threshold": 0.5},
        "wrong": {"parameters": {"process_covariance": 2}},
    }
    runs, reference = study_with(synthetic, options)
    predicted = predicted_constants(runs, reference, orders=2)["predicted_constant"]
    np.testing.assert_allclose(predicted.squeeze(), [1, np.nan, np.nan, np.nan, np.nan])
    assert not predicted_constants(runs, reference.drop_vars("asymptotic_variance"))["has_prediction"].any()
