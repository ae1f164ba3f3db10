"""A pool's filter, size, settings and likelihood."""

import numpy as np
import pytest

import pfcore
from pfcore import PfcoreError, exact_filter
from pfcore.distributions import Dirac, Normal
from pfcore.models import LinearGaussian
from pfcore.reference.pool import pool_size
from pfcore.reference.pooling import PooledRuns, pooled_filter
from pfcore.study.datasets import make_records, make_reference, reference_size, reference_work
from pfcore.study.loading import load_study

SMALL = {"method": "particle", "particles": 2048, "runs": 16}


def study_of(model="linear_gaussian", **changes):
    records = {"simulate": 2, "steps": 3}
    return load_study(
        {"name": "s", "model": model, "records": records, "particles": [8], "replications": 2} | changes
    )


class Narrow(LinearGaussian):
    def proposal(self, x, y, t):
        return Normal((0.9 * x + y) / 2, 0.2)


@pytest.mark.parametrize(
    ("model", "best"), [(LinearGaussian(observation_covariance=0.01), "guided"), (Narrow(), "bootstrap")]
)
def test_a_pilot_picks_the_best_of_the_studys_proposals(model, best):
    y = [1.0, -1.5, 2.0, 0.0]
    pooled, exact = (exact_filter(model, y, reference=name, proposals="guided") for name in (SMALL, "kalman"))
    assert f"16 runs of the {best} particle filter, each with 2048" in pooled.method_reason
    assert (abs(pooled.expectation - exact.expectation) < pooled.error_bound).all()
    assert abs((pooled.log_predictive - exact.log_predictive).sum()) < pooled.log_likelihood_error_bound < 0.1


def test_the_likelihood_is_the_mean_of_the_runs_with_zero_for_a_collapse():
    log_predictive = np.array([[np.log(4), 0.0], [0.0, np.log(2)], [0.0, -np.inf]])
    result = pooled_filter(
        PooledRuns(np.ones((3, 2, 2)), log_predictive, np.array([True, True, False])), 10, ["x"]
    )
    np.testing.assert_allclose(np.exp(np.cumsum(result.log_predictive)), [2, 2])
    assert result.log_likelihood_error_bound == np.inf


def test_a_dear_model_gets_no_more_particles_than_the_ladder_needs():
    assert pool_size(64, lambda n: 1e-6 * n) == (16384, 32)
    assert pool_size(64, lambda n: 1e-2 * n) == (1024, 32)


def test_a_pool_stands_in_for_one_record_and_follows_the_ladder():
    class Sticky(pfcore.Model):
        def initial(self):
            return Dirac(0.0)

        def transition(self, x, t):
            return Dirac(x) if x > 6 else Normal(0.0, 2.0)

        def observation(self, x, t):
            return Normal(x, 0.3)

    study, taller = (study_of(Sticky(), particles=[top]) for top in (8, 4096))
    records = make_records(study)
    records.observation[:, :, 0] = [[0.0, 1.0, 0.0], [5.0, 1.0, 0.0]]
    reference = make_reference(study, records)
    assert (reference.method, reference.pooled.values.tolist()) == ("particle", [False, True])
    assert "A pool serves 1 of the 2 records" in reference.method_reason
    assert np.isnan(reference.asymptotic_variance).all(["time", "functional"]).values.tolist() == [
        False,
        True,
    ]
    assert reference_size(study) == reference_size(taller)
    assert reference_size(study, pooled=True) != reference_size(taller, pooled=True)


def test_a_model_on_arrays_gets_a_pool():
    class Arrays(pfcore.ArrayModel):
        def initial(self, n, rng):
            return rng.normal(size=n)

        def transition(self, x, t, rng):
            return rng.normal(0.9 * x)

        def log_likelihood(self, x, y, t):
            return -0.5 * (y - x) ** 2

    pooled, exact = (exact_filter(model, [1.0, np.nan, 2.0]) for model in (Arrays(), LinearGaussian()))
    assert pooled.method == "particle"
    assert (abs(pooled.expectation - exact.expectation) < pooled.error_bound).all()
    with pytest.raises(PfcoreError, match='"grid" does not apply to Arrays: it runs as Python'):
        exact_filter(Arrays(), [1.0], reference="grid")


def test_no_reference_stores_no_filter():
    study = study_of(reference="none")
    reference = make_reference(study, make_records(study))
    assert reference.method == "none"
    assert {"expectation", "log_predictive", "asymptotic_variance"}.isdisjoint(reference)
    assert reference.h1_holds.all()


def test_only_what_the_filters_need_is_computed():
    assert reference_work(study_of()).wanted == (("bootstrap",), False)
    filters = {"a": {"proposal": "auxiliary"}, "b": {"smoother": "paris"}}
    assert reference_work(study_of(filters=filters)).wanted == (("bootstrap", "auxiliary"), True)


@pytest.mark.parametrize(
    ("model", "reference", "message"),
    [
        ("growth", {"method": "grid", "runs": 8}, 'runs: applies to the "particle" method, not to "grid"'),
        ("growth", {"runs": 1}, "reference.runs"),
        ("growth", {"particle": 100}, 'did you mean "particles"'),
        ("bearings_only", {"proposal": "guided"}, r"reference: proposal.*def proposal"),
    ],
)
def test_bad_settings(model, reference, message):
    with pytest.raises(PfcoreError, match=message):
        study_of(model, reference=reference)
