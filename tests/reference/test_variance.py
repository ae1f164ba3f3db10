"""The backward sweep: its cost, and its prediction against real runs of the bootstrap filter."""

import numpy as np
import pytest

import pfcore
from pfcore.models import HiddenMarkov, LinearGaussian
from pfcore.reference import result as sweep

WITH_A_STATIC_COMPONENT = LinearGaussian([[0.5, 1], [0, 1]], [[1, 0], [0, 0]], [[1, 0]], 1.0)


def count_terms(steps, decay):
    counted = []

    def terms(s, times, sums):
        counted.append(len(times))
        return sums[0]

    variance = sweep.sweep_backwards(
        (steps, 1), lambda s: (np.ones((1, 1)),), terms, lambda s, sums: (decay * sums[0],)
    )
    return variance[:, 0], sum(counted)


def test_the_cost_is_linear_for_a_filter_that_forgets():
    variance, cost = count_terms(2000, 0.5)
    np.testing.assert_allclose(variance, 2 - 0.5 ** np.arange(2000), 1e-13)
    assert cost < 50 * 2000  # 0.5**47 is below the cut


def test_a_filter_that_never_forgets_is_exact_up_to_the_longest_lag(monkeypatch):
    monkeypatch.setattr(sweep, "MAX_LAG", 20)
    variance, cost = count_terms(2000, 1.0)
    np.testing.assert_array_equal(variance[:20], np.arange(1, 21))
    assert np.isnan(variance[20:]).all()
    assert cost < 2 * 21**2


def test_the_closed_form_equals_the_grids_sweep(gappy):
    functionals = ["x", "x**2", "x**3 - x"]
    kalman, grid = (
        pfcore.exact_filter(LinearGaussian(), gappy, functionals, reference=name)
        for name in ("kalman", "grid")
    )
    np.testing.assert_allclose(kalman.asymptotic_variance, grid.asymptotic_variance, 1e-9)


def test_it_is_unknown_for_a_vector_state_and_no_polynomial(gappy):
    result = pfcore.exact_filter(WITH_A_STATIC_COMPONENT, gappy, ["x[0]", "tanh(x[0])"])
    np.testing.assert_array_equal(np.isnan(result.asymptotic_variance), [[False, True]] * len(gappy))


@pytest.mark.parametrize(
    ("model", "functionals"),
    [
        (WITH_A_STATIC_COMPONENT, ["x[1]", "x[0] * x[1]"]),
        (LinearGaussian(), ["x", "x > 0"]),
        (HiddenMarkov(sds=1.0), ["x"]),
    ],
    ids=["kalman", "indicator", "hmm"],
)
def test_it_predicts_the_bootstrap_filters_error(model, functionals, gappy):
    n_particles, replications = 2000, 2000
    exact = pfcore.exact_filter(model, gappy, functionals)
    runs = pfcore.run_filter(
        model, gappy, n_particles=n_particles, replications=replications, seed=0, functionals=functionals
    )
    ratio = (n_particles * (runs.estimate - exact.expectation) ** 2 / exact.asymptotic_variance).mean("time")
    standard_error = ratio.std("replication") / np.sqrt(replications)
    assert (abs(ratio.mean("replication") - 1) < 4 * standard_error).all()
    assert (standard_error < 0.03).all()
