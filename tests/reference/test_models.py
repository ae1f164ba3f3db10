"""The built-in models that come with the references."""

import numpy as np
import pytest
from scipy import stats

import pfcore
from pfcore.compiler.models.traced import trace_model
from pfcore.models import BearingsOnly, GrowthLaplace, GrowthUniform, HiddenMarkov, StochasticVolatility


@pytest.mark.parametrize("proposal", ["bootstrap", "guided", "auxiliary"])
@pytest.mark.parametrize(
    "model",
    [HiddenMarkov(), StochasticVolatility(sigma=0.6), GrowthLaplace(), GrowthUniform()],
    ids=lambda model: type(model).__name__,
)
def test_every_proposal_gives_an_unbiased_likelihood_and_the_exact_mean(model, proposal):
    y = pfcore.simulate(model, steps=6, seed=1).observation.values.copy()
    y[2] = np.nan
    exact = pfcore.exact_filter(model, y)
    runs = pfcore.run_filter(model, y, n_particles=1000, replications=300, seed=0, proposal=proposal)
    ratio = np.exp(runs.log_likelihood - exact.log_predictive.sum())
    # Weighted by the likelihood estimate, the error has mean zero at any N.
    for values in (ratio - 1, ratio * (runs.estimate - exact.expectation).isel(time=-1, functional=0)):
        assert abs(values.mean()) < 4 * values.std() / np.sqrt(300)


@pytest.mark.parametrize(
    "model", [HiddenMarkov(sds=0.3), StochasticVolatility(sigma=0.6)], ids=["hmm", "volatility"]
)
def test_the_proposal_evens_out_the_weights(model):
    y = pfcore.simulate(model, steps=50, seed=1)
    plain, guided = (
        pfcore.run_filter(model, y, n_particles=200, replications=20, seed=0, proposal=name).ess.mean("time")
        for name in ("bootstrap", "guided")
    )
    assert (guided - plain).mean() > 4 * (guided - plain).std() / np.sqrt(20)


@pytest.mark.parametrize(
    ("model", "noise"),
    [
        (GrowthLaplace, stats.laplace(scale=np.sqrt(2))),
        (GrowthUniform, stats.uniform(-np.sqrt(12), np.sqrt(48))),
    ],
)
def test_the_growth_noises_have_the_stated_variance(model, noise):
    law, y = trace_model(model(observation_variance=4)).at("observation", [10.0], 1), np.linspace(-5, 15, 41)
    assert noise.var() == pytest.approx(4)
    np.testing.assert_allclose(law.log_density(y), noise.logpdf(y - 5), 1e-12)


@pytest.mark.parametrize("sd", [0.05, 1.0])
def test_a_bearing_is_normal_on_the_circle(sd):
    y = np.linspace(-np.pi, np.pi, 41)
    law = trace_model(BearingsOnly(bearing_sd=sd)).at("observation", [-1.0, 0.01, 0.0, 0.0], 1)
    turns = stats.norm.pdf(y + 2 * np.pi * np.arange(-3, 4)[:, None], np.arctan2(0.01, -1), sd)
    np.testing.assert_allclose(np.exp(law.log_density(y)), turns.sum(axis=0), rtol=1e-9, atol=1e-8)


def test_a_target_is_followed_across_the_cut_at_pi():
    model = BearingsOnly(initial_mean=[-5, 1, 0, -0.2], initial_sd=[0.1, 0.1, 0.01, 0.01])
    record = pfcore.simulate(model, steps=12, seed=0)
    exact = pfcore.exact_filter(model, record)
    assert record.observation[0] > 2 > -2 > record.observation[-1]
    assert (abs(exact.expectation.values - record.state.values) < 4 * exact.posterior_sd.values).all()


@pytest.mark.parametrize(
    ("model", "parameters", "message"),
    [
        (HiddenMarkov, {"transition_matrix": [[0.5, 0.6], [0.5, 0.4]]}, "transition_matrix: each row must"),
        (HiddenMarkov, {"transition_matrix": [[0.5, 0.5]]}, "must be square"),
        (HiddenMarkov, {"initial_probabilities": [1.5, -0.5]}, "initial_probabilities: must hold"),
        (HiddenMarkov, {"means": [0, 1, 2]}, "means: must have 2 entries"),
        (HiddenMarkov, {"sds": [1, 0]}, "sds: must be positive"),
        (StochasticVolatility, {"persistence": 1}, "persistence: must lie"),
        (BearingsOnly, {"initial_mean": [1, 1]}, "initial_mean: must have 4"),
        (BearingsOnly, {"bearing_sd": 3}, "is in radians"),
    ],
)
def test_bad_parameters_are_named(model, parameters, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        model(**parameters)
