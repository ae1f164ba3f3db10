"""Smoothers, single-run variances, jitter and the resampled estimate, on both backends."""

import numpy as np
import pytest

import pfcore
from pfcore.distributions import Normal
from pfcore.models import HiddenMarkov, LinearGaussian

MODEL = LinearGaussian()
SIGMAS = 4.5
backends = pytest.mark.parametrize("backend", ["numpy", "auto"])


def smoothed_means(y):
    """(t, s): E[x_s | y_1..t] for s <= t, by conditioning the joint normal law."""
    steps = np.arange(1, len(y) + 1)
    variances = 0.81**steps + (1 - 0.81**steps) / 0.19
    prior = 0.9 ** abs(steps[:, None] - steps) * variances[np.minimum.outer(steps, steps) - 1]
    means = np.zeros((len(y), len(y)))
    for t in steps:
        seen = np.flatnonzero(~np.isnan(y[:t]))
        means[t - 1, :t] = prior[:t, seen] @ np.linalg.solve(
            prior[np.ix_(seen, seen)] + np.eye(len(seen)), y[seen]
        )
    return means


def record(steps):
    y = pfcore.simulate(MODEL, steps).observation.values[:, 0]
    y[2] = np.nan
    return y


def distance(estimates, expected):
    return (abs(estimates.mean(axis=0) - expected) / estimates.std(axis=0) * np.sqrt(len(estimates))).max()


@backends
@pytest.mark.parametrize(
    "options",
    [
        {"smoother": "path"},
        {"smoother": "path", "move": 1, "ess_threshold": 0.6},
        {"smoother": "paris"},
        {"smoother": "paris", "proposal": "auxiliary", "ess_threshold": 0.7, "resampling": "systematic"},
        {"smoother": {"lag": 10}},
    ],
    ids=str,
)
def test_smoothers_are_centred_on_the_exact_sum(options, backend):
    y = record(6)
    sums = pfcore.run_filter(MODEL, y, 1500, 40, backend=backend, **options).estimate.values[..., 0]
    assert distance(sums, smoothed_means(y).sum(axis=1)) < SIGMAS
    assert distance(sums, smoothed_means(y).diagonal().cumsum()) > 3 * SIGMAS


@backends
@pytest.mark.parametrize("lag", [0, 1, 2])
def test_a_fixed_lag_stops_each_term_at_that_lag(lag, backend):
    y = record(6)
    means = smoothed_means(y)
    expected = [sum(means[min(s + lag, t), s] for s in range(t + 1)) for t in range(6)]
    sums = pfcore.run_filter(MODEL, y, 1500, 40, backend=backend, smoother={"lag": lag}).estimate.values[
        ..., 0
    ]
    assert distance(sums, expected) < SIGMAS


@backends
def test_paris_beats_the_path_on_a_long_record(backend):
    y = record(80)
    path, paris = (
        pfcore.run_filter(MODEL, y, 30, 50, backend=backend, smoother=name).estimate[:, -1].var()
        for name in ("path", "paris")
    )
    assert paris < path / 2


@backends
@pytest.mark.parametrize("variance", ["adaptive", "chan_lai", 8])
def test_a_run_knows_its_own_variance(variance, backend):
    y = record(8)
    runs = pfcore.run_filter(
        MODEL, y, 1000, 100, functionals=["x", "x**2"], backend=backend, variance=variance
    )
    predicted = pfcore.exact_filter(MODEL, y, ["x", "x**2"]).asymptotic_variance / 1000
    np.testing.assert_allclose(
        (runs.estimate_variance.mean("replication") / predicted).mean("time"), 1, rtol=0.1
    )


@backends
def test_the_lags_are_ordered_as_they_must_be(backend):
    def variance(kind):
        return pfcore.run_filter(MODEL, record(60), 20, 8, backend=backend, variance=kind).estimate_variance

    np.testing.assert_allclose(variance(60), variance("chan_lai"), atol=1e-12)
    assert (variance("adaptive") >= variance(0) - 1e-12).all() and (variance(0) > 0).all()
    assert variance("chan_lai")[:, -1].median() < 1e-20  # one family is left


@backends
def test_resampling_adds_the_posterior_variance(backend):
    y, n, count = [1.0], 50, 1500
    weighted, resampled = (
        pfcore.run_filter(MODEL, y, n, count, backend=backend, estimate=kind)
        for kind in ("weighted", "resampled")
    )
    np.testing.assert_allclose(weighted.log_likelihood, resampled.log_likelihood)
    added = n * (resampled.estimate - weighted.estimate).values.ravel() ** 2
    assert added.mean() == pytest.approx(1.81 / 2.81, abs=SIGMAS * added.std() / np.sqrt(count) + 1 / n)


class Still(pfcore.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(x, 0.0)

    def observation(self, x, t):
        return Normal(x, 1.0)


@backends
def test_jitter_has_the_rule_of_thumb_bandwidth(backend):
    runs = pfcore.run_filter(
        Still(), [0.0, np.nan], 2000, 30, functionals=["x**2"], backend=backend, jitter=3
    )
    growth = (runs.estimate[:, 1] / runs.estimate[:, 0]).values
    assert distance(growth, 1 + 9 * (4 / 6000) ** 0.4) < SIGMAS


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"variance": "adaptive", "resampling": "systematic"}, "multinomial resampling only"),
        (MODEL, {"variance": 3, "smoother": "path"}, "not of a smoothed sum"),
        (MODEL, {"smoother": "paris", "move": 1}, "a move has replaced"),
        (MODEL, {"variance": True}, "must be adaptive, chan_lai or a lag"),
        (MODEL, {"smoother": {"lag": -1}}, "must be path, paris or a lag"),
        (MODEL, {"threshold": [0.1]}, "lists 1 values, and the record has 2 steps"),
        (MODEL, {"threshold": [0.1, -1]}, "0 or more, for each step"),
        (HiddenMarkov(), {"jitter": 1}, "holds whole numbers"),
    ],
)
def test_combinations_without_theory_are_refused(model, options, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.run_filter(model, [0.5, 1.0], 8, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"jitter": 1},
        {"estimate": "resampled"},
        {"smoother": "path"},
        {"resampling": "killing"},
        {"ess_threshold": 0},
        {"algorithm": "enkf"},
        {"parameters": {"process_variance": 3}},
    ],
    ids=str,
)
def test_no_option_inherits_the_predicted_constant(options, desk):
    study = desk.mapping(filters={"plain": {"threshold": 1e-4, "variance": 2}, "other": options})
    assert [each.theory().has_predicted_variance for each in study.algorithms.values()] == [True, False]
