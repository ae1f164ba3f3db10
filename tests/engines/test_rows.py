"""Kernels that read a record's times and covariates, on models whose likelihoods are known."""

import math

import numpy as np
import pytest
from scipy import stats

import pfcore
from pfcore.distributions import Independent, MultivariateNormal, Normal, Poisson

TIMES, PUSH = np.array([0.4, 2.0, 2.3, 4.5, 4.9]), np.array([1.0, -2.0, 3.0, 0.5, -1.5])
Y = np.array([0.7, -1.5, np.nan, 1.0, -2.0])


def assert_likelihood(expected, model, y, n=200, count=300, **options):
    runs = pfcore.run_filter(model, y, n, count, backend="compiled", **options)
    ratio = np.exp(runs.log_likelihood.values - expected)
    assert abs(ratio.mean() - 1) < 4.5 * stats.sem(ratio) < 0.15
    return runs


class Pushed(pfcore.Model):
    """An Ornstein-Uhlenbeck process with a covariate, whose observation sees the last state too."""

    observe_initial = False

    def initial(self):
        return Normal(0.5, 1)

    def transition(self, x, t, dt, u):
        return Normal(math.exp(-dt / 2) * x + u["push"] + 0.1 * t, math.sqrt(1 - math.exp(-dt)))

    def observation(self, x, t, time, x_previous):
        return Normal(x - (0.5 * x_previous if t > 0 else 0) + 0.1 * time, 1)

    def proposal(self, x, y, t, dt, u):
        return Normal(0.7 * (math.exp(-dt / 2) * x + u["push"]) + 0.3 * y, 1)

    def lookahead(self, x, y, t, u):
        return -0.1 * (y - u["push"]) ** 2 + 0.3 * u["push"] * math.tanh(x)


class PushedFromTheFirstRow(Pushed):
    observe_initial = True


def exact(observe_initial):
    """Each state is its mean plus a combination of independent normals."""
    units, means, loadings = np.eye(len(Y) + 1), [], []
    mean, loading = 0.5, units[0]
    for row, dt in enumerate(np.diff(TIMES, prepend=0)):
        t, before = row - observe_initial, (0, 0)
        if t >= 0:
            before, decay = (mean, loading), math.exp(-dt / 2)
            mean = decay * mean + PUSH[row] + 0.1 * t
            loading = decay * loading + math.sqrt(1 - decay**2) * units[row + 1]
        means.append(mean - 0.5 * before[0] + 0.1 * TIMES[row])
        loadings.append(loading - 0.5 * before[1])
    seen = ~np.isnan(Y)
    loadings = np.array(loadings)[seen]
    return stats.multivariate_normal.logpdf(Y[seen], np.array(means)[seen], loadings @ loadings.T + np.eye(4))


@pytest.mark.parametrize("model", [Pushed(), PushedFromTheFirstRow()], ids=["x_1", "x_0"])
@pytest.mark.parametrize("options", [{}, {"proposal": "auxiliary", "move": 1, "ess_threshold": 0.8}], ids=str)
def test_times_covariates_and_the_previous_state(model, options):
    record = {"times": TIMES, "covariates": {"push": PUSH}} | ({} if model.observe_initial else {"start": 0})
    assert_likelihood(exact(model.observe_initial), model, Y, **record, **options)


def test_each_step_has_its_own_threshold():
    runs = pfcore.run_filter(
        PushedFromTheFirstRow(),
        Y,
        20,
        covariates={"push": PUSH},
        threshold=[9, 0, 9, 1e-99, 9],
        max_redraws=3,
    )
    assert runs.redraws.values.tolist() == [[3, 0, 0, 0, 3]]


class Diffuse(pfcore.Model):
    def initial(self):
        return Normal(0, 1000)

    def transition(self, x, t):
        return Normal(x, 0.1)

    def observation(self, x, t):
        return Poisson(np.exp(x))


def test_a_rate_that_overflows_weighs_nothing():
    runs = assert_likelihood(-16.073967, Diffuse(), [5, 7, 4, 6], n=30_000, count=150)
    means = runs.estimate.values[:, -1, 0]
    assert abs(means.mean() - 1.679020) < 4.5 * stats.sem(means)


OFFSETS = [1, np.nan, -1, 0.5]


class Offset(pfcore.Model):
    def initial(self):
        return Normal(0, 1)

    def transition(self, x, t):
        return Normal(0.9 * x, 1)

    def observation(self, x, t):
        return Normal(x + OFFSETS[t - 1], 1)


class TwoChannels(Offset):
    def observation(self, x, t):
        return Independent(Normal(0, 1), Normal(x + OFFSETS[t - 1], 1))


class Jointly(Offset):
    def observation(self, x, t):
        return MultivariateNormal([0, x + OFFSETS[t - 1]], np.eye(2))


def test_the_law_of_a_missing_observation_is_not_used():
    assert_likelihood(-7.933757, Offset(), [1, np.nan, 2, -1])


@pytest.mark.parametrize("model", [TwoChannels(), Jointly()])
def test_nor_is_that_of_a_missing_channel(model):
    y = np.c_[np.zeros(4), [1, np.nan, 2, -1]]
    assert_likelihood(-7.933757 + 4 * stats.norm.logpdf(0), model, y)
    with pytest.raises(pfcore.PfcoreError, match=r"at time 2.*mean.* is NaN"):
        pfcore.run_filter(model, np.array([[0, 1], [np.nan, 0]]), 10)
