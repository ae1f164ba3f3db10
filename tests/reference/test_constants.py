"""The predicted constants of guided and auxiliary filters, and of the likelihood."""

import numpy as np
import pytest

import pfcore
from pfcore import exact_filter
from pfcore.distributions import Normal, StudentT
from pfcore.models import Growth, HiddenMarkov, LinearGaussian
from pfcore.variables.registry import WEIGHTS, for_weights

PROPOSALS = ["guided", "auxiliary"]
SINGULAR = LinearGaussian([[1, 1], [0, 1]], [[0.25, 0.5], [0.5, 1]], [[1, 0]], 1.0)


class Scaled(LinearGaussian):
    """The optimal proposal, with its sd times `factor`."""

    factor: float = 1.0

    def proposal(self, x, y, t):
        return Normal((0.9 * x + y) / 2, self.factor * 0.5**0.5)


class Leverage(Scaled):
    def observation(self, x, t, x_previous):
        return Normal(x - 0.4 * x_previous, 1.0)

    def lookahead(self, x, y, t):
        return -0.1 * (y - 0.5 * x) ** 2


def test_the_likelihood_constant_of_the_nile(nile):
    model = LinearGaussian(1.0, 1469.1, 1.0, 15099.0, 1000.0, 1e5)
    assert exact_filter(model, nile).likelihood_constant_terms.sum() == pytest.approx(158.09, abs=0.005)


@pytest.mark.parametrize(
    "model", [Scaled(), Scaled(factor=0.85), Leverage(factor=1.3)], ids=lambda m: m.factor
)
def test_the_closed_forms_equal_the_grids_sums(model, gappy):
    kalman, grid = (
        exact_filter(model, gappy[1:8], ["x", "x**2"], reference=name, proposals=PROPOSALS)
        for name in ("kalman", "grid")
    )
    for name in ("asymptotic_variance", "likelihood_constant_terms"):
        for weights in WEIGHTS:
            key = for_weights(name, weights)
            assert np.isfinite(kalman[key]).all()
            np.testing.assert_allclose(grid[key], kalman[key], rtol=1e-4, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("reference", ["kalman", "grid"])
@pytest.mark.parametrize("factor", [0.5, 0.7, 0.8])
def test_a_narrow_proposal_has_heavy_weights(reference, factor):
    result = exact_filter(Scaled(factor=factor), [1.0, np.nan, 0.0], reference=reference, proposals="guided")
    index = 1 / (1 - factor**2)
    np.testing.assert_allclose(result.guided_weight_tail_index, [index, np.inf, index], rtol=1e-3)
    assert np.isinf(result.guided_asymptotic_variance[[0, 2]]).all() == (index < 2)
    assert np.isinf(result.guided_likelihood_constant_terms[-1]) == (index < 2)
    assert (result.h1_holds, result.guided_h1_holds, result.guided_h1_time) == (1, 0, 1)
    assert np.isinf(result.weight_tail_index).all()


def test_bounded_weights_are_recognised():
    class Wide(LinearGaussian):
        def proposal(self, x, y, t):
            return StudentT(4, (0.9 * x + y) / 2, 0.7)

    for model in (Scaled(), Wide(), Growth(), SINGULAR):
        result = exact_filter(model, [1.0, 3.0], proposals=PROPOSALS)
        assert result.guided_h1_holds == result.h1_holds
        assert np.isinf(result.guided_weight_tail_index).all()
        assert np.isfinite(result.guided_asymptotic_variance).all()


@pytest.mark.parametrize(
    ("model", "weights"),
    [
        (SINGULAR, "guided"),
        (SINGULAR, "auxiliary"),
        (HiddenMarkov(sds=1.0), "auxiliary"),
        (Leverage(factor=1.3), "bootstrap"),
    ],
    ids=["singular, guided", "singular, auxiliary", "hmm", "previous state"],
)
def test_they_predict_real_runs(model, weights, gappy):
    y, n_particles, replications = gappy[1:7], 500, 3000
    exact = exact_filter(model, y, proposals=weights)
    runs = pfcore.run_filter(
        model, y, n_particles=n_particles, replications=replications, seed=0, proposal=weights
    )
    errors = (runs.estimate - exact.expectation) ** 2 / exact[for_weights("asymptotic_variance", weights)]
    constant = exact[for_weights("likelihood_constant_terms", weights)].sum()
    log_errors = (runs.log_likelihood - exact.log_predictive.sum()) ** 2 / constant
    for ratio in (errors.mean("time"), errors.isel(time=0), log_errors):
        standard_error = n_particles * ratio.std("replication") / np.sqrt(replications)
        assert (abs(n_particles * ratio.mean("replication") - 1) < 4 * standard_error).all()
        assert (standard_error < 0.03).all()
